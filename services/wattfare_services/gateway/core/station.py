"""The state of one connected station, which its reports and its commands share."""

import asyncio
import time
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Any, Literal
from zoneinfo import ZoneInfo

from wattfare_schemas.inbound import ChargerInfo, ChargerStatus, LimitTest
from wattfare_services.client.site_view import SiteView
from wattfare_services.gateway.core.formats import Pausing
from wattfare_services.gateway.core.held_events import HeldEvents
from wattfare_services.gateway.core.messages import CarNeeds
from wattfare_services.gateway.core.profiles import Connector
from wattfare_services.gateway.core.reports import StationReports
from wattfare_services.gateway.core.station_clock import StationClock
from wattfare_services.gateway.core.transactions import Transaction, TransactionStore
from wattfare_services.io.access_file import Access, Station
from wattfare_services.runtime.bus import Bus

ConnectorState = Literal["available", "plugged-in", "faulted", "unavailable", "other"]
_USUAL_VOLTS = 230


@dataclass(slots=True)
class GatewayContext:
    """What the connections of all stations share."""

    bus: Bus
    view: SiteView
    transactions: TransactionStore
    held_events: HeldEvents
    reports: StationReports
    access: Access = field(default_factory=Access)
    # When each cap that was set for an outside limit ends, as the view shows those only later.
    cap_ends_s: dict[str, float] = field(default_factory=dict)


@dataclass(slots=True)
class StationConnection:
    """One station, for as long as it is connected.

    Attributes:
        boots: How many of its boot notifications have been answered.
        is_answering: Whether one of its calls is being answered now.
        states: What each connector last reported. Zero is the station as a whole.
        will_not_report: Whether it has refused to report those states when asked.
        active: The connectors that have reported a transaction since the last boot.
        to_start: The connectors whose car waits for the gateway to start a transaction.
        idle_since_s: Since when each connector has reported that it runs no transaction.
        told: The kinds of notice that the operator has had of this connection.
        heard_s: When its last frame came.
        queue_s: When it connected, or last sent an event from its queue. Zero once that is empty.
        stop_id: That of the departure which its last stop became, if it became one.
        early_needs: What a car has said before its transaction began.
        wants_profile: The connectors whose car waits for a schedule.
        wants_reading: The connectors whose register is to be asked for.
        wants_limits: Whether the station's outside limits are to be asked for.
        commanded: By connector, the charger whose profiles it was last sent.
        pausing: Whether its transactions can start at zero, and pause.
        tests: The `limit-test` events that wait, by connector.
        wake: Set when its profiles may have to change.
        closed: Set to end the connection.
    """

    context: GatewayContext
    station: Station
    about: ChargerInfo = field(default_factory=lambda: ChargerInfo(reports_limits=True))
    boots: int = 0
    is_answering: bool = False
    clock: StationClock = field(default_factory=StationClock)
    states: dict[int, ConnectorState] = field(default_factory=dict)
    will_not_report: bool = False
    active: set[int] = field(default_factory=set)
    to_start: set[int] = field(default_factory=set)
    idle_since_s: dict[int, float] = field(default_factory=dict)
    told: set[str] = field(default_factory=set)
    heard_s: float = field(default_factory=time.time)
    queue_s: float = field(default_factory=time.time)
    stop_id: str | None = None
    early_needs: dict[int, CarNeeds] = field(default_factory=dict)
    wants_profile: set[int] = field(default_factory=set)
    wants_reading: set[int] = field(default_factory=set)
    wants_limits: bool = False
    commanded: dict[int, str] = field(default_factory=dict)
    pausing: Pausing = field(default_factory=Pausing)
    tests: dict[int, LimitTest] = field(default_factory=dict)
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    closed: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def zone(self) -> tzinfo:
        """The zone of its timestamps that have no offset."""
        return ZoneInfo(self.station.timezone or self.context.view.site.timezone)

    @property
    def connectors(self) -> list[int]:
        """The numbers of those of its connectors that are chargers of the site."""
        known = self.context.view.site.ratings_kw
        return [number for number, key in enumerate(self.station.connectors, 1) if key in known]

    def charger_id(self, connector: int) -> str:
        """A connector's charger. An unknown one gets a name too, so that its events are refused."""
        listed = self.station.connectors[connector - 1 : connector] if connector > 0 else ()
        return listed[0] if listed and listed[0] else f"{self.station.id[:25]}-{connector}"

    @property
    def removed(self) -> dict[int, str]:
        """By connector, any charger that it used to be, and that still gets setpoints."""
        view = self.context.view
        former = self.commanded.items()
        return {n: key for n, key in former if view.is_commanded(key) and not view.rating_kw(key)}

    @property
    def steered(self) -> dict[int, str]:
        """By connector, the charger whose setpoints it follows.

        A renamed one follows its old name's until the transaction of that name is over.
        """
        present = {number: self.charger_id(number) for number in self.connectors}
        former = self.removed.items()
        return present | {n: key for n, key in former if n not in present or self._has_car(n, key)}

    def _has_car(self, connector: int, charger_id: str) -> bool:
        setpoint = self.context.view.charger(charger_id).setpoint
        named = (setpoint.session_id, setpoint.closed_session_id) if setpoint else ()
        transaction = self.open_transaction(connector)
        return transaction is not None and transaction.session_id in named

    def open_transaction(self, connector: int) -> Transaction | None:
        """The transaction that is running on a connector, if any."""
        newest = self.context.transactions.newest_on(self.station.id, connector)
        return None if newest is None or newest.stop_wh is not None else newest

    def is_open(self, transaction: Transaction) -> bool:
        """Whether a transaction is still running."""
        running = self.open_transaction(transaction.connector)
        return running is not None and running.id == transaction.id

    def idle_connectors(self) -> list[int]:
        """Those that run no transaction."""
        return [each for each in self.connectors if self.open_transaction(each) is None]

    def likely_connector(self) -> int:
        """The best guess at the connector of a transaction that names none."""
        return (self.idle_connectors() or self.connectors or [1])[0]

    def describe_connector(self, number: int, transaction: Transaction | None) -> Connector:
        """What a profile must know of a connector, and of the car that is there."""
        view = self.context.view
        key = self.steered.get(number) or self.charger_id(number)
        volts = view.site.volts or _USUAL_VOLTS
        charger = view.described(key).with_likely_phases(volts)
        setpoint = view.charger(key).setpoint
        phases = 3 if len(charger.phases) == 3 else 1
        connector = Connector(
            number,
            charger.kw_per_a(volts),
            phases,
            is_shared=setpoint is not None and setpoint.shares_limit,
            behind_s=self.clock.behind_s or 0,
            rating_kw=charger.power_kw,
        )
        if charger.is_direct_current(volts):
            # Such a station takes amps to be on three phases, and many count 230 V whatever it has.
            kw_per_a = 3 * max(charger.volts or volts, _USUAL_VOLTS) / 1000
            return connector._replace(kw_per_a=kw_per_a, phases=3, is_direct_current=True)
        # Under a limit in amps, a setpoint stands for a current on each phase, whatever the car.
        if transaction is None or view.site.has_limit_in_amps(key):
            return connector
        used = min(transaction.car_phases or phases, phases)
        return connector._replace(kw_per_a=connector.kw_per_a * used / phases, car_phases=used)

    def session_fields(self, transaction: Transaction, at: datetime) -> dict[str, Any]:
        """The fields that every event of a session has."""
        charger_id = self.charger_id(transaction.connector)
        ids = {"session_id": transaction.session_id, "charger_id": charger_id}
        return self.context.view.header(at) | ids

    def note_boot(self, vendor: str, model: str, firmware: str) -> None:
        """Take what the station says of itself as it boots."""
        self.learn(vendor=vendor, model=model, firmware=firmware)
        self.context.reports.note(self.station.id, vendor=vendor, model=model, firmware=firmware)
        self.boots += 1
        self.active.clear()

    def note_active(self, connector: int) -> None:
        """Note that a connector's transaction goes on."""
        self.active.add(connector)
        self.idle_since_s.pop(connector, None)

    def may_have_lost(self, connector: int) -> bool:
        """Whether the station has booted, and reported no transaction on a connector since."""
        return bool(self.boots) and connector not in self.active

    def has_finished_car(self, connector: int) -> bool:
        """Whether the car of a connector's last transaction, which is over, may still be there."""
        last = self.context.transactions.newest_on(self.station.id, connector)
        is_there = last is not None and last.stop_wh is not None and not last.is_unplugged
        return is_there and not self.may_have_lost(connector)

    def connection_status(self, connector: int) -> str:
        """Whether a connector is online, faulted, or unavailable against the operator's will."""
        states = {self.states.get(0), self.states.get(connector)}
        if "faulted" in states:
            return "faulted"
        in_service = self.context.view.charger(self.charger_id(connector)).in_service
        return "unavailable" if in_service and "unavailable" in states else "online"

    async def send_notice(self, kind: str, message: str, connector: int = 0) -> None:
        """Send a notice about a connector. One about the whole station names its first."""
        charger_id = self.charger_id(connector or (self.connectors or [1])[0])
        await self.context.bus.publish([self.context.view.notice(kind, message, charger_id)])

    async def tell_operator(self, kind: str, message: str, connector: int = 0) -> None:
        """Send a notice, but only once for each kind and connection."""
        if kind not in self.told:
            await self.send_notice(kind, message, connector)
            self.told.add(kind)

    def status(self, connector: int, status: str | None = None, **fields: Any) -> ChargerStatus:
        """Make a connector's `charger-status`. With no `status`, it is of the connection."""
        status = status or self.connection_status(connector)
        named = {"charger_id": self.charger_id(connector), "status": status, "about": self.about}
        return ChargerStatus.model_validate(self.context.view.header() | named | fields)

    async def publish_status(self) -> None:
        """Publish the status of every connector."""
        removed = [self.status(n, "online", charger_id=key) for n, key in self.removed.items()]
        await self.context.bus.publish([*map(self.status, self.connectors), *removed])

    def learn(self, **about: Any) -> None:
        """Add to what is known about the station."""
        self.about = self.about.model_copy(update=about)
