"""Converts every time in a site's state from a wrong clock to the present one."""

from dataclasses import replace

from wattfare.clock import STEP_S, floor_step
from wattfare.fields import MAX_STAY_S
from wattfare.metering.ledger import Meter
from wattfare.metering.load import EnergySpan, Load
from wattfare.metering.observations import Observation
from wattfare.metering.occupancy import Occupancy
from wattfare_services.state.clock_history import Restamp
from wattfare_services.state.meter_belief import MeterBelief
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
    site_state.unassigned = restamp_load(site_state.unassigned, restamp)
    site_state.unmetered = restamp_load(site_state.unmetered, restamp)
    for session in (*site_state.open_sessions.values(), *site_state.ended_sessions.values()):
        _restamp_session(session, restamp)
    for meter in site_state.charger_meters.values():
        _restamp_meter(meter, restamp)
    for early in site_state.early_events.values():
        early.deadline_s = restamp.future(early.deadline_s)
    for building in site_state.meters.values():
        _restamp_building(building, restamp)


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
    session.offers = {
        key: replace(
            offer,
            regular_due_s=restamp.future(offer.regular_due_s),
            departure_s=restamp.future(offer.departure_s),
            reserved=[],
        )
        for key, offer in session.offers.items()
    }
    _restamp_occupancy(session.occupancy, restamp)


def _restamp_readings(readings: list[Observation], restamp: Restamp) -> list[Observation]:
    moved = (each._replace(time_s=restamp.past(each.time_s)) for each in readings)
    return sorted(moved, key=Observation.order)


def _restamp_occupancy(occupancy: Occupancy, restamp: Restamp) -> None:
    past = restamp.past
    occupancy.started_s = past(occupancy.started_s)
    occupancy.left_s = occupancy.left_s and past(occupancy.left_s)
    occupancy.drawn_since_s = occupancy.drawn_since_s and past(occupancy.drawn_since_s)
    occupancy.readings = _restamp_readings(occupancy.readings, restamp)
    stretch = occupancy.stretch
    stretch.read_s = max(past(stretch.read_s), occupancy.started_s)
    stretch.rose_s = min(past(stretch.rose_s), stretch.read_s)
    stretch.ended_s = stretch.ended_s and max(past(stretch.ended_s), occupancy.started_s)
    stretch.last = stretch.last and stretch.last._replace(time_s=past(stretch.last.time_s))
    stretch.is_open_ended = False
    for spans in (stretch.own, stretch.later, stretch.estimated):
        spans[:] = [EnergySpan(past(start_s), past(end_s), mwh) for start_s, end_s, mwh in spans]


def _restamp_meter(meter: Meter, restamp: Restamp) -> None:
    meter.unnamed = _restamp_readings(meter.unnamed, restamp)
    for vacancy in meter.vacancies:
        _restamp_occupancy(vacancy, restamp)


def _restamp_building(building: BuildingMeter, restamp: Restamp) -> None:
    building.belief = MeterBelief()
    building.load = restamp_load(building.load, restamp)
    building.history = restamp_load(building.history, restamp)
    building.last_reading_s = restamp.past(building.last_reading_s)
    if building.known_from_s != NEVER_S:
        building.known_from_s = restamp.past(building.known_from_s)
    if building.metered_from_s != NEVER_S:
        building.metered_from_s = restamp.past(building.metered_from_s)
    _restamp_meter(building.meter, restamp)


def restamp_load(load: Load, restamp: Restamp) -> Load:
    """Move each quarter hour's energy, of which none is lost.

    Energy that was spread over a time that never passed is spread over the time that did.

    Example: the clock jumps from 09:00 to 15:00, and ten minutes later is set back to 09:10. The
    1 kWh that was spread from 09:00 to 15:10 now lies before 09:10.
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
