"""The planner under limits, against the same program written out in cvxpy."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from tests.support.cases import MIDNIGHT_S
from wattfare import CONTROLLERS, Car, Site, Situation


def case(seed):
    random = np.random.default_rng(seed)
    site = Site.model_validate(
        {
            "volts": 230,
            "min_current_a": 0,
            "chargers": [{"id": n, "power_kw": 7, "phases": [f"L{n % 2 + 1}"]} for n in range(6)],
            "limit_kw": 22,
            "circuits": [{"id": "a", "chargers": [0, 1, 2, 4], "limit_a": 45}],
            "tariff": {
                "energy": [
                    {"price_per_kwh": 0.3, "hours": ["10:00-12:00"]},
                    {"price_per_kwh": 0.1},
                ],
                "demand": [
                    {"price_per_kw": 0.2},
                    {"name": "b", "price_per_kw": 0.3, "hours": ["09:00-11:00"]},
                ],
                "window_minutes": (15, 30, 60)[seed % 3],
                "export_per_kwh": 0.02,
            },
        }
    )
    now_s, steps = MIDNIGHT_S + 8 * 3600, random.integers(8, 25, 6).tolist()
    cars = [
        Car(f"{n}", 0.7 * random.random() * steps[n], now_s + 900 * steps[n], 7, True, f"{n}")
        for n in range(6)
    ]
    other_kw = random.normal(0, 6, 24).repeat(2)[:24] * (seed % 2)
    return Situation(site, now_s, tuple(cars), {"demand": 5.0}, other_kw=other_kw), steps


@pytest.mark.parametrize("seed", range(12))
def test_plans_and_quotes_cost_what_cvxpy_finds(seed):
    situation, steps = case(seed)
    window, hour = (1, 2, 4)[seed % 3], 8 + np.arange(24) / 4
    end = -(-max(steps) // window) * window
    price, other = np.where((hour >= 10) & (hour < 12), 0.3, 0.1)[:end], situation.other_kw[:end]
    p = cp.Variable((6, end), nonneg=True)
    net = cp.sum(p, axis=0) + other
    means = cp.sum(cp.reshape(net, (-1, window), order="C"), axis=1) / window
    limits = [p <= 7 * (np.arange(end) < np.array(steps)[:, None]), cp.sum(p, axis=0) <= 22]
    limits += [cp.sum(p, axis=1) / 4 == [car.energy_kwh for car in situation.cars]]
    limits += [p[0] + p[2] + p[4] <= 45 * 0.23]
    energy = cp.sum(0.02 * net + cp.multiply(price - 0.02, cp.pos(net))) / 4
    alone = np.sum(0.02 * other + (price - 0.02) * np.maximum(other, 0)) / 4
    demand = 0.2 * cp.pos(cp.max(means) - 5) + 0.3 * cp.pos(
        cp.max(means[4 // window : 12 // window])
    )
    least = cp.Problem(cp.Minimize(energy - alone + demand), limits).solve(cp.CLARABEL)

    controller = CONTROLLERS["benchmark"]
    assert controller.plan(situation).cost == pytest.approx(least, abs=1e-4)
    newcomer = min(situation.cars, key=lambda car: car.energy_kwh)
    others = replace(situation, cars=tuple(car for car in situation.cars if car is not newcomer))
    assert controller._branch_costs(others, newcomer).scheduled == pytest.approx(least, abs=1e-4)
