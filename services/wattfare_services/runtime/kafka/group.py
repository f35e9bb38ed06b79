"""Uses Faust for group membership, rebalancing and the delivery of raw bytes.

Its tables, producer and commits are not relied on, since each can lose or repeat an event.
"""

import asyncio
from collections.abc import Iterable
from typing import Any

import faust
from faust.auth import SASLCredentials, SSLCredentials
from faust.transport.drivers import aiokafka as driver

from wattfare_services.runtime.log import LogRecord, Partition
from wattfare_services.runtime.settings import KafkaSettings
from wattfare_services.runtime.worker import Worker

FETCH_WAIT_MS = 100


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    logger = driver.logger

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        # Faust fixes 1.5 s. A fetch leaves out the partitions whose records are still unread, and
        # their next records then wait for that whole fetch to end.
        consumer._fetch_max_wait_ms = FETCH_WAIT_MS
        return consumer


class _Consumer(driver.Consumer):
    logger = driver.logger

    def _new_consumer_thread(self) -> Any:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)


def _credentials(settings: KafkaSettings) -> Any:
    """Make Faust's credentials. TLS must go here: set on the app, SASL silently drops it."""
    if settings.sasl_password is not None:
        return SASLCredentials(
            username=settings.sasl_username,
            password=settings.sasl_password.get_secret_value(),
            mechanism=settings.sasl_mechanism,
            ssl_context=settings.ssl_context(),
        )
    return SSLCredentials(settings.ssl_context()) if settings.uses_tls else None


class _App(faust.App):
    def _create_directories(self) -> None:
        """There are no tables to store, and the working folder may be read-only."""


def build_app(settings: KafkaSettings, service: str, worker: Worker) -> Any:
    """Make the Faust app that hands a worker its partitions and their records."""
    app: Any = _App(
        settings.group(service),
        broker=[f"kafka://{address}" for address in settings.broker.split(",")],
        broker_credentials=_credentials(settings),
        broker_client_id="wattfare",
        broker_session_timeout=6,
        broker_heartbeat_interval=1,
        broker_rebalance_timeout=10,
        broker_max_poll_records=500,
        consumer_max_fetch_size=2**20,
        # The worker reads what is older by itself, from its own checkpoint or bookmark.
        consumer_auto_offset_reset="latest",
        producer_request_timeout=30,
        stream_recovery_delay=0,
        stream_wait_empty=False,
        table_standby_replicas=0,
        topic_allow_declare=False,
        topic_disable_leader=True,
        # It would serve on every interface, with no login.
        web_enabled=False,
        loop=asyncio.get_running_loop(),
    )
    app.transport.Consumer = _Consumer
    names = {settings.topic(name): name for name in worker.topics}
    channel = app.topic(*names, key_serializer="raw", value_serializer="raw", allow_empty=True)

    async def deliver(stream: Any) -> None:
        async for event in stream.events():
            message = event.message
            partition = Partition(names[message.topic], message.partition)
            await worker.deliver(partition, LogRecord(message.offset, message.key, message.value))

    async def assign(_sender: Any, assigned: Iterable[Any], **_: Any) -> None:
        worker.assign([Partition(names[each.topic], each.partition) for each in assigned])

    app.agent(channel, name="deliver", concurrency=1)(deliver)
    app.on_partitions_assigned.connect(assign)
    return app


async def stay_in_group(app: Any) -> None:
    """Run the app until cancelled. Faust would not end the process if the app crashed."""
    await app.start()
    while not app.crashed:  # noqa: ASYNC110
        await asyncio.sleep(0.2)
    raise RuntimeError("Faust has crashed") from app.crash_reason
