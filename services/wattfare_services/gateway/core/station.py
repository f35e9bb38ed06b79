"""The state of one connected station, which its reports and its commands share."""

import asyncio
from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from wattfare_schemas.base import MAX_EVENT_AGE_S
from wattfare_schemas.inbound import ChargerInfo, ChargerStatus
from wattfare_services.client.site_view import SiteView
from wattfare_services.client.times import now
from wattfare_services.gateway.core.installed_limits import InstalledLimits
from wattfare_services.gateway.core.transactions import Transaction, TransactionStore
from wattfare_services.io.access_file import Access, Station
from wattfare_services.runtime.bus import Bus

# The tag of a transaction that the gateway starts for a station with no card reader.
OWN_TAG = "wattfare"
_MAX_AHEAD = timedelta(minutes=2)
_MIN_BEHIND_S = 30
# With an hour to spare, for the event to reach the services.
_MAX_AGE = timedelta(seconds=MAX_EVENT_AGE_S, hours=-1)


def believable(moment: datetime) -> datetime | None:
    """A station's timestamp, but no later than now, or None if its clock is plainly wrong."""
    present = now()
    return min(moment, present) if present - _MAX_AGE < moment < present + _MAX_AHEAD else None


@dataclass(slots=True)
class GatewayContext:
    """What the connections of all stations share."""

    bus: Bus
    view: SiteView
    transactions: TransactionStore
    installed_limits: InstalledLimits
    access: Access = field(default_factory=Access)


@dataclass(slots=True)
class StationConnection:
    """One station, for as long as it is connected.

    Attributes:
        boots: How many of its boot notifications have been answered.
        is_answering: Whether one of its calls is being answered now.
        behind_s: How old its newest timestamp was, which a queue explains as well as a slow clock.
            It is None if the clock is plainly wrong.
        faulted: The connectors that report a fault. Zero is the station as a whole.
        to_start: The connectors whose car waits for the gateway to start a transaction.
        available_since_s: Since when each connector has reported that it has no car.
        wake: Set when its profiles may have to change.
        closed: Set to end the connection.
    """

    context: GatewayContext
    station: Station
    about: ChargerInfo = field(default_factory=ChargerInfo)
    boots: int = 0
    is_answering: bool = False
    behind_s: int | None = 0
    faulted: set[int] = field(default_factory=set)
    to_start: set[int] = field(default_factory=set)
    available_since_s: dict[int, float] = field(default_factory=dict)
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

    def open_transaction(self, connector: int) -> Transaction | None:
        """The transaction that is running on a connector, if any."""
        newest = self.context.transactions.newest_on(self.station.id, connector)
        return None if newest is None or newest.stop_wh is not None else newest

    def status(self, connector: int, status: str | None = None, **fields: Any) -> ChargerStatus:
        """Make a connector's `charger-status`. With no `status`, it is online or faulted."""
        status = status or ("faulted" if self.faulted & {0, connector} else "online")
        named = {"charger_id": self.charger_id(connector), "status": status, "about": self.about}
        return ChargerStatus.model_validate(self.context.view.header() | named | fields)

    async def publish_status(self) -> None:
        """Publish the status of every connector."""
        await self.context.bus.publish([self.status(each) for each in self.connectors])

    def note_clock(self, timestamp: datetime | None) -> None:
        """Note how far behind the station's newest timestamp was."""
        age_s = None if timestamp is None else int((now() - timestamp).total_seconds())
        self.behind_s = age_s if age_s is None or age_s > _MIN_BEHIND_S else 0

    def learn(self, **about: Any) -> None:
        """Add to what is known about the station."""
        self.about = self.about.model_copy(update=about)
