"""Gives each planned kWh its worth, from what is expected of its car.

The constants were chosen on the JPL garage's sessions from May to August 2019.
"""

import math
from dataclasses import replace

import numpy as np

from wattfare.clock import DAY_S, HOUR_S, STEP_S, ceil_step, floor_step
from wattfare.fields import Floats
from wattfare.optimization.expectation import EARLY_CHANCE, Expectation
from wattfare.optimization.problem import Problem, WantedEnergy
from wattfare.optimization.situation import UNPROMISED, Car, Situation
from wattfare.optimization.tariff_terms import marginal_pieces
from wattfare.site.settings import Site
from wattfare.tariffs.prices import PriceSeries

# Unless the site says, a kWh that a driver goes without is worth this many of the dearest one,
# and at least this share of the price of a kW, since energy may cost next to nothing.
_WORTH_IN_PRICES = 20
_WORTH_IN_KW = 1 / 3
# Energy that is not promised is planned until its car has left with this chance.
_LATE_CHANCE = 0.8
# A need under this is a small one.
_USUAL_KWH = 12.0
# Under limits, a kWh is worth this share of what it is to a group of the next higher priority.
_LOWER_PRIORITY_SHARE = 0.1
# Even at no worth, a car is to have the energy that costs nothing more.
_MIN_WORTH_PER_KWH = 1e-3


def worth_per_kwh(site: Site, time_s: int, prices: PriceSeries | None = None) -> float:
    """What it costs the site if a driver leaves without a kWh that the car would have taken."""
    if site.control.worth_per_kwh is not None:
        return float(site.control.worth_per_kwh)
    return _usual_worth_per_kwh(site, time_s, prices)


def _usual_worth_per_kwh(site: Site, time_s: int, prices: PriceSeries | None) -> float:
    cycle = site.calendar.cycle_at(time_s)
    dearest = float(cycle.price_per_kwh.max())
    if prices:
        ahead = prices.expected_per_kwh(floor_step(time_s), floor_step(time_s) + DAY_S)
        dearest += float(site.tariff.price_factor) * float(ahead.mean())
    pieces = (marginal_pieces(each.charge, 0.0, 0.0)[1] for each in cycle.demand)
    per_kw = max((each[0][0] for each in pieces if each), default=0.0)
    return max(_WORTH_IN_PRICES * dearest, _WORTH_IN_KW * per_kw)


def margin_factor(situation: Situation) -> float:
    """How the forecast's margin, which is for the usual worth, grows with the site's own."""
    if (worth := situation.site.control.worth_per_kwh) is None:
        return 1.0
    usual = _usual_worth_per_kwh(situation.site, situation.now_s, situation.usage.prices)
    return math.sqrt(float(worth) / max(usual, _MIN_WORTH_PER_KWH))


def _expected_kwh(car: Car, expected: Expectation, now_s: int) -> float:
    """The energy to plan for a car. It lasts beyond the next tick, when it is worked out again."""
    least_kwh = car.power_kw * 1.5 * STEP_S / HOUR_S
    mean_kwh = max(expected.mean_kwh(now_s, car.power_kw), least_kwh)
    return min(max(mean_kwh, car.energy_kwh), car.energy_kwh + car.extra_kwh)


def as_request(car: Car, now_s: int) -> Car:
    """Give a car that is owed nothing one energy and one departure, from its expectation."""
    if car.expectation is None or not car.extra_kwh or car.energy_kwh:
        return replace(car, extra_kwh=0.0) if car.extra_kwh else car
    energy_kwh = _expected_kwh(car, car.expectation, now_s)
    if car.scheduled:
        departure_s = car.expectation.departure_by_s(EARLY_CHANCE)
    else:
        # With no time to spare, it cannot be put off for a car that is thought to leave sooner.
        departure_s = now_s + math.ceil(energy_kwh / car.power_kw * HOUR_S)
    return replace(
        car,
        energy_kwh=energy_kwh,
        departure_s=ceil_step(max(departure_s, now_s + 2 * STEP_S)),
        rank=UNPROMISED,
        extra_kwh=0.0,
        expectation=None,
    )


def as_requests(situation: Situation) -> Situation:
    """Make a copy of a situation in which each car has one energy and one departure."""
    if not any(car.extra_kwh for car in situation.cars):
        return situation
    return replace(situation, cars=tuple(as_request(c, situation.now_s) for c in situation.cars))


def err_toward_charging(situation: Situation) -> Situation:
    """Serve by its early departure, at any cost, each car of which too little is known to weigh.

    That is so of all cars until the cycle's peak has a forecast, since a new peak would count in
    full against what one day's cars may want. A REGULAR car is never weighed either. At no
    worth, a promise keeps its departure.
    """
    now_s = situation.now_s
    knows_peak = situation.outlook is not None and bool(situation.outlook.peaks)
    cars = []
    for car in situation.cars:
        if (expected := car.expectation) and not (
            knows_peak and expected.is_learnt and car.scheduled
        ):
            if car.energy_kwh and car.scheduled and situation.site.control.worth_per_kwh != 0:
                full_s = now_s + math.ceil(car.energy_kwh / car.power_kw * HOUR_S)
                early_s = max(expected.departure_by_s(EARLY_CHANCE), full_s)
                car = replace(car, departure_s=min(car.departure_s, early_s))
            car = as_request(car, now_s)
        cars.append(car)
    return replace(situation, cars=tuple(cars))


def _wanted_until_s(expected: Expectation, now_s: int) -> int:
    return ceil_step(max(expected.departure_by_s(_LATE_CHANCE), now_s + STEP_S))


def last_wanted_s(situation: Situation) -> int:
    """Until when a plan must reach, to serve the cars that may take more than they are owed."""
    wanting = (car.expectation for car in situation.cars if car.extra_kwh and car.expectation)
    return max((_wanted_until_s(each, situation.now_s) for each in wanting), default=0)


def chance_too_late(
    expected: Expectation, energy_kwh: float, car: Car, now_s: int, times_s: Floats
) -> Floats:
    """The chance that a kWh which is planned for each time leaves its car short.

    It does if the car has left by then. In an outcome in which the car needs more than the planned
    energy, it also does if the rest no longer fits after it.

    Example: 6 kWh are planned at 6 kW. The car leaves at 16:00, and needs 6 kWh or 18 with equal
    chances. The further 12 kWh take two hours, so the chance is 0 until 14:00, and then one half.
    """
    need_kwh = expected.possible_kwh(now_s, car.power_kw).clip(
        energy_kwh, car.energy_kwh + car.extra_kwh
    )
    late_s = expected.departure_s - (need_kwh - energy_kwh) * (HOUR_S / car.power_kw)
    # The second is for rounding, so that a departure which is sure to hold has no risk.
    first_late = times_s.searchsorted(late_s + 1)
    return np.bincount(first_late, expected.chance, len(times_s) + 1)[:-1].cumsum()


def weigh_expectations(problem: Problem, situation: Situation) -> Problem:
    """Add the worth of the energy that the plan is expected to withhold to a problem's cost.

    Each car's plan has its promise, or what it is expected to take if that is more. A kWh costs its
    worth times the chance that it comes too late. One that is not promised may also be left out,
    at its whole worth.
    """
    by_id = {car.id: car for car in situation.cars if car.expectation and car.scheduled}
    if not by_id:
        return problem
    now_s = situation.now_s
    edges_s = problem.edges_s
    step_h = np.diff(edges_s) / HOUR_S
    hours = problem.hours.copy()
    need_kwh = problem.need_kwh.copy()
    late = np.zeros(hours.shape)
    worths = _worths_per_kwh(problem, situation)
    for row, key in enumerate(problem.car_ids):
        if (car := by_id.get(key)) is not None and (expected := car.expectation) is not None:
            energy_kwh = car.energy_kwh
            if car.extra_kwh:
                energy_kwh = _expected_kwh(car, expected, now_s)
                until_s = max(
                    _wanted_until_s(expected, now_s), car.departure_s * (need_kwh[row] > 0)
                )
                hours[row] = step_h * (edges_s[:-1] < until_s)
                # A step has one power, so the promise's last step may go on past its time.
                spill_h = (hours[row] - problem.hours[row]) @ (problem.hours[row] > 0)
                at_least_kwh = need_kwh[row] + spill_h * car.power_kw * (need_kwh[row] > 0)
                need_kwh[row] = min(max(energy_kwh, at_least_kwh), hours[row].sum() * car.power_kw)
            middles_s = edges_s[:-1] + hours[row] * (HOUR_S / 2)
            late[row] = chance_too_late(expected, energy_kwh, car, now_s, middles_s)
            worths[row] *= _small_need_factor(car.drawn_kwh + energy_kwh)
    risk_per_kwh = late * worths[:, None]
    if not any(car.extra_kwh for car in by_id.values()):
        return problem._replace(risk_per_kwh=risk_per_kwh) if risk_per_kwh.any() else problem
    # A kWh that is left out is not bought, but that saving must be no reason to leave it out.
    cheapest_per_kwh = np.where(hours > 0, problem.price_per_kwh, problem.price_per_kwh.max())
    due_share = problem.hours / np.maximum(hours, 1e-12)
    has_deadline = (hours > problem.hours).any(axis=1) & (problem.need_kwh > 0)
    wanted = WantedEnergy(
        problem.need_kwh, has_deadline, due_share, worths + cheapest_per_kwh.min(axis=1)
    )
    return problem._replace(
        hours=hours,
        room_kwh=hours * problem.rating_kw[:, None],
        need_kwh=np.maximum(need_kwh, problem.need_kwh),
        risk_per_kwh=risk_per_kwh,
        wanted=wanted,
    )


def _small_need_factor(need_kwh: float) -> float:
    """How much more a kWh counts as part of a small need, so that nobody is left with nothing."""
    return math.sqrt(_USUAL_KWH / min(max(need_kwh, 1.0), _USUAL_KWH))


def _worths_per_kwh(problem: Problem, situation: Situation) -> Floats:
    """The worth of a kWh to each car."""
    worth = worth_per_kwh(situation.site, situation.now_s, situation.usage.prices)
    worths = np.full(len(problem.car_ids), max(worth, _MIN_WORTH_PER_KWH))
    if problem.limits is not None:
        levels, turns = np.unique(problem.limits.priorities, return_inverse=True)
        worths *= _LOWER_PRIORITY_SHARE ** (len(levels) - 1 - turns)
        # This only breaks ties, in favour of the cars that have had least.
        order = np.floor(problem.limits.drawn_kwh).argsort(kind="stable").argsort()
        worths *= 1 - 0.01 * order / len(worths)
    return worths
