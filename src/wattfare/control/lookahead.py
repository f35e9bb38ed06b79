"""The three changes that the `lookahead` controller makes to the benchmark's costs.

The constants were tuned on SlrpEV's 2021 and 2022, and on JPL from May to August 2019.
"""

import math
from bisect import bisect_right
from itertools import accumulate, pairwise

import numpy as np

from wattfare.clock import HOUR_S, STEP_H, STEP_S, floor_step
from wattfare.control.expected import margin_factor
from wattfare.fields import Floats
from wattfare.optimization.problem import PeakTerm, Problem
from wattfare.optimization.situation import QUANTILE_LEVELS, PeakOutlook, Situation

# A plan that cannot see ahead ends about this far above the least that a day needs.
_ABOVE_NEED = 1.4
_CROWD_WEIGHT = 1.5
# The lowest chance that a price assumes of today setting the cycle's peak: one workday in twenty.
_PRICE_RISK = 0.05
# In a plan, the later cars raise no price by more than this share of the dearest one. That puts the
# cars in the right order, and drives none into the dear hours.
_MAX_CROWD_SHARE = 0.5
# With no forecast, more cars than this are taken as a crowd that will grow by that share.
_CROWD_CARS = 8
_CROWD_GROWTH = 0.3
# Flexibility also serves the cars after the next, so it counts several times. But where drivers
# leave over a price, a discount brings more load as well, and it soon counts for nothing.
_FLEXIBILITY_WEIGHT = 3.0
_STAY_EXPONENT = 4
# Today's need is itself only expected, so a day is quiet only if it is this many margins lower.
_QUIET_MARGINS = 3
# The chance of staying under a level that lies between two quantiles, and above the last.
_CHANCES = (*((low + high) / 2 for low, high in pairwise(QUANTILE_LEVELS[1:])), 1.0)


def _outlook_for(term: PeakTerm, situation: Situation) -> PeakOutlook | None:
    """The forecast for a peak term. There is none for a cycle that has not begun."""
    if situation.outlook is None or term.cycle_start_s > situation.now_s:
        return None
    return situation.outlook.peaks.get(term.name)


def _arriving_kw(problem: Problem, situation: Situation) -> Floats:
    """The expected load of later cars, from this quarter hour to at least the problem's end."""
    assert situation.outlook is not None
    start_s, load_kw = situation.outlook[:2]
    load_kw = load_kw[max((floor_step(situation.now_s) - start_s) // STEP_S, 0) :]
    return np.concatenate([load_kw, np.zeros(max(len(problem.other_kwh) - len(load_kw), 0))])


def expected_need_kw(problem: Problem, situation: Situation) -> float:
    """The lowest peak from now on that serves the cars present and those expected."""
    if situation.outlook is None:
        return math.inf
    steps = len(problem.other_kwh)
    later_kwh = problem.room_kwh.sum(axis=1, keepdims=True) - problem.room_kwh.cumsum(axis=1)
    due_kwh = problem.scheduled @ np.maximum(problem.need_kwh[:, None] - later_kwh, 0.0)
    for car in situation.cars:
        if car.extra_kwh and car.expectation is not None:
            mean_kwh = min(car.expectation.mean_kwh(situation.now_s, car.power_kw), car.extra_kwh)
            left_h = (car.expectation.departure_by_s(0.5) - problem.edges_s[1:]).clip(0) / HOUR_S
            due_kwh += np.maximum(mean_kwh - car.power_kw * left_h, 0.0)
    fixed_kwh = ~problem.scheduled @ problem.at_once_kwh + problem.other_kwh
    due_kwh += (fixed_kwh + _arriving_kw(problem, situation)[:steps] * STEP_H).cumsum()
    return float((due_kwh / (STEP_H * np.arange(1, steps + 1))).max(initial=0.0))


def price_coming_peak(problem: Problem, situation: Situation, need_kw: float | None) -> Problem:
    """Price each kW at the demand rate times the chance that the cycle would stay under it.

    Power that the cycle will very likely reach is free. A plan takes that only as far as today has
    a use for it, since a peak that is raised on a quiet day buys nothing and cannot be taken back.
    A plan adds the forecast's margin to each level, as it does not know who will leave first.
    On a site's first day there is no forecast, and a crowd of cars is expected to grow.

    `need_kw` is a plan's `expected_need_kw`. A quote has none.
    """
    peaks = []
    useful_kw = math.inf if need_kw is None else need_kw
    crowd_kw = 0.0
    is_first_day = situation.outlook is not None and not situation.outlook.peaks
    is_crowded = situation.standing is None and len(situation.cars) > _CROWD_CARS
    if need_kw is not None and is_first_day and is_crowded:
        crowd_kw = expected_need_kw(problem._replace(other_kwh=0 * problem.other_kwh), situation)
    for term in problem.peaks:
        if (outlook := _outlook_for(term, situation)) is not None:
            margin_kw = 0.0 if need_kw is None else outlook.margin_kw * margin_factor(situation)
            free_kw = min(outlook.free_kw + margin_kw, useful_kw + _QUIET_MARGINS * margin_kw)
            free_kw = max(term.free_kw, free_kw)
            levels_kw = (max(level_kw + margin_kw, free_kw) for level_kw in outlook.cycle_kw[2:])
            edges_kw = [free_kw, *levels_kw]
            term = _times_chances(term, edges_kw)
        elif crowd_kw and term.cycle_start_s <= situation.now_s:
            term = term._replace(free_kw=max(term.free_kw, useful_kw + _CROWD_GROWTH * crowd_kw))
        peaks.append(term)
    return problem._replace(peaks=tuple(peaks))


def _times_chances(term: PeakTerm, edges_kw: list[float]) -> PeakTerm:
    """Make a term free up to the first edge, and weigh its price by the chance of each span on."""
    own_kw = list(accumulate(term.widths_kw[:-1], initial=term.free_kw))
    levels_kw = sorted({*edges_kw, *(kw for kw in own_kw if kw > edges_kw[0]), math.inf})
    pieces = [
        (
            _CHANCES[bisect_right(edges_kw, low_kw) - 1]
            * term.slopes_per_kw[bisect_right(own_kw, low_kw) - 1],
            high_kw - low_kw,
        )
        for low_kw, high_kw in pairwise(levels_kw)
        if high_kw - low_kw > 1e-3
    ]
    slopes_per_kw, widths_kw = zip(*pieces, strict=True)
    return term._replace(free_kw=edges_kw[0], slopes_per_kw=slopes_per_kw, widths_kw=widths_kw)


def price_expected_arrivals(
    problem: Problem, situation: Situation, need_kw: float | None
) -> Problem:
    """Raise the price of energy in the hours that later cars will want.

    The demand rate, times the chance that today passes the peak that is paid for, is spread over
    the steps in proportion to those cars' load. A quote counts less of it where drivers leave over
    prices, since fewer of those cars will then stay. A plan counts none of it on a day whose cars,
    present and expected, cannot reach that peak.
    """
    if situation.outlook is None or not situation.outlook.peaks:
        return problem
    arriving_kw = _arriving_kw(problem, situation)
    is_for_price = need_kw is None
    reach_kw = math.inf if need_kw is None else _ABOVE_NEED * need_kw
    added_per_kwh = np.zeros(len(problem.price_per_kwh))
    for term in problem.peaks:
        if (outlook := _outlook_for(term, situation)) is not None and reach_kw >= term.free_kw:
            paid_need_kw = term.free_kw / _ABOVE_NEED
            under = np.interp(paid_need_kw, outlook.day_kw, QUANTILE_LEVELS, right=1.0)
            chance = max(1 - float(under), _PRICE_RISK if is_for_price else 0.0)
            # Late in the day the last few cars do not carry the whole risk.
            day_kwh = max(float(arriving_kw.sum()) * STEP_H, 4 * outlook.day_kw[3], 1e-6)
            shares_per_kwh = arriving_kw[: len(term.covers)] * term.covers / day_kwh
            added_per_kwh += _CROWD_WEIGHT * term.price_per_kw * chance * shares_per_kwh
    if is_for_price:
        added_per_kwh *= situation.outlook.stay_share
    elif added_per_kwh.max() > (max_per_kwh := _MAX_CROWD_SHARE * problem.price_per_kwh.max()) > 0:
        added_per_kwh *= max_per_kwh / added_per_kwh.max()
    return problem._replace(price_per_kwh=problem.price_per_kwh + added_per_kwh)


def flexibility_value(problem: Problem, situation: Situation, newcomer_id: str) -> float:
    """How much higher the demand charge is expected to be if the newcomer chooses REGULAR.

    The cars to come are a random load on top of those present, which count as spread evenly over
    their stays if they are SCHEDULED. Softplus approximates the expected excess over each level
    that the cycle may reach.
    """
    if situation.outlook is None:
        return 0.0
    car = problem.car_ids.index(newcomer_id)
    arriving_kw = _arriving_kw(problem, situation)[: len(problem.other_kwh)]
    shares = problem.need_kwh / np.maximum(problem.room_kwh.sum(axis=1), 1e-9)
    spread_kwh = (shares * problem.scheduled) @ problem.room_kwh
    load_kwh = spread_kwh + ~problem.scheduled @ problem.at_once_kwh
    regular_kw = (load_kwh + problem.other_kwh) / STEP_H + arriving_kw
    moved_kw = (shares[car] * problem.room_kwh[car] - problem.at_once_kwh[car]) / STEP_H
    # Arrivals are a Poisson count of cars, each with about this one's power.
    spread_kw = np.sqrt(arriving_kw * problem.rating_kw[car]) + 1e-3
    loads_kw = np.array([regular_kw, regular_kw + moved_kw])[:, None]
    worth = 0.0
    for term in problem.peaks:
        if (outlook := _outlook_for(term, situation)) is not None:
            levels_kw = np.maximum(np.array(outlook.cycle_kw) * _ABOVE_NEED, term.free_kw)[:, None]
            over_kw = spread_kw * np.logaddexp(0, (loads_kw - levels_kw) / spread_kw)
            as_regular_kw, as_scheduled_kw = (over_kw * term.covers).max(axis=2).mean(axis=1)
            worth += term.price_per_kw * max(float(as_regular_kw - as_scheduled_kw), 0.0)
    return _FLEXIBILITY_WEIGHT * situation.outlook.stay_share**_STAY_EXPONENT * worth
