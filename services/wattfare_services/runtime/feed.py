"""Gives a worker one partition's records in order and without a hole."""

import asyncio
from collections import deque

from wattfare_services.runtime.log import Log, LogRecord, Partition

_MAX_WAITING = 2_000


class PartitionFeed:
    """The queue of one partition's records, between their delivery and the worker.

    Faust delivers from its own committed offset, and drops what it holds in a rebalance. So older
    deliveries are skipped, and whatever is missing is read from the log.
    """

    def __init__(self, log: Log, partition: Partition, position: int, due: int = 0) -> None:
        self.partition = partition
        self.position = position
        self.end = max(position, due)
        self._log = log
        self._due = due
        self._waiting: deque[LogRecord] = deque()
        self._wake = asyncio.Event()
        self._has_room = asyncio.Event()

    @property
    def lag(self) -> int:
        """How many records wait."""
        return max(self.end - self.position, 0)

    async def deliver(self, entry: LogRecord) -> None:
        """Take a record from the consumer. This waits while too many are queued."""
        if entry.offset < (self._waiting[-1].offset + 1 if self._waiting else self.position):
            return
        self._waiting.append(entry)
        self._wake.set()
        if len(self._waiting) >= _MAX_WAITING:
            self._has_room.clear()
            await self._has_room.wait()

    def note_end(self, end: int) -> None:
        """Note the partition's end. What was there at the previous poll is now overdue."""
        self.expect(self.end)
        self.end = max(self.end, end)

    def expect(self, end: int) -> None:
        """Read the records up to `end` from the log, if they have not been delivered."""
        self._due = max(self._due, end)
        self._wake.set()

    def wake(self) -> None:
        """Make `next` return."""
        self._wake.set()

    def close(self) -> None:
        """Drop the queue, and release a consumer that waits for room."""
        self._waiting.clear()
        self._has_room.set()

    async def next(self) -> list[LogRecord]:
        """Wait for the next records. If woken, it returns none, so that the caller gets a turn."""
        if not self._waiting and self._due <= self.position:
            await self._wake.wait()
        self._wake.clear()
        entries = []
        while self._waiting and self._waiting[0].offset <= self.position:
            if (entry := self._waiting.popleft()).offset == self.position:
                entries.append(entry)
                self.position += 1
        end = self._waiting[0].offset if self._waiting else self._due
        if not entries and end > self.position:
            entries, self.position = await self._log.read(self.partition, self.position, end)
        if len(self._waiting) < _MAX_WAITING:
            self._has_room.set()
        return entries
