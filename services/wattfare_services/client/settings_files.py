"""Keeps a server's files of settings in force, and an alert open while any is faulty."""

import contextlib
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from wattfare_services.client.site_view import NoSite, SiteView
from wattfare_services.client.site_views import SiteViews
from wattfare_services.io.watched_file import WatchedFile, watch
from wattfare_services.runtime.bus import Bus, NotStored

logger = logging.getLogger(__name__)
LOOK_EVERY_S = 2


class FileAlerts:
    """Keeps the alerts of one kind of file as its problems are.

    A problem that is no live site's own is told at the oldest site, and only to those who may see
    every site.
    """

    def __init__(self, name: str, bus: Bus, views: SiteViews) -> None:
        self._kind = f"{name}-file-refused"
        self._bus = bus
        self._views = views
        self._told: dict[tuple[SiteView, bool], str | None] = {}

    async def update(self, problems: Iterable[tuple[str | None, str]]) -> None:
        """Take every problem that there is now, each with its site if it has one."""
        views = self._views.all()
        found = defaultdict[tuple[SiteView, bool], list[str]](list)
        for site_id, text in problems if views else ():
            own = self._views.get(site_id or "")
            found[own or views[0], own is None].append(text)
        # An alert may be open from before a restart, and only the web service can look that up.
        unknown = [(view, True) for view in views[:1]]
        unknown += [(v, False) for v in views if (v, False) not in self._told and self._is_open(v)]
        for place in dict.fromkeys([*found, *self._told, *unknown]):
            view, of_server = place
            problem = "; ".join(found[place]) or None
            if view in views and problem != self._told.get(place, ""):
                notice = view.notice(self._kind, problem or "the file is in order")
                said = {"resolved": not problem, "of_server": of_server}
                await self._bus.publish([notice.model_copy(update=said)])
                self._told[place] = problem
        self._told = {(v, False): None for v in views} | self._told
        self._told = {place: told for place, told in self._told.items() if place[0] in views}

    def _is_open(self, view: SiteView) -> bool:
        with contextlib.suppress(NoSite):
            return bool(view.history.alerts({"state": "open", "kind": self._kind}, None, 1).items)
        return False


async def keep_in_force(
    name: str,
    file: WatchedFile[Any] | None,
    bus: Bus,
    views: SiteViews,
    on_change: Callable[[], None] = lambda: None,
) -> None:
    """Follow one of the server's own files for ever. With none, end any alert of an earlier one."""
    await views.until(lambda: views.is_ready, None)
    alerts = FileAlerts(name, bus, views)
    # The cause is only logged, since it may quote a secret.
    message = f"the {name} file is faulty, so its last edit is not in force"
    is_first = True
    async for changed in watch([file.path] if file else [], LOOK_EVERY_S):
        # It may have changed before the watch began.
        if file is not None and (changed or is_first):
            if file.reload():
                on_change()
            else:
                logger.error("%s; the earlier one stays in force", file.problem)
        is_first = False
        with contextlib.suppress(NotStored, NoSite):
            await alerts.update([(None, message)] if file and file.problem else [])
