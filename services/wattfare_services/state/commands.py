"""Notes what became of each command, which is an event whose sender waits for its effect."""

from wattfare_schemas import inbound
from wattfare_schemas.outcomes import is_command
from wattfare_services.state.facts import Commanded, Fact, Irregularity, Refused
from wattfare_services.state.site import SiteState


def with_outcome(site_state: SiteState, event: inbound.Inbound, found: list[Fact]) -> list[Fact]:
    """Add to an event's facts that it has been dealt with, if it is a command to a live site."""
    if not (site_state.is_live and is_command(event)):
        return found
    refusals = (each for each in found if isinstance(each, Refused) and each.event is event)
    has_effect = any(not isinstance(each, Refused | Irregularity | Commanded) for each in found)
    return [*found, Commanded(event, has_effect, next(refusals, None))]
