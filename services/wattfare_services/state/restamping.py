"""Converts every time in a site's state from a wrong clock to the present one."""

from wattfare.clock import STEP_S, floor_step
from wattfare.fields import MAX_STAY_S
from wattfare.metering.load import EnergySpan, Load
from wattfare.metering.register import Register
from wattfare_services.state.clock_history import Restamp
from wattfare_services.state.session import Session
from wattfare_services.state.site import NEVER_S, BuildingMeter, SiteState
from wattfare_services.state.terms import SessionRequest


def restamp_site(site_state: SiteState, restamp: Restamp) -> None:
    """Convert the site's clock, sessions, chargers and load."""
    now_s = restamp.step.to_s
    site_state.now_s = now_s
    site_state.opened_s = restamp.past(site_state.opened_s)
    site_state.tick_s = min(floor_step(restamp.past(site_state.tick_s)), floor_step(now_s) - STEP_S)
    site_state.pruned_s = restamp.past(site_state.pruned_s)
    site_state.next_deadline_s = now_s - 1
    cycle_start_s = site_state.site.calendar.cycle_at(now_s).start_s
    site_state.load_kept_from_s = min(restamp.past(site_state.load_kept_from_s), cycle_start_s)
    site_state.load = restamp_load(site_state.load, restamp)
    for session in (*site_state.open_sessions.values(), *site_state.ended_sessions.values()):
        _restamp_session(session, restamp)
    for charger in site_state.chargers.values():
        charger.last_start_s = restamp.past(charger.last_start_s)
        charger.free_since_s = restamp.past(charger.free_since_s)
    for early in site_state.early_events.values():
        early.deadline_s = restamp.future(early.deadline_s)
    for meter in site_state.meters.values():
        _restamp_meter(meter, restamp)


def _restamp_request(request: SessionRequest, started_s: int, restamp: Restamp) -> None:
    wrong = restamp.wrong
    asked_s = started_s if request.revision == 1 else request.offered_s
    was_stated_before = request.has_stated_departure and asked_s < wrong.to_s
    if request.departure_s is not None:
        departure_s = request.departure_s + restamp.earlier_by_s
        if not (was_stated_before and departure_s <= wrong.from_s + MAX_STAY_S):
            departure_s = restamp.future(request.departure_s)
        request.departure_s = departure_s
    request.deadline_s = restamp.future(request.deadline_s)
    request.offered_s = restamp.past(request.offered_s)


def _restamp_session(session: Session, restamp: Restamp) -> None:
    for request in session.requests:
        _restamp_request(request, session.started_s, restamp)
    for agreement in session.agreements:
        agreement.start_s = restamp.past(agreement.start_s)
        agreement.stamp_s = min(agreement.stamp_s, restamp.step.to_s)
    session.keep_until_s = restamp.future(session.keep_until_s)
    session.clock_behind_s = 0
    session.heard_s = restamp.past(session.heard_s)
    _restamp_register(session.register, restamp)
    if session.ended_s is not None:
        session.ended_s = max(restamp.past(session.ended_s), session.register.read_s)


def _restamp_register(register: Register, restamp: Restamp) -> None:
    register.started_s = restamp.past(register.started_s)
    register.read_s = max(restamp.past(register.read_s), register.started_s)
    register.rose_s = min(restamp.past(register.rose_s), register.read_s)
    register.first_read_s = register.first_read_s and restamp.past(register.first_read_s)
    if (rejected := register.rejected_reading) is not None:
        register.rejected_reading = (max(restamp.past(rejected[0]), register.read_s), rejected[1])
    # The energy of these no longer lies where they say, so it cannot be moved again.
    register.gaps = []
    register.last_rise = None
    register.steady.readings = []


def _restamp_meter(meter: BuildingMeter, restamp: Restamp) -> None:
    meter.load = restamp_load(meter.load, restamp)
    meter.history = restamp_load(meter.history, restamp)
    meter.last_reading_s = restamp.past(meter.last_reading_s)
    if meter.known_from_s != NEVER_S:
        meter.known_from_s = restamp.past(meter.known_from_s)
    if meter.register is not None:
        _restamp_register(meter.register, restamp)


def restamp_load(load: Load, restamp: Restamp) -> Load:
    """Move each quarter hour's energy, of which none is lost.

    Energy that was spread over a time that never passed is spread over the time that did.
    """
    step = restamp.step
    wrong = restamp.wrong
    moved = Load()
    misplaced_mwh = 0
    for at in load.energy_mwh.nonzero()[0].tolist():
        start_s = load.start_s + at * STEP_S
        energy_mwh = int(load.energy_mwh[at])
        if start_s + STEP_S > wrong.to_s:
            times_s = max(start_s, wrong.to_s), min(start_s + STEP_S, step.from_s)
            moved.add(EnergySpan(restamp.past(times_s[0]), restamp.past(times_s[1]), energy_mwh))
        elif (start_s := start_s + restamp.earlier_by_s) <= step.to_s:
            moved.add(EnergySpan(start_s, start_s + STEP_S, energy_mwh))
        else:
            misplaced_mwh += energy_mwh
    if misplaced_mwh:
        end_s = restamp.past(wrong.to_s)
        start_s = min(wrong.from_s + restamp.earlier_by_s, end_s - STEP_S)
        moved.add(EnergySpan(start_s, end_s, misplaced_mwh))
    return moved
