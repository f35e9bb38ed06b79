"""Where a follower gets its site states from: its own copy, or one that it shares in a replay."""

from wattfare_schemas.inbound import SiteConfigured
from wattfare_schemas.journal import Received
from wattfare_services.state.admission import admit
from wattfare_services.state.configuration import open_site
from wattfare_services.state.facts import Fact
from wattfare_services.state.site import SiteState


class OwnSiteStates:
    """Builds a follower's own copy of each site's state."""

    def open(self, offset: int, event: SiteConfigured, record: Received) -> SiteState:
        """Make the state of the site that a record opens."""
        return open_site(event, record.received_at)

    def admit(self, offset: int, site_state: SiteState, records: list[Received]) -> list[Fact]:
        """Change a site's state by the inputs that are complete at an offset, and say how."""
        return [
            fact for each in records for fact in admit(site_state, each.event, each.received_at)
        ]


class SharedSiteStates(OwnSiteStates):
    """Builds one copy for several followers. The first to reach an input does the work.

    All of them must have handled one input before any is given the next, as in a replay's steps.
    """

    def __init__(self) -> None:
        self._opened: tuple[int, SiteState] | None = None
        self._admitted: tuple[int, list[Fact]] = (-1, [])

    def open(self, offset: int, event: SiteConfigured, record: Received) -> SiteState:
        """Make the state of the site that a record opens, unless another follower has."""
        if self._opened is None or self._opened[0] != offset:
            self._opened = offset, super().open(offset, event, record)
        return self._opened[1]

    def admit(self, offset: int, site_state: SiteState, records: list[Received]) -> list[Fact]:
        """Change a site's state, unless another follower has, and say how."""
        assert offset >= self._admitted[0], "a follower has fallen behind the shared state"
        if offset > self._admitted[0]:
            self._admitted = offset, super().admit(offset, site_state, records)
        return self._admitted[1]
