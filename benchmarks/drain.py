"""How fast billing drains a backlog of readings, beside a Faust agent that does nothing with it."""

import asyncio
import os
import tempfile
import time
import zlib
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import faust
from aiokafka import AIOKafkaProducer

from benchmarks.load import Fleet
from benchmarks.measure import machine
from tests.support.kafka import Broker, Stack
from wattfare_schemas import Arrival, encode
from wattfare_schemas.inbound import Inbound
from wattfare_schemas.journal import Received

PARTITIONS = 6
SITES = 1000
MINUTES = 25


def readings(fleet: Fleet, start_s: int) -> Iterator[Inbound]:
    """Every car draws 3 kW."""
    for second_s in range(start_s + 1, start_s + 1 + 60 * MINUTES):
        for reading in fleet.readings(second_s):
            yield reading.model_copy(update={"register_wh": (second_s - start_s) / 1.2})


async def append(stack: Stack, source: str, events: Iterator[Inbound]) -> int:
    """Straight into the journal, as intake would have while billing was down."""
    async with AIOKafkaProducer(
        bootstrap_servers=stack.address, linger_ms=20, max_batch_size=2**18
    ) as producer:
        for offset, event in enumerate(events):
            record = Received(
                source=source, offset=offset, received_at=event.timestamp, event=event
            )
            key = event.site_id.encode()
            await producer.send(
                f"{stack.prefix}journal", encode(record), key, zlib.crc32(key) % PARTITIONS
            )
    return offset + 1


async def idle_agent_rate(stack: Stack, records: int) -> float:
    app: Any = faust.App(
        "idle",
        broker=f"kafka://{stack.address}",
        web_enabled=False,
        topic_disable_leader=True,
        loop=asyncio.get_running_loop(),
    )
    times_s: list[float] = []
    done = asyncio.Event()

    async def do_nothing(stream: Any) -> None:
        count = 0
        async for _ in stream:
            count += 1
            if count in (1, records):
                times_s.append(time.perf_counter())
            if count == records:
                done.set()

    topic = app.topic(f"{stack.prefix}journal", key_serializer="raw", value_serializer="raw")
    app.agent(topic, name="idle")(do_nothing)
    await app.start()
    await done.wait()
    await app.stop()
    return records / (times_s[1] - times_s[0])


def catch_up_s(stack: Stack) -> float:
    """From being given the partitions, and so with loading the checkpoints."""
    billing = stack.start("billing")
    last = billing.wait_for("caught up", PARTITIONS)[-1]
    first = billing.lines("assigned")[0]
    billing.stop()
    return (
        datetime.fromisoformat(last["time"]) - datetime.fromisoformat(first["time"])
    ).total_seconds()


async def main(stack: Stack) -> None:
    fleet = Fleet(SITES)
    start_s = int(time.time()) - 60 * MINUTES
    catch_up_s(stack)
    await append(stack, "sites/0", fleet.open(start_s))
    arrivals: list[Arrival] = [fleet.arrive(start_s) for _ in range(8 * SITES)]
    await append(stack, "arrivals/0", iter(arrivals))
    catch_up_s(stack)
    records = await append(stack, "meter/0", readings(fleet, start_s))
    rate = records / catch_up_s(stack)
    assert not await stack.records("dead-letters")
    idle = await idle_agent_rate(stack, records)
    print(
        f"{records} readings: billing {rate:.0f} a second, an idle Faust agent {idle:.0f}; "
        f"ratio {rate / idle:.2f}"
    )


if __name__ == "__main__":
    print(machine())
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder, "broker")) as broker,
        Stack(broker.address, Path(folder), PARTITIONS) as running,
    ):
        # Faust makes a data folder where it runs.
        os.chdir(folder)
        asyncio.run(main(running))
