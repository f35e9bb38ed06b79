"""Seeded random situations."""

import numpy as np

from wattfare import Car, Site, Situation
from wattfare.optimization.situation import LoadForecast

MIDNIGHT_S = 1_693_983_600  # 6 September 2023 in Los Angeles


def random_case(seed: int, site: Site | None = None) -> tuple[Situation, Car]:
    """Off the grid, near a cycle's end, with needs of zero and needs that cannot be met."""
    random = np.random.default_rng(seed)
    now_s = MIDNIGHT_S + int(random.choice([0, 24])) * 86_400 + int(random.integers(20, 94)) * 900
    now_s += int(random.choice([0, random.integers(900)]))

    def car(name: str) -> Car:
        stay_s = int(random.integers(1, 40)) * 900 - int(random.choice([0, random.integers(900)]))
        power_kw = float(random.choice([3.3, 6.6, 11]))
        share = float(random.choice([0, 1.2, *random.random(8)]))
        scheduled = bool(random.random() < 0.7)
        return Car(name, share * power_kw * stay_s / 3600, now_s + stay_s, power_kw, scheduled)

    planned_kw = random.random(32) * 10
    situation = Situation(
        site or Site(),
        now_s,
        tuple(car(f"car{number}") for number in range(random.integers(8))),
        {"demand": float(random.choice([0, random.random() * 40]))},
        used_kwh=float(now_s % 900 / 3600 * random.random() * 20),
        forecast=LoadForecast(
            now_s - now_s % 900, planned_kw + random.normal(2, 3, 32), planned_kw
        ),
    )
    return situation, car("new")
