"""The conditions that open and resolve alerts, as the site's state shows them."""

from collections.abc import Iterator

from wattfare.metering.load import to_whole_wh
from wattfare.metering.tolerance import KEPT_WITHIN_WH
from wattfare_services.alerts.kinds import kind_of
from wattfare_services.alerts.state import AlertBook, TrackedAlert
from wattfare_services.state.clock import UNSET_CLOCK_S
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState

# These are open for as long as `charger_conditions` finds them.
CHARGER_KINDS = (
    "charger-offline",
    "charger-faulted",
    "charger-unavailable",
    "charger-out-of-service",
    "charger-silent",
    "promise-overdue",
    "removed-charger-live",
)
STATUS_MESSAGES = {
    "offline": "Charger {} is not connected.",
    "faulted": "Charger {} has a fault.",
    "unavailable": "Charger {} says that it is unavailable.",
    "out-of-service": "Charger {} is out of service.",
    "schedule-rejected": "Charger {} rejects its schedule, and so cannot be controlled.",
}


def _owed_wh(session: Session) -> int:
    owed_wh = session.promised_wh - to_whole_wh(session.drawn_mwh)
    return owed_wh if owed_wh > KEPT_WITHIN_WH and not session.is_full else 0


def _silent_s(site_state: SiteState, session: Session) -> int | None:
    """When a session counts as silent. A car that is to draw no more need not report."""
    is_unbounded = session.current_choice in (None, "regular") and not session.stops_at_energy
    # A charger that is known to be away has an alert for that.
    if site_state.chargers[session.charger_id].connection != "online":
        return None
    is_unasked = session.energy_wh is None and session.current_choice != "leave"
    may_draw = is_unbounded or _owed_wh(session) or (is_unasked and not session.is_full)
    return session.heard_s + site_state.site.control.silent_after_s if may_draw else None


def _overdue_s(session: Session) -> int | None:
    return session.due_s if _owed_wh(session) else None


def due_times_s(site_state: SiteState, session: Session) -> list[int]:
    """The times after which a session will open an alert, unless there is news of it."""
    times_s = _silent_s(site_state, session), _overdue_s(session)
    return [time_s for time_s in times_s if time_s is not None and time_s >= site_state.now_s]


def charger_conditions(
    book: AlertBook, site_state: SiteState, charger_id: str
) -> Iterator[tuple[str, str]]:
    """Give the kind and the message of all that is wrong at a charger now."""
    if charger_id in site_state.removed:
        cause = "is no longer in the site file, but may still draw power, which is kept free for it"
        yield "removed-charger-live", f"Charger {charger_id} {cause}."
    if (charger := site_state.chargers.get(charger_id)) is None:
        return
    for status in (charger.connection, "online" if charger.in_service else "out-of-service"):
        if status != "online":
            yield f"charger-{status}", STATUS_MESSAGES[status].format(charger_id)
    # Nothing shows that a charger which has fallen silent is rid of its fault.
    if charger.connection == "offline" and book.is_open("charger-faulted", charger_id):
        yield "charger-faulted", STATUS_MESSAGES["faulted"].format(charger_id)
    if (session := site_state.open_sessions.get(charger.session_id or "")) is None:
        return
    now_s = site_state.now_s
    if (_silent_s(site_state, session) or now_s) < now_s:
        yield "charger-silent", f"Charger {charger_id} has a car, but sends no readings."
    if (_overdue_s(session) or now_s) < now_s:
        owed_kwh = _owed_wh(session) / 1000
        car = f"The car at charger {charger_id}"
        yield "promise-overdue", f"{car} was still owed {owed_kwh:.1f} kWh at its departure time."


def has_passed(alert: TrackedAlert, site_state: SiteState) -> bool:
    """Whether the cause of an alert that was raised by an event is gone."""
    if (lasts_s := kind_of(alert.kind).lasts_s) is not None:
        return abs(site_state.now_s - alert.last_s) > lasts_s or _is_rating_mended(
            alert, site_state
        )
    session = site_state.find_session(alert.session_id or "")
    is_gone = session is None or session.is_over
    match alert.kind:
        case "energy-disputed":
            return session is None or not session.disputed_wh
        case "no-draw":
            has_drawn = session is not None and session.rose_s > alert.last_s
            return (
                is_gone or has_drawn or (session is not None and session.current_choice == "leave")
            )
        case "promise-at-risk" | "limit-ignored":
            return is_gone
        case "charger-schedule-rejected":
            return alert.charger_id not in site_state.chargers
        case "building-meter-silent":
            meter = site_state.meters.get("building")
            is_back = (
                meter is not None
                and meter.last_reading_s >= alert.last_s
                and not meter.belief.doubt
            )
            return is_back or site_state.site.building is None
        case "prices-missing":
            return not site_state.lacks_price
        case "clock-unset":
            return site_state.now_s >= UNSET_CLOCK_S
    return False


def _is_rating_mended(alert: TrackedAlert, site_state: SiteState) -> bool:
    meter = site_state.charger_meters.get(alert.charger_id or "")
    return alert.kind == "rating-wrong" and meter is not None and not meter.shown_kw
