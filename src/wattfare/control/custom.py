"""A helper for controllers that users write."""

from collections.abc import Mapping, Sequence

import numpy as np

from wattfare.errors import InputError
from wattfare.optimization.build import build_problem
from wattfare.optimization.situation import Plan, Situation


def plan_from_power(situation: Situation, power_kw: Mapping[str, Sequence[float]]) -> Plan:
    """Make a plan, with its cost, from each SCHEDULED car's power.

    `power_kw` has a list for each car's id, with its power in each quarter hour from this one on. A
    car's power stops at its departure, and once it has its energy. REGULAR cars get full power.

    Raises:
        InputError: If a car would pass its rating or miss its energy.
    """
    problem = build_problem(situation)
    energy_kwh = problem.at_once_kwh.copy()
    for row, car_id in enumerate(problem.car_ids):
        if problem.scheduled[row]:
            given_kw = np.zeros(len(problem.price_per_kwh))
            listed_kw = np.asarray(power_kw.get(car_id, ()), float)[: len(given_kw)]
            given_kw[: len(listed_kw)] = listed_kw
            if not 0 <= given_kw.min() <= given_kw.max() <= problem.rating_kw[row] + 1e-9:
                raise InputError(f"the power of {car_id} is not between zero and its rating")
            so_far_kwh = np.minimum((given_kw * problem.hours[row]).cumsum(), problem.need_kwh[row])
            if (short_kwh := problem.need_kwh[row] - so_far_kwh[-1]) > 1e-6:
                raise InputError(f"the plan leaves {car_id} {short_kwh:.3f} kWh short")
            energy_kwh[row] = np.diff(so_far_kwh, prepend=0.0)
    return problem.plan(energy_kwh)
