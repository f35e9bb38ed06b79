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
from wattfare_services.client.site_view import NoSite, SiteView
from wattfare_services.client.site_views import SiteViews
from wattfare_services.connectors.link import ConnectorError, Link
from wattfare_services.io.connectors_file import KINDS, Connector, read_connectors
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
        self._file = None if path is None else WatchedFile(path, read_connectors)
        self._running: dict[tuple[Connector, SiteView], tuple[_Running, asyncio.Task[None]]] = {}
        self._told: dict[SiteView, tuple[str | None, float]] = {}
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
        await views.until(lambda: views.is_ready and self._file, None)
        assert self._file is not None
        try:
            async for _ in self._file.follow(_LOOK_EVERY_S):
                problems = self._follow_file(bus, views)
                self._count()
                for view in views.all():
                    with contextlib.suppress(NotStored, NoSite):
                        await self._tell(bus, view, problems if view is views.first() else [])
        finally:
            for _, task in self._running.values():
                task.cancel()

    def _follow_file(self, bus: Bus, views: SiteViews) -> list[str]:
        """Start and stop connectors to match the file, and return what is wrong with it."""
        assert self._file is not None
        problems = ["the file is faulty; the log has the cause"] * self._file.is_faulty
        wanted = {}
        for kind in KINDS:
            for each in getattr(self._file.content, kind):
                site_id = each.site or views.first().site_id
                if view := views.get(site_id):
                    wanted[each, view] = kind
                elif views.may_serve(site_id):
                    problems.append(f"{kind}: there is no live site {site_id!r}")
        for key in self._running.keys() - wanted.keys():
            self._running.pop(key)[1].cancel()
        for settings, view in wanted.keys() - self._running.keys():
            running = _Running(wanted[settings, view], settings)
            self._running[settings, view] = running, asyncio.create_task(running.run(bus, view))
        return problems

    def _count(self) -> None:
        counts = Counter(
            ("failing" if each.problem else "working", each.kind)
            for each, _ in self._running.values()
            if each.problem or each.has_worked
        )
        for state, gauge in self._gauges.items():
            for kind in KINDS:
                gauge.labels(kind).set(counts[state, kind])

    async def _tell(self, bus: Bus, view: SiteView, problems: list[str]) -> None:
        """Keep one alert open at a site while any of its connectors fails."""
        own = [each for (_, site), (each, _) in self._running.items() if site is view]
        lasting = [e.problem for e in own if e.problem and e.failures >= _TRIES_BEFORE_ALERT]
        problem = "; ".join([*problems, *lasting]) or None
        # An alert may be open from before a restart, so the first good news is told too.
        told, told_s = self._told.get(view, ("" if own else None, 0.0))
        is_known = problem or all(each.has_worked and not each.problem for each in own)
        if is_known and (problem != told or (problem and time.monotonic() > told_s + DAY_S)):
            message = f"a connector fails: {problem}" if problem else "the connectors work"
            notice = view.notice("connector-failed", message)
            await bus.publish([notice.model_copy(update={"resolved": not problem})])
            self._told[view] = problem, time.monotonic()
