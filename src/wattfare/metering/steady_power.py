"""Finds out that a meter's true power is above its rating, from readings that agree."""

from dataclasses import dataclass, field
from itertools import pairwise

from wattfare.metering.load import MWH_PER_KWH, EnergySpan
from wattfare.metering.tolerance import MAX_OVER_RATING, is_plausible

# Over a shorter time, the jitter of the timestamps hides a wrong rating.
_MIN_INTERVAL_S = 120
# Two intervals agree if the lower power is at least this share of the higher.
_AGREEMENT = 0.8


@dataclass(slots=True)
class SteadyPower:
    """The power that a meter has shown in two intervals running, where that is over its rating.

    A spike or a new baseline makes one steep interval, so it takes two to be believed.

    Example: on a charger rated 6.6 kW, the counts 0, 2.75 and 5.5 kWh at each quarter hour show a
    steady 11 kW. The counts 0, 2.75 and 3 kWh show nothing.

    Attributes:
        shown_kw: The highest such power, or zero if the meter has kept to its rating.
        readings: The time and the count of the two readings that the next one is set against.
    """

    shown_kw: float = 0.0
    readings: list[tuple[int, int]] = field(default_factory=list)

    def max_kw(self, rating_kw: float) -> float:
        """The power that is believed of the meter."""
        return max(rating_kw, self.shown_kw)

    def add(self, time_s: int, register_mwh: int, rating_kw: float) -> None:
        """Take a reading, whether or not it can be believed by itself."""
        if self.readings:
            last_s, last_mwh = self.readings[-1]
            if time_s < last_s + _MIN_INTERVAL_S or register_mwh == last_mwh:
                return
        three = [*self.readings, (time_s, register_mwh)]
        self.readings = three[-2:]
        if len(three) < 3 or not self._is_too_steep(three, rating_kw):
            return
        spans = (EnergySpan(a[0], b[0], b[1] - a[1]) for a, b in pairwise(three))
        low_kw, high_kw = sorted(span.power_kw for span in spans)
        if not _AGREEMENT * high_kw <= low_kw <= high_kw <= MAX_OVER_RATING * rating_kw:
            return
        # A register that counts whole kilowatt-hours may be one ahead of the true rise.
        is_coarse = not any(count_mwh % MWH_PER_KWH for _, count_mwh in three)
        if self._is_too_steep(three, rating_kw, MWH_PER_KWH if is_coarse else 0):
            self.shown_kw = round(high_kw, 2)
        else:
            self.readings = [three[0], three[2]]  # A longer time will tell.

    def _is_too_steep(
        self, readings: list[tuple[int, int]], rating_kw: float, error_mwh: int = 0
    ) -> bool:
        rise_mwh = readings[-1][1] - readings[0][1] - error_mwh
        duration_s = readings[-1][0] - readings[0][0]
        return rise_mwh > 0 and not is_plausible(rise_mwh, duration_s, self.max_kw(rating_kw))
