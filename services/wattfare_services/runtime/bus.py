"""What a client of the public topics needs, on Kafka or on SQLite."""

import asyncio
from collections.abc import AsyncGenerator, Collection, Iterable, Mapping
from typing import Protocol

from wattfare_schemas.inbound import Inbound
from wattfare_services.runtime.log import Entry, Shard
from wattfare_services.runtime.outbox import Outbox
from wattfare_services.runtime.sqlite import SqliteLog, Store

Batch = list[tuple[str, Entry]]


class Bus(Protocol):
    async def publish(self, events: Iterable[Inbound]) -> None:
        """Returns once all are stored. Raises `NotStored`."""
        ...

    def follow(self, since_s: Mapping[str, float]) -> AsyncGenerator[Batch, None]:
        """Each topic's records from a time on. An empty batch says that it has caught up."""
        ...


class SqliteBus:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def publish(self, events: Iterable[Inbound]) -> None:
        outbox = Outbox(SqliteLog(self._store))
        for event in events:
            await outbox.publish(event)
        await outbox.confirm()

    async def follow(self, since_s: Mapping[str, float]) -> AsyncGenerator[Batch, None]:
        store, log, woken, positions = self._store, SqliteLog(self._store), asyncio.Event(), {}
        for topic, time_s in since_s.items():
            shard = Shard(topic, 0)
            first = await log.offset_at(shard, time_s)
            positions[shard] = store.ends.get(shard, 0) if first is None else first

        def watch(shards: Collection[Shard]) -> None:
            if not positions.keys().isdisjoint(shards):
                woken.set()

        store.watchers.append(watch)
        try:
            while True:
                woken.clear()
                batch: Batch = []
                for shard, position in positions.items():
                    if position < (end := store.ends.get(shard, 0)):
                        entries, positions[shard] = await log.read(shard, position, end)
                        batch += [(shard.topic, entry) for entry in entries]
                yield batch
                if not batch:
                    await woken.wait()
        finally:
            store.watchers.remove(watch)
