"""Stores a charger's counts in its ledger: a session's first and last, and the readings."""

from wattfare.clock import DAY_S, to_seconds
from wattfare.fields import MAX_STAY_S
from wattfare.metering.ledger import Ledger
from wattfare.metering.load import MWH_PER_KWH, to_mwh
from wattfare.metering.observations import Observation
from wattfare.metering.tolerance import STAMP_SLACK_S
from wattfare_schemas.inbound import Arrival, Departure, Inbound, MeterReading
from wattfare_services.state import charger_clock, facts, lifecycle, removals
from wattfare_services.state.booking import book
from wattfare_services.state.checks import check_age, check_charger, event_time_s
from wattfare_services.state.facts import Fact, Refused
from wattfare_services.state.session import Session
from wattfare_services.state.site import SESSION_RETENTION_S, SiteState


def _marks_s(session: Session | None) -> list[int]:
    return [each.start_s for each in session.agreements] if session else []


def take_start(site_state: SiteState, session: Session, event: Arrival) -> list[Fact]:
    """Take the time and the count of another arrival of a session. The earliest of them holds."""
    occupancy = session.occupancy
    time_s = event_time_s(site_state, event, session.clock_behind_s)
    if occupancy.is_sealed or check_age(site_state, event, session.charger_id, time_s):
        return []
    before = occupancy.started_s, occupancy.start_mwh
    ledger = site_state.ledger(session.charger_id)
    if event.register_wh is not None and (occupancy.start_mwh is None or time_s < before[0]):
        count_mwh = to_mwh(event.register_wh)
        first = next(iter(occupancy.readings), None)
        # A sender may repeat an arrival with the count of that moment.
        if not (first and first.time_s < time_s and first.count_mwh < count_mwh):
            occupancy.start_mwh = count_mwh
    if occupancy.started_s - lifecycle.MAX_SESSION_S < time_s < occupancy.started_s:
        occupancy.started_s = time_s
    if before == (occupancy.started_s, occupancy.start_mwh):
        return []
    ledger.work_out(occupancy)
    return [*book(site_state, session.charger_id, ledger), facts.Described(session)]


def take_reading(site_state: SiteState, session: Session, event: MeterReading) -> list[Fact]:
    """Take a reading that names its session."""
    count_mwh = to_mwh(event.register_wh)
    session.heard_s = site_state.now_s
    found = charger_clock.check_count(site_state, session, event, count_mwh)
    time_s = event_time_s(site_state, event, session.clock_behind_s)
    if time_s > session.started_s + lifecycle.MAX_SESSION_S:
        return [Refused(event, "over-limit", f"the stay is over {MAX_STAY_S // DAY_S} days")]
    ledger = site_state.ledger(session.charger_id)
    reading = Observation(time_s, count_mwh)
    if not ledger.read(reading, session.occupancy, _marks_s(session)):
        return found
    found += book(site_state, session.charger_id, ledger)
    return found + (_check_end(session, event, reading) or _check_belief(ledger, event, reading))


def take_unnamed_reading(site_state: SiteState, event: MeterReading) -> list[Fact]:
    """Take a reading that names no session. It counts for whichever was there at its time."""
    key = event.charger_id or ""
    if refusal := check_charger(site_state, event, key) or check_age(site_state, event, key):
        return refusal
    count_mwh = to_mwh(event.register_wh)
    found: list[Fact] = []
    session = site_state.open_sessions.get(site_state.chargers[key].session_id or "")
    if session is not None:
        session.heard_s = site_state.now_s
        found = charger_clock.check_count(site_state, session, event, count_mwh)
    time_s = event_time_s(site_state, event, session.clock_behind_s if session else 0)
    ledger = site_state.ledger(key)
    reading = Observation(time_s, count_mwh, "unnamed")
    owner = site_state.find_session(ledger.occupancy_at(time_s).session_id or "")
    ledger.read(reading, None, _marks_s(owner))
    return found + book(site_state, key, ledger) + _check_belief(ledger, event, reading)


def take_departure(site_state: SiteState, session: Session, event: Departure) -> list[Fact]:
    """End a session. If its car is still there, the charger is held at zero until it leaves."""
    found: list[Fact] = []
    charger = site_state.chargers.get(session.charger_id)
    if charger and event.still_plugged_in and charger.session_id == session.id:
        charger.closed_session_id = session.id
    elif charger and not event.still_plugged_in and charger.closed_session_id == session.id:
        charger.closed_session_id = None
        found.append(facts.Unplugged())
    found += removals.take_departure(site_state, session, event)
    if not session.occupancy.is_sealed:
        found += _take_end(site_state, session, event)
        found += _follow_renaming(site_state, session, event.charger_id)
    return found if session.is_over else found + lifecycle.end(site_state, session)


def _take_end(site_state: SiteState, session: Session, event: Departure) -> list[Fact]:
    """Store a departure. Of several, one with a count holds, and of those the earliest."""
    occupancy = session.occupancy
    count_mwh = None if event.register_wh is None else to_mwh(event.register_wh)
    found = charger_clock.check_count(site_state, session, event, count_mwh) if count_mwh else []
    time_s = event_time_s(site_state, event, session.clock_behind_s)
    time_s = min(time_s, session.started_s + lifecycle.MAX_SESSION_S)
    ledger = site_state.ledger(session.charger_id)
    other = time_s, count_mwh
    if occupancy.left_s is None or _rank(*other) < _rank(occupancy.left_s, occupancy.stop_mwh):
        other = occupancy.left_s or 0, occupancy.stop_mwh
        occupancy.left_s = time_s
        occupancy.stop_mwh = count_mwh
        if event.drawn_since is not None:
            oldest_s = min(session.started_s, site_state.now_s - SESSION_RETENTION_S)
            occupancy.drawn_since_s = max(to_seconds(event.drawn_since), oldest_s)
        ledger.work_out(occupancy)
        following = ledger.after(occupancy)
        found += charger_clock.check_overlap(session, following.started_s if following else None)
        found += _check_later_readings(session)
    if other[1] and other[1] != occupancy.stop_mwh:
        # The meter has shown that count all the same.
        ledger.read(Observation(other[0], other[1]), occupancy, _marks_s(session))
    found += book(site_state, session.charger_id, ledger)
    if count_mwh is None:
        return found
    stop = Observation(time_s, count_mwh, "stop")
    is_other = count_mwh not in (occupancy.stop_mwh, occupancy.stretch.count_mwh)
    return found + ([_session_over(event)] if is_other else _check_belief(ledger, event, stop))


def _follow_renaming(site_state: SiteState, session: Session, charger_id: str) -> list[Fact]:
    """Write off what a charger has shown of a session under a new id. The receipt has it all."""
    if charger_id == session.charger_id or charger_id not in site_state.chargers:
        return []
    ledger = site_state.ledger(charger_id)
    occupancy = ledger.occupancy_at(session.ended_s or 0)
    if occupancy.session_id is None:
        occupancy.write_off_mwh = max(occupancy.write_off_mwh, session.drawn_mwh)
        ledger.divide(occupancy)
    return book(site_state, charger_id, ledger)


def _rank(time_s: int, count_mwh: int | None) -> tuple[bool, bool, int, int]:
    return count_mwh is None, not count_mwh, time_s, count_mwh or 0


def _check_later_readings(session: Session) -> list[Fact]:
    """Report readings that overtook the departure and are from after it, as of the next car."""
    occupancy = session.occupancy
    stop_mwh = occupancy.stop_mwh or 0
    last = occupancy.readings[-1] if occupancy.readings else None
    if last is None or occupancy.stretch.count_mwh != stop_mwh or last.count_mwh <= stop_mwh:
        return []
    if last.time_s <= (occupancy.left_s or 0) + STAMP_SLACK_S:
        return []
    more_kwh = (last.count_mwh - stop_mwh) / MWH_PER_KWH
    message = (
        f"a reading from after the session's end was {more_kwh:.3f} "
        "kWh above its final register. That energy is not billed to this session"
    )
    return [facts.Irregularity("reading-after-end", message, session)]


def _check_end(session: Session, event: Inbound, reading: Observation) -> list[Fact]:
    """Tell the sender of a count that lies past the end of the session that it names."""
    is_later = session.is_over and reading.time_s > (session.ended_s or 0)
    counts_mwh = session.occupancy.stop_mwh, session.occupancy.stretch.count_mwh
    return [_session_over(event)] if is_later and reading.count_mwh not in counts_mwh else []


def _session_over(event: Inbound) -> Refused:
    reason = "the session is over, with another register; a new stay needs a new session_id"
    return Refused(event, "session-over", reason)


def _check_belief(ledger: Ledger, event: Inbound, observation: Observation) -> list[Fact]:
    """Tell the sender of a count that the ledger has set aside."""
    if all(each[:2] != observation[:2] for each in ledger.set_aside):
        return []
    max_kw = max(ledger.occupancy_at(observation.time_s).rating_kw, ledger.meter.shown_kw)
    problem = f"the register fell, or rose faster than the charger's {max_kw:g} kW allow"
    return [Refused(event, "implausible-reading", f"{problem}; the reading is not billed")]
