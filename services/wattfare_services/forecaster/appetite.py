"""Tells a car that has stopped by itself from one that was held back, by its limits and meter."""

from dataclasses import dataclass, field

from wattfare.clock import HOUR_S
from wattfare.metering.load import MWH_PER_WH
from wattfare.schedule import Schedule, allowed_s, allowed_wh, schedule_from, splice
from wattfare_schemas.outbound import Setpoint
from wattfare_schemas.schedules import to_schedule
from wattfare_services.state.facts import Metered
from wattfare_services.state.session import Session

# Less than this says more of the meter's resolution than of the car.
_JUDGED_WH = 200
# A car that takes less than this share of what it could is tapering, or has stopped.
_KEEPS_UP_SHARE = 0.8


@dataclass(slots=True)
class Appetite:
    """How one car has used the power that it was allowed.

    Attributes:
        limits: What it was sent, from its last reading on.
        has_stopped: Whether it left energy untaken, the last time that it was allowed enough.
        was_held_back: Whether its limit was ever clearly under its power.
        allowed_wh: With `drawn_wh` and `allowed_s`, the sums since it was last judged.
        last_allowed_kw: Its mean limit when it was last judged.
        tried_kw: The highest such limit after which it went on drawing.
    """

    limits: Schedule = field(default_factory=list)
    has_stopped: bool = False
    was_held_back: bool = False
    allowed_wh: float = 0.0
    drawn_wh: float = 0.0
    allowed_s: int = 0
    last_allowed_kw: float = 0.0
    tried_kw: float = 0.0

    def take_setpoint(self, setpoint: Setpoint, session: Session) -> None:
        """Note the car's new limits."""
        schedule = to_schedule(setpoint.periods)
        self.limits = splice(self.limits, schedule)
        self.was_held_back |= schedule[0][1] < _KEEPS_UP_SHARE * session.power_kw

    def take_reading(self, fact: Metered) -> None:
        """Set a reading against the limits since the one before."""
        session = fact.session
        span_s = fact.since_s, session.read_s
        self.drawn_wh += sum(span.energy_mwh for span in fact.spans) / MWH_PER_WH
        self.allowed_wh += allowed_wh(self.limits, *span_s)
        self.allowed_s += allowed_s(self.limits, *span_s)
        self.limits = schedule_from(self.limits, span_s[1])
        if self.allowed_wh < _JUDGED_WH:
            return
        hours = self.allowed_s / HOUR_S
        # One reading cannot show that a car is slow, and some chargers send only the last.
        shown_kw = session.highest_kw if self.last_allowed_kw else 0.0
        could_wh = min(self.allowed_wh, (shown_kw or session.power_kw) * hours * 1000)
        self.has_stopped = self.drawn_wh < _KEEPS_UP_SHARE * could_wh
        if self.drawn_wh:
            self.tried_kw = max(self.tried_kw, self.last_allowed_kw)
        self.last_allowed_kw = self.allowed_wh / 1000 / hours
        self.allowed_wh = 0.0
        self.drawn_wh = 0.0
        self.allowed_s = 0

    def own_power_kw(self, session: Session) -> float | None:
        """The most that the car takes, or None if it has taken all that it was allowed."""
        if 0 < session.highest_kw < _KEEPS_UP_SHARE * self.tried_kw:
            return round(session.highest_kw, 2)
        return session.car_kw
