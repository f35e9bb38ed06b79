"""Holds a transaction's events until it is known where it runs, and whose it is.

No reading waits for its turn, since the ledger takes counts in any order.
"""

import math
import time
from collections.abc import Sequence
from itertools import pairwise
from typing import get_args

from wattfare.clock import DAY_S, STEP_S
from wattfare_services.gateway.core.held_events import HeldTransaction
from wattfare_services.gateway.core.matching import TransactionMatcher
from wattfare_services.gateway.core.messages import EventKind, TransactionEvent
from wattfare_services.gateway.core.named_transactions import NamedTransactions
from wattfare_services.gateway.core.sessions import SessionReporter
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.core.transactions import Transaction

# A station sends its queue without a pause, so after this long the missing events will not come.
_QUIET_S = 5
# One that lost its connection in mid-queue will send the rest.
_AWAY_S = STEP_S
_MAX_HELD = 2_000
_KINDS = get_args(EventKind)


def _in_order(events: Sequence[TransactionEvent]) -> list[TransactionEvent]:
    return sorted(events, key=lambda event: (_KINDS.index(event.kind), event.number))


def _began_s(events: Sequence[TransactionEvent]) -> float:
    return math.inf if events[0].timestamp is None else events[0].timestamp.timestamp()


def _lacks_start_or_card(events: Sequence[TransactionEvent]) -> bool:
    """Whether a new transaction's start, or a card that waits in its queue, may yet come.

    A session that is reported late must have its card at once, for its group's prices.

    Example: a queued `Started` has no card, and waits. The next event of the queue has one, and
    both are taken together.
    """
    if events[0].kind != "started":
        return True
    if any(event.tag or not event.is_offline for event in events):
        return False
    has_gap = any(after.number > before.number + 1 for before, after in pairwise(events))
    return has_gap or events[-1].kind != "ended"


class EventOrder:
    """Takes one station's transaction events. Each method returns only once they are stored."""

    def __init__(self, connection: StationConnection) -> None:
        self._connection = connection
        self._station = connection.station.id
        self._held = connection.context.held_events
        self._matcher = TransactionMatcher(connection)
        self._reporter = SessionReporter(connection)
        self._transactions = NamedTransactions(connection)

    async def take(self, event: TransactionEvent) -> Transaction | None:
        """Take an event, and return its transaction unless the event has to wait."""
        self._connection.queue_s = time.time() if event.is_offline else 0.0
        async with self._held.locks[self._station]:
            # A station sends a live event only once its queue is empty.
            if not event.is_offline:
                await self._release_queue(but=event.reference)
            return await self._take(event)

    async def _take(self, event: TransactionEvent) -> Transaction | None:
        held = self._held.of_station(self._station).get(event.reference, HeldTransaction())
        events = _in_order([*held.events, event])
        known = self._find(events)
        connector = self._connector(events, known)
        if connector is not None and not (known is None and _lacks_start_or_card(events)):
            return await self._release(connector, events)
        if event not in held.events:
            self._held.add(self._station, event)
        if connector is not None:
            await self._reporter.report_unnamed(connector, list(event.samples))
        return None

    def _held_in_order(self) -> list[list[TransactionEvent]]:
        """The events of each transaction that waits, with the earliest transaction first."""
        held = self._held.of_station(self._station).values()
        return sorted((_in_order(each.events) for each in held), key=_began_s)

    def _held_connector(self, events: Sequence[TransactionEvent]) -> int | None:
        return self._connector(events, self._find(events))

    async def _release_queue(self, *, but: str) -> None:
        """Take what is left of a queue."""
        for events in self._held_in_order():
            is_due = events[0].reference != but and any(event.is_offline for event in events)
            if is_due and (number := self._held_connector(events)):
                await self._release(number, events)

    async def release_overdue(self, *, is_connected: bool) -> None:
        """Take the events that have waited for long enough, as they are."""
        patience_s = _QUIET_S if is_connected else _AWAY_S

        def waited_s(stored_s: float) -> float:
            return abs(time.time() - max(stored_s, self._connection.queue_s * is_connected))

        async with self._held.locks[self._station]:
            for events in self._held_in_order():
                stored_s = self._held.of_station(self._station)[events[0].reference].stored_s
                is_full = len(events) >= _MAX_HELD
                if is_full or waited_s(stored_s) > patience_s:
                    await self._give_up(events, is_last_try=is_full or waited_s(stored_s) > DAY_S)

    async def _give_up(self, events: Sequence[TransactionEvent], *, is_last_try: bool) -> None:
        connector = self._held_connector(events)
        has_energy = len({each.register_wh for event in events for each in event.samples}) > 1
        is_over = is_last_try or events[-1].kind == "ended"
        if connector is None and has_energy:
            message = (
                f"station {self._station} reports a transaction with no EVSE, so its car is not "
                "steered. It is billed when it ends, on a charger that may be the wrong one"
            )
            await self._connection.tell_operator("no-evse", message)
            connector = self._connection.likely_connector() if is_over else None
        if connector is not None:
            await self._release(connector, events)
        elif is_over:
            # A card was shown, and no car came.
            self._held.drop(self._station, events[0].reference)

    def _find(self, events: Sequence[TransactionEvent]) -> Transaction | None:
        registers_wh = (each.register_wh for event in events for each in event.samples)
        return self._matcher.find_by_reference(events[0].reference, min(registers_wh, default=None))

    def _connector(
        self, events: Sequence[TransactionEvent], known: Transaction | None
    ) -> int | None:
        """The connector that any of the events names, or that the transaction is known to have."""
        if named := next((event.connector for event in events if event.connector), None):
            return named
        if known is not None and not (events[0].kind == "started" and known.stop_wh is not None):
            return known.connector
        connectors = self._connection.connectors
        has_car = any(event.has_car for event in events)
        return connectors[0] if len(connectors) == 1 and has_car else None

    async def _release(self, connector: int, events: Sequence[TransactionEvent]) -> Transaction:
        transaction = await self._transactions.take(connector, events, self._find(events))
        self._held.drop(self._station, events[0].reference)
        self._connection.wake.set()
        return transaction
