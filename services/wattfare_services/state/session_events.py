"""Matches each event of a session to that session, in whatever order they come."""

from typing import get_args

from wattfare.clock import DAY_S, STEP_S, to_datetime
from wattfare.metering.load import MWH_PER_WH, to_mwh
from wattfare_schemas import inbound
from wattfare_schemas.repeats import reused_session_id
from wattfare_services.state import charger_clock, checks, choices, lifecycle, readings, requests
from wattfare_services.state.allowance import use_allowance
from wattfare_services.state.checks import check_age, check_charger, event_time_s
from wattfare_services.state.commands import with_outcome
from wattfare_services.state.facts import Described, Fact, Irregularity, Refused
from wattfare_services.state.session import Session
from wattfare_services.state.site import EarlyEvents, SessionEvent, SiteState

MAX_SESSIONS = 50_000
MAX_EARLY_EVENTS = 6_000
# Readings may not take the last places: a lost one loses no energy, but a lost departure does.
_MAX_EARLY_READINGS = 4_000
_EARLY_WAIT_S = STEP_S

_MeterEvent = inbound.MeterReading | inbound.Departure


def arrive(site_state: SiteState, event: inbound.Arrival) -> list[Fact]:
    """Take an arrival, which starts a session or adds to one that has begun."""
    if refusal := requests.check_departure(site_state, event):
        return refusal
    if (session := site_state.find_session(event.session_id)) is None:
        return _start(site_state, event)
    if refusal := _check_repeat(site_state, session, event):
        return refusal
    found = readings.take_start(site_state, session, event) + _describe(site_state, session, event)
    return found + requests.take_arrival_request(site_state, session, event)


def _start(site_state: SiteState, event: inbound.Arrival) -> list[Fact]:
    key = event.charger_id
    if refusal := check_charger(site_state, event, key):
        return refusal
    start_mwh = None if event.register_wh is None else to_mwh(event.register_wh)
    time_s = event_time_s(site_state, event)
    behind_s = charger_clock.behind_at_start_s(site_state, key, time_s, start_mwh or 0)
    time_s += behind_s
    if refusal := check_age(site_state, event, key, time_s):
        return refusal
    if _is_full(site_state):
        return [Refused(event, "over-limit", f"the site has had {MAX_SESSIONS} sessions in a week")]
    session, found = lifecycle.start(site_state, event.session_id, key, time_s, start_mwh)
    session.driver_id = event.driver_id
    session.by_pin = event.by_pin
    session.reference = event.reference
    found += charger_clock.set_behind(session, behind_s) if behind_s else []
    found += requests.take_arrival_request(site_state, session, event)
    return found + _take_early_events(site_state, session)


def _is_full(site_state: SiteState) -> bool:
    """Whether the last week has had too many sessions. Older ones may wait for the operator."""
    ended = site_state.ended_sessions.values()
    return len(ended) >= MAX_SESSIONS and (
        sum(each.keep_until_s >= site_state.now_s for each in ended) >= MAX_SESSIONS
    )


def _describe(site_state: SiteState, session: Session, event: inbound.Arrival) -> list[Fact]:
    """Give a session the driver and the reference that it lacks."""
    before = session.driver_id, session.by_pin, session.reference
    session.by_pin |= event.by_pin
    session.driver_id = session.driver_id or event.driver_id
    session.reference = session.reference or event.reference
    if before == (session.driver_id, session.by_pin, session.reference):
        return []
    return [Described(session), *(use_allowance(site_state, session) if session.is_over else ())]


def _check_repeat(site_state: SiteState, session: Session, event: inbound.Arrival) -> list[Fact]:
    if session.ended_s is not None:
        start_mwh = session.occupancy.start_mwh
        start_wh = None if start_mwh is None else start_mwh / MWH_PER_WH
        if reason := reused_session_id(event, to_datetime(session.ended_s), start_wh):
            return [Refused(event, "session-over", reason)]
    return checks.check_same_charger(site_state, session, event, event.charger_id)


def _take_early_events(site_state: SiteState, session: Session) -> list[Fact]:
    """Take what overtook the session's arrival, and end the session if a later one has begun."""
    found: list[Fact] = []
    if (early := site_state.early_events.pop(session.id, None)) is not None:
        for event in sorted(early.events, key=_turn):
            found += take_session_event(site_state, event)
    if not session.is_over and site_state.chargers[session.charger_id].session_id != session.id:
        found += lifecycle.end(site_state, session)
    return found


def _turn(event: SessionEvent) -> tuple[int, float]:
    """Requests come first, then choices, then readings by their times, and departures last."""
    is_reading = isinstance(event, inbound.MeterReading)
    return get_args(SessionEvent).index(
        type(event)
    ), event.timestamp.timestamp() if is_reading else 0


def take_session_event(site_state: SiteState, event: SessionEvent) -> list[Fact]:
    """Take any event of a session but its arrival, or hold it until the arrival comes."""
    assert event.session_id is not None
    if (session := site_state.find_session(event.session_id)) is not None:
        return with_outcome(site_state, event, _take(site_state, session, event))
    refusal = _hold(site_state, event.session_id, event)
    return refusal and with_outcome(site_state, event, refusal)


def _take(site_state: SiteState, session: Session, event: SessionEvent) -> list[Fact]:
    if isinstance(event, inbound.Choice):
        return choices.choose(site_state, session, event)
    if isinstance(event, inbound.Request):
        return requests.take_request(site_state, session, event)
    if refusal := checks.check_same_charger(site_state, session, event, event.charger_id):
        return refusal
    if session.occupancy.is_sealed and event.register_wh is not None:
        if to_mwh(event.register_wh) != session.occupancy.stop_mwh:
            reason = "the session's readings are final; only a correction can change its energy"
            return [Refused(event, "too-old", reason)]
        if isinstance(event, inbound.MeterReading):
            return []
    if isinstance(event, inbound.Departure):
        return readings.take_departure(site_state, session, event)
    return readings.take_reading(site_state, session, event)


def _hold(site_state: SiteState, session_id: str, event: SessionEvent) -> list[Fact]:
    if isinstance(event, _MeterEvent) and (
        refusal := check_charger(site_state, event, event.charger_id)
        or check_age(site_state, event, event.charger_id)
    ):
        return refusal
    limit = _MAX_EARLY_READINGS if isinstance(event, inbound.MeterReading) else MAX_EARLY_EVENTS
    if sum(len(each.events) for each in site_state.early_events.values()) >= limit:
        reason = f"{limit} events already wait for their sessions' arrivals"
        return [Refused(event, "over-limit", reason)]
    deadline_s = site_state.now_s + _EARLY_WAIT_S
    early = site_state.early_events.setdefault(session_id, EarlyEvents(deadline_s))
    site_state.next_deadline_s = min(site_state.next_deadline_s, early.deadline_s)
    early.events.append(event)
    return []


def give_up_waiting(site_state: SiteState, session_id: str) -> list[Fact]:
    """Stop waiting for an arrival. Energy that was drawn gets a session on the default terms.

    Example: a charger's last session ended at 3 kWh. A departure at 8 kWh comes alone, and after a
    quarter hour it is billed 5 kWh. A choice that comes alone is refused.
    """
    waiting = sorted(site_state.early_events[session_id].events, key=_turn)
    metered = [event for event in waiting if isinstance(event, _MeterEvent)]
    first = min(metered, key=lambda event: event.timestamp, default=None)
    if first is None or first.charger_id not in site_state.chargers or _is_full(site_state):
        del site_state.early_events[session_id]
        reason = f"no arrival came for session {session_id!r}"
        refusals = (Refused(event, "unknown-session", reason) for event in waiting)
        return [fact for each in refusals for fact in with_outcome(site_state, each.event, [each])]
    time_s = event_time_s(site_state, first)
    before = site_state.ledger(first.charger_id).occupancy_at(time_s)
    if before.stretch.ended_s is None and isinstance(metered[0], inbound.Departure):
        # A lone stop that nobody knows must not end the car that is charging there.
        time_s = before.started_s - 1
    elif before.stretch.is_final and before.stretch.last is not None:
        # The register may have been rising ever since the charger's last session.
        free_s = max(before.stretch.ended_s or 0, before.stretch.read_s)
        time_s = min(time_s, max(free_s, time_s - DAY_S))
    session, found = lifecycle.start(site_state, session_id, first.charger_id, time_s, None)
    message = f"no arrival came for session {session_id}; it is billed on default terms"
    found.append(Irregularity("no-arrival", message, session))
    return found + _take_early_events(site_state, session)
