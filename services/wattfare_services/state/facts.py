"""What an inbound event turned out to mean, once it was checked against the site's state."""

from dataclasses import dataclass

from wattfare.metering.load import EnergySpan
from wattfare.tariffs.prices import PricedSpan
from wattfare_schemas.codec import RefusalCode
from wattfare_schemas.inbound import (
    Acknowledgement,
    BuildingHistory,
    ChargerStatus,
    History,
    Inbound,
    ModelPart,
)
from wattfare_services.state.clock_history import Restamp
from wattfare_services.state.session import Session


class Fact:
    """The base of the classes below."""


class Configured(Fact):
    """The site is new, or its settings have changed."""


class Ticked(Fact):
    """A quarter hour has begun."""


class Closed(Fact):
    """The site is closed. Its sessions were ended just before."""


@dataclass(slots=True)
class ClockCorrected(Fact):
    """The host's clock was wrong, and the site's times have been moved to fit the new one."""

    restamp: Restamp


@dataclass(slots=True)
class SessionFact(Fact):
    """A fact about one session."""

    session: Session


class Arrived(SessionFact):
    """A session has begun."""


class Requested(SessionFact):
    """A session's energy and departure are settled before any choice, so an offer is due."""


class ChangeRequested(SessionFact):
    """A driver who has a promise asks for another, so an offer for the rest is due."""


class Changed(SessionFact):
    """The offer of a change was accepted."""


class ChangeDropped(SessionFact):
    """The offer of a change has expired, or was declined."""


class Chosen(SessionFact):
    """A session has a new choice: the driver's, or the default once the offer has expired."""


class Answered(SessionFact):
    """A session's choice is its driver's own answer to the offer."""


class CarLimitsChanged(SessionFact):
    """The most or the least power that a car takes has become known, or has changed."""


class RatingExceeded(SessionFact):
    """A session's readings agree that its charger gives more than its rating."""


@dataclass(slots=True)
class Metered(SessionFact):
    """A session's stretch of its meter has changed.

    Attributes:
        spans: What was added to the session's energy. Negative ones take energy back.
        since_s: The time of its newest believed count before.
        load_spans: What was added to the site's load.
    """

    spans: list[EnergySpan]
    since_s: int
    load_spans: list[EnergySpan]


@dataclass(slots=True)
class VacancyMetered(Fact):
    """A charger's meter has shown `spans` with no session. `load_spans` went to the load."""

    charger_id: str
    spans: list[EnergySpan]
    load_spans: list[EnergySpan]


@dataclass(slots=True)
class BuildingMetered(Fact):
    """The building or its solar array was metered, and `load_spans` were added to the load."""

    load_spans: list[EnergySpan]
    # Whether the building's meter has a new power.
    has_power: bool


class Described(SessionFact):
    """A session's driver or reference has become known."""


class Ended(SessionFact):
    """A session is over. This comes again whenever its receipt may have changed."""


class Unplugged(Fact):
    """The car of a session that the operator had closed has left."""


@dataclass(slots=True)
class Acknowledged(Fact):
    """The operator has seen an alert."""

    acknowledgement: Acknowledgement


@dataclass(slots=True)
class Resolved(Fact):
    """A notice says that the problem of an earlier one is over."""

    kind: str
    charger_id: str | None
    of_server: bool


@dataclass(slots=True)
class StatusReported(Fact):
    """A charger's status has come."""

    status: ChargerStatus


@dataclass(slots=True)
class RemovedChargerReported(Fact):
    """The status of a removed charger has come. It matters only to the limits."""

    status: ChargerStatus


@dataclass(slots=True)
class ChargerReleased(Fact):
    """A removed charger is known to draw nothing any more."""

    charger_id: str


@dataclass(slots=True)
class PricesChanged(Fact):
    """Market prices are new or corrected in these spans."""

    spans: list[PricedSpan]


class LimitsChanged(Fact):
    """A cap was set, changed or removed, or what else takes of the limits has changed."""


@dataclass(slots=True)
class HistoryReceived(Fact):
    """Past sessions, past load or a piece of a model has come, for the forecaster."""

    history: History | BuildingHistory | ModelPart


@dataclass(slots=True)
class Refused(Fact):
    """An event cannot be used, and becomes a dead letter."""

    event: Inbound
    code: RefusalCode
    reason: str


@dataclass(slots=True)
class Commanded(Fact):
    """A command to a live site has been dealt with, and its outcome is due."""

    event: Inbound
    has_effect: bool
    refusal: Refused | None


@dataclass(slots=True)
class Irregularity(Fact):
    """Something unusual was handled by a rule, and becomes an alert."""

    kind: str
    message: str
    session: Session | None = None
    charger_id: str | None = None
    of_server: bool = False
