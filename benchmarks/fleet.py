"""Live sites on real Kafka: time to an offer, lag, memory, and how soon a worker is replaced."""

import argparse
import asyncio
import re
import signal
import tempfile
import time
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

from benchmarks.load import Fleet
from benchmarks.measure import machine, peak_memory_mb, processor_s
from tests.support.kafka import SERVICES, Broker, Stack, WorkerProcess
from wattfare_schemas import PriceOffer, decode_outbound, encode, key_of, topic_of
from wattfare_schemas.inbound import Inbound

PARTITIONS = 6
ARRIVALS_PER_S = 2


class Run:
    def __init__(self, stack: Stack, sites: int, producer: Any, consumer: Any) -> None:
        self.stack = stack
        self.fleet = Fleet(sites)
        self._producer = producer
        self._consumer = consumer
        self.asked_s: dict[str, float] = {}
        self.waits_s: list[float] = []
        self.readings = 0

    async def send(self, event: Inbound) -> None:
        await self._producer.send(self.stack.prefix + topic_of(event), encode(event), key_of(event))

    async def arrive(self) -> None:
        arrival = self.fleet.arrive(time.time())
        self.asked_s[arrival.session_id] = time.perf_counter()
        await self.send(arrival)

    async def listen(self) -> None:
        async for record in self._consumer:
            output = decode_outbound(record.value)
            if isinstance(output, PriceOffer):
                if (asked_s := self.asked_s.pop(output.session_id, None)) is None:
                    continue
                self.waits_s.append(time.perf_counter() - asked_s)
            if (choice := self.fleet.hear(output, time.time())) is not None:
                await self.send(choice)

    async def report(self) -> None:
        """Each second's readings go out in ten parts, since real chargers do not share a clock."""
        second_s = int(time.time())
        while True:
            second_s += 1
            await asyncio.sleep(second_s - time.time())
            readings = list(self.fleet.readings(second_s))
            self.readings += len(readings)
            for part in range(10):
                await asyncio.sleep(second_s + part / 10 - time.time())
                for reading in readings[part::10]:
                    await self.send(reading)

    async def fill(self, cars: int) -> None:
        for event in self.fleet.open(time.time()):
            await self.send(event)
        for _ in range(cars):
            await self.arrive()
            await self.until_answered(but=50)
        await self.until_answered()
        while sum((await self.lags()).values()) > 200:  # noqa: ASYNC110
            await asyncio.sleep(1)

    async def until_answered(self, but: int = 0) -> None:
        async with asyncio.timeout(120):
            while len(self.asked_s) > but:  # noqa: ASYNC110
                await asyncio.sleep(0.02)

    async def lags(self) -> dict[str, float]:
        def lag(worker: WorkerProcess) -> float:
            return float(
                re.findall(r"^wattfare_lag_records (\S+)", worker.get("/metrics")[1], re.M)[0]
            )

        return {
            name: await asyncio.to_thread(lag, each) for name, each in self.stack.workers.items()
        }

    async def hold(self, minutes: float) -> None:
        lags: defaultdict[int, list[float]] = defaultdict(list)

        async def scrape() -> None:
            while True:
                await asyncio.sleep(15)
                third = min(int(3 * (time.time() - began_s) / (60 * minutes)), 2)
                lags[third].append(max((await self.lags()).values()))

        self.waits_s = []
        self.readings = 0
        began_s = time.time()
        scraping = asyncio.create_task(scrape())
        before_s = self._processor_s()
        before_mb = self._journal_mb()
        for number in range(int(60 * minutes * ARRIVALS_PER_S)):
            await asyncio.sleep(began_s + number / ARRIVALS_PER_S - time.time())
            await self.arrive()
        await self.until_answered()
        scraping.cancel()
        took_s = time.time() - began_s
        ticks = int(time.time() // 900 - began_s // 900)
        print(
            f"{took_s:.0f} s, {ticks} tick, {len(self.fleet.cars)} cars, "
            f"{self.readings / took_s:.0f} readings a second"
        )
        median, p99, most = np.percentile(self.waits_s, [50, 99, 100]) * 1000
        print(
            f"{len(self.waits_s)} offers: median {median:.0f} ms, 99% within {p99:.0f} ms, all "
            f"within {most:.0f} ms"
        )
        print("highest lag in each third, records:", [max(each) for each in lags.values()])
        memory = {
            name: round(peak_memory_mb(w.process.pid)) for name, w in self.stack.workers.items()
        }
        print("peak memory, MB:", memory)
        used_s = self._processor_s()
        print(
            "cores:", {name: round((used_s[name] - before_s[name]) / took_s, 3) for name in used_s}
        )
        print(f"journal: {(self._journal_mb() - before_mb) / took_s * 86.4:.1f} GB a day")
        print("dead letters:", len(await self.stack.records("dead-letters")), flush=True)

    def _processor_s(self) -> dict[str, float]:
        return {name: processor_s(each.process.pid) for name, each in self.stack.workers.items()}

    def _journal_mb(self) -> float:
        segments = self.stack.folder.glob("broker/logs/*journal-*/*.log")
        return sum(segment.stat().st_size for segment in segments) / 1e6

    async def fail_over(self, service: str, number: signal.Signals) -> float:
        """Two workers share the service. Seconds from the signal until one has caught up on all."""
        # Intake has nothing to recover, so it is at work once it has its partitions.
        message, taken = ("assigned", 1) if service == "intake" else ("caught up", PARTITIONS // 2)
        victim = self.stack.workers[service]
        survivor = self.stack.start(service)
        before = len(await asyncio.to_thread(survivor.wait_for, message, taken))
        signalled_s = time.time()
        victim.process.send_signal(number)
        lines = await asyncio.to_thread(survivor.wait_for, message, before + taken)
        return datetime.fromisoformat(lines[-1]["time"]).timestamp() - signalled_s


async def main(stack: Stack, sites: int, minutes: float) -> None:
    topics = [stack.prefix + name for name in ("price-offers", "setpoints")]
    async with (
        AIOKafkaProducer(bootstrap_servers=stack.address) as producer,
        AIOKafkaConsumer(
            *topics, bootstrap_servers=stack.address, fetch_max_wait_ms=20
        ) as consumer,
        asyncio.TaskGroup() as group,
    ):
        await consumer.seek_to_end()
        run = Run(stack, sites, producer, consumer)
        tasks = [group.create_task(run.listen()), group.create_task(run.report())]
        # By the end, every charger has a car.
        await run.fill(8 * sites - int(60 * minutes * ARRIVALS_PER_S))
        if minutes:
            await run.hold(minutes)
        for service in SERVICES:
            for number in (signal.SIGKILL, signal.SIGTERM):
                took_s = await run.fail_over(service, number)
                print(f"{service} is taken over {took_s:.1f} s after {number.name}", flush=True)
        for task in tasks:
            task.cancel()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=1000)
    parser.add_argument("--minutes", type=float, default=15, help="each takes 120 chargers")
    options = parser.parse_args()
    if 8 * options.sites < 60 * options.minutes * ARRIVALS_PER_S:
        parser.error("that many sites have too few chargers for that many minutes")
    print(f"{machine()}; {options.sites} sites of 8 chargers", flush=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder, "broker")) as broker,
        Stack(broker.address, Path(folder), PARTITIONS) as stack,
    ):
        stack.start_all()
        asyncio.run(main(stack, options.sites, options.minutes))
