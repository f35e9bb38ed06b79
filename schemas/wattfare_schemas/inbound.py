"""Events that chargers, drivers and replays send to wattfare."""

import hashlib
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from wattfare.clock import DAY_S, to_seconds
from wattfare.fields import MAX_ENERGY_WH, MAX_STAY_S, FrozenModel, Id, Option, Service
from wattfare.forecasting.trained import TrainedModel
from wattfare.metering.load import BuildingMeterName
from wattfare.metering.stay import Stay
from wattfare.site.settings import Site
from wattfare_schemas.base import UNSET_CLOCK_BEFORE, InboundEvent, LargeEvent, Timestamp
from wattfare_schemas.signals import Limit, LimitRemoved, Prices

MAX_HISTORY_SESSIONS = 5_000
MAX_HISTORY_DAYS = 100
MAX_MODEL_PARTS = 32
MODEL_PART_CHARS = 800_000
MAX_NOTICE_CHARS = 500
MAX_HELD_PERIODS = 500

EnergyWh = Annotated[float, Field(gt=0, le=MAX_ENERGY_WH)]
# Below zero, the site feeds back.
PowerKw = Annotated[float, Field(ge=-1e8, le=1e8)]
# Left out when it is null, so that thousands of sessions fit one record.
_IF_ANY = Field(exclude_if=lambda value: value is None)
CarMaxKw = Annotated[
    float | None, Field(ge=0.1, le=5_000, description="The most that the car takes.")
]
CarMinKw = Annotated[
    float | None, Field(ge=0, le=5_000, description="The least, in place of its charger's minimum.")
]
PhaseShare = Annotated[
    float | None,
    Field(ge=0.3, le=1, description="The share of a limit that it takes, if on fewer phases."),
]
RegisterWh = Annotated[
    float, Field(ge=0, le=1e12, description="The meter's cumulative count, not a difference.")
]


class SiteConfigured(LargeEvent):
    """Adds a site, or replaces its settings."""

    type: Literal["site-configured"] = "site-configured"
    site: Site
    clock: Literal["live", "replay"] = Field(
        "live", description="A live site follows the wall clock; a replay follows its events."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.site.id != self.site_id:
            raise ValueError(f"site.id is {self.site.id!r}, but site_id is {self.site_id!r}")
        if self.clock == "replay" and self.timestamp < UNSET_CLOCK_BEFORE:
            raise ValueError(f"a replay cannot start before {UNSET_CLOCK_BEFORE.year}")
        return self


class SiteClosed(InboundEvent):
    """Ends every session, sends the last statements and forgets the site."""

    type: Literal["site-closed"] = "site-closed"


class Arrival(InboundEvent):
    """A car is plugged in. Its energy and departure may follow in a second arrival."""

    type: Literal["arrival"] = "arrival"
    session_id: Id
    charger_id: Id
    energy_wh: EnergyWh | None = None
    departure_at: Timestamp | None = None
    register_wh: RegisterWh | None = None
    driver_id: Id | None = None
    by_pin: bool = Field(False, description="A PIN started it, which may name no driver.")
    reference: Id | None = Field(None, description="The sender's own, repeated on the receipt.")
    max_kw: CarMaxKw = None
    min_kw: CarMinKw = None
    phase_share: PhaseShare = None
    group: Id | None = Field(None, description="The id of one of the site's groups.")


class Request(InboundEvent):
    """The driver asks for other terms, and gets a new offer. What is left out stays as promised."""

    type: Literal["request"] = "request"
    session_id: Id
    energy_wh: float | None = Field(
        None, ge=0, le=MAX_ENERGY_WH, description="The session's total, with what it has had."
    )
    departure_at: Timestamp | None = None
    group: Id | None = None
    driver_id: Id | None = Field(None, description="Taken only if the session has none yet.")
    stop_at_energy: bool | None = Field(
        None, description="Whether the car is stopped at this energy, even as REGULAR."
    )
    max_kw: CarMaxKw = None
    min_kw: CarMinKw = None
    phase_share: PhaseShare = None


class Choice(InboundEvent):
    """The driver's answer to the open offer. With none open, it switches to REGULAR or stops."""

    type: Literal["choice"] = "choice"
    session_id: Id
    choice: Option
    energy_wh: EnergyWh | None = Field(None, description="To take less than the offer promises.")
    automatic: bool = Field(
        False, description="No driver weighed the offer, as with a card's usual choice."
    )
    revision: int | None = Field(
        None, ge=1, lt=2**53, description="Of the offer that is meant. Left out, the newest."
    )
    stop_at_energy: bool | None = Field(
        None, description="Whether the car is stopped at the promised energy, even as REGULAR."
    )


class MeterReading(InboundEvent):
    """A meter's register at the event's timestamp.

    A charger's reading names its charger, and its session if the sender knows that.
    """

    type: Literal["meter-reading"] = "meter-reading"
    meter: Literal["charger", "building", "solar"] = "charger"
    session_id: Id | None = None
    charger_id: Id | None = None
    register_wh: RegisterWh
    power_kw: PowerKw | None = Field(None, description="At that moment; for building and solar.")
    phases_kw: Annotated[tuple[PowerKw, PowerKw, PowerKw] | None, _IF_ANY] = Field(
        None, description="The building's power at that moment on L1, L2 and L3."
    )
    resumed: Annotated[bool, Field(exclude_if=lambda value: not value)] = Field(
        False,
        description="The building's or solar count lacks the energy since the reading before, "
        "which is then estimated from the power of both.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.meter == "charger" and self.charger_id is None:
            raise ValueError("a charger's reading needs charger_id")
        return self


class Departure(InboundEvent):
    """A car is unplugged. The register is the session's final one."""

    type: Literal["departure"] = "departure"
    session_id: Id
    charger_id: Id
    register_wh: RegisterWh | None = None
    drawn_since: Timestamp | None = Field(
        None,
        description="For a session whose stamps came from a wrong clock. The final register less "
        "the first is then billed, if the charger can have given that since this time.",
    )
    still_plugged_in: bool = Field(
        False, description="The operator ends the session. The charger is then held at zero."
    )


class Correction(InboundEvent):
    """The operator's word on an ended session's energy. It makes a new revision of the receipt."""

    type: Literal["correction"] = "correction"
    session_id: Id
    energy_wh: float | None = Field(
        None,
        ge=0,
        le=MAX_ENERGY_WH,
        description="The session's total. Left out, the disputed energy is accepted and billed.",
    )
    unassigned_id: Id | None = Field(
        None, description="In place of that, unassigned energy next to the session, to add to it."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.energy_wh is not None and self.unassigned_id is not None:
            raise ValueError("give energy_wh or unassigned_id, and not both")
        return self


class WriteOff(InboundEvent):
    """The operator's word that some unassigned energy was never drawn. It leaves the load."""

    type: Literal["write-off"] = "write-off"
    unassigned_id: Id


class Notice(InboundEvent):
    """Something that a gateway or a back end wants the operator to know. It becomes an alert."""

    type: Literal["notice"] = "notice"
    kind: str = Field(pattern=r"^[a-z][a-z0-9-]{0,39}$")
    message: str = Field(min_length=1, max_length=MAX_NOTICE_CHARS)
    charger_id: Id | None = None
    resolved: bool = Field(False, description="The problem is over, so its alert resolves.")
    of_server: bool = Field(False, description="It is only for those who may see every site.")


class Acknowledgement(InboundEvent):
    """The operator has seen an alert."""

    type: Literal["acknowledgement"] = "acknowledgement"
    alert_id: Id
    by: Id | None = None


class ChargerInfo(FrozenModel):
    """What a charger has said about itself, and what it has accepted. Null means unknown."""

    vendor: str = Field("", max_length=100)
    model: str = Field("", max_length=100)
    firmware: str = Field("", max_length=100)
    smart_charging: bool | None = None
    profiles: str = Field("", max_length=200, description="The kind that it accepts, in words.")
    fallback_installed: bool | None = None
    reports_limits: bool = Field(False, description="It answers each setpoint with `holds`.")


class HeldPeriod(FrozenModel):
    """A limit that a charger holds from `start` until the next period."""

    start: Timestamp
    limit_kw: float = Field(ge=0, le=10_000)


class HeldLimits(FrozenModel):
    """The most that a charger allows from now on, if it hears nothing more."""

    present: tuple[HeldPeriod, ...] = Field(min_length=1, max_length=MAX_HELD_PERIODS)
    next_car: tuple[HeldPeriod, ...] = Field(
        min_length=1, max_length=MAX_HELD_PERIODS, description="What another car would be allowed."
    )

    @property
    def is_zero(self) -> bool:
        """Whether the charger allows nothing, for good."""
        return not any(each.limit_kw for each in (*self.present, *self.next_car))


# A status speaks of one of three things, and leaves the other two as they were.
ConnectionStatus = Literal["online", "offline", "faulted", "unavailable"]
ScheduleStatus = Literal["schedule-accepted", "schedule-rejected"]
ServiceStatus = Literal["out-of-service", "in-service"]
CONNECTION_STATUSES: tuple[str, ...] = get_args(ConnectionStatus)
SCHEDULE_STATUSES: tuple[str, ...] = get_args(ScheduleStatus)
SERVICE_STATUSES: tuple[str, ...] = get_args(ServiceStatus)
GOOD_STATUSES = ("online", "schedule-accepted", "in-service")


class ChargerStatus(InboundEvent):
    """News of a charger: its connection, its answer to a setpoint, or whether it is in service."""

    type: Literal["charger-status"] = "charger-status"
    charger_id: Id
    status: Literal[ConnectionStatus, ScheduleStatus, ServiceStatus]
    revision: int | None = Field(None, ge=0, lt=2**53, description="Of the setpoint answered.")
    about: ChargerInfo | None = None
    holds: HeldLimits | None = Field(
        None, description="With an answer. Whoever sends this must answer every setpoint."
    )


class LimitTest(InboundEvent):
    """Asks the OCPP gateway to set a limit on a charger, read it back, and take it off again."""

    type: Literal["limit-test"] = "limit-test"
    charger_id: Id


class Tick(InboundEvent):
    """A quarter hour has begun."""

    type: Literal["tick"] = "tick"


class PastSession(FrozenModel):
    """A session that is over, for the forecaster to learn from."""

    arrival_at: Timestamp
    departure_at: Timestamp
    energy_wh: EnergyWh
    power_kw: float = Field(ge=0.1, le=5_000)
    choice: Annotated[Service | None, _IF_ANY] = Field(None, description="The driver's own answer.")
    discount_per_kwh: Annotated[float | None, _IF_ANY] = Field(None, ge=-1e6, le=1e6)
    driver_id: Annotated[Id | None, _IF_ANY] = None
    charger_id: Annotated[Id | None, _IF_ANY] = None
    stated_departure_at: Annotated[Timestamp | None, _IF_ANY] = None
    stated_energy_wh: Annotated[EnergyWh | None, _IF_ANY] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < (self.departure_at - self.arrival_at).total_seconds() <= MAX_STAY_S:
            raise ValueError(f"a stay must be above zero and within {MAX_STAY_S // DAY_S} days")
        return self


class History(LargeEvent):
    """All the sessions that arrived in a past span, to learn from. They are never billed."""

    type: Literal["history"] = "history"
    start: Timestamp
    end: Timestamp
    sessions: tuple[PastSession, ...] = Field(max_length=MAX_HISTORY_SESSIONS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < (self.end - self.start).total_seconds() <= MAX_HISTORY_DAYS * DAY_S:
            raise ValueError(f"the span must be above zero and within {MAX_HISTORY_DAYS} days")
        if any(not self.start <= past.arrival_at < self.end for past in self.sessions):
            raise ValueError("every session must arrive between start and end")
        return self

    def stays(self) -> list[Stay]:
        """The sessions, as stays."""
        return [
            Stay(
                to_seconds(s.arrival_at), to_seconds(s.departure_at), s.energy_wh / 1000, s.power_kw
            )
            for s in self.sessions
        ]


class BuildingHistory(LargeEvent):
    """A building's mean power in each past quarter hour from `start`, to forecast from.

    It is never billed.
    """

    type: Literal["building-history"] = "building-history"
    meter: BuildingMeterName = "building"
    start: Timestamp
    power_kw: tuple[PowerKw, ...] = Field(max_length=MAX_HISTORY_DAYS * 96)


class ModelPart(LargeEvent):
    """A piece of a file that `wattfare train` wrote. The model is used once all are in."""

    type: Literal["model-part"] = "model-part"
    model_id: Id
    index: int = Field(ge=0, lt=MAX_MODEL_PARTS)
    count: int = Field(ge=1, le=MAX_MODEL_PARTS)
    text: str = Field(max_length=MODEL_PART_CHARS)


Inbound = (
    SiteConfigured
    | SiteClosed
    | Arrival
    | Request
    | Choice
    | MeterReading
    | Departure
    | Correction
    | WriteOff
    | Notice
    | Acknowledgement
    | ChargerStatus
    | LimitTest
    | Tick
    | History
    | BuildingHistory
    | ModelPart
    | Prices
    | Limit
    | LimitRemoved
)


def model_parts(model: TrainedModel) -> list[dict[str, Any]]:
    """Split a model into the fields of the `model-part` events that carry it."""
    text = model.model_dump_json()
    model_id = hashlib.sha256(text.encode()).hexdigest()[:16]
    pieces = [text[at : at + MODEL_PART_CHARS] for at in range(0, len(text), MODEL_PART_CHARS)]
    return [
        {"model_id": model_id, "index": index, "count": len(pieces), "text": piece}
        for index, piece in enumerate(pieces)
    ]
