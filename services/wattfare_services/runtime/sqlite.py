"""The topics in one SQLite file, for a site that runs with no broker."""

import asyncio
import sqlite3
import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from wattfare.clock import DAY_S
from wattfare_schemas.topics import CHECKPOINTS, INBOUND, JOURNAL, OUTBOUND
from wattfare_services.runtime.database import NotStored, open_database
from wattfare_services.runtime.log import DataLost, Entry, Shard
from wattfare_services.runtime.services import JOURNAL_SERVICES

_OF_SHARD = "WHERE topic = ? AND part = ?"
_MOST_READ = 200
_KEPT_FOR_EVER = ("sites", "bills", JOURNAL, CHECKPOINTS)
_BULKY = ("meter", "plans", "forecasts", "setpoints", "peaks", "ticks")
# Longer than the longest stay, so that a restart finds every open session's arrival and offer.
_KEPT_S, _BULKY_KEPT_S = 40 * DAY_S, 2 * DAY_S


class _Sent(NamedTuple):
    sender: "SqliteLog"
    shard: Shard
    key: bytes
    value: bytes | None
    stored: "asyncio.Future[int]"


class Store:
    """Records that are sent while a commit is under way share the next one."""

    def __init__(self, path: Path) -> None:
        self._writer = open_database(path)
        self._reader = sqlite3.connect(path)
        self._thread = ThreadPoolExecutor(1, "store")
        self._waiting: list[_Sent] = []
        self._flushing: asyncio.Task[None] | None = None
        rows = self._reader.execute("SELECT topic, part, end FROM shards")
        self.ends = {Shard(topic, part): end for topic, part, end in rows}
        self.watchers: list[Callable[[Collection[Shard]], None]] = []
        self.problem: str | None = None

    def close(self) -> None:
        self._thread.shutdown()
        self._reader.close()
        self._writer.close()

    def ask(self, sql: str, *values: object) -> list[Any]:
        return self._reader.execute(sql, values).fetchall()

    async def change(self, *statements: tuple[str, Sequence[Sequence[object]]]) -> None:
        """All of them, each for its rows, or none."""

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

    def send(self, sent: _Sent) -> None:
        self._waiting.append(sent)
        if self._flushing is None or self._flushing.done():
            self._flushing = asyncio.create_task(self._flush())

    async def _flush(self) -> None:
        while batch := self._waiting:
            self._waiting, ends, rows, now_s = [], dict[Shard, int](), [], time.time()
            for sent in batch:
                if sent.sender.has_failed:
                    sent.stored.set_exception(NotStored("an earlier record was not stored"))
                else:
                    offset = ends.get(sent.shard, self.ends.get(sent.shard, 0))
                    ends[sent.shard] = offset + 1
                    rows.append((*sent.shard, offset, now_s, sent.key, sent.value))
            batch = [sent for sent in batch if not sent.stored.done()]
            try:
                await self.change(
                    # A commit that failed may have left its rows after all.
                    ("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?, ?, ?)", rows),
                    (
                        "INSERT INTO shards (topic, part, end) VALUES (?, ?, ?) "
                        "ON CONFLICT DO UPDATE SET end = excluded.end",
                        [(*shard, end) for shard, end in ends.items()],
                    ),
                )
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

    async def trim(self, now_s: float) -> None:
        """Delete what is old, but for each key's newest record and what intake has yet to read."""
        topics = [topic for topic in (*INBOUND, *OUTBOUND) if topic not in _KEPT_FOR_EVER]
        for topic in topics:
            before_s = now_s - (_BULKY_KEPT_S if topic in _BULKY else _KEPT_S)
            read = self.ask(f"SELECT bookmark FROM shards {_OF_SHARD}", topic, 0)
            until = (read and read[0][0]) or 0 if topic in INBOUND else 2**62
            sql = (
                "DELETE FROM records WHERE topic = ?1 AND time_s < ?2 AND offset < ?3 AND offset "
                "NOT IN (SELECT max(offset) FROM records WHERE topic = ?1 GROUP BY key)"
            )
            await self.change((sql, [(topic, before_s, until)]))


class SqliteLog:
    """One sender's use of the store. As with an idempotent producer, once a record has failed so
    do all behind it: a later one that got through would hide the loss.
    """

    def __init__(self, store: Store) -> None:
        self._store, self.has_failed = store, False

    def partitions(self, topic: str) -> int:
        return len(JOURNAL_SERVICES) if topic == CHECKPOINTS else 1

    async def send(
        self, topic: str, key: bytes, value: bytes | None, partition: int | None = None
    ) -> Awaitable[int]:
        stored: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._store.send(_Sent(self, Shard(topic, partition or 0), key, value, stored))
        shielded = asyncio.shield(stored)
        # Only the first failure is awaited, and the others are no news.
        shielded.add_done_callback(lambda done: done.cancelled() or done.exception())
        return shielded

    def _column(self, name: str, shard: Shard) -> int | None:
        found = self._store.ask(f"SELECT {name} FROM shards {_OF_SHARD}", *shard)
        return found[0][0] if found else None

    async def start_offset(self, shard: Shard) -> int:
        return self._column("start", shard) or 0

    async def end_offsets(self, shards: Sequence[Shard]) -> dict[Shard, int]:
        return {shard: self._store.ends.get(shard, 0) for shard in shards}

    async def offset_at(self, shard: Shard, time_s: float) -> int | None:
        sql = f"SELECT offset FROM records {_OF_SHARD} AND time_s >= ? ORDER BY offset LIMIT 1"
        found = self._store.ask(sql, *shard, time_s)
        return found[0][0] if found else None

    async def read(self, shard: Shard, start: int, end: int) -> tuple[list[Entry], int]:
        # So that a long catch-up leaves the server its turn.
        await asyncio.sleep(0)
        rows = self._store.ask(
            f"SELECT offset, key, value FROM records {_OF_SHARD} AND offset >= ? AND offset < ? "
            f"ORDER BY offset LIMIT {_MOST_READ}",
            *shard,
            start,
            end,
        )
        if not (rows and rows[0][0] == start) and start < await self.start_offset(shard):
            raise DataLost(f"{shard.topic} no longer has offset {start}; restore it from a backup")
        return [Entry(*row) for row in rows], rows[-1][0] + 1 if len(rows) == _MOST_READ else end

    async def delete_before(self, shard: Shard, offset: int) -> None:
        await self._store.change(
            (f"DELETE FROM records {_OF_SHARD} AND offset < ?", [(*shard, offset)]),
            (f"UPDATE shards SET start = max(start, ?) {_OF_SHARD}", [(offset, *shard)]),
        )

    async def bookmark(self, shard: Shard) -> int | None:
        return self._column("bookmark", shard)

    async def set_bookmarks(self, offsets: Mapping[Shard, int]) -> None:
        rows = [(offset, *shard) for shard, offset in offsets.items()]
        await self._store.change((f"UPDATE shards SET bookmark = ? {_OF_SHARD}", rows))
