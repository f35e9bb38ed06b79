"""The topics in one SQLite file, for a site that runs with no broker."""

import asyncio
import sqlite3
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from wattfare.clock import DAY_S, STEP_S
from wattfare_schemas.topics import CHECKPOINTS, INBOUND, JOURNAL, OUTBOUND
from wattfare_services.runtime.bus import NotStored
from wattfare_services.runtime.log import Partition
from wattfare_services.runtime.sqlite.damage import check_records
from wattfare_services.runtime.sqlite.database import (
    OF_PARTITION,
    checksum,
    is_large,
    open_database,
)

_KEPT_FOR_EVER = ("sites", "bills", "loads", "limit-reports", JOURNAL, CHECKPOINTS)
_BULKY = {"meter", "plans", "plan-changes", "forecasts", "setpoints", "peaks", "ticks", "stations"}
_BULKY |= {"sessions", "outcomes"}
# Longer than the longest stay, so that a restart finds every open session's arrival and offer.
_KEPT_S = 40 * DAY_S
_BULKY_KEPT_S = 2 * DAY_S


# A commit that failed may have left its rows after all.
_INSERT_RECORD = "INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?, ?, ?, ?)"
_SET_END = "INSERT INTO partitions VALUES (?1, ?2, 0, ?3, NULL) ON CONFLICT DO UPDATE SET end = ?3"


@dataclass(slots=True)
class Sender:
    """Whoever sends records. Once one of its records has failed, all that follow fail too.

    An idempotent Kafka producer does the same, since a later record would hide the loss.
    """

    has_failed: bool = False


class PendingRecord(NamedTuple):
    """A record that waits for the next commit. `stored` then gets its offset."""

    sender: Sender
    partition: Partition
    key: bytes
    value: bytes | None
    stored: "asyncio.Future[int]"


class TopicStore:
    """The database of topics. Records that are sent during a commit share the next one.

    Attributes:
        ends: The offset that each partition's next record will get.
        watchers: Each is called with the partitions that a commit has added to.
        problem: Why the last write failed, if it did.
    """

    def __init__(self, path: Path, *, drop_damaged: bool = False) -> None:
        self._writer = open_database(path)
        is_quick = is_large(path) and not drop_damaged
        check_records(self._writer, path, drop_damaged=drop_damaged, is_quick=is_quick)
        self._reader = sqlite3.connect(path)
        self._thread = ThreadPoolExecutor(1, "store")
        self._waiting: list[PendingRecord] = []
        self._flushing: asyncio.Task[None] | None = None
        rows = self._reader.execute("SELECT topic, part, end FROM partitions")
        self.ends = {Partition(topic, part): end for topic, part, end in rows}
        self.watchers: list[Callable[[Collection[Partition]], None]] = []
        self.problem: str | None = None

    def close(self) -> None:
        """Finish any commit, and close the file."""
        self._thread.shutdown()
        self._reader.close()
        self._writer.close()

    def query(self, sql: str, *values: object) -> list[Any]:
        """Run a query, and return its rows."""
        return self._reader.execute(sql, values).fetchall()

    async def write(self, *statements: tuple[str, Sequence[Sequence[object]]]) -> None:
        """Run statements, each for its rows, in one transaction. Raises `NotStored`."""

        def commit() -> None:
            with self._writer:
                for sql, rows in statements:
                    self._writer.executemany(sql, rows)

        try:
            await asyncio.get_running_loop().run_in_executor(self._thread, commit)
        except sqlite3.Error as error:
            self.problem = f"the database cannot be written: {error}"
            raise NotStored(self.problem) from None
        self.problem = None

    def send(self, sent: PendingRecord) -> None:
        """Queue a record for the next commit."""
        self._waiting.append(sent)
        if self._flushing is None or self._flushing.done():
            self._flushing = asyncio.create_task(self._flush())

    async def _flush(self) -> None:
        while batch := self._waiting:
            self._waiting = []
            ends = dict[Partition, int]()
            rows = []
            now_s = time.time()
            for sent in batch:
                if sent.sender.has_failed:
                    sent.stored.set_exception(NotStored("an earlier record was not stored"))
                else:
                    offset = ends.get(sent.partition, self.ends.get(sent.partition, 0))
                    ends[sent.partition] = offset + 1
                    crc = checksum(*sent.partition, offset, sent.key, sent.value)
                    rows.append((*sent.partition, offset, now_s, sent.key, sent.value, crc))
            batch = [sent for sent in batch if not sent.stored.done()]
            try:
                new_ends = [(*partition, end) for partition, end in ends.items()]
                await self.write((_INSERT_RECORD, rows), (_SET_END, new_ends))
            except NotStored as error:
                for sent in batch:
                    sent.sender.has_failed = True
                    sent.stored.set_exception(error)
                continue
            self.ends |= ends
            for sent, row in zip(batch, rows, strict=True):
                sent.stored.set_result(row[2])
            for watcher in self.watchers:
                watcher(ends.keys())

    def settled_s(self) -> float:
        """The time of a day's ticks ago. Age counts up to it, as the clock may be wrong now."""
        ticks = "FROM records WHERE topic = 'ticks' AND part = 0"
        one_site = f"key = (SELECT key {ticks} ORDER BY offset DESC LIMIT 1)"
        newest = f"SELECT time_s {ticks} AND {one_site} ORDER BY offset DESC LIMIT ?"
        ((time_s,),) = self.query(f"SELECT min(time_s) FROM ({newest})", DAY_S // STEP_S)
        return min(float(time_s or 0), time.time())

    async def trim(self, now_s: float) -> None:
        """Delete old records, but for each key's newest and those that intake has yet to read."""
        topics = [topic for topic in (*INBOUND, *OUTBOUND) if topic not in _KEPT_FOR_EVER]
        for topic in topics:
            before_s = now_s - (_BULKY_KEPT_S if topic in _BULKY else _KEPT_S)
            read = self.query(f"SELECT bookmark FROM partitions {OF_PARTITION}", topic, 0)
            until = (read and read[0][0]) or 0 if topic in INBOUND else 2**62
            sql = (
                "DELETE FROM records WHERE topic = ?1 AND time_s < ?2 AND offset < ?3 AND offset "
                "NOT IN (SELECT max(offset) FROM records WHERE topic = ?1 GROUP BY key)"
            )
            await self.write((sql, [(topic, before_s, until)]))
