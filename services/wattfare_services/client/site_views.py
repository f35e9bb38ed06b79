"""The views of all the live sites that a client serves."""

import sqlite3
from collections.abc import Callable, Iterable
from typing import Any

from wattfare_services.client.history.queries import SiteHistory
from wattfare_services.client.live_sites import LiveSites
from wattfare_services.client.site_view import SiteView
from wattfare_services.client.waiting import Waiting


class SiteViews(Waiting):
    """A view for each live site, kept up to date by `view_reader.follow_topics`.

    Attributes:
        listeners: Each is called with every event that is news, of any site.
        is_ready: Whether the topics have been read to their ends.
    """

    def __init__(
        self, history: sqlite3.Connection | None = None, only_id: str | None = None
    ) -> None:
        super().__init__()
        self.live_sites = LiveSites()
        self.listeners: list[Callable[[Any], None]] = []
        self.is_ready = False
        self._history = history
        self._only_id = only_id
        self._views: dict[str, SiteView] = {}

    def all(self) -> list[SiteView]:
        """Every site's view, in the order in which the sites were opened."""
        return list(self._views.values())

    def get(self, site_id: str) -> SiteView | None:
        """A site's view, if it is live."""
        return self._views.get(site_id)

    def first(self) -> SiteView:
        """The view of the first site. If that is not live, its `site` raises `NoSite`."""
        first_id = self._only_id or self.live_sites.first_id
        return self._views.get(first_id) or SiteView(first_id, self.live_sites, None)

    @property
    def has_lost_first(self) -> bool:
        """Whether the first site has closed, while others go on."""
        return bool(self._views) and self.first().site_id not in self._views

    def may_serve(self, site_id: str) -> bool:
        """Whether a site is served, or may turn out to be once its settings have been read."""
        return self._only_id in (None, site_id) and not self.live_sites.is_replay(site_id)

    def follow_sites(self) -> None:
        """Give each live site a view, and drop those of the sites that have closed."""
        ids = filter(self.may_serve, self.live_sites.ids())
        self._views = {key: self._views.get(key) or self._new_view(key) for key in ids}

    def _new_view(self, site_id: str) -> SiteView:
        history = None if self._history is None else SiteHistory(self._history, site_id)
        return SiteView(site_id, self.live_sites, history)

    def wake_sites(self, site_ids: Iterable[str]) -> None:
        """Make all that wait on these sites, or on the sites as a whole, look again."""
        for view in filter(None, map(self.get, site_ids)):
            view.wake_waiters()
        self.wake_waiters()
