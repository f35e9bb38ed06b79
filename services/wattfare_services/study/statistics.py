"""Means, and confidence intervals on paired differences."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from wattfare_schemas.outbound import ForecastScore
from wattfare_services.report.results import Change, RunResult

MEASURES = (
    "peak_kw",
    "demand_charge",
    "energy_cost",
    "cost",
    "revenue",
    "profit",
    "hindsight_cost",
    "scheduled_share",
    "left_share",
    "shortfall_kwh",
)
_LEAST_CYCLES = 3


def value_of(result: RunResult, measure: str) -> float:
    if measure == "cost":
        return float(result.demand_charge + result.energy_cost)
    return float(getattr(result, measure))


def means_of(results: Sequence[RunResult]) -> dict[str, float]:
    return {m: float(np.mean([value_of(result, m) for result in results])) for m in MEASURES}


def pairing_unit(results: Sequence[RunResult]) -> str:
    """Runs of one cycle share its sessions, so they are not independent: cycles are the units. With
    too few cycles the runs are, and an interval then speaks of the drivers' luck alone.
    """
    return "cycle" if len({result.cycle for result in results}) >= _LEAST_CYCLES else "run"


def paired_change(
    results: Sequence[RunResult], baseline: Sequence[RunResult], measure: str
) -> Change:
    """Student's interval on each unit's mean difference."""
    from scipy.stats import t

    unit = pairing_unit(results)
    base = {(result.cycle, result.run): value_of(result, measure) for result in baseline}
    by_unit = defaultdict(list)
    for result in results:
        by_unit[getattr(result, unit)].append(
            value_of(result, measure) - base[result.cycle, result.run]
        )
    differences = np.array([np.mean(each) for each in by_unit.values()])
    if (count := len(differences)) < 2:
        return Change(float(differences.mean()), None)
    margin = t.ppf(0.975, count - 1) * differences.std(ddof=1) / math.sqrt(count)
    return Change(float(differences.mean()), float(margin))


def changes_of(results: Sequence[RunResult], baseline: Sequence[RunResult]) -> dict[str, Change]:
    changes, base = {"profit": paired_change(results, baseline, "profit")}, means_of(baseline)
    for measure in ("demand_charge", "energy_cost", "cost"):
        mean, margin = paired_change(results, baseline, measure)
        percent = 100 / abs(base[measure]) if base[measure] else 0.0
        changes[measure] = Change(mean * percent, None if margin is None else margin * percent)
    return changes


def pooled_rmse_kw(scores: Sequence[ForecastScore], field: str) -> float | None:
    if not scores:
        return None
    squares = [getattr(score, field) ** 2 for score in scores]
    return math.sqrt(np.average(squares, weights=[score.forecasts for score in scores]))
