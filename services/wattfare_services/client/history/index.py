"""Copies the topics that pages and lists need into the history database."""

import asyncio
import contextlib
import logging
import sqlite3
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import get_args

import tenacity
from pydantic import ValidationError

from wattfare.clock import DAY_S, HOUR_S, STEP_S, to_seconds
from wattfare.metering.tolerance import KEPT_WITHIN_WH
from wattfare_schemas import outbound
from wattfare_schemas.alerts import AlertState, Severity
from wattfare_schemas.base import UNSET_CLOCK_BEFORE
from wattfare_schemas.codec import decode_outbound
from wattfare_services.runtime.bus import Batch, Bus
from wattfare_services.runtime.log import Partition
from wattfare_services.runtime.sqlite.database import open_database

logger = logging.getLogger(__name__)

_TOPICS = ("price-offers", "bills", "loads", "alerts", "alert-states", "dead-letters")
# Receipts, statements and load are kept for ever, and the rest for this long.
_KEPT_S = 90 * DAY_S
_MAX_DEAD_LETTERS = 1_000
_RETRY_AFTER_S = 2


class HistoryIndex:
    """Writes the history database. Its positions in the topics commit with what they have brought.

    Attributes:
        is_caught_up: Whether it has once read all the topics to their ends.
    """

    def __init__(self, path: Path) -> None:
        self._db = open_database(path)
        # Events are numbered from the clock on, so that a cursor outlasts a restored backup.
        with contextlib.suppress(sqlite3.OperationalError), self._db:
            sql = "UPDATE sqlite_sequence SET seq = max(seq, ?)"
            self._db.execute(sql, [time.time_ns() // 1000])
        self._pruned_s = time.monotonic()
        self.is_caught_up = False

    async def run(
        self, bus: Bus, is_wanted: Callable[[str], bool], wake: Callable[[Collection[str]], None]
    ) -> None:
        """Follow the topics for ever. `wake` is called with the sites that have news."""
        rows = self._db.execute("SELECT topic, part, offset FROM positions")
        positions = {Partition(topic, part): offset for topic, part, offset in rows}
        async with contextlib.aclosing(bus.follow(dict.fromkeys(_TOPICS, 0), positions)) as batches:
            async for batch in batches:
                self.is_caught_up |= not batch
                wake(await self._store(batch, is_wanted) if batch else ())

    @tenacity.retry(
        retry=tenacity.retry_if_exception_type(sqlite3.OperationalError),
        wait=tenacity.wait_fixed(_RETRY_AFTER_S),
        before_sleep=tenacity.before_sleep_log(logger, logging.ERROR),
    )
    async def _store(self, batch: Batch, is_wanted: Callable[[str], bool]) -> set[str]:
        return await asyncio.to_thread(self._write, batch, is_wanted)

    def _write(self, batch: Batch, is_wanted: Callable[[str], bool]) -> set[str]:
        site_ids = set()
        with self._db:
            for _, record in batch:
                # A later release may publish what this one does not know.
                with contextlib.suppress(ValidationError):
                    event = decode_outbound(record.value or b"")
                    if is_wanted(event.site_id):
                        site_ids.add(event.site_id)
                        self._add(event, record.value or b"")
            ends = {partition: record.offset + 1 for partition, record in batch}
            rows = [(*partition, offset) for partition, offset in ends.items()]
            self._db.executemany("INSERT OR REPLACE INTO positions VALUES (?, ?, ?)", rows)
            if time.monotonic() > self._pruned_s + HOUR_S:
                self._prune()
        return site_ids

    def _add(self, event: outbound.Outbound, body: bytes) -> None:
        if isinstance(event, outbound.MeteredLoad):
            return self._add_load(event)
        # Intake stamps a dead letter anew if it reads the record again.
        stamp_s = 0 if isinstance(event, outbound.DeadLetter) else to_seconds(event.timestamp)
        session_id = event.session_id if isinstance(event, outbound.PriceOffer) else None
        row = event.site_id, event.type, event.id, stamp_s, time.time(), session_id, body
        of_server = isinstance(event, outbound.Alert | AlertState) and event.of_server
        added = self._db.execute(
            "INSERT OR IGNORE INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", (*row, of_server)
        )
        if not added.rowcount:
            return None  # An event may be published twice.
        if isinstance(event, outbound.Receipt):
            self._add_receipt(event, body, added.lastrowid)
        elif isinstance(event, outbound.Statement):
            cycle = event.site_id, to_seconds(event.cycle_start), added.lastrowid
            self._db.execute("INSERT OR REPLACE INTO statements VALUES (?, ?, ?)", cycle)
        elif isinstance(event, AlertState):
            rank = get_args(Severity).index(event.severity)
            key = (
                event.site_id,
                event.alert_id,
                event.state,
                rank,
                event.acknowledged_at is not None,
            )
            about = event.kind, event.charger_id, to_seconds(event.opened_at), body, of_server
            self._db.execute(
                "INSERT OR REPLACE INTO alerts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (*key, *about),
            )
        return None

    def _add_receipt(
        self, receipt: outbound.Receipt, body: bytes, event_number: int | None
    ) -> None:
        """Add a receipt. A first revision is always a new session, even under an old id."""
        key = receipt.site_id, receipt.session_id
        sql = "SELECT max(number) FROM receipts WHERE site = ? AND session = ?"
        (number,) = self._db.execute(sql, key).fetchone() if receipt.revision > 1 else (None,)
        who = receipt.charger_id, receipt.driver_id, receipt.group
        row = number, *key, to_seconds(receipt.arrival_at), *who, receipt.disputed_wh
        self._db.execute(
            "INSERT OR REPLACE INTO receipts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (*row, _promise_outcome(receipt), body.isascii(), event_number),
        )

    def _add_load(self, load: outbound.MeteredLoad) -> None:
        # Any load that lies ahead was booked by a wrong clock.
        sql = "DELETE FROM loads WHERE site = ? AND start_s > ?"
        self._db.execute(sql, (load.site_id, to_seconds(load.timestamp)))
        if load.timestamp >= UNSET_CLOCK_BEFORE:
            # What was booked by an unset clock has been moved to its right time.
            sql = "DELETE FROM loads WHERE site = ? AND start_s < ?"
            self._db.execute(sql, (load.site_id, to_seconds(UNSET_CLOCK_BEFORE)))
        start_s = to_seconds(load.start)
        rows = ((load.site_id, start_s + at * STEP_S, kw) for at, kw in enumerate(load.power_kw))
        self._db.executemany("INSERT OR REPLACE INTO loads VALUES (?, ?, ?)", rows)

    def _prune(self) -> None:
        """Drop old events. Age counts from the newest day of events, as the clock may be wrong."""
        self._pruned_s = time.monotonic()
        newest = "SELECT stored_s FROM events ORDER BY number DESC LIMIT 1000"
        (settled_s,) = self._db.execute(f"SELECT min(stored_s) FROM ({newest})").fetchone()
        before_s = min(settled_s or 0, time.time()) - _KEPT_S
        passing = "type IN ('price-offer', 'alert', 'alert-state', 'dead-letter')"
        self._db.execute(f"DELETE FROM events WHERE {passing} AND stored_s < ?", [before_s])
        self._db.execute("DELETE FROM alerts WHERE state = 'resolved' AND opened_s < ?", [before_s])
        place = "row_number() OVER (PARTITION BY site ORDER BY number DESC) AS place"
        letters = f"SELECT number, {place} FROM events WHERE type = 'dead-letter'"
        sql = f"DELETE FROM events WHERE number IN (SELECT number FROM ({letters}) WHERE place > ?)"
        self._db.execute(sql, [_MAX_DEAD_LETTERS])


def _promise_outcome(receipt: outbound.Receipt) -> str | None:
    """What became of a session's promise, if it had one."""
    if not receipt.promised_wh:
        return None
    if receipt.was_full or receipt.energy_wh + KEPT_WITHIN_WH >= receipt.promised_wh:
        return "kept"
    return "left-early" if receipt.left_early else "broken"
