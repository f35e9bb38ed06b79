"""The ways in which the paper's controllers change the benchmark's demand term. They combine."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from wattfare.clock import HOUR_S, STEP_S, floor_step
from wattfare.optimization.planner import plan_cheapest
from wattfare.optimization.problem import Problem
from wattfare.optimization.situation import Situation

PaperTerm = Callable[[Problem, Situation], Problem]
_TANGENTS = 48


def flat_regular(problem: Problem, _situation: Situation) -> Problem:
    """Count each REGULAR car at its rating over the whole horizon, as the authors' code does."""
    regular = ~problem.scheduled
    hours = (problem.edges_s[1:] - problem.edges_s[:-1]) / HOUR_S
    return problem.with_other((regular @ problem.rating_kw) * hours - regular @ problem.at_once_kwh)


def hard_threshold(problem: Problem, situation: Situation) -> Problem:
    """Limit each peak to the running peak, loosened in steps until a plan exists (equation 10).

    One solve for the lowest possible peak finds the step at which loosening would stop.
    """
    step_kw = situation.site.control.threshold_step_kw
    flattest = problem._replace(price_per_kwh=np.zeros(len(problem.price_per_kwh)), surplus=None)
    lowest_kw = problem.peaks_kw(plan_cheapest(flattest).sum(axis=0))
    peaks = []
    for term, peak_kw in zip(problem.peaks, lowest_kw, strict=True):
        steps = max(math.ceil((peak_kw - term.running_peak_kw) / step_kw - 1e-7), 0)
        peaks.append(term._replace(max_kw=max(term.running_peak_kw + steps * step_kw, peak_kw)))
    return problem._replace(peaks=tuple(peaks))


def _softplus_tangents() -> tuple[list[float], list[float]]:
    """The slopes of the tangents to softplus, and the points at which each takes over.

    They are spaced so that all have the same error.
    """
    slopes = [(1 - math.cos(math.pi * k / _TANGENTS)) / 2 for k in range(_TANGENTS + 1)]
    # The tangent of slope s meets the vertical axis at the binary entropy of s.
    lines = [(s, -sum(p * math.log(p) for p in (s, 1 - s) if p > 0)) for s in slopes]
    return slopes[1:], [(a[1] - b[1]) / (b[0] - a[0]) for a, b in pairwise(lines)]


_SLOPES, _KNOTS_KW = _softplus_tangents()
_WIDTHS_KW = (*(b - a for a, b in pairwise(_KNOTS_KW)), math.inf)


def softplus(problem: Problem, _situation: Situation) -> Problem:
    """Charge for the softplus of the peak's signed rise (equation 11).

    Tangent lines keep the program linear. They lie at most 0.0007 kW too low.
    """
    peaks = tuple(
        term._replace(
            free_kw=term.running_peak_kw + _KNOTS_KW[0],
            slopes_per_kw=tuple(term.price_per_kw * slope for slope in _SLOPES),
            widths_kw=_WIDTHS_KW,
        )
        for term in problem.peaks
    )
    return problem._replace(peaks=peaks)


def expected_load(problem: Problem, situation: Situation) -> Problem:
    """Count the load that the forecast expects on top of the plan (equation 12).

    That is what equations A.10 to A.12 come to once the planned load is cancelled. With no
    forecast, nothing is expected on top, which is the naive forecast.
    """
    if (forecast := situation.forecast) is None:
        return problem
    first = (floor_step(situation.now_s) - forecast.start_s) // STEP_S
    extra_kw = np.zeros(len(problem.other_kwh))
    known_kw = np.maximum(forecast.load_kw - forecast.planned_kw, 0.0)[max(first, 0) :]
    ahead_kw = extra_kw[max(-first, 0) :][: len(known_kw)]
    ahead_kw[:] = known_kw[: len(ahead_kw)]
    return problem.with_other(extra_kw * (problem.edges_s[1:] - problem.edges_s[:-1]) / HOUR_S)
