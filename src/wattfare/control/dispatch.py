"""Turns a plan into schedules that chargers can follow.

These keep every limit at every instant, and never ask for less than the minimum current. Under
limits, only what has passed through here is commanded, whichever controller proposed it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import attrgetter

import numpy as np

from wattfare.clock import HOUR_S, STEP_S, floor_step
from wattfare.control.headroom import Headroom
from wattfare.optimization.build import build_problem
from wattfare.optimization.planner import plan_earliest
from wattfare.optimization.situation import PROMISED, UNPROMISED, Car, Plan, Situation
from wattfare.schedule import Schedule, allowed_wh, cut_when_served, schedule_from_power

# Less than this is rounding: a receipt counts whole watt-hours.
_SHORT_KWH = 2e-4
_FLOOR = "\0floor"


def split_into_schedules(plan: Plan, cars: Sequence[Car]) -> dict[str, Schedule]:
    """Split a plan into a schedule for each car."""
    rows = dict(zip(plan.car_ids, plan.power_kw, strict=True))
    totals_kwh = dict(zip(plan.car_ids, plan.energy_kwh.sum(axis=1).tolist(), strict=True))
    schedules = {}
    for car in cars:
        end_s = int(plan.edges_s[-1]) if car.extra_kwh else car.departure_s
        schedule = schedule_from_power(plan.edges_s, rows[car.id], end_s)
        if car.extra_kwh:
            max_kwh = min(totals_kwh[car.id], car.energy_kwh + car.extra_kwh)
            schedule = cut_when_served(schedule, max_kwh)
        schedules[car.id] = schedule
    return schedules


@dataclass(frozen=True, slots=True)
class Dispatch:
    """Schedules that can be commanded, and the energy that they fail to deliver.

    `short_kwh` has each car that does not get its energy in time, and `broken_kwh` is the part of
    that which was promised to cars that are on track.
    """

    headroom: Headroom
    short_kwh: dict[str, float]
    broken_kwh: float

    @property
    def schedules(self) -> dict[str, Schedule]:
        """Each car's schedule, by its id."""
        return self.headroom.schedules


def dispatch(
    situation: Situation,
    proposed: Mapping[str, Schedule],
    latest_s: Mapping[str, int],
    *,
    with_extra: bool = False,
) -> Dispatch:
    """Keep what is proposed where it can be commanded, and make up the rest as early as possible.

    With no proposal this is least-slack-first charging. `latest_s` says until when a car may be
    served after its `departure_s`, if need be. Energy that a car is not owed is kept only
    `with_extra`.
    """
    now_s = situation.now_s
    max_kwh = {c.id: c.energy_kwh + (c.extra_kwh if with_extra else 0.0) for c in situation.cars}
    cars = sorted((car for car in situation.cars if max_kwh[car.id]), key=_turn)
    ends_s = {car.id: max(latest_s.get(car.id, 0), car.departure_s) for car in cars}
    paused = [(now_s, 0.0)]
    wanted = {c.id: cut_when_served(proposed.get(c.id) or paused, max_kwh[c.id]) for c in cars}
    headroom = _place_proposals(situation, cars, wanted, ends_s)
    headroom.schedules |= {key: [(now_s, 0.0)] for key, kwh in max_kwh.items() if not kwh}
    short_kwh = {}
    for car in cars:
        given_kwh = allowed_wh(headroom.schedules[car.id], now_s, ends_s[car.id]) / 1000
        rest_kwh = car.energy_kwh - given_kwh
        for until_s in (car.departure_s, ends_s[car.id]):
            if rest_kwh > _SHORT_KWH / 4:
                rest_kwh = headroom.give(car, rest_kwh, now_s, until_s, car.power_kw)
        if rest_kwh > _SHORT_KWH:
            short_kwh[car.id] = rest_kwh
    broken_kwh = sum(short_kwh.get(car.id, 0.0) for car in cars if car.rank == PROMISED)
    return Dispatch(headroom, short_kwh, broken_kwh)


def _turn(car: Car) -> tuple[int, int, float, str]:
    """Cars are served by rank, by priority, and then by least slack, or least energy so far."""
    if not car.energy_kwh:
        return car.rank, -car.priority, math.floor(car.drawn_kwh), car.id
    latest_start_s = car.departure_s - car.energy_kwh / car.power_kw * HOUR_S
    return car.rank, -car.priority, latest_start_s, car.id


def _place_proposals(
    situation: Situation,
    cars: Sequence[Car],
    wanted: Mapping[str, Schedule],
    ends_s: Mapping[str, int],
) -> Headroom:
    """Give the cars, in their order, as much of their proposed schedules as the limits allow."""
    paused = [(situation.now_s, 0.0)]
    extra_ends_s = (wanted[car.id][-1][0] for car in cars if car.extra_kwh)
    end_s = max([situation.now_s, *ends_s.values(), *extra_ends_s]) + HOUR_S
    min_kw = {car.id: situation.min_kw(car) for car in cars}
    usable = [(c, [(s, kw * (kw >= min_kw[c.id])) for s, kw in wanted[c.id]]) for c in cars]
    headroom = Headroom(situation, end_s, usable)
    if headroom.is_overdrawn():
        headroom = Headroom(situation, end_s, ((car, paused) for car in cars))
        for car, schedule in usable:
            for (start_s, limit_kw), (until_s, _) in pairwise(schedule):
                headroom.give(car, math.inf, start_s, until_s, limit_kw)
    for car in cars:
        until_s = end_s if car.extra_kwh and not car.energy_kwh else ends_s[car.id]
        _raise_to_min_current(headroom, car, wanted[car.id], min_kw[car.id], until_s)
    return headroom


def _raise_to_min_current(
    headroom: Headroom, car: Car, schedule: Schedule, min_kw: float, until_s: int
) -> None:
    """Deliver the energy of too low limits at the minimum current, in their emptiest steps."""
    energy_kwh = 0.0
    spans: list[tuple[int, int]] = []
    for (start_s, limit_kw), (next_s, _) in pairwise(schedule):
        # A schedule may outlast the stay, as does that of a charger which was out of reach.
        if 0 < limit_kw < min_kw and start_s < (end_s := min(next_s, until_s)):
            energy_kwh += limit_kw * (end_s - start_s) / HOUR_S
            spans += pairwise([start_s, *range(floor_step(start_s) + STEP_S, end_s, STEP_S), end_s])
    for start_s, end_s in sorted(spans, key=lambda span: round(headroom.load_kw(span[0]), 3)):
        energy_kwh = headroom.give(car, energy_kwh, start_s, end_s, min_kw)


def dispatch_keeping_promises(
    situation: Situation,
    proposed: Mapping[str, Schedule],
    current: Mapping[str, Schedule],
    latest_s: Mapping[str, int],
) -> Dispatch:
    """Dispatch the proposal, unless the `current` schedules keep more of the promises.

    Every promise was made together with schedules that keep it. So while cars draw what they are
    allowed, no controller, rounding or failed solve can break one.
    """
    wanting = sorted((car for car in situation.cars if car.extra_kwh), key=_turn)
    best = dispatch(situation, proposed, latest_s, with_extra=True)
    if wanting and proposed and not best.broken_kwh:
        return best
    if wanting:
        best = dispatch(situation, proposed, latest_s)
    if best.broken_kwh:
        best = min(best, dispatch(situation, current, latest_s), key=attrgetter("broken_kwh"))
    # What was proposed for these is lost, so they have the next hour's room, as far as it goes.
    for car in wanting:
        now_s = situation.now_s
        best.headroom.give(car, car.extra_kwh, now_s, now_s + HOUR_S, car.power_kw)
    return best


def is_full_power(schedule: Schedule, power_kw: float) -> bool:
    """Whether a schedule starts at a car's full power, and holds that until it ends."""
    return len(schedule) <= 2 and schedule[0][1] >= power_kw - 1e-5


def make_room(
    situation: Situation,
    newcomer: Car,
    current: Mapping[str, Schedule],
    latest_s: Mapping[str, int],
    *,
    may_move: bool = True,
) -> dict[str, Schedule]:
    """Find schedules that serve a newcomer as fully and early as possible, breaking no promise.

    With `may_move`, the solver may move other cars' energy out of the newcomer's way.
    """
    newcomer = replace(newcomer, scheduled=False, rank=UNPROMISED)
    together = situation.with_car(newcomer, scheduled=False)

    def badness(found: Dispatch) -> tuple[float, float, int]:
        short_kwh = found.short_kwh.get(newcomer.id, 0.0)
        return round(found.broken_kwh, 4), round(short_kwh, 3), found.schedules[newcomer.id][-1][0]

    best = dispatch(together, current, latest_s)
    if may_move and not is_full_power(best.schedules[newcomer.id], newcomer.power_kw):
        problem = build_problem(together)
        moved = split_into_schedules(problem.plan(plan_earliest(problem)), situation.cars)
        best = min(best, dispatch(together, moved, latest_s), key=badness)
    return best.schedules


def plan_without_pauses(make_plan: Callable[[Situation], Plan], situation: Situation) -> Plan:
    """Plan so that no car is paused before it has its energy.

    Each SCHEDULED car is planned as two: a REGULAR one at the minimum current, and the rest.
    """
    parts = []
    for car in situation.cars:
        min_kw = situation.min_kw(car)
        if car.scheduled and min_kw:
            floor = replace(car, id=car.id + _FLOOR, power_kw=min_kw, scheduled=False)
            floor = replace(floor, energy_kwh=situation.possible_kwh(floor))
            rest_kw = max(car.power_kw - min_kw, 1e-9)
            rest_kwh = car.energy_kwh - floor.energy_kwh
            parts += [floor, replace(car, energy_kwh=rest_kwh, power_kw=rest_kw)]
        else:
            parts.append(car)
    plan = make_plan(replace(situation, cars=tuple(parts)))
    car_ids = tuple(sorted(car.id for car in situation.cars))
    owners = np.array([[p.removesuffix(_FLOOR) == key for p in plan.car_ids] for key in car_ids])
    owners = owners.reshape(len(car_ids), len(parts))
    joined = {"power_kw": owners @ plan.power_kw, "energy_kwh": owners @ plan.energy_kwh}
    return replace(plan, car_ids=car_ids, **joined)
