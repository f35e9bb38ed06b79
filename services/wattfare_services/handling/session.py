"""One car's stay, and the facts that inbound events establish about a site."""

from dataclasses import dataclass
from typing import Literal

from wattfare.fields import Option
from wattfare.load import Span
from wattfare.register import Register
from wattfare_schemas.codec import Code
from wattfare_schemas.inbound import BuildingHistory, ChargerStatus, History, Inbound, ModelPart


@dataclass(slots=True)
class Session:
    """Until `offered`, energy and departure are the site's assumptions and `due_s` ends the wait
    for the driver's own. From then on `due_s` is when the offer expires.
    """

    id: str
    charger_id: str
    rating_kw: float
    register: Register
    energy_wh: int
    departure_s: int
    due_s: int
    default_choice: Literal["scheduled", "regular"]
    driver_id: str | None = None
    reference: str | None = None
    stated_energy: bool = False
    stated_departure: bool = False
    offered: bool = False
    choice: Option | None = None
    defaulted: bool = False
    chosen_wh: int | None = None
    switched_s: int | None = None
    switched_mwh: int | None = None
    ended_s: int | None = None
    departed: bool = False
    forget_s: int = 0

    @property
    def started_s(self) -> int:
        return self.register.started_s

    @property
    def current_choice(self) -> Option | None:
        return "regular" if self.switched_s is not None else self.choice

    def promised_wh(self, offered_wh: int) -> int:
        if self.choice == "leave":
            return 0
        return offered_wh if self.chosen_wh is None else min(offered_wh, self.chosen_wh)


@dataclass(slots=True)
class Configured:
    """The site is new, or its settings have changed."""


@dataclass(slots=True)
class Ticked:
    """A quarter hour has begun."""


@dataclass(slots=True)
class Closed:
    """The site ends here. Its sessions have been ended just before."""


@dataclass(slots=True)
class Arrived:
    session: Session


@dataclass(slots=True)
class Requested:
    """Energy and departure are settled, so the session's one offer is due."""

    session: Session


@dataclass(slots=True)
class Chosen:
    """By the driver, or by default once the offer has expired."""

    session: Session


@dataclass(slots=True)
class Metered:
    """`spans` have been booked to the site's load. The reading before was at `since_s`."""

    session: Session
    spans: list[Span]
    since_s: int


@dataclass(slots=True)
class Booked:
    """A reading of the building or its solar. `spans` have been booked to the site's load."""

    spans: list[Span]


@dataclass(slots=True)
class Ended:
    """Comes again if a departure corrects a session that was ended without one."""

    session: Session


@dataclass(slots=True)
class Reported:
    status: ChargerStatus


@dataclass(slots=True)
class Recalled:
    history: History | BuildingHistory | ModelPart


@dataclass(slots=True)
class Refused:
    """The event becomes a dead letter."""

    event: Inbound
    code: Code
    reason: str


@dataclass(slots=True)
class Noticed:
    """Something irregular was handled by a rule. It becomes an alert."""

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
    | Booked
    | Ended
    | Reported
    | Recalled
    | Refused
    | Noticed
)
