"""What is known of a site from its inbound events alone.

Each service keeps its own copy, by the same rules from the same journal. So they agree on sessions,
choices and energy without waiting for one another.
"""

from dataclasses import dataclass, field, replace
from datetime import date, datetime
from typing import TypedDict

from wattfare.clock import DAY_S, to_datetime
from wattfare.fields import Floats
from wattfare.metering.ledger import Ledger, Meter
from wattfare.metering.load import METER_SIGNS, BuildingMeterName, Load
from wattfare.metering.occupancy import Occupancy
from wattfare.site.equipment import WiredCharger
from wattfare.site.pricing_settings import PricingSettings
from wattfare.site.settings import Site
from wattfare.site.wiring import CapScope
from wattfare.tariffs.bill import BillCalculator
from wattfare.tariffs.cycles import get_calendar
from wattfare.tariffs.peaks import Peaks
from wattfare.tariffs.prices import PriceSeries
from wattfare.tariffs.tariff import Tariff
from wattfare_schemas.base import MAX_EVENT_AGE_S
from wattfare_schemas.inbound import (
    CONNECTION_STATUSES,
    SERVICE_STATUSES,
    ChargerStatus,
    Choice,
    Departure,
    MeterReading,
    Request,
)
from wattfare_schemas.outbound import Alert, Outbound, PriceOffer
from wattfare_schemas.plans import PlanChange, PowerPlan
from wattfare_services.state.clock_history import ClockHistory
from wattfare_services.state.meter_belief import MeterBelief
from wattfare_services.state.session import Session

SESSION_RETENTION_S = MAX_EVENT_AGE_S
# The forecaster looks back up to a week from a sample that is itself some days old.
LOAD_RETENTION_S = 12 * DAY_S
# The operator has this long to settle a dispute, and a silent meter to return with its count.
LATE_RETENTION_S = 62 * DAY_S
NEVER_S = 2**62
SessionEvent = Request | Choice | MeterReading | Departure


class Header(TypedDict):
    """The fields that every published event starts with."""

    id: str
    site_id: str
    timestamp: datetime


@dataclass(slots=True)
class ChargerState:
    """One charger: its status, and its session if a car is there.

    Attributes:
        closed_session_id: A session that the operator has ended, while its car may be there.
        reports_limits: Whether it says what it holds, with its answer to each setpoint.
        holds_nothing: Once it is removed, whether it has said that it allows no power.
        successor_ids: Once it is removed, the new chargers that may be the same device.
    """

    rating_kw: float
    connection: str = "online"
    in_service: bool = True
    session_id: str | None = None
    closed_session_id: str | None = None
    reports_limits: bool = False
    holds_nothing: bool = False
    successor_ids: tuple[str, ...] = ()

    @property
    def is_working(self) -> bool:
        """Whether a car could charge here."""
        return self.in_service and self.connection == "online"

    def take_status(self, event: ChargerStatus) -> None:
        """Note a `charger-status`. Being online again does not put a charger back in service."""
        status = event.status
        self.reports_limits |= event.about is not None and event.about.reports_limits
        if status in CONNECTION_STATUSES:
            self.connection = status
        elif status in SERVICE_STATUSES:
            self.in_service = status == "in-service"
        else:
            self.reports_limits = event.holds is not None


@dataclass(slots=True)
class BuildingMeter:
    """The meter of the building or of its solar array.

    Attributes:
        meter: Its observations, which all lie in one vacancy.
        load: What it metered. Of a meter that includes the chargers, this is the building's part.
        history: Earlier load that came as history. It is for forecasts, and is never billed.
        known_from_s: The start of what those two cover. `load` begins at `metered_from_s`.
        power_kw: The newest power that is known, as of `last_reading_s`.
        belief: What decides whether that power is believed.
    """

    meter: Meter = field(default_factory=Meter)
    load: Load = field(default_factory=Load)
    history: Load = field(default_factory=Load)
    known_from_s: int = NEVER_S
    metered_from_s: int = NEVER_S
    last_reading_s: int = 0
    power_kw: float | None = None
    phases_kw: tuple[float, float, float] | None = None
    belief: MeterBelief = field(default_factory=MeterBelief)

    @property
    def read_s(self) -> int | None:
        """The time of its newest believed count, if it has any."""
        return self.meter.vacancies[0].stretch.read_s if self.meter.vacancies else None

    def believed_until_s(self, max_age_s: int) -> float:
        """Until when its power is believed, if no reading comes."""
        if self.belief.doubt:
            return 0
        return min(self.last_reading_s + max_age_s, self.belief.overdue_s)

    def known_kw(self, start_s: int, end_s: int) -> Floats:
        """The mean power in each quarter hour of a span, whether metered or from history."""
        return self.load.power_kw(start_s, end_s) + self.history.power_kw(start_s, end_s)


@dataclass(slots=True)
class Cap:
    """A limit on the site's import, or on some chargers, for a time.

    One that was called off ends as it starts.
    """

    start_s: int
    end_s: int
    limit_kw: float
    scope: CapScope = ()


@dataclass(frozen=True, slots=True)
class PastTariff:
    """A tariff that the site's settings no longer have. The cycles before `until_s` keep it."""

    until_s: int
    tariff: Tariff


@dataclass(slots=True)
class EarlyEvents:
    """The events of a session that overtook its arrival, as Kafka keeps no order across topics."""

    deadline_s: int
    events: list[SessionEvent] = field(default_factory=list)


@dataclass(slots=True)
class SiteState:
    """One site's clock, chargers, sessions and metered load.

    Attributes:
        is_live: True if the clock follows the wall clock, and false in a replay.
        tick_s: The start of the quarter hour of the last tick.
        input_count: How many events the site has had. It makes the ids of outputs unique.
        next_deadline_s: The earliest time at which a session or an early event stops waiting.
        load: The whole site's load from `load_kept_from_s` on, with the building and its solar.
        unassigned: The part of that load which the chargers gave to no session.
        unmetered: The part of it which is estimated, as a building's meter did not count it.
        charger_meters: By charger. That of a removed one stays for as long as its sessions do.
        past_peaks: The peaks of older cycles, by their first days, for ratchets.
        pruned_s: When old sessions and load were last forgotten.
        clock: The steps of a live site's clock that may yet turn out to be wrong.
        free_used_wh: Each session's free energy, by its month, group and driver.
        lacks_price: Whether the market prices have run out, and that has been reported.
        caps: By their ids. `cap_scopes` has the scopes of those that held or were near, when last
            looked at.
        removed: The chargers that the site file no longer has, and that may still draw power.
        other_chargers: Those, and the ones that give more than their ratings, as they are wired.
    """

    site: Site
    is_live: bool
    opened_s: int
    now_s: int
    tick_s: int = 0
    input_count: int = 0
    chargers: dict[str, ChargerState] = field(default_factory=dict)
    open_sessions: dict[str, Session] = field(default_factory=dict)
    ended_sessions: dict[str, Session] = field(default_factory=dict)
    early_events: dict[str, EarlyEvents] = field(default_factory=dict)
    next_deadline_s: int = NEVER_S
    load: Load = field(default_factory=Load)
    unassigned: Load = field(default_factory=Load)
    unmetered: Load = field(default_factory=Load)
    load_kept_from_s: int = 0
    charger_meters: dict[str, Meter] = field(default_factory=dict)
    past_peaks: dict[date, Peaks] = field(default_factory=dict)
    meters: dict[BuildingMeterName, BuildingMeter] = field(default_factory=dict)
    pruned_s: int = 0
    clock: ClockHistory = field(default_factory=ClockHistory)
    free_used_wh: dict[str, dict[str, int]] = field(default_factory=dict)
    past_tariffs: list[PastTariff] = field(default_factory=list)
    prices: PriceSeries = field(default_factory=PriceSeries)
    lacks_price: bool = False
    caps: dict[str, Cap] = field(default_factory=dict)
    cap_scopes: tuple[CapScope, ...] = ()
    removed: dict[str, ChargerState] = field(default_factory=dict)
    other_chargers: tuple[WiredCharger, ...] = ()

    @property
    def planned_site(self) -> Site:
        """The site as plans meet it: with limits for any caps, and every charger in its wires."""
        return self.site.rewired(self.cap_scopes, self.other_chargers)

    def set_other_charger(self, charger_id: str, wired: WiredCharger | None) -> None:
        """Note how a charger differs from the site file, or with None that it no longer does."""
        others = tuple(each for each in self.other_chargers if each.charger.id != charger_id)
        self.other_chargers = others if wired is None else (*others, wired)

    @property
    def meters_at_grid(self) -> bool:
        """Whether the building's meter includes the chargers, and so gives the site's load."""
        return self.site.building is not None and self.site.building.includes_chargers

    @property
    def remembers_from_s(self) -> int:
        """The time from which the site surely knows every session, and so can tell a repeat."""
        return self.clock.settled_s(self.now_s) - SESSION_RETENTION_S

    @property
    def bills(self) -> BillCalculator:
        """The calculator of the site's bills."""
        return BillCalculator(self.site.calendar, self.load, self.past_peaks, self.prices)

    def bills_at(self, time_s: int) -> BillCalculator:
        """The same, under the tariff that the cycle of a time had when it ended."""
        for past in self.past_tariffs:
            if time_s < past.until_s:
                return replace(self.bills, calendar=get_calendar(past.tariff, self.site.timezone))
        return self.bills

    def cars_kw(self, start_s: int, end_s: int) -> Floats:
        """The mean power of the chargers alone, in each quarter hour of a span."""
        load_kw = self.load.power_kw(start_s, end_s)
        for name, meter in self.meters.items():
            load_kw -= meter.load.power_kw(start_s, end_s) * METER_SIGNS[name]
        return load_kw

    def metered_kw(self, after_s: int) -> float:
        """The cars' power between their last two readings, of those last read after a time."""
        stretches = (session.occupancy.stretch for session in self.open_sessions.values())
        return sum(
            each.own[-1].power_kw
            for each in stretches
            if each.own and each.own[-1].end_s == each.read_s > after_s
        )

    def known_charger(self, charger_id: str) -> ChargerState:
        """A charger of the site, or a removed one that still counts under the limits."""
        return self.chargers.get(charger_id) or self.removed[charger_id]

    def find_session(self, session_id: str) -> Session | None:
        """Look a session up among the open and the recently ended ones."""
        return self.open_sessions.get(session_id) or self.ended_sessions.get(session_id)

    def first_deadline_s(self) -> int:
        """When the first wait for an arrival, a request or a choice runs out."""
        deadlines_s = [each.deadline_s or NEVER_S for each in self.open_sessions.values()]
        deadlines_s += [each.deadline_s for each in self.early_events.values()]
        return min(deadlines_s, default=NEVER_S)

    def ledger(self, charger_id: str) -> Ledger:
        """The ledger of a charger's meter."""
        if (meter := self.charger_meters.get(charger_id)) is None:
            vacancy = Occupancy.begin(None, 0, self.chargers[charger_id].rating_kw)
            meter = self.charger_meters[charger_id] = Meter(vacancies=[vacancy])
        sessions = filter(None, map(self.find_session, meter.session_ids))
        return Ledger(meter, (each.occupancy for each in sessions))

    def take_output(self, output: Outbound) -> None:
        """Add to the sessions' records what pricing has published of them."""
        if isinstance(output, PriceOffer):
            if (session := self.find_session(output.session_id)) is not None:
                session.take_offer(output)
        elif isinstance(output, PowerPlan | PlanChange):
            for promise in output.promises:
                if (session := self.find_session(promise.session_id)) is not None:
                    session.is_full = promise.is_full

    def min_kw(self, session: Session) -> float:
        """The least power that a session's car charges with."""
        return self.site.wiring.min_power_kw(session.charger_id, session.car_min_kw)

    def pricing_of(self, session: Session) -> PricingSettings:
        """The prices and fees of a session's group."""
        return self.site.pricing.for_group(session.request.group)

    def fill_defaults(self, session: Session) -> None:
        """Give a session any defaults that the site file sets, for what its driver has not said."""
        request = session.request
        if not request.has_stated_energy:
            request.energy_wh = self.site.pricing.set_energy_wh
        if not request.has_stated_departure and session.default_menu is None:
            request.departure_s = self.site.pricing.set_departure_s(self.now_s)

    def header(self, event_id: str) -> Header:
        """The fields that start an output with that id, stamped with the site's clock."""
        return {"id": event_id, "site_id": self.site.id, "timestamp": to_datetime(self.now_s)}

    def alert(self, name: str, kind: str, message: str, session: Session | None = None) -> Alert:
        """Make an alert about the site, or about one session. `name` must be unique in the site."""
        return Alert(
            **self.header(f"alert:{name}"),
            kind=kind,
            message=message,
            session_id=session and session.id,
            charger_id=session and session.charger_id,
        )
