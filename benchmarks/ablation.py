"""What each of `lookahead`'s tuned constants earns, on the data that they were tuned on."""

import sys
from dataclasses import replace
from datetime import date
from itertools import groupby
from typing import Any
from unittest import mock

from joblib import Parallel, delayed

from benchmarks.lookahead import YEAR
from benchmarks.measure import machine, rawdata
from tests.support import DATA
from wattfare import CONTROLLERS
from wattfare.clock import to_datetime
from wattfare_services.simulation.replay.drivers import draw_uniforms
from wattfare_services.simulation.replay.preparation import prepare
from wattfare_services.simulation.replay.run import run_scenario
from wattfare_services.simulation.replay.scenario import Scenario, Visit

SLRPEV = {"site": YEAR["site"], "first_day": "2021-09-01", "last_day": "2022-08-31"}
JPL = DATA / "acn" / "jpl_2019-05-01_2019-08-31.csv.gz"
CASES: dict[str, dict[str, Any]] = {
    "fixed": SLRPEV | {"menu": "0.40/0.45"},
    "halved": SLRPEV | {"menu": "0.40"},
    "doubled": SLRPEV | {"menu": "0.40/0.45"},
    "new": SLRPEV | {"menu": "0.40/0.45"},
    "JPL": {"menu": "0.40", "answer_share": 1, "first_day": "2019-06-01"},
    "prices": SLRPEV,
    "leave": SLRPEV | {"drivers_leave": True},
}
PLANS = ("fixed", "halved", "doubled", "new", "JPL")
PRICES = ("prices", "leave")
COSTS = "wattfare.control.lookahead"
DEMAND = "wattfare_services.forecaster.demand"
# Each constant, the value at which it has no effect, and the cases that it bears on.
CONSTANTS: dict[str, tuple[Any, tuple[str, ...]]] = {
    f"{COSTS}._ABOVE_NEED": (1.0, ("fixed", "JPL", "prices")),
    f"{COSTS}._CROWD_WEIGHT": (1.0, ("fixed", "JPL", *PRICES)),
    f"{COSTS}._MAX_CROWD_SHARE": (1e9, PLANS),
    f"{COSTS}._CROWD_GROWTH": (0.0, ("new",)),
    f"{COSTS}._STAY_EXPONENT": (1, ("leave",)),
    f"{COSTS}._PRICE_RISK": (0.0, PRICES),
    f"{COSTS}._FLEXIBILITY_WEIGHT": (1.0, PRICES),
    f"{DEMAND}._PRIOR_ABSENT": (0, PLANS),
    f"{DEMAND}._CAUTION_EXPONENT": (0.0, PLANS),
    f"{DEMAND}._STAY_EXPONENT": (0, ("leave",)),
}


def half(visits: tuple[Visit, ...]) -> tuple[Visit, ...]:
    return tuple(each for each in visits if draw_uniforms(1, each.id)[0] < 0.5)


def months(scenario: Scenario, case: str) -> list[Scenario]:
    """Each month by itself. Its history is the earlier ones, or half their drivers, or nothing."""
    zone = scenario.site.zone
    history = scenario.history
    found = []
    for _, group in groupby(scenario.visits, lambda v: to_datetime(v.arrival_s, zone).month):
        own = tuple(group)
        visits = half(own) if case == "halved" else own
        past = {"doubled": half(history), "new": ()}.get(case, history)
        found.append(replace(scenario, visits=visits, history=past, days=(date.min, date.max)))
        history += own
    return found


def play(case: str, constant: str | None) -> tuple[float, float, float]:
    """A mean month's cost, demand charge and profit, with one constant switched off."""
    scenario = prepare(JPL if case == "JPL" else rawdata(), CASES[case]).scenario
    played = months(scenario, case)
    with mock.patch(constant, CONSTANTS[constant][0]) if constant else mock.MagicMock():
        cycles = [cycle for each in played for cycle in run_scenario(each, CONTROLLERS).cycles[:1]]
    demand, energy, profit = (
        float(sum(getattr(cycle, name) for cycle in cycles)) / len(played)
        for name in ("demand_charge", "energy_cost", "profit")
    )
    return demand + energy, demand, profit


def main(names: list[str]) -> None:
    print(machine())
    constants = [key for key in CONSTANTS if not names or any(name in key for name in names)]
    runs: list[tuple[str, str | None]] = [
        (case, key) for key in constants for case in CONSTANTS[key][1]
    ]
    runs = [*((case, None) for case in dict(runs)), *runs]
    results = Parallel(-1, return_as="generator")(delayed(play)(*run) for run in runs)
    tuned = dict[str, tuple[float, float, float]]()
    for (case, constant), (cost, demand, profit) in zip(runs, results, strict=True):
        before = tuned.setdefault(case, (cost, demand, profit))
        print(
            f"{constant or 'as tuned':56} {case:7} cost {cost / before[0] - 1:+.2%}  "
            f"demand charge {demand / before[1] - 1:+.2%}  profit {profit - before[2]:+.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
