"""Stores a transaction's events while they wait for its connector, its start or its card."""

import asyncio
import time
from collections import defaultdict
from dataclasses import dataclass, field

from pydantic import TypeAdapter

from wattfare_services.client.local_store import LocalStore
from wattfare_services.gateway.core.messages import TransactionEvent

_CODEC = TypeAdapter(TransactionEvent)


@dataclass(slots=True)
class HeldTransaction:
    """The waiting events of one transaction, and when the newest of them came."""

    events: list[TransactionEvent] = field(default_factory=list)
    stored_s: float = 0.0


class HeldEvents:
    """One site's waiting events, in memory and in the gateway's database.

    Attributes:
        locks: By station. Events are let go both as others come and as time passes.
    """

    def __init__(self, store: LocalStore, site_id: str) -> None:
        self._store = store
        self._site_id = site_id
        self._held: dict[str, dict[str, HeldTransaction]] = {}
        self.locks = defaultdict[str, asyncio.Lock](asyncio.Lock)
        sql = "SELECT station, stored_s, body FROM held_events WHERE site = ? ORDER BY rowid"
        for station, stored_s, body in store.query(sql, site_id):
            self._remember(station, _CODEC.validate_json(body, extra="forbid"), stored_s)

    def _remember(self, station: str, event: TransactionEvent, stored_s: float) -> None:
        held = self._held.setdefault(station, {}).setdefault(event.reference, HeldTransaction())
        held.events.append(event)
        held.stored_s = stored_s

    def stations(self) -> set[str]:
        """The stations that have events which wait."""
        return {station for station, held in self._held.items() if held}

    def of_station(self, station: str) -> dict[str, HeldTransaction]:
        """A station's waiting events, by its own ids of their transactions."""
        return dict(self._held.get(station, {}))

    def add(self, station: str, event: TransactionEvent) -> None:
        """Hold an event."""
        row = self._site_id, station, event.reference, time.time(), _CODEC.dump_json(event).decode()
        self._store.write("INSERT INTO held_events VALUES (?, ?, ?, ?, ?)", *row)
        self._remember(station, event, time.time())

    def drop(self, station: str, reference: str) -> None:
        """Forget a transaction's events, once they have been taken."""
        if reference in self._held.get(station, {}):
            sql = "DELETE FROM held_events WHERE site = ? AND station = ? AND reference = ?"
            self._store.write(sql, self._site_id, station, reference)
            del self._held[station][reference]
