"""A client's access to the public topics on Kafka."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from itertools import chain
from typing import Any

from aiokafka import TopicPartition, errors

from wattfare_services.runtime.bus import Batch, ClientEvent, NotStored
from wattfare_services.runtime.kafka import clients
from wattfare_services.runtime.kafka.topics import ensure_topics
from wattfare_services.runtime.log import LogRecord, Partition
from wattfare_services.runtime.pacing import SLICE, Pacer
from wattfare_services.runtime.settings import KafkaSettings

_STORED_WITHIN_S = 8
# How far the workers have come is not known here. On a busy machine, each keeps up with this.
_PACED_EVENTS_PER_S = 400
_PROBE_EVERY_S = 3
# A failed publish counts against the health for this long, unless a later one succeeds.
_FAILURE_COUNTS_S = 30
logger = logging.getLogger(__name__)


class KafkaBus:
    """The `Bus` of `wattfare run web` and `wattfare run gateway`."""

    def __init__(self, settings: KafkaSettings, partitions: dict[str, int]) -> None:
        self.settings = settings
        self.partitions = partitions
        self._producer: Any = None
        self._closer = AsyncExitStack()
        self._pacer = Pacer(partial(asyncio.sleep, SLICE / _PACED_EVENTS_PER_S))
        self._replacing = asyncio.Lock()
        self._is_reachable = True
        self._failed_s = -math.inf

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: KafkaSettings, patience_s: float) -> AsyncIterator["KafkaBus"]:
        """Wait for the broker, create any missing topics, and connect."""
        await clients.wait_for_broker(settings, patience_s)
        bus = cls(settings, await ensure_topics(settings))
        try:
            await bus._replace_producer(None)
            yield bus
        finally:
            await bus._closer.aclose()

    def health_problem(self) -> str | None:
        """Why events cannot be stored, if they cannot."""
        if not self._is_reachable:
            return "the broker does not answer"
        has_failed = time.monotonic() < self._failed_s + _FAILURE_COUNTS_S
        return "the broker did not confirm the last event" if has_failed else None

    async def watch_broker(self) -> None:
        """Keep checking that a broker answers."""
        while True:
            await asyncio.sleep(_PROBE_EVERY_S)
            self._is_reachable = await clients.is_reachable(self.settings)

    async def publish(self, events: Iterable[ClientEvent]) -> None:
        """Send events, and return once the broker has stored them all."""
        await self._pacer.publish(events, self._store)

    async def _store(self, listed: list[ClientEvent]) -> None:
        if not listed:
            return
        try:
            async with asyncio.timeout(_STORED_WITHIN_S):
                await self._send(listed)
        except (TimeoutError, errors.KafkaError):
            self._failed_s = time.monotonic()
            raise NotStored("the broker did not confirm it") from None
        self._failed_s = -math.inf

    async def _send(self, events: list[ClientEvent]) -> None:
        """Send events, and if that fails, once more with a new producer.

        When aiokafka gives a batch up, its sequence numbers are skipped, and the broker refuses all
        that this producer sends after it.
        """
        producer = self._producer
        try:
            await clients.send_events(producer, self.settings, events)
        except errors.KafkaError as error:
            logger.warning("replacing the producer after %s", type(error).__name__)
            await asyncio.shield(self._replace_producer(producer))
            await clients.send_events(self._producer, self.settings, events)

    async def _replace_producer(self, failed: Any) -> None:
        async with self._replacing:
            if self._producer is failed:
                old = self._closer
                closer = AsyncExitStack()
                self._producer = await closer.enter_async_context(clients.producer(self.settings))
                self._closer = closer
                await old.aclose()

    async def follow(
        self, since_s: Mapping[str, float], positions: Mapping[Partition, int]
    ) -> AsyncGenerator[Batch, None]:
        """Read each topic from a position or a time on, without end."""
        names = {self.settings.topic(topic): topic for topic in since_s}
        since_ms = {
            TopicPartition(name, number): int(since_s[topic] * 1000)
            for name, topic in names.items()
            for number in range(self.partitions[topic])
        }
        options = {"fetch_max_wait_ms": 50, "auto_offset_reset": "earliest"}
        async with clients.consumer(self.settings, **options) as consumer:
            consumer.assign(list(since_ms))
            behind = await consumer.end_offsets(list(since_ms))
            for partition, first in (await consumer.offsets_for_times(since_ms)).items():
                offset = positions.get(Partition(names[partition.topic], partition.partition))
                # A position past the end is from before a backup was restored.
                if offset is None or offset > behind[partition]:
                    offset = behind[partition] if first is None else first.offset
                consumer.seek(partition, offset)
            while True:
                behind = {p: end for p, end in behind.items() if await consumer.position(p) < end}
                if not behind:
                    yield []
                found = await consumer.getmany(timeout_ms=1000, max_records=1000)
                if records := list(chain(*found.values())):
                    yield [
                        (
                            Partition(names[r.topic], r.partition),
                            LogRecord(r.offset, r.key, r.value),
                        )
                        for r in records
                    ]
