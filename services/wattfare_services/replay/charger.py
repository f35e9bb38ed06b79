"""A simulated charger: it follows its setpoint, and meters what the car draws."""

from dataclasses import dataclass, field

from wattfare.clock import HOUR_S, STEP_S, floor_step, to_seconds
from wattfare.load import MWH_PER_KWH, MWH_PER_WH
from wattfare.replaying import Cars
from wattfare.schedule import Schedule, replaced
from wattfare_schemas.outbound import Setpoint

# A tapering car ends at this share of its power, and its power is worked out this often.
_TAPER_END = 0.2
_TAPER_STEP_S = 60


def car_power_kw(cars: Cars, limit_kw: float) -> float:
    return min(limit_kw * cars.draw_share, cars.most_kw or limit_kw)


@dataclass(slots=True)
class SimulatedCharger:
    """`drawn_mwh` has the plugged-in car's energy by quarter hour, and `limits` all that it was
    allowed. The meter is brought up to date only when it is asked, and `is_done` once it has shown
    all that the car wanted.
    """

    rating_kw: float
    cars: Cars = field(default_factory=Cars)
    register_mwh: int = 0
    drawn_mwh: dict[int, int] = field(default_factory=dict)
    limits: Schedule = field(default_factory=list)
    is_done: bool = False
    _asked_mwh: int = 0
    _wanted_mwh: int = 0
    _fraction_mwh: float = 0.0
    _revision: int = -1
    _ran_s: int = 0
    _period: int = 0

    def register_wh(self, now_s: int) -> float:
        self._run(now_s)
        self.is_done = 0 == self._wanted_mwh < self._asked_mwh
        return self.register_mwh / MWH_PER_WH

    def plug_in(self, now_s: int, energy_wh: int = 0) -> None:
        self.drawn_mwh, self._ran_s = {}, now_s
        self.want(energy_wh)
        self.limits, self._period = [(now_s, 0.0)], 0

    def want(self, energy_wh: int) -> None:
        self._asked_mwh = self._wanted_mwh = energy_wh * MWH_PER_WH
        self.is_done = False

    def follow(self, setpoint: Setpoint, now_s: int) -> None:
        if setpoint.revision > self._revision and setpoint.session_id is not None:
            self._run(now_s)
            self._revision, expires_s = setpoint.revision, to_seconds(setpoint.expires_at)
            periods = [(to_seconds(period.start), period.limit_kw) for period in setpoint.periods]
            periods = replaced(periods, [(expires_s, setpoint.fallback_kw)])
            self.limits = replaced(self.limits, periods)
            self._period = len(self.limits) - len(periods)

    def _run(self, until_s: int) -> None:
        limits, tapers_mwh = self.limits, self.cars.taper_share * self._asked_mwh
        while self._ran_s < until_s and self._wanted_mwh:
            start_s, step_s = self._ran_s, floor_step(self._ran_s)
            while self._period + 1 < len(limits) and limits[self._period + 1][0] <= start_s:
                self._period += 1
            end_s = min(
                until_s, step_s + STEP_S, start_s + (_TAPER_STEP_S if tapers_mwh else STEP_S)
            )
            if self._period + 1 < len(limits):
                end_s = min(end_s, limits[self._period + 1][0])
            power_kw = car_power_kw(self.cars, min(limits[self._period][1], self.rating_kw))
            if self._wanted_mwh < tapers_mwh:
                share = _TAPER_END + (1 - _TAPER_END) * self._wanted_mwh / tapers_mwh
                power_kw = min(power_kw, share * car_power_kw(self.cars, self.rating_kw))
            # Rounded down within each quarter hour, so that no mean passes what was allowed.
            exact_mwh = power_kw * (end_s - start_s) / HOUR_S * MWH_PER_KWH
            exact_mwh += self._fraction_mwh if start_s > step_s else 0.0
            energy_mwh = min(int(exact_mwh + 1e-4), self._wanted_mwh)
            self._fraction_mwh, self._ran_s = exact_mwh - int(exact_mwh + 1e-4), end_s
            if energy_mwh:
                self._wanted_mwh -= energy_mwh
                self.register_mwh += energy_mwh
                self.drawn_mwh[step_s] = self.drawn_mwh.get(step_s, 0) + energy_mwh
        self._ran_s = max(self._ran_s, until_s)
