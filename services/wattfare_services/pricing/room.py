"""Finds the energy that an offer can promise, and how REGULAR would deliver it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from wattfare.clock import HOUR_S
from wattfare.control.dispatch import dispatch, is_full_power, make_room
from wattfare.errors import SolverError
from wattfare.fields import HORIZON_S
from wattfare.optimization.situation import UNPROMISED, Car, Situation
from wattfare.schedule import (
    Schedule,
    allowed_wh,
    cut_when_served,
    lowest,
    scaled,
    schedule_from,
    splice,
)
from wattfare_services.pricing.decision import PricingDecision
from wattfare_services.pricing.progress import SessionProgress, build_car
from wattfare_services.state.terms import SessionRequest


class Asked(NamedTuple):
    """A request as an offer answers it.

    Attributes:
        energy_wh: Zero if nobody has asked for any.
        departure_s: If the request has none, the time until which the car is very likely to stay.
        expected_wh: What the car is expected still to take, if nobody has asked for any energy.
    """

    request: SessionRequest
    energy_wh: int
    departure_s: int
    expected_wh: float = 0.0


class Room(NamedTuple):
    """What an offer can promise.

    Attributes:
        energy_wh: The session's total.
        regular: The schedule by which REGULAR would get the rest of that.
        regular_kw: Its mean power.
        reserved: What must be kept free for a change, so that either promise can be kept.
        cut_wh: What the stay and the limits have taken off the energy.
        room_s: If the limits have cut it, when they next leave any power after the departure.
    """

    energy_wh: int
    regular: Schedule
    regular_kw: float
    reserved: Schedule
    cut_wh: int = 0
    room_s: int | None = None


def find_room(decision: PricingDecision, progress: SessionProgress, asked: Asked) -> Room:
    """Find how much of a request can be promised without breaking any other promise."""
    if asked.expected_wh and decision.site_state.is_live and decision.site.wiring.has_limits:
        # Nothing is promised, but the price of REGULAR depends on what the limits leave it.
        guess_wh = round(progress.delivered_wh + asked.expected_wh)
        trial = _try_room(decision, progress, Asked(asked.request, guess_wh, asked.departure_s))
        return Room(0, trial.regular, trial.regular_kw, [])
    session = progress.session
    now_s = decision.now_s
    request = asked.request
    is_change = request is session.change
    wanted_wh = round(asked.energy_wh / decision.site.control.efficiency)
    stay_h = max(asked.departure_s - now_s, 0) / HOUR_S
    energy_wh = min(wanted_wh, int(progress.delivered_wh + session.power_kw * 1000 * stay_h + 1e-6))
    rest_wh = max(energy_wh - progress.delivered_wh, 0.0)
    is_limited = decision.site.wiring.has_limits or session.charger_id in decision.budget.unplanned
    if not (is_limited and session.id in decision.state.sessions and rest_wh):
        if is_change:
            energy_wh = min(energy_wh, _possible_after_change_wh(decision, progress, asked))
        rest_kwh = max(energy_wh - progress.delivered_wh, 0.0) / 1000
        regular = cut_when_served([(now_s, session.power_kw)], rest_kwh)
        return Room(energy_wh, regular, session.power_kw, [], wanted_wh - energy_wh)
    car = build_car(
        decision.site_state, session, request.group, rest_wh, asked.departure_s, scheduled=False
    )
    reserved: Schedule = []
    if (limits := decision.budget.unplanned.get(car.charger_id)) is not None:
        possible = lowest([scaled(limits, car.phase_share), [(now_s, car.power_kw)]], now_s)
        schedule = decision.fit(car, possible, decision.safe_schedules)
    elif is_change:
        schedule = reserved = _reserve_for_change(decision, progress, car, request.deadline_s)
    else:
        schedule = _reserve_for_newcomer(decision, car)
    granted_wh = min(allowed_wh(schedule, now_s, asked.departure_s), rest_wh)
    if granted_wh < rest_wh - 0.1:
        energy_wh = int(progress.delivered_wh + granted_wh)
    cut_wh = wanted_wh - energy_wh
    regular = cut_when_served(schedule, granted_wh / 1000)
    room_s = None
    if granted_wh < rest_wh - 0.1 and decision.site_state.is_live:
        room_s = _next_room_s(decision, car, asked.departure_s)
    if granted_wh < 1:
        return Room(energy_wh, [(now_s, 0.0)], 0.0, reserved, cut_wh, room_s)
    # Until its offer expires, a change has the old schedule, which says nothing of the limits.
    regular_kw = _mean_kw(schedule_from(regular, request.deadline_s if is_change else now_s), car)
    return Room(energy_wh, regular, regular_kw, reserved, cut_wh, room_s)


def _try_room(decision: PricingDecision, progress: SessionProgress, asked: Asked) -> Room:
    """Find the room for a request, and reserve nothing."""
    safe = decision.safe_schedules
    room = find_room(decision, progress, asked)
    decision.safe_schedules = safe
    return room


def find_served_s(decision: PricingDecision, progress: SessionProgress, asked: Asked) -> int:
    """Find how soon a request's energy can be in, as far as the horizon holds it."""
    room = _try_room(decision, progress, asked._replace(departure_s=decision.now_s + HORIZON_S))
    # A change may be accepted at the last moment, which a reserved schedule has counted on.
    is_late = asked.request is progress.session.change and not room.reserved
    return room.regular[-1][0] + 1 + is_late * (asked.request.deadline_s - decision.now_s)


def _mean_kw(schedule: Schedule, car: Car) -> float:
    """A schedule's mean power until it ends."""
    start_s = schedule[0][0]
    end_s = schedule[-1][0]
    if start_s == end_s or is_full_power(schedule, car.power_kw):
        return car.power_kw
    return math.floor(allowed_wh(schedule, start_s, end_s) * HOUR_S / (end_s - start_s)) / 1000


def _possible_after_change_wh(
    decision: PricingDecision, progress: SessionProgress, asked: Asked
) -> int:
    """The most that a car can get, if its driver accepts a change only at the last moment."""
    session = progress.session
    is_at_full_power = progress.option == "regular" and not session.stops_at_energy
    from_s = decision.now_s if is_at_full_power else asked.request.deadline_s
    stay_h = max(asked.departure_s - from_s, 0) / HOUR_S
    possible_wh = int(progress.delivered_wh + session.power_kw * 1000 * stay_h + 1e-6)
    holds = asked.departure_s >= progress.departure_s and not progress.at_risk
    return max(possible_wh, progress.promised_wh * holds)


def _promised(decision: PricingDecision, newcomer: Car) -> Situation:
    """The other cars, but for what has not been promised, since that yields to an offer."""
    situation = decision.situation(without=newcomer.id)
    promised = (car for car in situation.cars if car.rank != UNPROMISED)
    return replace(situation, cars=tuple(replace(car, extra_kwh=0.0) for car in promised))


def _reserve(
    decision: PricingDecision, situation: Situation, newcomer: Car, kept: Mapping[str, Schedule]
) -> Schedule:
    """Give a newcomer the earliest schedule that the limits and the earlier promises allow.

    The situation may begin later than now. `kept` may hold a schedule that the newcomer keeps.
    """
    safe = decision.safe_schedules
    current = {c.id: schedule_from(safe.get(c.id, []), situation.now_s) for c in situation.cars}
    find = partial(make_room, situation, newcomer, {**current, **kept}, decision.latest_s())
    try:
        found = find(may_move=not kept)
    except SolverError as error:
        decision.alert("solver-failed", f"{error}; the offer moves no other car")
        found = find(may_move=False)
    before = safe if situation.now_s > decision.now_s else decision.kept_schedules
    decision.safe_schedules = before | {k: splice(before.get(k, []), s) for k, s in found.items()}
    return decision.safe_schedules[newcomer.id]


def _reserve_for_newcomer(decision: PricingDecision, newcomer: Car) -> Schedule:
    """Reserve a newcomer's schedule, and move more cars for it only as far as that takes.

    For its energy all cars are moved if need be, and for its speed only some.
    """
    safe = decision.safe_schedules
    while True:
        schedule = _reserve(decision, _promised(decision, newcomer), newcomer, {})
        given_kwh = allowed_wh(schedule, decision.now_s, newcomer.departure_s) / 1000
        is_short = given_kwh < newcomer.energy_kwh - 1e-4
        is_slow = not is_full_power(schedule, newcomer.power_kw)
        if not (is_short or (is_slow and decision.moves_few)) or not decision.move_more():
            return schedule
        decision.safe_schedules = safe


def _reserve_for_change(
    decision: PricingDecision, progress: SessionProgress, changed: Car, expires_s: int
) -> Schedule:
    """Find one schedule that keeps the old promise, and as much of the new one as it can.

    The driver may accept at any time or never. So the car goes on as before until the offer
    expires, and is served as early as possible from then on.
    """
    safe = decision.safe_schedules
    own = safe.get(changed.id) or [(decision.now_s, 0.0)]
    old = progress.car

    def at_expiry(car: Car) -> Car:
        given_kwh = allowed_wh(safe.get(car.id, []), decision.now_s, expires_s) / 1000
        return replace(car, energy_kwh=max(car.energy_kwh - given_kwh, 0.0))

    others = _promised(decision, changed)
    later = replace(others, now_s=expires_s, cars=tuple(map(at_expiry, others.cars)))
    owed_kwh = old.energy_kwh * (old.rank != UNPROMISED)
    due_s = max(old.departure_s, progress.departure_s)
    both = replace(
        changed,
        energy_kwh=max(changed.energy_kwh, owed_kwh),
        departure_s=max(changed.departure_s, due_s * bool(owed_kwh)),
    )
    schedule = _reserve(decision, later, at_expiry(both), {})
    needed_wh = min(allowed_wh(own, decision.now_s, due_s), owed_kwh * 1000)
    if allowed_wh(schedule, decision.now_s, due_s) < needed_wh - 0.5:
        decision.safe_schedules = safe
        kept = {changed.id: schedule_from(own, expires_s)}
        schedule = _reserve(decision, later, at_expiry(both), kept)
    return splice(own, schedule)


def _next_room_s(decision: PricingDecision, newcomer: Car, after_s: int) -> int | None:
    """When the promises so far next leave power for a car that stays on, if within two days."""
    if newcomer.charger_id in decision.budget.unplanned:
        return None
    staying = replace(newcomer, departure_s=decision.now_s + HORIZON_S, rank=UNPROMISED)
    situation = _promised(decision, newcomer).with_car(staying, scheduled=False)
    others = {key: each for key, each in decision.safe_schedules.items() if key != newcomer.id}
    schedule = dispatch(situation, others, decision.latest_s()).schedules[newcomer.id]
    return next(
        (start_s for start_s, limit_kw in schedule_from(schedule, after_s) if limit_kw), None
    )
