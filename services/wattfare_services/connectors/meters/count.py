"""Keeps a meter's net energy, from its counts and from its power between them."""

import math
from dataclasses import dataclass

from wattfare.clock import HOUR_S, STEP_S
from wattfare.metering.tolerance import count_patience_s, resolution_wh
from wattfare_services.connectors.meters.sample import Sample

# A net count falls while the site feeds back, and a reading's may not be negative.
ZERO_WH = 1e10
# A count that is this far behind has been reset. Less is a coarse or a late count.
_RESET_WH = 2_000
# So many rises must agree with the power before the counts' direction is settled.
_SETTLED_AFTER = 3


@dataclass(slots=True)
class EnergyCount:
    """A meter's net energy: its own count, carried forward by its power until that next changes.

    Attributes:
        may_turn: Whether its two counts may be the wrong way round. A clamp that is fitted
            backwards turns them with the power, but SolarEdge turns the power alone.
        has_gap: Whether the register does not go on from the last reading's, as a meter with no
            count of its own was away.
    """

    register_wh: float | None = None
    may_turn: bool = False
    has_gap: bool = False
    _counts_wh: tuple[float, float | None] | None = None
    _direction: int = 1
    _agreements: int = 0
    _estimate_wh: float | None = None
    _power_kw: float = 0.0
    _at_s: float | None = None
    # Since when the counts have been as they are, and the lowest and highest power since then.
    _still_s: float = 0.0
    _range_kw: tuple[float, float] = (math.inf, -math.inf)

    def take(self, sample: Sample, time_s: float) -> None:
        """Take a sample."""
        if self._estimate_wh is None:
            self._estimate_wh = self.register_wh or (None if sample.counts_energy else ZERO_WH)
        is_back = self._at_s is None or time_s - self._at_s > STEP_S
        self.has_gap |= is_back and not sample.counts_energy
        is_counting = not (is_back or self._is_frozen(time_s))
        if self._estimate_wh is not None and self._at_s is not None and is_counting:
            counts_export = self._counts_wh is None or self._counts_wh[1] is not None
            power_kw = self._power_kw if counts_export else max(self._power_kw, 0.0)
            self._estimate_wh += power_kw * 1000 * (time_s - self._at_s) / HOUR_S
        self._at_s = time_s
        if sample.power_kw is not None:
            self._power_kw = sample.power_kw
            low_kw, high_kw = self._range_kw
            self._range_kw = min(low_kw, sample.power_kw), max(high_kw, sample.power_kw)
        if sample.imported_wh is not None and self._is_new(sample.imported_wh, sample.exported_wh):
            self._take_counts((sample.imported_wh, sample.exported_wh), time_s)

    def _is_new(self, imported_wh: float, exported_wh: float | None) -> bool:
        """Whether counts have changed. One that was there, and is missing or zero, has no value.

        But a meter whose import has started again from low down may well have exported nothing.
        """
        if self._counts_wh is None or 0 < imported_wh < self._counts_wh[0] - _RESET_WH:
            return True
        counts_wh = imported_wh, exported_wh
        pairs = zip(counts_wh, self._counts_wh, strict=True)
        return counts_wh != self._counts_wh and all(new or not old for new, old in pairs)

    def _is_frozen(self, time_s: float) -> bool:
        """Whether the counts are overdue. The services must see that, so nothing is added then."""
        if self._counts_wh is None:
            return False
        low_kw, high_kw = self._range_kw
        overdue_s = time_s - self._still_s - count_patience_s(is_repeated=low_kw == high_kw)
        return 0 < low_kw <= high_kw and low_kw * 1000 * overdue_s / HOUR_S > resolution_wh(
            self._counts_wh[0]
        )

    def _take_counts(self, counts_wh: tuple[float, float | None], time_s: float) -> None:
        net_wh = counts_wh[0] - (counts_wh[1] or 0.0)
        if self.may_turn and counts_wh[1] is not None:
            self._find_direction(net_wh)
        self._estimate_wh = ZERO_WH + self._direction * net_wh
        self._counts_wh = counts_wh
        self._still_s = time_s
        self._range_kw = (
            (self._power_kw, self._power_kw) if self._power_kw else (math.inf, -math.inf)
        )

    def _find_direction(self, net_wh: float) -> None:
        """The count that rises while the power is positive is the import."""
        if self._counts_wh is None:
            self._direction = -1 if ((self.register_wh or ZERO_WH) - ZERO_WH) * net_wh < 0 else 1
            return
        rise_wh = self._direction * (net_wh - self._counts_wh[0] + (self._counts_wh[1] or 0.0))
        low_kw, high_kw = self._range_kw
        if self._agreements >= _SETTLED_AFTER or not (rise_wh and low_kw * high_kw > 0):
            return
        if rise_wh * low_kw > 0:
            self._agreements += 1
        else:
            self._direction = -self._direction
            self._agreements = 0
            self.register_wh = None
            self.has_gap = True

    @property
    def is_known(self) -> bool:
        """Whether there is a count to go on from."""
        return self._estimate_wh is not None

    def read_wh(self, feeds_back: bool) -> float:
        """The register for a reading. It falls only beside a negative power, or after a reset."""
        assert self._estimate_wh is not None
        fall_wh = (self.register_wh or 0.0) - self._estimate_wh
        if feeds_back or not 0 < fall_wh < _RESET_WH + self._power_kw * 1000 / 30:
            self.register_wh = self._estimate_wh
        return round(self.register_wh or 0.0, 3)
