"""A client of the public topics, for a replay or a command."""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from aiokafka import TopicPartition, errors

from wattfare.errors import InputError
from wattfare_schemas.codec import decode_outbound, encode
from wattfare_schemas.inbound import Inbound
from wattfare_schemas.outbound import Outbound
from wattfare_schemas.topics import key_of, topic_of
from wattfare_services.runtime.kafka import clients
from wattfare_services.runtime.kafka.log import KafkaLog
from wattfare_services.runtime.kafka.topics import ensure_topics
from wattfare_services.runtime.log import Shard, batches
from wattfare_services.runtime.services import SERVICES
from wattfare_services.runtime.settings import KafkaSettings

_BROKER_PATIENCE_S = 3


async def read_topic(settings: KafkaSettings, topic: str) -> AsyncIterator[bytes]:
    """All that a topic holds now, one partition after the other."""
    await clients.wait_for_broker(settings, _BROKER_PATIENCE_S)
    async with clients.admin(settings) as admin:
        if settings.topic(topic) not in await admin.list_topics():
            raise InputError(
                f"the broker has no topic {settings.topic(topic)}; check --topic-prefix, and that "
                "the services have run"
            )
    async with KafkaLog.open(settings) as log:
        shards = [Shard(topic, partition) for partition in range(log.partitions(topic))]
        for shard, end in (await log.end_offsets(shards)).items():
            async for entries in batches(log, shard, await log.start_offset(shard), end):
                for entry in entries:
                    yield entry.value or b""


class SiteClient:
    """Sends events, and hears what is published for one site from now on."""

    def __init__(self, settings: KafkaSettings, site_id: str, producer: Any, consumer: Any) -> None:
        self._settings, self._site = settings, site_id.encode()
        self._producer, self._consumer = producer, consumer

    @classmethod
    @asynccontextmanager
    async def open(
        cls, settings: KafkaSettings, site_id: str, topics: Collection[str]
    ) -> AsyncIterator["SiteClient"]:
        await clients.wait_for_broker(settings, _BROKER_PATIENCE_S)
        async with AsyncExitStack() as stack:
            try:
                async with clients.admin(settings) as admin:
                    partitions = await ensure_topics(admin, settings)
                producer = await stack.enter_async_context(clients.producer(settings))
                # Short, since a fetch leaves out the partitions whose records are still unread.
                consumer = await stack.enter_async_context(
                    clients.consumer(settings, fetch_max_wait_ms=50)
                )
                named = [
                    TopicPartition(settings.topic(topic), partition)
                    for topic in topics
                    for partition in range(partitions[topic])
                ]
                ends = await consumer.end_offsets(named)
            except errors.KafkaError as error:
                raise clients.Unreachable(
                    f"the broker at {settings.broker} answers, but cannot be used: {error}. "
                    "Check that the address which it advertises can be reached from here."
                ) from None
            consumer.assign(named)
            for partition, end in ends.items():
                consumer.seek(partition, end)
            yield cls(settings, site_id, producer, consumer)

    async def send(self, events: Iterable[Inbound]) -> None:
        sent = [
            await self._producer.send(self._settings.topic(topic_of(e)), encode(e), key_of(e))
            for e in events
        ]
        await asyncio.shield(asyncio.gather(*sent))

    async def receive(self) -> list[Outbound]:
        """Waits up to a second."""
        found = await self._consumer.getmany(timeout_ms=1000)
        return [
            decode_outbound(record.value)
            for records in found.values()
            for record in records
            if record.value and (record.key or b"").partition(b"/")[0] == self._site
        ]

    async def absent_services(self) -> list[str] | None:
        """The services that have no worker, or None if the broker does not say."""
        absent = []
        try:
            async with asyncio.timeout(5), clients.admin(self._settings) as admin:
                for service in SERVICES:
                    (found,) = await admin.describe_consumer_groups([self._settings.group(service)])
                    if not found.to_object()["groups"][0]["members"]:
                        absent.append(service)
        except (TimeoutError, errors.KafkaError):
            return None
        return absent
