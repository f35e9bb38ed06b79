"""One partition's records, in order and without a hole, from deliveries that promise neither."""

import asyncio
from collections import deque

from wattfare_services.runtime.log import Entry, Log, Shard

_MOST_WAITING = 2_000


class Feed:
    """Faust delivers from its own committed offset, and drops what it holds in a rebalance. So
    older deliveries are skipped, and whatever is missing is read from the log.
    """

    def __init__(self, log: Log, shard: Shard, position: int, due: int = 0) -> None:
        self.shard, self.position = shard, position
        self.end = max(position, due)
        self._log, self._due = log, due
        self._waiting: deque[Entry] = deque()
        self._wake, self._has_room = asyncio.Event(), asyncio.Event()

    @property
    def lag(self) -> int:
        return max(self.end - self.position, 0)

    async def deliver(self, entry: Entry) -> None:
        if entry.offset < (self._waiting[-1].offset + 1 if self._waiting else self.position):
            return
        self._waiting.append(entry)
        self._wake.set()
        if len(self._waiting) >= _MOST_WAITING:
            self._has_room.clear()
            await self._has_room.wait()

    def note_end(self, end: int) -> None:
        """What was already there at the last look should have been delivered by now."""
        self.expect(self.end)
        self.end = max(self.end, end)

    def expect(self, end: int) -> None:
        self._due = max(self._due, end)
        self._wake.set()

    def wake(self) -> None:
        self._wake.set()

    def close(self) -> None:
        self._waiting.clear()
        self._has_room.set()

    async def next(self) -> list[Entry]:
        """The next records. Comes back empty when woken, so that the caller can do its chores."""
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
            entries, self.position = await self._log.read(self.shard, self.position, end)
        if len(self._waiting) < _MOST_WAITING:
            self._has_room.set()
        return entries
