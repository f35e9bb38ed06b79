"""What is known of a site from its inbound events alone.

Each service keeps its own roster, by the same rules from the same journal. So they agree on
sessions, choices and energy without waiting for one another.
"""

from dataclasses import dataclass, field
from datetime import date, datetime
from typing import TypedDict

from wattfare.bill import Books, Peaks
from wattfare.clock import DAY_S, to_datetime
from wattfare.fields import Floats
from wattfare.load import Load
from wattfare.register import Register
from wattfare.site import Site
from wattfare_schemas.inbound import Choice, Departure, MeterReading
from wattfare_services.handling.session import Session

MEMORY_S = 7 * DAY_S
# The forecaster looks back up to a week from a sample that is itself some days old.
LOAD_MEMORY_S = 12 * DAY_S
NEVER_S = 2**62


class Header(TypedDict):
    id: str
    site_id: str
    timestamp: datetime


@dataclass(slots=True)
class Outlet:
    """A charger: its session if a car is there, and what its last session left behind."""

    rating_kw: float
    session_id: str | None = None
    last_start_s: int = 0
    free_since_s: int = 0
    register_mwh: int | None = None
    in_service: bool = True


@dataclass(slots=True)
class SideMeter:
    """The building's or its solar array's. `load` is what it metered, and `past` what came as
    history. `power_kw` is the newest that is known, as of `heard_s`.
    """

    register: Register | None = None
    load: Load = field(default_factory=Load)
    past: Load = field(default_factory=Load)
    known_from_s: int = NEVER_S
    heard_s: int = 0
    power_kw: float | None = None


@dataclass(slots=True)
class Early:
    """Events of a session whose arrival has not come: Kafka keeps no order across topics."""

    due_s: int
    choices: list[Choice] = field(default_factory=list)
    readings: list[MeterReading] = field(default_factory=list)
    departures: list[Departure] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.choices) + len(self.readings) + len(self.departures)


@dataclass(slots=True)
class Roster:
    """`load` is the whole site's, and `past_peaks` what ratchets need of the load before it."""

    site: Site
    live: bool
    opened_s: int
    now_s: int
    tick_s: int = 0
    inputs: int = 0
    outlets: dict[str, Outlet] = field(default_factory=dict)
    present: dict[str, Session] = field(default_factory=dict)
    ended: dict[str, Session] = field(default_factory=dict)
    early: dict[str, Early] = field(default_factory=dict)
    next_due_s: int = NEVER_S
    load: Load = field(default_factory=Load)
    load_from_s: int = 0
    past_peaks: dict[date, Peaks] = field(default_factory=dict)
    meters: dict[str, SideMeter] = field(default_factory=dict)
    tidied_s: int = 0

    @property
    def books(self) -> Books:
        return Books(self.site.calendar, self.load, self.past_peaks)

    def cars_kw(self, start_s: int, end_s: int) -> Floats:
        """The chargers' load alone."""
        load_kw = self.load.power_kw(start_s, end_s)
        for name, meter in self.meters.items():
            load_kw -= meter.load.power_kw(start_s, end_s) * (-1 if name == "solar" else 1)
        return load_kw

    def session(self, session_id: str) -> Session | None:
        return self.present.get(session_id) or self.ended.get(session_id)

    def header(self, event_id: str) -> Header:
        """The fields that every output starts with."""
        return {"id": event_id, "site_id": self.site.id, "timestamp": to_datetime(self.now_s)}
