"""What an inbound event turned out to mean, once it was checked against the site's state."""

from dataclasses import dataclass

from wattfare.metering.load import EnergySpan
from wattfare_schemas.codec import RefusalCode
from wattfare_schemas.inbound import BuildingHistory, ChargerStatus, History, Inbound, ModelPart
from wattfare_services.state.session import Session


@dataclass(slots=True)
class Configured:
    """The site is new, or its settings have changed."""


@dataclass(slots=True)
class Ticked:
    """A quarter hour has begun."""


@dataclass(slots=True)
class Closed:
    """The site is closed. Its sessions were ended just before."""


@dataclass(slots=True)
class Arrived:
    """A session has begun."""

    session: Session


@dataclass(slots=True)
class Requested:
    """A session's energy and departure are settled, so its offer is due."""

    session: Session


@dataclass(slots=True)
class Chosen:
    """A session has a choice: the driver's, or the default once the offer has expired."""

    session: Session


@dataclass(slots=True)
class Metered:
    """A session's `spans` were added to the site's load. Its previous reading was at `since_s`."""

    session: Session
    spans: list[EnergySpan]
    since_s: int


@dataclass(slots=True)
class BuildingMetered:
    """Energy of the building or its solar array was added to the site's load."""

    spans: list[EnergySpan]


@dataclass(slots=True)
class Ended:
    """A session is over. This comes again if its final register arrives later."""

    session: Session


@dataclass(slots=True)
class StatusReported:
    """A charger's status has come."""

    status: ChargerStatus


@dataclass(slots=True)
class HistoryReceived:
    """Past sessions, past load or a piece of a model has come, for the forecaster."""

    history: History | BuildingHistory | ModelPart


@dataclass(slots=True)
class Refused:
    """An event cannot be used, and becomes a dead letter."""

    event: Inbound
    code: RefusalCode
    reason: str


@dataclass(slots=True)
class Irregularity:
    """Something unusual was handled by a rule, and becomes an alert."""

    kind: str
    message: str
    session: Session


Fact = (
    Configured
    | Ticked
    | Closed
    | Arrived
    | Requested
    | Chosen
    | Metered
    | BuildingMetered
    | Ended
    | StatusReported
    | HistoryReceived
    | Refused
    | Irregularity
)
