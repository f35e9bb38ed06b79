"""The checks that inbound events of several types share. Each returns a refusal, or nothing."""

from wattfare.clock import DAY_S, to_seconds
from wattfare_schemas.base import UNSET_CLOCK_BEFORE
from wattfare_schemas.inbound import Inbound
from wattfare_services.state.facts import Fact, Refused
from wattfare_services.state.session import Session
from wattfare_services.state.site import SESSION_RETENTION_S, SiteState

_UNSET_CLOCK_S = to_seconds(UNSET_CLOCK_BEFORE)


def event_time_s(site_state: SiteState, event: Inbound) -> int:
    """When an event happened: by its timestamp, unless that is unset or in the future."""
    time_s = to_seconds(event.timestamp)
    return time_s if _UNSET_CLOCK_S <= time_s < site_state.now_s else site_state.now_s


def check_age(site_state: SiteState, event: Inbound) -> list[Fact]:
    """Refuse an event that is older than the sessions that the site remembers."""
    if event_time_s(site_state, event) >= site_state.now_s - SESSION_RETENTION_S:
        return []
    reason = f"it is stamped over {SESSION_RETENTION_S // DAY_S} days ago, and so may be a repeat"
    return [Refused(event, "too-old", reason)]


def check_charger(site_state: SiteState, event: Inbound, charger_id: str | None) -> list[Fact]:
    """Refuse an event for a charger that the site does not have."""
    if charger_id in site_state.chargers:
        return []
    return [Refused(event, "unknown-charger", f"the site has no charger {charger_id!r}")]


def check_same_charger(session: Session, event: Inbound, charger_id: str | None) -> list[Fact]:
    """Refuse an event that names another charger than its session's."""
    if charger_id == session.charger_id:
        return []
    reason = f"session {session.id!r} is on charger {session.charger_id!r}"
    return [Refused(event, "wrong-charger", reason)]
