"""The checks that inbound events of several types share. Each returns a refusal, or nothing."""

from wattfare.clock import DAY_S, to_seconds
from wattfare.metering.ledger import Ledger
from wattfare_schemas.inbound import Arrival, Inbound
from wattfare_services.state.clock import UNSET_CLOCK_S
from wattfare_services.state.facts import Fact, Refused
from wattfare_services.state.session import Session
from wattfare_services.state.site import SESSION_RETENTION_S, SiteState


def event_time_s(site_state: SiteState, event: Inbound, behind_s: int = 0) -> int:
    """When an event happened: by its timestamp, unless that is unset or in the future.

    `behind_s` is how far its sender's clock is known to be behind.
    """
    time_s = to_seconds(event.timestamp) + behind_s
    return time_s if UNSET_CLOCK_S <= time_s < site_state.now_s else site_state.now_s


def check_age(
    site_state: SiteState, event: Inbound, charger_id: str | None, time_s: int | None = None
) -> list[Fact]:
    """Refuse an event of a charger if it is so old that it may be a repeat."""
    time_s = time_s or event_time_s(site_state, event)
    is_needed = time_s < site_state.remembers_from_s and charger_id in site_state.charger_meters
    ledger = site_state.ledger(charger_id or "") if is_needed else None
    return check_ledger_age(site_state, event, ledger, time_s)


def check_ledger_age(
    site_state: SiteState, event: Inbound, ledger: Ledger | None, time_s: int
) -> list[Fact]:
    """Refuse an event that is over a week old, unless its meter's ledger reaches back that far.

    Example: a station's last session ended nine days ago. Its queue since then is taken, and a
    repeat of that session is refused.
    """
    known_s = None if ledger is None else ledger.known_from_s
    is_known = known_s is not None and time_s >= max(known_s, site_state.load_kept_from_s)
    # The next car may come in the second in which a forgotten one left.
    if is_known and (time_s != known_s or isinstance(event, Arrival)):
        return []
    if time_s >= site_state.remembers_from_s:
        return []
    reason = f"it is stamped over {SESSION_RETENTION_S // DAY_S} days ago, and so may be a repeat"
    return [Refused(event, "too-old", reason)]


def check_charger(site_state: SiteState, event: Inbound, charger_id: str | None) -> list[Fact]:
    """Refuse an event for a charger that the site does not have."""
    if charger_id in site_state.chargers:
        return []
    return [Refused(event, "unknown-charger", f"the site has no charger {charger_id!r}")]


def check_same_charger(
    site_state: SiteState, session: Session, event: Inbound, charger_id: str | None
) -> list[Fact]:
    """Refuse an event that names another charger than its session's, unless that was renamed."""
    if charger_id == session.charger_id or session.charger_id not in site_state.chargers:
        return []
    reason = f"session {session.id!r} is on charger {session.charger_id!r}"
    return [Refused(event, "wrong-charger", reason)]
