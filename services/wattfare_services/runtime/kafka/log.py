"""The workers' log, on Apache Kafka."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, TypeVar

from aiokafka import TopicPartition, errors
from aiokafka.admin import RecordsToDelete

from wattfare_schemas.topics import INBOUND
from wattfare_services.runtime.kafka import clients
from wattfare_services.runtime.kafka.topics import ensure_topics
from wattfare_services.runtime.log import DataLost, Entry, Shard
from wattfare_services.runtime.settings import KafkaSettings

logger = logging.getLogger(__name__)
Result = TypeVar("Result")


class _Stored:
    """The offset of a record that was sent."""

    def __init__(self, sent: Awaitable[Any]) -> None:
        self._sent = sent

    def __await__(self) -> Generator[Any, None, int]:
        # A cancelled waiter must not cancel the producer's own future.
        metadata = yield from asyncio.shield(self._sent).__await__()
        return int(metadata.offset)


async def _patiently(call: Callable[[], Awaitable[Result]]) -> Result:
    """Outlast a broker that restarts. A worker that waits here for long is not healthy."""
    while True:
        try:
            return await call()
        except errors.KafkaError as error:
            if not (error.retriable or isinstance(error, errors.KafkaTimeoutError)):
                raise
            logger.warning("the broker does not answer", extra={"error": type(error).__name__})
            await asyncio.sleep(0.5)


class KafkaLog:
    def __init__(self, settings: KafkaSettings, stack: AsyncExitStack) -> None:
        self._settings, self._stack = settings, stack
        self._reading = asyncio.Lock()
        self._keeper: Any = None

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: KafkaSettings) -> AsyncIterator["KafkaLog"]:
        async with AsyncExitStack() as stack:
            log = cls(settings, stack)
            await log._connect()
            yield log

    async def _connect(self) -> None:
        settings, enter = self._settings, self._stack.enter_async_context
        async with clients.admin(settings) as admin:
            self._partitions = await ensure_topics(admin, settings)
        self._producer = await enter(clients.producer(settings))
        # A fetch at the end of a partition blocks its connection for as long as it may wait.
        self._reader = await enter(clients.consumer(settings, fetch_max_wait_ms=10))
        self._looker = await enter(clients.consumer(settings, request_timeout_ms=5_000))

    def _named(self, shard: Shard) -> Any:
        return TopicPartition(self._settings.topic(shard.topic), shard.partition)

    def partitions(self, topic: str) -> int:
        return self._partitions[topic]

    async def send(
        self, topic: str, key: bytes, value: bytes | None, partition: int | None = None
    ) -> Awaitable[int]:
        return _Stored(
            await self._producer.send(self._settings.topic(topic), value, key, partition)
        )

    async def start_offset(self, shard: Shard) -> int:
        named = self._named(shard)
        return int((await _patiently(lambda: self._looker.beginning_offsets([named])))[named])

    async def end_offsets(self, shards: Sequence[Shard]) -> dict[Shard, int]:
        named = [self._named(shard) for shard in shards]
        ends = await _patiently(lambda: self._looker.end_offsets(named))
        return {shard: ends[name] for shard, name in zip(shards, named, strict=True)}

    async def offset_at(self, shard: Shard, time_s: float) -> int | None:
        times = {self._named(shard): max(int(time_s * 1000), 0)}
        (found,) = (await _patiently(lambda: self._looker.offsets_for_times(times))).values()
        return None if found is None else int(found.offset)

    async def read(self, shard: Shard, start: int, end: int) -> tuple[list[Entry], int]:
        named = self._named(shard)
        async with self._reading:
            self._reader.assign([named])
            self._reader.seek(named, start)
            try:
                records = (await self._reader.getmany(timeout_ms=1000)).get(named, [])
                position = await self._reader.position(named)
            except (errors.OffsetOutOfRangeError, errors.NoOffsetForPartitionError):
                raise DataLost(
                    f"{named.topic} no longer has offset {start} of partition {named.partition}, "
                    "which is still needed. Restore the topic from a backup."
                ) from None
            finally:
                self._reader.unsubscribe()
        entries = [Entry(r.offset, r.key, r.value) for r in records if r.offset < end]
        return entries, min(position, end)

    async def delete_before(self, shard: Shard, offset: int) -> None:
        async def delete() -> None:
            async with clients.admin(self._settings) as admin:
                await admin.delete_records({self._named(shard): RecordsToDelete(offset)})

        if offset > await self.start_offset(shard):
            await _patiently(delete)

    async def _bookkeeper(self) -> Any:
        """Commits offsets for a group that has no members, and fetches nothing."""
        async with self._reading:
            if self._keeper is None:
                group = self._settings.group("intake-bookmarks")
                options = {"group_id": group, "auto_offset_reset": "latest"}
                keeper = await self._stack.enter_async_context(
                    clients.consumer(self._settings, **options)
                )
                shards = [Shard(t, p) for t in INBOUND for p in range(self.partitions(t))]
                keeper.assign([self._named(shard) for shard in shards])
                keeper.pause(*keeper.assignment())
                self._keeper = keeper
        return self._keeper

    async def bookmark(self, shard: Shard) -> int | None:
        keeper = await self._bookkeeper()
        offset: int | None = await _patiently(lambda: keeper.committed(self._named(shard)))
        return offset

    async def set_bookmarks(self, offsets: Mapping[Shard, int]) -> None:
        keeper = await self._bookkeeper()
        named = {self._named(shard): offset for shard, offset in offsets.items()}
        await _patiently(lambda: keeper.commit(named))
