"""What a site expects of one car: when it leaves and what it takes, as a distribution."""

from dataclasses import dataclass

import numpy as np

from wattfare.clock import HOUR_S
from wattfare.fields import StoredFloats

# Whatever needs one departure takes the time by which a car has left with this chance.
EARLY_CHANCE = 0.1


@dataclass(frozen=True, slots=True)
class Expectation:
    """The ways in which a car's stay may end, each with its chance. These are its outcomes.

    Attributes:
        departure_s: When the car leaves in each outcome, in rising order.
        need_kwh: What it takes before it is full.
        chance: The chance of each outcome. They add up to 1.
        is_learnt: Whether it rests mostly on past stays, and not on the site's starting values.
    """

    departure_s: StoredFloats
    need_kwh: StoredFloats
    chance: StoredFloats
    is_learnt: bool = True

    def departure_by_s(self, chance: float) -> int:
        """The time by which the car has left with that chance."""
        at = min(int(self.chance.cumsum().searchsorted(chance)), len(self.chance) - 1)
        return round(float(self.departure_s[at]))

    def possible_kwh(self, now_s: int, power_kw: float) -> StoredFloats:
        """What the car takes in each outcome, if it has full power from now on."""
        return np.minimum(self.need_kwh, power_kw * (self.departure_s - now_s) / HOUR_S)

    def mean_kwh(self, now_s: int, power_kw: float) -> float:
        """The mean energy that the car takes, if it has full power from now on."""
        return float(self.chance @ self.possible_kwh(now_s, power_kw))
