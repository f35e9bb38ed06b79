"""Which live sites exist, and with what settings, as the `sites` topic shows."""

from wattfare.site.settings import Site
from wattfare_schemas.codec import refused_event_id
from wattfare_schemas.inbound import SiteClosed, SiteConfigured
from wattfare_schemas.outbound import DeadLetter

# Settings that were refused give way to those before, so a few are kept.
_KEPT_SETTINGS = 10


class LiveSites:
    """The live sites, in the order in which they were opened.

    Attributes:
        first_id: The site that an address with no site's id belongs to: the last one to be opened
            while no other was live. It stays so if it closes, or its stations and its printed codes
            would pass to a site that has its own.
        added_s: By site, when each charger was first in its settings.
    """

    def __init__(self) -> None:
        self._history: dict[str, list[SiteConfigured]] = {}
        self._refused_ids: set[str | None] = set()
        self._replay_ids: set[str] = set()
        self.first_id = ""
        self.added_s: dict[str, dict[str, float]] = {}

    def get(self, site_id: str | None) -> Site | None:
        """A site's present settings, or None if it is not live."""
        history = self._history.get(site_id or "")
        return history[-1].site if history else None

    def versions(self, site_id: str) -> list[Site]:
        """A live site's last few settings, the newest first."""
        return [each.site for each in reversed(self._history.get(site_id, []))]

    def ids(self) -> list[str]:
        """The id of every live site."""
        return list(self._history)

    def is_replay(self, site_id: str) -> bool:
        """Whether a site is or was a replay's."""
        return site_id in self._replay_ids and site_id not in self._history

    def apply(self, event: object) -> None:
        """Take an event of `sites`, or a dead letter, which may refuse one."""
        if isinstance(event, SiteConfigured):
            if event.clock == "replay":
                self._replay_ids.add(event.site_id)
            elif event.id not in self._refused_ids:
                self.first_id = self.first_id if self._history else event.site_id
                earlier = self._history.get(event.site_id, [])
                known_s = self.added_s[event.site_id] if earlier else {}
                added_s = dict.fromkeys(event.site.ratings_kw, event.timestamp.timestamp())
                self.added_s[event.site_id] = added_s | known_s
                self._history[event.site_id] = [*earlier, event][-_KEPT_SETTINGS:]
        elif isinstance(event, SiteClosed):
            self._history.pop(event.site_id, None)
        elif isinstance(event, DeadLetter) and event.topic == "sites":
            self._refused_ids.add(refused_event_id(event))
            history = self._history.get(event.site_id, [])
            history[:] = [each for each in history if each.id not in self._refused_ids]
            if not history and event.site_id in self._history:
                # Or it would keep its place ahead of the sites that are opened meanwhile.
                del self._history[event.site_id]
                if self.first_id == event.site_id:
                    self.first_id = next(iter(self._history), "")
