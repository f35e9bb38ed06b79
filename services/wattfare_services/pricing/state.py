"""What pricing remembers of a site, and where each car stands."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from wattfare.clock import HOUR_S, STEP_S, to_seconds
from wattfare.load import MWH_PER_WH
from wattfare.schedule import Schedule, allowed_wh
from wattfare.site import MAX_STAY_S
from wattfare.situation import Car
from wattfare_schemas.outbound import (
    BuildingForecast,
    Forecast,
    PeakForecast,
    PowerPlan,
    PriceOffer,
)
from wattfare_services.handling.roster import Roster
from wattfare_services.handling.session import Session
from wattfare_services.pricing.draw import Draw
from wattfare_services.pricing.link import Link

# Less than this is rounding, not energy owed.
_SETTLED_WH = 0.1
_AT_RISK_WH = 10
# A longer stay gets its energy within this time, which bounds the size of a program.
HORIZON_S = 48 * HOUR_S
# A REGULAR car that has its promise is expected to go on for this long after it last drew.
TOP_UP_S = 2 * STEP_S
_TOP_UP_WH = 50
# A tapering car may need this many times the estimate, and any car takes a while to resume.
_TAPERING, _RESUME_S = 3, 90
_FORECAST_LIFE_S = 2 * STEP_S + 300


@dataclass(frozen=True, slots=True)
class Offered:
    """`regular_due_s` is when the energy is in as REGULAR, at the power that the offer named."""

    energy_wh: int
    regular_due_s: int

    @classmethod
    def of(cls, offer: PriceOffer) -> "Offered":
        hours = offer.energy_wh / 1000 / offer.regular_power_kw if offer.regular_power_kw else 0.0
        return cls(offer.energy_wh, to_seconds(offer.timestamp) + math.ceil(hours * HOUR_S))


@dataclass(slots=True)
class Charge:
    """A plugged-in car. `schedule` reaches back to its last reading, and `drift_wh` is how far
    its meter has strayed from that since the last plan. `alerted` has the alerts that stand.
    """

    offered: Offered | None = None
    planned_as: str = ""
    schedule: Schedule = field(default_factory=list)
    drift_wh: float = 0.0
    at_risk: bool = False
    draw: Draw = field(default_factory=Draw)
    alerted: list[str] = field(default_factory=list)


@dataclass(slots=True)
class PricingState:
    """`is_stale` says that a meter or a charger has reported something that needs a new plan.
    `alerted` has the site's alerts that stand, so that each is raised once.
    """

    revision: int = 0
    charges: dict[str, Charge] = field(default_factory=dict)
    links: dict[str, Link] = field(default_factory=dict)
    is_stale: bool = False
    forecast: Forecast | PeakForecast | None = None
    building_forecast: BuildingForecast | None = None
    alerted: list[str] = field(default_factory=list)
    plan: PowerPlan | None = None
    last_offer: PriceOffer | None = None
    choices: dict[str, int] = field(default_factory=dict)


class Standing(NamedTuple):
    """A car's position at this moment. Energy since its last reading is taken as expected.

    `car` is as the controller is to see it: its energy is what must be allowed for the rest of the
    promise to be drawn.
    """

    session: Session
    option: str
    promised_wh: int
    delivered_wh: float
    open_window_wh: float
    at_risk: bool
    car: Car


def option_of(session: Session) -> str:
    """What the car is charged as. One that has no offer yet gets full power."""
    return session.current_choice or (session.default_choice if session.offered else "regular")


def planned_as(session: Session, promised_wh: int) -> str:
    """Changes whenever the car needs a new plan because of its driver."""
    return f"{option_of(session)}:{promised_wh}:{session.offered}"


def car_of(
    roster: Roster,
    session: Session,
    energy_wh: float,
    power_kw: float,
    *,
    scheduled: bool,
    rank: int = 0,
    due_s: int | None = None,
) -> Car:
    """`due_s` is the time by which a REGULAR car that the limits slow was to be served."""
    now_s, departure_s, site = roster.now_s, session.departure_s, roster.site
    full_s = now_s + math.ceil(energy_wh / 1000 / power_kw * HOUR_S)
    if scheduled:
        # Real setpoints come late and real cars draw less, so a plan leaves time to catch up.
        # One that has shown itself slow may well slow further, and gets three times as much.
        is_ideal = not roster.live and site.replay.cars.is_ideal
        early_s = departure_s - (0 if is_ideal else site.control.margin_s * (1 + 2 * bool(rank)))
        departure_s = min(max(min(early_s, now_s + HORIZON_S), full_s), departure_s)
    elif departure_s <= now_s:
        departure_s = full_s
    elif due_s is not None:
        departure_s = min(max(due_s, full_s), departure_s)
    departure_s = min(departure_s, now_s + MAX_STAY_S, max(full_s, now_s + HORIZON_S))
    return Car(
        session.id, energy_wh / 1000, departure_s, power_kw, scheduled, session.charger_id, rank
    )


def standing_of(
    roster: Roster, session: Session, charge: Charge, offered: Offered | None, window_s: int
) -> Standing:
    """`window_s` is the start of the open demand window."""
    now_s, register, draw = roster.now_s, session.register, charge.draw
    promised_wh = session.promised_wh(session.energy_wh if offered is None else offered.energy_wh)
    metered_wh = register.total_mwh / MWH_PER_WH
    open_wh = max(promised_wh - metered_wh, 0.0)
    assumed_wh = before_window_wh = 0.0
    if open_wh and register.read_s < now_s and not draw.is_asleep:
        assumed_wh = min(draw.share * allowed_wh(charge.schedule, register.read_s, now_s), open_wh)
        before_window_wh = draw.share * allowed_wh(charge.schedule, register.read_s, window_s)
    owed_wh = open_wh - assumed_wh if open_wh - assumed_wh > _SETTLED_WH else 0.0
    option, power_kw = option_of(session), min(draw.cap_kw or session.rating_kw, session.rating_kw)
    best_kw = session.rating_kw if draw.is_asleep else draw.share * power_kw
    possible_wh = best_kw * 1000 * max(session.departure_s - now_s, 0) / HOUR_S
    at_risk = offered is not None and owed_wh > possible_wh + _AT_RISK_WH
    energy_wh, due_s = owed_wh / draw.share, None
    rank = 2 if offered is None else int(at_risk or draw.share < 1 or draw.is_asleep)
    if option == "regular" and offered is not None:
        if metered_wh > promised_wh + _TOP_UP_WH and register.rose_s > now_s - TOP_UP_S:
            energy_wh, rank = power_kw * 1000 * TOP_UP_S / HOUR_S, 2
        elif roster.site.wiring.names and session.switched_s is None:
            due_s = offered.regular_due_s
    # A car that is short at its deadline goes on at full power for as long as it stays.
    scheduled = option == "scheduled" and not (at_risk or draw.is_trickling)
    if scheduled and owed_wh and draw.share < 1 and session.departure_s - now_s <= STEP_S:
        # No time is left to correct an estimate, so a slow car is allowed more than it should need.
        wh_per_s = power_kw * 1000 / HOUR_S
        ample_wh = max(energy_wh * (_TAPERING if draw.falls_behind else 1), wh_per_s * _RESUME_S)
        energy_wh = max(energy_wh, min(ample_wh, wh_per_s * (session.departure_s - now_s)))
    return Standing(
        session,
        option,
        promised_wh,
        metered_wh + assumed_wh,
        max(assumed_wh - before_window_wh, 0.0),
        at_risk,
        car_of(roster, session, energy_wh, power_kw, scheduled=scheduled, rank=rank, due_s=due_s),
    )


def fresh_forecast(state: PricingState, roster: Roster) -> Forecast | PeakForecast | None:
    forecast = state.forecast
    if forecast is None or roster.now_s - to_seconds(forecast.start) > _FORECAST_LIFE_S:
        return None
    return forecast
