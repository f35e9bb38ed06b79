"""Worker processes, their consumer groups, and the faults that befall them."""

import asyncio
import itertools
from collections import Counter

from tests.runtime.faults.broker import Connection, SendFailed
from tests.runtime.faults.loop import minutes
from wattfare import CONTROLLERS
from wattfare_services.runtime.intake_worker import IntakeWorker
from wattfare_services.runtime.journal.worker import JournalWorker
from wattfare_services.runtime.log import DataLost, Partition
from wattfare_services.runtime.monitoring.metrics import Metrics
from wattfare_services.runtime.services import SERVICES, handlers
from wattfare_services.runtime.settings import WorkerSettings
from wattfare_services.runtime.worker import WorkerContext

METRICS = Metrics()
SETTINGS = [WorkerSettings(checkpoint_every_s=s, stuck_after_s=1e9) for s in (30, 600, 1e9)]


class Process:
    def __init__(self, cluster, service, number):
        self.service, self.log = service, Connection(cluster.broker)
        self._rng, self._inbox = cluster.rng, asyncio.Queue()
        context = WorkerContext(
            self.log,
            f"{service}-{number}",
            cluster.settings,
            METRICS,
            cluster.broker.time_s,
            self._compute,
        )
        controllers = cluster.release(number)
        self.worker = (
            IntakeWorker(context, controllers)
            if service == "intake"
            else JournalWorker(context, handlers(controllers)[service])
        )
        self.task = asyncio.create_task(self.worker.run())
        self._delivering = asyncio.create_task(self._deliver())

    async def _compute(self, work):
        await self.log.turn()
        return work()

    def offer(self, partition, entries):
        """As Faust delivers: mostly each new record, but it may drop one or go back."""
        if partition in self.worker.assigned and self._rng.random() > 0.05:
            for entry in entries[-5 if self._rng.random() < 0.05 else -1 :]:
                self._inbox.put_nowait((partition, entry))

    async def _deliver(self):
        while True:
            partition, entry = await self._inbox.get()
            await self.log.running.wait()
            await self.worker.deliver(partition, entry)

    def kill(self):
        self.log.kill()
        self.task.cancel()
        self._delivering.cancel()


class Cluster:
    """`release(number)` gives the controllers of each process, so that releases can be mixed."""

    def __init__(self, broker, release=lambda _number: CONTROLLERS, settings=None):
        self.broker, self.rng, self.release = broker, broker.rng, release
        self.settings = settings or self.rng.choice(SETTINGS)
        self.processes, self.errors, self.faults = [], [], Counter()
        self._members = {service: [] for service in SERVICES}
        self._numbers, self._tasks = itertools.count(), []
        broker.watchers.append(self._on_append)
        for service in SERVICES:
            self._start(service)

    def _on_append(self, partition, _entry):
        for process in self.processes:
            process.offer(partition, self.broker.entries[partition])

    def _start(self, service):
        process = Process(self, service, next(self._numbers))
        self.processes.append(process)
        self._tasks.append(asyncio.create_task(self._supervise(process)))
        self._join(process)

    def _join(self, process):
        self._members[process.service].append(process)
        self._rebalance(process.service)

    def _leave(self, process):
        if process in self._members[process.service]:
            self._members[process.service].remove(process)
            self._rebalance(process.service)

    def _rebalance(self, service):
        members = self._members[service]
        self.rng.shuffle(members)
        for place, member in enumerate(members):
            topics = member.worker.topics
            partitions = [Partition(t, p) for t in topics for p in range(self.broker.partitions(t))]
            member.worker.assign(partitions[place :: len(members)])

    async def _supervise(self, process):
        await asyncio.wait([process.task])
        error = None if process.task.cancelled() else process.task.exception()
        # Trimming with no day to spare can take the ground from under a stale worker.
        expected = (SendFailed, DataLost) if self.broker.trims_early else SendFailed
        if error is not None and not isinstance(error, expected):
            self.errors.append(error)
        if process in self.processes:
            self.kill(process)
        await minutes(self.rng.uniform(0.1, 2))
        self._leave(process)
        if not self.errors and not any(p.service == process.service for p in self.processes):
            self._start(process.service)

    def kill(self, process):
        self.processes.remove(process)
        process.kill()

    async def stop(self, *, gently):
        """Stop everything for good."""
        for task in self._tasks:
            task.cancel()
        for process in list(self.processes):
            if gently:
                process.worker.stop()
                await process.task
            self.kill(process)

    async def _freeze(self, process):
        """It misses the rebalance, and writes on as the owner for a while after it wakes."""
        process.log.running.clear()
        await minutes(self.rng.uniform(0.1, 1))
        self._leave(process)
        self._start(process.service)
        await minutes(self.rng.uniform(0.1, 3))
        if process in self.processes:
            process.log.running.set()
            await minutes(self.rng.uniform(0, 1))
        if process in self.processes:
            self._join(process)

    def inject(self):
        """One fault, in one of the processes that are running."""
        running = [
            p for p in self.processes if p.log.running.is_set() and p in self._members[p.service]
        ]
        if not running:
            return
        weights = [3 if p.service in ("pricing", "intake") else 1 for p in running]
        (process,) = self.rng.choices(running, weights)
        fault = self.rng.choice(
            ["crash", "crash", "freeze", "failed send", "join", "stop", "expiry"]
        )
        self.faults[fault] += 1
        if fault == "crash":
            self.kill(process)
        elif fault == "freeze":
            self._tasks.append(asyncio.create_task(self._freeze(process)))
        elif fault == "failed send":
            process.log.fails_next_send = True
        elif fault == "join" and len(self.processes) < 7:
            self._start(process.service)
        elif fault == "stop":
            process.worker.stop()
        elif fault == "expiry":
            self.broker.bookmarks.clear()

    async def misbehave(self, for_minutes, faults):
        """Half the faults strike just after a write, when most is in flight."""
        written = asyncio.Event()
        self.broker.watchers.append(lambda *_: written.set())
        for _ in range(faults):
            await minutes(self.rng.uniform(0, 2 * for_minutes / faults))
            if self.rng.random() < 0.5:
                written.clear()
                await written.wait()
                await asyncio.sleep(self.rng.random() * 0.02)
            self.inject()

    def calm(self):
        for process in self.processes:
            process.log.fails_next_send = False
