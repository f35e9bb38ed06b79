"""What pricing remembers of a site, and how that makes a situation for a controller."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from wattfare.clock import HOUR_S, STEP_S, ceil_step, floor_step, to_seconds
from wattfare.load import MWH_PER_KWH, MWH_PER_WH
from wattfare.site import MAX_STAY_S
from wattfare.situation import Car, LoadForecast, Situation
from wattfare_schemas.outbound import Forecast, PowerPlan, PriceOffer
from wattfare_services.handling.roster import Roster
from wattfare_services.handling.session import Session
from wattfare_services.pricing.schedule import Schedule, allowed_wh

# Less than this is rounding, not energy owed.
_SETTLED_WH = 0.05
_AT_RISK_WH = 10
# A longer stay gets its energy within this time, which bounds the size of a program.
_HORIZON_S = 48 * HOUR_S
_FORECAST_LIFE_S = 2 * STEP_S + 300


@dataclass(slots=True)
class Charge:
    """A plugged-in car. `schedule` reaches back to its last reading, and `drift_wh` is how far
    its meter has strayed from that since the last plan.
    """

    offered_wh: int | None = None
    planned_as: str = ""
    schedule: Schedule = field(default_factory=list)
    drift_wh: float = 0.0
    at_risk: bool = False


@dataclass(slots=True)
class Command:
    """The last setpoint that a charger was sent."""

    session_id: str | None
    expires_s: int
    fallback_kw: float


@dataclass(slots=True)
class PricingState:
    revision: int = 0
    charges: dict[str, Charge] = field(default_factory=dict)
    commands: dict[str, Command] = field(default_factory=dict)
    forecast: Forecast | None = None
    forecast_missed: bool = False
    plan: PowerPlan | None = None
    last_offer: PriceOffer | None = None
    choices: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Standing:
    """A car's position at this moment. Energy since its last reading is taken as allowed."""

    session: Session
    option: str
    promised_wh: int
    delivered_wh: float
    open_step_wh: float
    at_risk: bool
    car: Car

    @property
    def planned_as(self) -> str:
        """Changes whenever the car needs a new plan for a reason other than its meter."""
        return f"{self.option}:{self.promised_wh}:{self.car.scheduled}"


def option_of(session: Session) -> str:
    """What the car is charged as. One that has no offer yet gets full power."""
    return session.current_choice or (session.default_choice if session.offered else "regular")


def car_of(roster: Roster, session: Session, owed_wh: float, *, scheduled: bool) -> Car:
    """The car as the controller is to see it."""
    now_s, departure_s = roster.now_s, session.departure_s
    full_s = now_s + math.ceil(owed_wh / 1000 / session.rating_kw * HOUR_S)
    if scheduled:
        # Real setpoints come late and real cars draw less, so a live plan leaves time to catch up.
        early_s = departure_s - (roster.site.control.margin_s if roster.live else 0)
        departure_s = min(max(min(early_s, now_s + _HORIZON_S), full_s), departure_s)
    elif departure_s <= now_s:
        departure_s = full_s
    departure_s = min(departure_s, now_s + MAX_STAY_S, max(full_s, now_s + _HORIZON_S))
    return Car(session.id, owed_wh / 1000, departure_s, session.rating_kw, scheduled)


def standing_of(
    roster: Roster, session: Session, charge: Charge, offered_wh: int | None
) -> Standing:
    now_s, register = roster.now_s, session.register
    promised_wh = session.promised_wh(session.energy_wh if offered_wh is None else offered_wh)
    metered_wh = register.total_mwh / MWH_PER_WH
    open_wh = max(promised_wh - metered_wh, 0.0)
    assumed_wh = before_step_wh = 0.0
    if register.read_s < now_s:
        assumed_wh = min(allowed_wh(charge.schedule, register.read_s, now_s), open_wh)
        before_step_wh = allowed_wh(charge.schedule, register.read_s, floor_step(now_s))
    owed_wh = open_wh - assumed_wh if open_wh - assumed_wh > _SETTLED_WH else 0.0
    option = option_of(session)
    possible_wh = session.rating_kw * 1000 * max(session.departure_s - now_s, 0) / HOUR_S
    at_risk = offered_wh is not None and owed_wh > possible_wh + _AT_RISK_WH
    return Standing(
        session,
        option,
        promised_wh,
        metered_wh + assumed_wh,
        max(assumed_wh - before_step_wh, 0.0),
        at_risk,
        # A car that is short at its deadline goes on at full power for as long as it stays.
        car_of(roster, session, owed_wh, scheduled=option == "scheduled" and not at_risk),
    )


def fresh_forecast(state: PricingState, roster: Roster) -> Forecast | None:
    forecast = state.forecast
    if forecast is None or roster.now_s - to_seconds(forecast.start) > _FORECAST_LIFE_S:
        return None
    return forecast


def situation_of(state: PricingState, roster: Roster, cars: Mapping[str, Standing]) -> Situation:
    step_s = floor_step(roster.now_s)
    cycle = roster.site.calendar.cycle_at(roster.now_s)
    load_kw = roster.load.power_kw(cycle.start_s, ceil_step(roster.now_s + 1))
    peaks_kw = {
        charge.name: float(load_kw.max(where=covers[: len(load_kw)], initial=0.0))
        for charge, covers in zip(cycle.tariff.demand, cycle.demand_covers, strict=True)
    }
    used_kwh = roster.load.step_mwh(step_s) / MWH_PER_KWH
    forecast = fresh_forecast(state, roster)
    return Situation(
        roster.site,
        roster.now_s,
        tuple(standing.car for standing in cars.values() if standing.option != "leave"),
        peaks_kw,
        used_kwh + sum(standing.open_step_wh for standing in cars.values()) / 1000,
        None
        if forecast is None
        else LoadForecast(
            to_seconds(forecast.start), np.array(forecast.load_kw), np.array(forecast.planned_kw)
        ),
    )
