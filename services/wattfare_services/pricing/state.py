"""What pricing remembers of a site."""

import math
from dataclasses import dataclass, field, replace
from decimal import Decimal

from wattfare.clock import HOUR_S, STEP_S, to_seconds
from wattfare.forecasting.stays import Prospect, StayMemory
from wattfare.metering.load import MWH_PER_WH
from wattfare.pricing.fees import Fees
from wattfare.schedule import Schedule
from wattfare_schemas import forecasts, outbound, plans
from wattfare_schemas.schedules import to_schedule
from wattfare_services.pricing.draw import DrawEstimate
from wattfare_services.pricing.setpoint_state import SetpointState
from wattfare_services.state.clock_history import Restamp
from wattfare_services.state.session import Session
from wattfare_services.state.terms import find_offer

# A forecast is too old once the second tick after its renewal was due has brought none.
_FORECAST_GRACE_S = STEP_S + 300
# A quarter hour at the lowest current, which is more than a car takes to resume.
_FULL_AFTER_WH = 300
# With so few, a partial plan would save neither time nor setpoints.
_MAX_CARS_PLANNED_WHOLE = 8


@dataclass(frozen=True, slots=True)
class OfferTerms:
    """What an offer promised, and at which prices.

    Attributes:
        regular_due_s: When a REGULAR car would have all of the energy.
        reserved: The power that is kept free while the offer of a change is open.
        top_up_wh: What was asked for and not promised, and the car may still get.
        departure_s: That of the request, or if it has none, the one that was expected.
    """

    energy_wh: int
    regular_due_s: int
    scheduled_per_kwh: Decimal
    regular_per_kwh: Decimal
    fees: Fees
    reserved: Schedule
    top_up_wh: int
    departure_s: int

    @classmethod
    def from_offer(cls, offer: outbound.PriceOffer) -> "OfferTerms":
        """Read the terms of an offer."""
        hours = offer.energy_wh / 1000 / offer.regular_power_kw if offer.regular_power_kw else 0.0
        due_s = to_seconds(offer.timestamp) + math.ceil(hours * HOUR_S)
        if offer.regular_end_at is not None:
            # Some of the energy may have been drawn already. The minute is room for rounding.
            due_s = min(due_s, to_seconds(offer.regular_end_at) + 60)
        prices = offer.price_scheduled_per_kwh, offer.price_regular_per_kwh
        reserved = to_schedule(offer.reserved)
        rest = offer.top_up_wh, to_seconds(offer.departure_at)
        return cls(offer.energy_wh, due_s, *prices, offer.fees, reserved, *rest)


@dataclass(slots=True)
class SessionControl:
    """How one plugged-in car is being controlled.

    Attributes:
        offers: By their revisions.
        plan_key: What its driver had asked for when the last plan was made.
        schedule: The limits that it was sent, from its last reading on.
        drift_wh: How far its meter has strayed from that schedule since the last plan.
        open_alerts: The kinds of alert that have been raised, and whose cause has not passed.
        needs_plan: Whether its meter has shown something that calls for a new schedule.
        is_released: Whether it was once full, so that the rest of its promise was handed on.
        prospect: What was expected of it on its arrival, if any plan needs that.
    """

    offers: dict[int, OfferTerms] = field(default_factory=dict)
    plan_key: str = ""
    schedule: Schedule = field(default_factory=list)
    drift_wh: float = 0.0
    at_risk: bool = False
    draw: DrawEstimate = field(default_factory=DrawEstimate)
    open_alerts: list[str] = field(default_factory=list)
    needs_plan: bool = False
    is_released: bool = False
    prospect: Prospect | None = None

    def is_full(self, session: Session) -> bool:
        """Whether the car has drawn energy, and now leaves the power that it is allowed unused."""
        return self.draw.is_asleep and session.register.total_mwh > _FULL_AFTER_WH * MWH_PER_WH

    def standing_offer(self, session: Session) -> OfferTerms | None:
        """The offer that the session's promise rests on, if it has one yet."""
        revision = session.request.revision
        offer = self.offers.get(revision)
        return find_offer(self.offers, revision) if offer is None and self.offers else offer

    def promised_wh(self, session: Session) -> int:
        """The session's promise. Before its offer, there is none."""
        offer = self.standing_offer(session)
        return 0 if offer is None else session.promised_wh(offer.energy_wh)

    def departure_s(self, session: Session) -> int:
        """The departure that was given, or that a promise rests on. With neither, it is zero."""
        if given_s := session.request.departure_s:
            return given_s
        offer = self.standing_offer(session)
        return offer.departure_s if offer is not None and offer.energy_wh > 0 else 0

    def reserved(self, session: Session) -> Schedule:
        """The power that is kept free for the session's change, while the offer of that is open."""
        offer = None if session.change is None else self.offers.get(session.change.revision)
        return [] if offer is None else offer.reserved


@dataclass(slots=True)
class PricingState:
    """Pricing's own state for one site.

    Attributes:
        revision: That of the newest plan or setpoint.
        setpoints: What each charger was last sent.
        needs_plan: Whether something has happened that calls for a new plan of all the cars.
        partial_s: When a car last came, left or changed its needs, among many others.
        plan: The newest one, with the changes to it.
        unlisted_s: Since when there have been changes that no whole plan lists.
        cars_by_phase_kw: What the cars drew at the last reading of a meter that includes them.
        planned_phases_kw: How far each of the building's phases was above their mean, at the last
            plan that a meter called for. That was at `building_planned_s`.
        open_alerts: As a session's, for the site as a whole.
        habits: Those of the most recent drivers, as the choice forecasts have given them.
        stays: The past stays that the stay forecasts have given.
    """

    revision: int = 0
    sessions: dict[str, SessionControl] = field(default_factory=dict)
    setpoints: dict[str, SetpointState] = field(default_factory=dict)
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
    cars_by_phase_kw: tuple[float, ...] = (0.0, 0.0, 0.0)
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
        for sent in self.setpoints.values():
            highest_kw = max(limit_kw for _, limit_kw in sent.possible_limits(restamp.step.from_s))
            sent.schedule = [(restamp.step.to_s, highest_kw)]
            sent.earlier = None
            sent.expires_s = 0
        for control in self.sessions.values():
            control.schedule = []
            control.prospect = None
            control.draw = DrawEstimate(ignores_limit=control.draw.ignores_limit)
            control.offers = {
                key: replace(
                    offer,
                    regular_due_s=restamp.future(offer.regular_due_s),
                    departure_s=restamp.future(offer.departure_s),
                    reserved=[],
                )
                for key, offer in control.offers.items()
            }
