"""What the two directions of one charger's connection share."""

import asyncio
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from wattfare_schemas.inbound import ChargerInfo, ChargerStatus
from wattfare_services.client.view import SiteView, now
from wattfare_services.files.access_file import Access, Station
from wattfare_services.gateway import values
from wattfare_services.gateway.holdings import Holdings
from wattfare_services.gateway.transactions import Transactions
from wattfare_services.runtime.bus import Bus

# The tag of a transaction that the gateway starts for a charger with no card reader.
OWN_TAG = "wattfare"


@dataclass(slots=True)
class Shared:
    bus: Bus
    view: SiteView
    transactions: Transactions
    access: Access
    holdings: Holdings


@dataclass(slots=True)
class Link:
    """`boots` counts the BootNotifications that have been answered, and `is_answering` is true
    while a call of the charger's is not. `to_start` has the connectors with a car that waits.

    `behind_s` is how old its newest stamp was, which a queue explains as well as a slow clock. It
    is None if the clock is plainly wrong.
    """

    shared: Shared
    station: Station
    about: ChargerInfo = field(default_factory=ChargerInfo)
    boots: int = 0
    is_answering: bool = False
    behind_s: int | None = 0
    faulted: set[int] = field(default_factory=set)
    to_start: set[int] = field(default_factory=set)
    empty_since_s: dict[int, float] = field(default_factory=dict)
    wake: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def zone(self) -> tzinfo:
        return ZoneInfo(self.station.timezone or self.shared.view.site.timezone)

    @property
    def connectors(self) -> list[int]:
        known = self.shared.view.site.ratings_kw
        return [number for number, key in enumerate(self.station.connectors, 1) if key in known]

    def charger_id(self, connector: int) -> str:
        """One that the site lacks gets a name all the same, so that its events are dead letters."""
        listed = self.station.connectors[connector - 1 : connector] if connector > 0 else ()
        return listed[0] if listed and listed[0] else f"{self.station.id[:25]}-{connector}"

    def status(self, connector: int, status: str | None = None, **fields: Any) -> ChargerStatus:
        status = status or ("faulted" if self.faulted & {0, connector} else "online")
        named = {"charger_id": self.charger_id(connector), "status": status, "about": self.about}
        return ChargerStatus.model_validate(self.shared.view.header() | named | fields)

    def see_clock(self, stamp: datetime | None) -> None:
        if stamp is None:
            self.behind_s = None
        else:
            age = now() - stamp
            self.behind_s = int(age.total_seconds()) if age > values.DRIFT / 4 else 0

    def learn(self, **facts: Any) -> None:
        self.about = self.about.model_copy(update=facts)
