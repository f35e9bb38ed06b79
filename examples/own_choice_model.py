"""Drivers who follow a choice model of one's own, under a controller with it and one without."""

from dataclasses import replace

import numpy as np

from wattfare import CONTROLLERS, Chances
from wattfare_services.api import study


class Bargainers:
    """They take SCHEDULED only for 15 cents off, and leave more often as REGULAR nears 80 cents."""

    def chances(self, scheduled_per_kwh: np.ndarray, regular_per_kwh: np.ndarray) -> Chances:
        """The probability of each option, at each pair of prices."""
        stays = np.clip(1 - regular_per_kwh / 0.8, 0.01, 1)
        takes = regular_per_kwh - scheduled_per_kwh > 0.149
        return Chances(scheduled=stays * takes, regular=stays * ~takes, leave=1 - stays)


benchmark = CONTROLLERS["benchmark"]
result = study(
    "sample",
    controllers={"unaware": benchmark, "aware": replace(benchmark, choice_model=Bargainers())},
    drivers=Bargainers(),
    runs=1,
    first_day="2023-09-01",
    last_day="2023-09-08",
)
for run in result.runs:
    print(f"{run.controller}: {run.scheduled_share:.0%} SCHEDULED, profit {run.profit}")
