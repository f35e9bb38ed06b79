"""Published events, but for plans and forecasts. Money is a decimal, written as a JSON string."""

from decimal import Decimal
from typing import Literal

from pydantic import AwareDatetime, Field

from wattfare.fields import FrozenModel, Option, Service
from wattfare.pricing.fees import FeeSettings
from wattfare.pricing.menu import Menu
from wattfare.receipts import Charge, ReceiptLine
from wattfare_schemas.alerts import AlertState
from wattfare_schemas.base import Event
from wattfare_schemas.forecasts import AnyForecast
from wattfare_schemas.outcomes import Outcome
from wattfare_schemas.plans import PlanChange, PowerPlan
from wattfare_schemas.sessions import RunningCost, SessionRecord, UnassignedEnergy
from wattfare_schemas.signals import LimitReport
from wattfare_schemas.stations import StationReport


class Period(FrozenModel):
    """A power limit that holds from `start` until the next period, or until the expiry."""

    start: AwareDatetime
    limit_kw: float


class PriceOffer(FeeSettings, Event):
    """A session's two prices and its fees. A request for other terms gets a new revision."""

    type: Literal["price-offer"] = "price-offer"
    session_id: str
    charger_id: str
    currency: str
    price_scheduled_per_kwh: Decimal
    price_regular_per_kwh: Decimal
    total_scheduled: Decimal = Field(
        description="For the promised energy that has no price yet, without fees or added tax."
    )
    total_regular: Decimal
    requested_wh: int = Field(description="Zero if nobody has asked for any energy.")
    energy_wh: int = Field(description="Promised by departure: less than asked in a counter-offer.")
    departure_at: AwareDatetime
    regular_power_kw: float = Field(description="The mean until the energy is in, as REGULAR.")
    expires_at: AwareDatetime
    default_choice: Service
    chance_scheduled: float | None = Field(
        None, description="By the choice model, if the driver stays. Null with nothing to choose."
    )
    revision: int = 1
    requested_at: AwareDatetime | None = Field(
        None, description="The timestamp of the request that it answers, if there was one."
    )
    group: str | None = None
    delivered_wh: int = Field(0, description="In a change, what keeps an earlier offer's price.")
    free_wh: int = Field(0, description="What is left of the driver's monthly allowance.")
    regular_start_at: AwareDatetime | None = Field(
        None, description="When REGULAR starts at the latest. Null if no energy is to come."
    )
    regular_end_at: AwareDatetime | None = None
    regular_pauses: bool = Field(False, description="Whether the limits pause it in between.")
    room_at: AwareDatetime | None = Field(
        None, description="If the limits cut the energy, when they next leave any more."
    )
    reserved: tuple[Period, ...] = Field(
        (), description="Power that the limits keep free while the offer of a change is open."
    )
    top_up_wh: int = Field(
        0, description="What was asked for and not promised. The car still gets it if it can."
    )

    @property
    def menu(self) -> Menu:
        """The two prices."""
        return Menu(
            scheduled_per_kwh=self.price_scheduled_per_kwh,
            regular_per_kwh=self.price_regular_per_kwh,
        )


class Setpoint(Event):
    """A charger's whole schedule. It replaces any with a lower revision."""

    type: Literal["setpoint"] = "setpoint"
    charger_id: str
    session_id: str | None = Field(description="Null while no car is plugged in.")
    revision: int
    periods: tuple[Period, ...]
    expires_at: AwareDatetime
    fallback_kw: float = Field(description="The limit from the expiry on.")
    in_service: bool = True
    watch_only: bool = Field(False, description="If true, the charger is not to be commanded.")
    closed_session_id: str | None = Field(
        None, description="A session that the operator has ended, and whose car may still be there."
    )
    shares_limit: bool = Field(
        False,
        description="If true, never allow more, and hold a next car at zero until the expiry.",
    )
    planned: tuple[Period, ...] = Field(
        (), description="If some power waits for other chargers' cuts, the periods with that power."
    )


class SetpointRemoved(Event):
    """A charger is gone. On Kafka this is a tombstone: the key, with a null value."""

    type: Literal["setpoint-removed"] = "setpoint-removed"
    charger_id: str


class DemandLine(FrozenModel):
    """One demand charge on a cycle's bill."""

    name: str
    peak_kw: float
    billed_kw: float = Field(description="The power that was priced, after any floor or mean.")
    peak_start: AwareDatetime | None
    charge: Decimal


class GroupLine(FrozenModel):
    """One group's part of a cycle's receipts."""

    group: str
    sessions: int
    energy_kwh: float
    revenue: Decimal


class PeakSession(FrozenModel):
    """A session that drew energy in the window of a cycle's peak."""

    session_id: str
    charger_id: str
    driver_id: str | None
    energy_wh: int


class CycleTotals(Event):
    """The fields that a cycle's running bill and its statement share."""

    cycle_start: AwareDatetime
    cycle_end: AwareDatetime
    currency: str
    peak_kw: float
    energy_kwh: float
    demands: tuple[DemandLine, ...]
    demand_charge: Decimal
    energy_cost: Decimal
    fixed_charge: Decimal
    revenue: Decimal = Field(
        description="Receipts of the sessions that arrived in the cycle, without their tax."
    )
    fees: Decimal = Field(Decimal(0), description="Their session and idle fees, as listed.")
    tax: Decimal = Decimal(0)
    groups: tuple[GroupLine, ...] = Field((), description="Sessions with no group are in none.")
    unmanaged_bill: Decimal | None = Field(
        None, description="At a live site, the bill had every car charged at once, at full power."
    )
    unmanaged_peak_kw: float | None = None
    saving: Decimal | None = Field(None, description="That, less this bill.")
    peak_start: AwareDatetime | None = None
    peak_sessions: tuple[PeakSession, ...] = Field((), description="At a live site.")
    minimum_charge: Decimal = Field(
        Decimal(0), description="The part of the energy cost that makes up the tariff's minimum."
    )
    unpriced_kwh: float = Field(0, description="Energy whose market price is not in the bill yet.")
    unassigned_kwh: float = Field(0, description="What the chargers gave to no known session.")
    unmetered_kwh: float = Field(
        0, description="What is estimated, as the building's or the solar meter did not count it."
    )

    @property
    def bill(self) -> Decimal:
        """What the site pays its utility."""
        return self.demand_charge + self.energy_cost + self.fixed_charge


class Peak(CycleTotals):
    """A cycle's running peaks and its bill so far."""

    type: Literal["peak"] = "peak"
    revision: int
    load_kw: float = Field(description="Mean load in the last whole quarter hour.")
    recent_kw: tuple[float, ...] = Field(
        (), description="The same for a live site's last 12 hours."
    )


class Statement(CycleTotals):
    """A cycle's bill, once it is over or the site closes. Late readings bring a new revision."""

    type: Literal["statement"] = "statement"
    revision: int
    sessions: int
    profit: Decimal = Field(description="Revenue less energy cost and demand charge.")


class MeteredLoad(Event):
    """A live site's mean power in some quarter hours. It replaces what was known of those."""

    type: Literal["load"] = "load"
    start: AwareDatetime
    power_kw: tuple[float, ...]


class Receipt(Event):
    """What a driver pays. It replaces any receipt of the session with a lower revision."""

    type: Literal["receipt"] = "receipt"
    revision: int
    session_id: str
    charger_id: str
    driver_id: str | None
    reference: str | None
    arrival_at: AwareDatetime
    departure_at: AwareDatetime
    choice: Option
    promised_wh: int
    energy_wh: int
    shortfall_wh: int = Field(description="Promised but not delivered to a driver who stayed.")
    left_early: bool
    lines: tuple[ReceiptLine, ...]
    currency: str
    amount: Decimal = Field(description="The whole sum: the lines, the fees and any added tax.")
    disputed_wh: int = Field(
        0, description="Shown by the meter but not believed, and not billed until it is accepted."
    )
    price_scheduled_per_kwh: Decimal | None = Field(None, description="As first taken.")
    price_regular_per_kwh: Decimal | None = None
    answered: bool | None = Field(None, description="The choice is the driver's own answer.")
    charges: tuple[Charge, ...] = ()
    group: str | None = None
    saving: Decimal = Field(Decimal(0), description="Against the same energy as REGULAR.")
    was_full: bool = Field(False, description="The car stopped taking energy that it was offered.")


class Alert(Event):
    """Something that an operator should know. Readers must accept kinds that they do not know."""

    type: Literal["alert"] = "alert"
    kind: str
    message: str
    session_id: str | None = None
    charger_id: str | None = None
    of_server: bool = Field(False, description="It is only for those who may see every site.")


class Progress(Event):
    """A service has handled a replay's step, and has published these outputs for it."""

    type: Literal["progress"] = "progress"
    service: str
    step: int
    output_ids: tuple[str, ...]


class DeadLetter(Event):
    """An inbound record that was not used. `site_id` is '?' if the record names no valid site."""

    type: Literal["dead-letter"] = "dead-letter"
    code: str = Field(description="The kind of fault, from a short list.")
    reason: str
    topic: str
    partition: int | None = None
    offset: int | None = None
    payload: str = Field(description="The record as text; cut if it is long.")
    charger_id: str | None = Field(None, description="That it names, or that its session is on.")


Outbound = (
    PriceOffer
    | Setpoint
    | SetpointRemoved
    | PowerPlan
    | PlanChange
    | AnyForecast
    | Peak
    | Statement
    | MeteredLoad
    | SessionRecord
    | Outcome
    | UnassignedEnergy
    | RunningCost
    | Receipt
    | LimitReport
    | StationReport
    | Alert
    | AlertState
    | Progress
    | DeadLetter
)
