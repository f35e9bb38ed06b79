"""From a plan to limits that chargers can follow: within every bound, and never under the minimum
current. Whatever proposed them, only what has passed through here is commanded.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from wattfare.clock import HOUR_S, STEP_S, floor_step
from wattfare.headroom import Headroom
from wattfare.planner import earliest_energy
from wattfare.problem import lay_out
from wattfare.schedule import Schedule, allowed_wh, from_power, until_served
from wattfare.situation import Car, Plan, Situation

# Less than this is rounding: a receipt counts whole watt-hours.
_SHORT_KWH = 2e-4
_FLOOR = "\0floor"


def schedules_of(plan: Plan, cars: Sequence[Car]) -> dict[str, Schedule]:
    rows = dict(zip(plan.car_ids, plan.power_kw, strict=True))
    return {car.id: from_power(plan.edges_s, rows[car.id], car.departure_s) for car in cars}


@dataclass(frozen=True, slots=True)
class Dispatch:
    """`short_kwh` has each car that does not get its energy in time."""

    headroom: Headroom
    short_kwh: dict[str, float]
    broken_kwh: float

    @property
    def schedules(self) -> dict[str, Schedule]:
        return self.headroom.schedules


def dispatch(
    situation: Situation, proposed: Mapping[str, Schedule], latest_s: Mapping[str, int]
) -> Dispatch:
    """Keep what is proposed where it can be commanded, and make up the rest as early as can be.

    That goes by rank and then by least slack, so with no proposal this is least-slack-first
    charging. `latest_s` has the cars that may be served after their `departure_s`, if need be.
    """
    now_s, wiring = situation.now_s, situation.site.wiring
    served = [(car, [(now_s, 0.0)]) for car in situation.cars if not car.energy_kwh]
    cars = sorted(
        (car for car in situation.cars if car.energy_kwh),
        key=lambda c: (c.rank, c.departure_s - c.energy_kwh / c.power_kw * HOUR_S, c.id),
    )
    ends_s = {car.id: max(latest_s.get(car.id, 0), car.departure_s) for car in cars}
    end_s = max([now_s, *ends_s.values()]) + HOUR_S
    whole, small = {}, {}
    for car in cars:
        least_kw = wiring.least_kw.get(car.charger_id, 0.0)
        schedule = until_served(proposed.get(car.id) or [(now_s, 0.0)], car.energy_kwh)
        # A standing schedule may outlast the stay, as that of a charger which was out of reach.
        small[car.id] = [
            (period, min(until_s, ends_s[car.id]))
            for period, (until_s, _) in pairwise(schedule)
            if 0 < period[1] < least_kw and period[0] < ends_s[car.id]
        ]
        whole[car.id] = [(start_s, kw * (kw >= least_kw)) for start_s, kw in schedule]
    headroom = Headroom(situation, end_s, ((car, whole[car.id]) for car in cars))
    if headroom.is_overdrawn():
        headroom = Headroom(situation, end_s, ((car, [(now_s, 0.0)]) for car in cars))
        for car in cars:
            for (start_s, limit_kw), (until_s, _) in pairwise(whole[car.id]):
                headroom.give(car, math.inf, start_s, until_s, limit_kw)
    headroom.schedules |= {car.id: schedule for car, schedule in served}
    for car in cars:
        if small[car.id]:
            _gather(headroom, car, small[car.id], wiring.least_kw[car.charger_id])

    def lacks_kwh(car: Car, until_s: int) -> float:
        return car.energy_kwh - allowed_wh(headroom.schedules[car.id], now_s, until_s) / 1000

    short_kwh = {}
    for car in cars:
        rest_kwh = lacks_kwh(car, ends_s[car.id])
        for until_s in (car.departure_s, ends_s[car.id]):
            if rest_kwh > _SHORT_KWH / 4:
                rest_kwh = headroom.give(car, rest_kwh, now_s, until_s, car.power_kw)
        if rest_kwh > _SHORT_KWH:
            short_kwh[car.id] = rest_kwh
    broken_kwh = sum(short_kwh.get(car.id, 0.0) for car in cars if not car.rank)
    return Dispatch(headroom, short_kwh, broken_kwh)


def _gather(
    headroom: Headroom, car: Car, periods: list[tuple[tuple[int, float], int]], least_kw: float
) -> None:
    """Deliver the energy of too low limits at the minimum current, in their emptiest steps."""
    energy_kwh, spans = 0.0, list[tuple[int, int]]()
    for (start_s, limit_kw), end_s in periods:
        energy_kwh += limit_kw * (end_s - start_s) / HOUR_S
        spans += pairwise([start_s, *range(floor_step(start_s) + STEP_S, end_s, STEP_S), end_s])
    for start_s, end_s in sorted(spans, key=lambda span: round(headroom.load_kw(span[0]), 3)):
        energy_kwh = headroom.give(car, energy_kwh, start_s, end_s, least_kw)


def safest(
    situation: Situation,
    proposed: Mapping[str, Schedule],
    standing: Mapping[str, Schedule],
    latest_s: Mapping[str, int],
) -> Dispatch:
    """The proposal, unless the standing schedules keep more of the promises.

    Every promise was made with schedules in hand that keep it. So while cars draw what they are
    allowed, no controller, rounding or failed solve can break one.
    """
    tried = dispatch(situation, proposed, latest_s)
    if not tried.broken_kwh:
        return tried
    kept = dispatch(situation, standing, latest_s)
    return kept if kept.broken_kwh < tried.broken_kwh else tried


def make_room(
    situation: Situation,
    newcomer: Car,
    standing: Mapping[str, Schedule],
    latest_s: Mapping[str, int],
    *,
    may_move: bool = True,
) -> dict[str, Schedule]:
    """Schedules that give a newcomer as much as can be, as early, at no promise's cost."""
    newcomer = replace(newcomer, scheduled=False, rank=2)
    together = situation.with_car(newcomer, scheduled=False)

    def merit(found: Dispatch) -> tuple[float, float, int]:
        short_kwh = found.short_kwh.get(newcomer.id, 0.0)
        return round(found.broken_kwh, 4), round(short_kwh, 3), found.schedules[newcomer.id][-1][0]

    best = dispatch(together, standing, latest_s)
    own = best.schedules[newcomer.id]
    if may_move and not (len(own) <= 2 and own[0][1] >= newcomer.power_kw - 1e-5):
        problem = lay_out(together)
        moved = schedules_of(problem.plan(earliest_energy(problem)), situation.cars)
        best = min(best, dispatch(together, moved, latest_s), key=merit)
    return best.schedules


def without_pauses(plan_of: Callable[[Situation], Plan], situation: Situation) -> Plan:
    """Plan each SCHEDULED car as two: a REGULAR one at the minimum current, and the rest."""
    parts = []
    for car in situation.cars:
        least_kw = situation.site.wiring.least_kw.get(car.charger_id, 0.0)
        if car.scheduled and least_kw:
            floor = replace(car, id=car.id + _FLOOR, power_kw=least_kw, scheduled=False)
            floor = replace(floor, energy_kwh=situation.possible_kwh(floor))
            rest_kw = max(car.power_kw - least_kw, 1e-9)
            parts += [
                floor,
                replace(car, energy_kwh=car.energy_kwh - floor.energy_kwh, power_kw=rest_kw),
            ]
        else:
            parts.append(car)
    plan = plan_of(replace(situation, cars=tuple(parts)))
    car_ids = tuple(sorted(car.id for car in situation.cars))
    owners = np.array([[p.removesuffix(_FLOOR) == key for p in plan.car_ids] for key in car_ids])
    owners = owners.reshape(len(car_ids), len(parts))
    return Plan(car_ids, plan.edges_s, owners @ plan.power_kw, owners @ plan.energy_kwh, plan.cost)
