"""A simulated charger: it follows its setpoint, and meters what the car draws."""

from dataclasses import dataclass, field

from wattfare.clock import HOUR_S, floor_step, to_seconds
from wattfare.load import MWH_PER_KWH, MWH_PER_WH
from wattfare_schemas.outbound import Setpoint


@dataclass(slots=True)
class SimulatedCharger:
    """`drawn_mwh` has the plugged-in car's energy by quarter hour; `wanted_mwh` is its rest."""

    rating_kw: float
    register_mwh: int = 0
    wanted_mwh: int = 0
    drawn_mwh: dict[int, int] = field(default_factory=dict)
    _revision: int = -1
    _limits: list[tuple[int, float]] = field(default_factory=list)

    @property
    def register_wh(self) -> float:
        return self.register_mwh / MWH_PER_WH

    def follow(self, setpoint: Setpoint) -> None:
        if setpoint.revision > self._revision:
            self._revision, expires_s = setpoint.revision, to_seconds(setpoint.expires_at)
            limits = [(to_seconds(period.start), period.limit_kw) for period in setpoint.periods]
            self._limits = [limit for limit in limits if limit[0] < expires_s]
            self._limits.append((expires_s, setpoint.fallback_kw))

    def run(self, start_s: int, end_s: int) -> None:
        """Both times lie within one quarter hour."""
        step_s, allowed_kws = floor_step(start_s), 0.0
        for from_s, limit_kw in reversed(self._limits):
            if from_s < end_s:
                allowed_kws += min(limit_kw, self.rating_kw) * (end_s - max(from_s, start_s))
                end_s = from_s
                if end_s <= start_s:
                    break
        if energy_mwh := min(round(allowed_kws / HOUR_S * MWH_PER_KWH), self.wanted_mwh):
            self.wanted_mwh -= energy_mwh
            self.register_mwh += energy_mwh
            self.drawn_mwh[step_s] = self.drawn_mwh.get(step_s, 0) + energy_mwh
