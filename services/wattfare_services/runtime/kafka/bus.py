"""A client's access to the public topics on Kafka."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

from aiokafka import TopicPartition, errors

from wattfare_schemas.inbound import Inbound
from wattfare_services.runtime.bus import Batch, NotStored
from wattfare_services.runtime.kafka import clients
from wattfare_services.runtime.kafka.topics import ensure_topics
from wattfare_services.runtime.log import LogRecord
from wattfare_services.runtime.settings import KafkaSettings

_STORED_WITHIN_S = 8


@dataclass(frozen=True)
class KafkaBus:
    """The `Bus` of `wattfare run web` and `wattfare run gateway`."""

    settings: KafkaSettings
    partitions: dict[str, int]
    producer: Any

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: KafkaSettings, patience_s: float) -> AsyncIterator["KafkaBus"]:
        """Wait for the broker, create any missing topics, and connect."""
        await clients.wait_for_broker(settings, patience_s)
        partitions = await ensure_topics(settings)
        async with clients.producer(settings) as producer:
            yield cls(settings, partitions, producer)

    async def publish(self, events: Iterable[Inbound]) -> None:
        """Send events, and return once the broker has stored them all."""
        try:
            async with asyncio.timeout(_STORED_WITHIN_S):
                await clients.send_events(self.producer, self.settings, events)
        except (TimeoutError, errors.KafkaError):
            raise NotStored("the broker did not confirm it") from None

    async def follow(self, since_s: Mapping[str, float]) -> AsyncGenerator[Batch, None]:
        """Read each topic from a time on, without end."""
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
                consumer.seek(partition, behind[partition] if first is None else first.offset)
            while True:
                behind = {p: end for p, end in behind.items() if await consumer.position(p) < end}
                if not behind:
                    yield []
                found = await consumer.getmany(timeout_ms=1000, max_records=1000)
                if records := list(chain(*found.values())):
                    yield [(names[r.topic], LogRecord(r.offset, r.key, r.value)) for r in records]
