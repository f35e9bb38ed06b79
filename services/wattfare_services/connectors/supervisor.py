"""Runs the connectors of a file, starts any that fails again, and tells the operator."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import tenacity
from prometheus_client import Gauge

from wattfare.clock import DAY_S
from wattfare.errors import InputError
from wattfare_services.client.settings_files import keep_in_force
from wattfare_services.client.site_view import NoSite, SiteView
from wattfare_services.client.site_views import SiteViews
from wattfare_services.connectors.link import ConnectorError, Link
from wattfare_services.io.connectors_file import KINDS, Connector, Connectors, read_connectors
from wattfare_services.io.watched_file import WatchedFile
from wattfare_services.runtime.bus import Bus, NotStored
from wattfare_services.runtime.monitoring.metrics import Metrics

logger = logging.getLogger(__name__)

# Each has a `run(settings, link)`, and is imported only where it is used, with its libraries.
_MODULES = {
    "entsoe": "entsoe",
    "openadr": "openadr.connector",
    "mqtt_meters": "meters.connector",
    "modbus_meters": "meters.connector",
    "mqtt_outputs": "mqtt_output",
}
_LOOK_EVERY_S = 1
_MAX_WAIT_S = 60
# A connection that is back at the next try is not worth an alert.
_TRIES_BEFORE_ALERT = 3


@dataclass(slots=True)
class _Running:
    """One connector, and how it has fared."""

    kind: str
    settings: Connector
    has_worked: bool = False
    problem: str | None = None
    tries: tenacity.RetryCallState | None = None

    @property
    def failures(self) -> int:
        return self.tries.attempt_number - 1 if self.tries else 0

    def note_working(self) -> None:
        self.has_worked = True
        self.problem = None
        if self.tries is not None:
            self.tries.attempt_number = 1

    async def run(self, bus: Bus, view: SiteView) -> None:
        module = await asyncio.to_thread(import_module, f"{__package__}.{_MODULES[self.kind]}")
        wait = tenacity.wait_exponential(max=_MAX_WAIT_S)
        async for attempt in tenacity.AsyncRetrying(wait=wait, before_sleep=self._note_failure):
            self.tries = attempt.retry_state
            with attempt:
                await module.run(self.settings, Link(bus, view, self.note_working))
                raise ConnectorError("its connection has ended")

    def _note_failure(self, tries: tenacity.RetryCallState) -> None:
        error = tries.outcome and tries.outcome.exception()
        if isinstance(error, ConnectorError | InputError | NotStored | NoSite):
            self.problem = f"{self.kind}: {error}"
            logger.warning("a connector failed, and will try again: %s", self.problem)
        else:
            # Whatever an outside system sends must not end the site's other work.
            self.problem = f"{self.kind}: an unexpected error, which the log has"
            logger.error("a connector failed, and will try again", exc_info=error or None)


class Supervisor:
    """Keeps running what a connectors file lists, as the file and the live sites change."""

    def __init__(self, path: Path | None, metrics: Metrics) -> None:
        self._file = None if path is None else WatchedFile.open(path, read_connectors)
        self._running: dict[tuple[Connector, SiteView], tuple[_Running, asyncio.Task[None]]] = {}
        self._told: dict[tuple[SiteView, bool], tuple[str | None, float]] = {}
        self._gauges = {
            state: Gauge(
                f"wattfare_connectors_{state}", meaning, ["kind"], registry=metrics.registry
            )
            for state, meaning in {
                "working": "Connectors whose last exchange worked.",
                "failing": "Connectors whose last try failed.",
            }.items()
        }
        self._count()

    async def run(self, bus: Bus, views: SiteViews) -> None:
        """Run the connectors for ever."""
        await views.until(lambda: views.is_ready, None)
        try:
            await asyncio.gather(
                self._supervise(bus, views), keep_in_force("connectors", self._file, bus, views)
            )
        finally:
            for _, task in self._running.values():
                task.cancel()

    async def _supervise(self, bus: Bus, views: SiteViews) -> None:
        while self._file is not None:
            strays = self._follow_file(self._file.content, bus, views)
            self._count()
            for at, view in enumerate(views.all()):
                with contextlib.suppress(NotStored, NoSite):
                    await self._tell(bus, view, self._failures(view), of_server=False)
                    await self._tell(bus, view, [] if at else strays, of_server=True)
            await asyncio.sleep(_LOOK_EVERY_S)

    def _follow_file(self, listed: Connectors | None, bus: Bus, views: SiteViews) -> list[str]:
        """Start and stop connectors to match the file, and name those whose site is not live."""
        strays = []
        wanted = {}
        for kind in KINDS:
            for each in getattr(listed, kind):
                site_id = each.site or views.first().site_id
                if view := views.get(site_id):
                    wanted[each, view] = kind
                elif views.may_serve(site_id):
                    strays.append(f"{kind}: there is no live site {site_id!r}")
        for key in self._running.keys() - wanted.keys():
            self._running.pop(key)[1].cancel()
        for settings, view in wanted.keys() - self._running.keys():
            running = _Running(wanted[settings, view], settings)
            self._running[settings, view] = running, asyncio.create_task(running.run(bus, view))
        return strays

    def _count(self) -> None:
        counts = Counter(
            ("failing" if each.problem else "working", each.kind)
            for each, _ in self._running.values()
            if each.problem or each.has_worked
        )
        for state, gauge in self._gauges.items():
            for kind in KINDS:
                gauge.labels(kind).set(counts[state, kind])

    def _failures(self, view: SiteView) -> list[str] | None:
        """Why a site's connectors keep failing, or None until each has worked or failed."""
        own = [each for (_, site), (each, _) in self._running.items() if site is view]
        if own:
            # An alert may be open from before a restart, so the first good news is told too.
            self._told.setdefault((view, False), ("", 0.0))
        lasting = [e.problem for e in own if e.problem and e.failures >= _TRIES_BEFORE_ALERT]
        return lasting if lasting or all(e.has_worked and not e.problem for e in own) else None

    async def _tell(
        self, bus: Bus, view: SiteView, problems: list[str] | None, *, of_server: bool
    ) -> None:
        """Keep an alert open at a site while there are any problems."""
        problem = "; ".join(problems or ()) or None
        told, told_s = self._told.get((view, of_server), (None, 0.0))
        is_due = problem != told or (problem and time.monotonic() > told_s + DAY_S)
        if problems is not None and is_due:
            message = f"a connector fails: {problem}" if problem else "the connectors work"
            said = {"resolved": not problem, "of_server": of_server}
            await bus.publish([view.notice("connector-failed", message).model_copy(update=said)])
            self._told[view, of_server] = problem, time.monotonic()
