"""A client's access to the public topics on SQLite."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Collection, Iterable, Mapping

from wattfare_services.runtime.bus import Batch, ClientEvent
from wattfare_services.runtime.log import Partition
from wattfare_services.runtime.outbox import Outbox
from wattfare_services.runtime.pacing import SLICE, Pacer
from wattfare_services.runtime.sqlite.log import SqliteLog
from wattfare_services.runtime.sqlite.store import TopicStore

_LOOK_EVERY_S = 0.002
# Events are stored even while the services are stuck.
_ROOM_WITHIN_S = 0.25


class SqliteBus:
    """The `Bus` of `wattfare serve`. `backlog` counts the records that wait for the services."""

    def __init__(self, store: TopicStore, backlog: Callable[[], int] = int) -> None:
        self.store = store
        self._backlog = backlog
        self._pacer = Pacer(self._wait_for_room)

    async def publish(self, events: Iterable[ClientEvent]) -> None:
        """Send events, and return once all are on the disk."""
        await self._pacer.publish(events, self._store)

    async def _wait_for_room(self) -> None:
        for _ in range(round(_ROOM_WITHIN_S / _LOOK_EVERY_S)):
            if self._backlog() <= SLICE:
                return
            await asyncio.sleep(_LOOK_EVERY_S)

    async def _store(self, events: list[ClientEvent]) -> None:
        outbox = Outbox(SqliteLog(self.store))
        for event in events:
            await outbox.publish(event)
        await outbox.confirm()

    async def follow(
        self, since_s: Mapping[str, float], positions: Mapping[Partition, int]
    ) -> AsyncGenerator[Batch, None]:
        """Read each topic from a position or a time on, without end."""
        store = self.store
        log = SqliteLog(self.store)
        woken = asyncio.Event()
        offsets = {}
        for topic, time_s in since_s.items():
            partition = Partition(topic, 0)
            end = store.ends.get(partition, 0)
            # A position past the end is from before a backup was restored.
            if (first := positions.get(partition)) is None or first > end:
                first = await log.offset_at(partition, time_s)
            offsets[partition] = end if first is None else first

        def watch(partitions: Collection[Partition]) -> None:
            if not offsets.keys().isdisjoint(partitions):
                woken.set()

        store.watchers.append(watch)
        try:
            while True:
                woken.clear()
                batch: Batch = []
                for partition, position in offsets.items():
                    if position < (end := store.ends.get(partition, 0)):
                        entries, offsets[partition] = await log.read(partition, position, end)
                        batch += [(partition, entry) for entry in entries]
                yield batch
                if not batch:
                    await woken.wait()
        finally:
            store.watchers.remove(watch)
