"""What pricing remembers of a site."""

from dataclasses import dataclass, field
from typing import NamedTuple

from wattfare.clock import HOUR_S, STEP_S, to_seconds
from wattfare.forecasting.stays import Prospect, StayMemory
from wattfare.metering.load import MWH_PER_WH
from wattfare.schedule import Schedule, schedule_from
from wattfare_schemas import forecasts, outbound, plans
from wattfare_services.pricing.draw import DrawEstimate
from wattfare_services.pricing.setpoint_state import SetpointState
from wattfare_services.state.clock_history import Restamp
from wattfare_services.state.session import Session
from wattfare_services.state.site import NEVER_S

# A forecast is too old once the second tick after its renewal was due has brought none.
_FORECAST_GRACE_S = STEP_S + 300
# A quarter hour at the lowest current, which is more than a car takes to resume.
_FULL_AFTER_WH = 300
# With so few, a partial plan would save neither time nor setpoints.
_MAX_CARS_PLANNED_WHOLE = 8


class PlanKey(NamedTuple):
    """What a driver has asked for, as far as a change of it calls for a new plan."""

    option: str
    promised_wh: int
    has_terms: bool
    revision: int
    stops_at_energy: bool


class SteadyDraw(NamedTuple):
    """A car's mean power since a time, under one limit."""

    start_s: int
    power_kw: float
    limit_kw: float


class Excess(NamedTuple):
    """How far a car is over its limits in all, and for how many readings and seconds in a row."""

    energy_wh: float = 0.0
    readings: int = 0
    duration_s: int = 0


@dataclass(slots=True)
class SessionControl:
    """How one plugged-in car is being controlled.

    Attributes:
        plan_key: What its driver had asked for when the last plan was made.
        schedule: The limits that it was sent, from its last reading on.
        drift_wh: How far its meter has strayed from that schedule since the last plan.
        open_alerts: The kinds of alert that have been raised, and whose cause has not passed.
        needs_plan: Whether its meter has shown something that calls for a new schedule.
        is_released: Whether it was once full, so that the rest of its promise was handed on.
        prospect: What was expected of it on its arrival, if any plan needs that.
        phase_share: The session's, as `schedule` counts it.
        steady: What it drew between its last two readings, if its limit was the same throughout.
    """

    plan_key: PlanKey | None = None
    schedule: Schedule = field(default_factory=list)
    drift_wh: float = 0.0
    at_risk: bool = False
    draw: DrawEstimate = field(default_factory=DrawEstimate)
    open_alerts: list[str] = field(default_factory=list)
    needs_plan: bool = False
    is_released: bool = False
    prospect: Prospect | None = None
    phase_share: float = 1.0
    steady: SteadyDraw | None = None
    excess: Excess = field(default_factory=Excess)

    def is_full(self, session: Session) -> bool:
        """Whether the car has drawn energy, and now leaves the power that it is allowed unused."""
        return self.draw.is_asleep and session.drawn_mwh > _FULL_AFTER_WH * MWH_PER_WH


class Overdraw(NamedTuple):
    """A charger's giving a car more than it is told.

    Attributes:
        session_id: The car's session, if that was open when the overdraw was found.
        seen_s: When the charger's meter last showed it.
    """

    session_id: str | None
    seen_s: int


class GridDivision(NamedTuple):
    """The power on each phase of the grid connection at a time, and the solar output then."""

    time_s: int
    building_kw: tuple[float, ...]
    cars_kw: tuple[float, ...]
    solar_kw: float | None


@dataclass(slots=True)
class PricingState:
    """Pricing's own state for one site.

    Attributes:
        revision: That of the newest plan or setpoint.
        setpoints: What each charger was last sent.
        overdraws: The chargers that give more than they are told.
        needs_plan: Whether something has happened that calls for a new plan of all the cars.
        partial_s: When a car last came, left or changed its needs, among many others.
        plan: The newest one, with the changes to it.
        unlisted_s: Since when there have been changes that no whole plan lists.
        answer_due_s: No charger's answer is overdue before this.
        grid: How the last reading of a meter that includes the chargers was divided.
        planned_phases_kw: How far each of the building's phases was above their mean, at the last
            plan that a meter called for. That was at `building_planned_s`.
        open_alerts: As a session's, for the site as a whole.
        habits: Those of the most recent drivers, as the choice forecasts have given them.
        stays: The past stays that the stay forecasts have given.
    """

    revision: int = 0
    sessions: dict[str, SessionControl] = field(default_factory=dict)
    setpoints: dict[str, SetpointState] = field(default_factory=dict)
    overdraws: dict[str, Overdraw] = field(default_factory=dict)
    needs_plan: bool = False
    partial_s: int = 0
    load_forecast: forecasts.Forecast | None = None
    peak_forecast: forecasts.PeakForecast | None = None
    building_forecast: forecasts.BuildingForecast | None = None
    choice_forecast: forecasts.ChoiceForecast | None = None
    habits: dict[str, float] = field(default_factory=dict)
    stays: StayMemory = field(default_factory=StayMemory)
    open_alerts: list[str] = field(default_factory=list)
    plan: plans.PowerPlan | None = None
    unlisted_s: int | None = None
    answer_due_s: int = NEVER_S
    grid: GridDivision | None = None
    planned_phases_kw: tuple[float, ...] = (0.0, 0.0, 0.0)
    building_planned_s: int = 0
    last_offer: outbound.PriceOffer | None = None
    choice_counts: dict[str, int] = field(default_factory=dict)
    change_counts: dict[str, int] = field(default_factory=dict)

    @property
    def has_many_cars(self) -> bool:
        """Whether there are cars enough for a partial plan."""
        return len(self.sessions) > _MAX_CARS_PLANNED_WHOLE

    def fresh_forecast(self, now_s: int) -> forecasts.Forecast | forecasts.PeakForecast | None:
        """The forecast to plan by, unless it is too old. Under `lookahead` that is the peak's."""
        for forecast, every_s in ((self.peak_forecast, HOUR_S), (self.load_forecast, STEP_S)):
            if forecast and now_s - to_seconds(forecast.start) <= every_s + _FORECAST_GRACE_S:
                return forecast
        return None

    def follow_clock(self, restamp: Restamp) -> None:
        """Drop what was planned by a wrong clock, so that every charger gets a new setpoint."""
        self.load_forecast = None
        self.peak_forecast = None
        self.building_forecast = None
        self.building_planned_s = 0
        self.grid = None
        for sent in self.setpoints.values():
            for name in ("schedule", "earlier", "held", "next_car"):
                if schedule := schedule_from(getattr(sent, name) or [], restamp.step.from_s):
                    setattr(sent, name, [(restamp.step.to_s, max(kw for _, kw in schedule))])
            sent.planned = []
            sent.is_held_back = False
            sent.answer_due_s = None
            sent.expires_s = 0
            sent.lowered_s = 0
        for control in self.sessions.values():
            control.schedule = []
            control.prospect = None
            control.steady = None
            control.draw = DrawEstimate()
            control.excess = Excess()
