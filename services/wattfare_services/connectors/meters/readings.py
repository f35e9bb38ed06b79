"""Turns a meter's stream of samples into few readings, without holding back a jump in load."""

from dataclasses import dataclass, field
from typing import Any

from wattfare_services.connectors.meters.count import EnergyCount
from wattfare_services.connectors.meters.sample import Sample

READ_EVERY_S = 15


@dataclass(slots=True)
class Throttle:
    """Says when a reading is due: at once if the site's load jumps, and else every 15 seconds.

    A reading has the worst power since the one before, so a restless load looks steady. A meter
    that includes the chargers also reports the fall after a cut, or that could hide a second jump.

    Attributes:
        sign: 1 for a load, and -1 for a solar array, whose fall is the jump.
        jump_kw: The least rise that counts as one.
    """

    sign: int
    jump_kw: float = 1.0
    count: EnergyCount = field(default_factory=EnergyCount)
    _worst: Sample | None = None
    _sent: Sample | None = None
    _sent_s: int = 0
    _cars_kw: float = 0.0
    _sent_cars_kw: float = 0.0
    _fall_kw: float = 0.0

    def take(self, sample: Sample, time_s: float, cars_kw: float = 0.0) -> None:
        """Take a sample. `cars_kw` is what the cars behind this meter are allowed."""
        self.count.take(sample, time_s)
        self._cars_kw = cars_kw
        if sample.power_kw is None:
            return
        fall_kw = (self._sent.power_kw or 0.0) - sample.power_kw if self._sent else 0.0
        if min(fall_kw, self._sent_cars_kw - cars_kw) > self.jump_kw and not self._has_jumped():
            self._worst = sample
            self._fall_kw = fall_kw
        elif self._worst is None or self._rise_kw(sample, self._worst) > 0:
            self._worst = sample

    def _rise_kw(self, sample: Sample, before: Sample) -> float:
        rises_kw = [(sample.power_kw or 0.0) - (before.power_kw or 0.0)]
        if sample.phases_kw and before.phases_kw:
            pairs = zip(sample.phases_kw, before.phases_kw, strict=True)
            rises_kw += [3 * (now_kw - then_kw) for now_kw, then_kw in pairs]
        return max(self.sign * each for each in rises_kw)

    def _has_jumped(self) -> bool:
        if self._worst is None or self._sent is None:
            return self._worst is not None
        return self._rise_kw(self._worst, self._sent) > self.jump_kw

    def due_s(self) -> int | None:
        """When the next reading is due, if there is anything to tell."""
        if self._worst is None or not self.count.is_known:
            return None
        # The services count in whole seconds, so two readings must not share one.
        return self._sent_s + (1 if self._fall_kw or self._has_jumped() else READ_EVERY_S)

    def reading(self, time_s: float) -> dict[str, Any]:
        """Give the fields of the reading that is due."""
        worst = self._worst
        assert worst is not None
        assert worst.power_kw is not None
        # Cars follow a cut one by one, so the rest of it may be still to come.
        left_kw = self._sent_cars_kw - self._fall_kw if self._fall_kw else 0.0
        self._sent_cars_kw = max(self._cars_kw, left_kw)
        self._sent = worst
        self._sent_s = int(time_s)
        self._worst = None
        self._fall_kw = 0.0
        is_resumed = self.count.has_gap
        self.count.has_gap = False
        return {
            "resumed": is_resumed,
            "register_wh": self.count.read_wh(feeds_back=worst.power_kw < 0),
            "power_kw": round(worst.power_kw, 3),
            "phases_kw": worst.phases_kw and tuple(round(each, 3) for each in worst.phases_kw),
        }
