"""Decides whether the power that a building's or a solar meter shows is believed.

It is believed while it is fresh, and agrees with the meter's own count and with the chargers.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from wattfare.clock import HOUR_S
from wattfare.metering.tolerance import count_patience_s, resolution_wh

_KEPT_S = 20 * 60
# So many readings show how often a meter reports.
_MIN_KEPT = 8
_MAX_KEPT = 200
_MISSED_READINGS = 3
_MIN_PATIENCE_S = 60
_NEGATIVE_FOR_S = 120
_SAME_FOR_S = 180
_TWO_READINGS_S = 30
# Under these, a meter's own noise may show a power that its count never adds up.
_MIN_REPEATED_KW = 0.05
_MIN_UNCOUNTED_KW = 0.5
# Two honest meters differ by less than this.
_AGREES_SHARE = 0.85
_AGREES_WITHIN_KW = 1.0


class PowerReading(NamedTuple):
    """A reading that has a power."""

    time_s: int
    power_kw: float
    count_wh: float
    phases_kw: tuple[float, float, float] | None


class CarsDraw(NamedTuple):
    """The least that the chargers took in a span, and the most that the solar array gave."""

    start_s: int
    end_s: int
    energy_wh: float
    solar_kw: float


@dataclass(slots=True)
class Doubt:
    """Why a meter is not believed.

    Attributes:
        reading: The one that showed it.
        missed_kw: If the meter moves and yet missed the cars, what it must show to be believed.
    """

    reason: str
    reading: PowerReading
    missed_kw: float = 0.0

    def outlasts(self, reading: PowerReading) -> bool:
        """Whether it still holds. Cars that were cut because of it prove nothing by agreeing."""
        is_recent = reading.time_s < self.reading.time_s + HOUR_S
        is_low = is_recent and self.missed_kw > 0 and reading.power_kw < self.missed_kw
        return is_low or reading.power_kw == self.reading.power_kw


@dataclass(slots=True)
class MeterBelief:
    """A meter's recent readings, and any doubt that they have raised.

    Attributes:
        heard_s: When the newest one was received.
        still: The first of the readings that show a power, and all have the newest one's count.
    """

    recent: list[PowerReading] = field(default_factory=list)
    heard_s: int = 0
    still: PowerReading | None = None
    doubt: Doubt | None = None

    def gaps_s(self) -> list[int]:
        """The times between the recent readings, once there are enough to tell."""
        readings = self.recent if len(self.recent) >= _MIN_KEPT else []
        return [after.time_s - before.time_s for before, after in pairwise(readings)]

    @property
    def overdue_s(self) -> float:
        """When a meter that has been reporting steadily has missed several readings."""
        longest_s = max(self.gaps_s(), default=math.inf)
        return self.heard_s + max(_MISSED_READINGS * longest_s, _MIN_PATIENCE_S)

    def since(self, start_s: int) -> list[PowerReading]:
        """The readings from the last one before a time on. With none before it, there are none."""
        count = bisect_right(self.recent, start_s, key=lambda each: each.time_s)
        return self.recent[count - 1 :] if count else []

    def take(self, reading: PowerReading, now_s: int, cars: CarsDraw | None) -> None:
        """Take the newest reading. `cars` is given for a meter that includes the chargers."""
        self.heard_s = now_s
        older = [each for each in self.recent[-_MAX_KEPT:] if each.time_s < reading.time_s]
        young = sum(each.time_s >= reading.time_s - _KEPT_S for each in older)
        self.recent = [*older[-max(young + 1, _MIN_KEPT) :], reading]
        if reading.power_kw < _MIN_REPEATED_KW and not (self.doubt and self.is_repeating):
            self.still = None
        elif self.still is None or self.still.count_wh != reading.count_wh:
            self.still = reading
        if not (self.doubt and self.doubt.outlasts(reading)):
            self.doubt = self._check_count(reading) or (cars and self._check_cars(reading, cars))

    def take_count(self, count_wh: float, time_s: int, now_s: int) -> None:
        """Take a reading that has no power. A count that moves is then all there is to believe."""
        self.heard_s = now_s
        self.recent = [each for each in self.recent if each.time_s >= time_s - _KEPT_S]
        if self.still and self.still.count_wh != count_wh:
            self.still = None
            self.doubt = None
        elif not (self.recent or self.still):
            self.doubt = None

    @property
    def is_repeating(self) -> bool:
        """Whether the newest reading says just what the one before it did."""
        return len(self.recent) > 1 and self.recent[-1][1:] == self.recent[-2][1:]

    @property
    def may_be_frozen(self) -> bool:
        """Whether its power repeats, and its count has yet to show that it works all the same.

        A connector carries a count on for a while, so one that moves shows that only later.
        """
        if len(self.recent) < 2 or self.recent[-1].power_kw != self.recent[-2].power_kw:
            return False
        carried_s = count_patience_s(is_repeated=True) + _TWO_READINGS_S
        last = self.since(self.recent[-1].time_s - carried_s)
        return self.is_repeating or len({each.power_kw for each in last}) != 1

    def _check_count(self, reading: PowerReading) -> Doubt | None:
        """Doubt a count that stands still beside a power, or that rises beside a negative one."""
        step_wh = resolution_wh(reading.count_wh)
        if self.still is not None and reading.power_kw >= _MIN_REPEATED_KW:
            own = [each.power_kw for each in self.recent if each.time_s >= self.still.time_s]
            is_repeated = len(set(own)) == 1
            overdue_s = (
                reading.time_s - self.still.time_s - count_patience_s(is_repeated=is_repeated)
            )
            is_clear = is_repeated or min(own) > _MIN_UNCOUNTED_KW
            if len(own) > 2 and is_clear and min(own) * 1000 * overdue_s / HOUR_S > step_wh:
                return Doubt(f"shows {reading.power_kw:g} kW while its count stands still", reading)
        last = self.since(reading.time_s - _NEGATIVE_FOR_S)
        if len(last) > 2 and all(each.power_kw < -_MIN_UNCOUNTED_KW for each in last):
            rises = (after.count_wh >= before.count_wh for before, after in pairwise(last))
            if all(rises) and reading.count_wh > last[0].count_wh + step_wh:
                return Doubt("shows a negative power while its count rises", reading)
        return None

    def _check_cars(self, reading: PowerReading, cars: CarsDraw) -> Doubt | None:
        """Doubt a meter at the grid connection whose power and count both lack the cars'."""
        if len(seen := self.since(cars.start_s)) < 2 or reading.time_s < cars.end_s:
            return None
        cars_kw = cars.energy_wh / 1000 * HOUR_S / (cars.end_s - cars.start_s)
        # Sun and cars never make up for each other to the last digit for long.
        last = self.since(reading.time_s - _SAME_FOR_S)
        is_same = len(last) > 2 and len({each[1:] for each in last}) == 1
        grid_kw = cars_kw - (0.0 if is_same else cars.solar_kw)
        least_kw = _AGREES_SHARE * grid_kw - _AGREES_WITHIN_KW
        grid_wh = grid_kw * 1000 * (cars.end_s - cars.start_s) / HOUR_S
        is_counted = reading.count_wh - seen[0].count_wh >= _AGREES_SHARE * grid_wh
        if least_kw <= 0 or is_counted or any(each.power_kw >= least_kw for each in seen):
            return None
        is_frozen = len({each.power_kw for each in seen}) == 1
        reason = f"shows {reading.power_kw:g} kW while the chargers' meters show {cars_kw:.1f} kW"
        return Doubt(reason, reading, 0.0 if is_frozen else least_kw)
