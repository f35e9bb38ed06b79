"""Runs the four services as workers in this process, on SQLite."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import Collection, Mapping

from wattfare.clock import HOUR_S
from wattfare.control.controllers import Controller
from wattfare_schemas.topics import JOURNAL
from wattfare_services.runtime.bus import NotStored
from wattfare_services.runtime.intake_worker import IntakeWorker
from wattfare_services.runtime.journal.worker import JournalWorker
from wattfare_services.runtime.log import Partition
from wattfare_services.runtime.monitoring.metrics import Metrics
from wattfare_services.runtime.services import SERVICES, handlers
from wattfare_services.runtime.settings import WorkerSettings
from wattfare_services.runtime.sqlite.log import SqliteLog
from wattfare_services.runtime.sqlite.store import TopicStore
from wattfare_services.runtime.worker import Worker, WorkerContext, in_thread
from wattfare_services.state.metrics import MetricSample

logger = logging.getLogger(__name__)

_RETRY_AFTER_S = 2
_DRAIN_S = 5


def make_worker(
    service: str, context: WorkerContext, controllers: Mapping[str, Controller]
) -> Worker:
    """Make a worker of one of the four services."""
    if service == "intake":
        return IntakeWorker(context, controllers)
    return JournalWorker(context, handlers(controllers)[service])


def _watch(metrics: Metrics, worker: Worker) -> None:
    metrics.healthy.set_function(lambda: worker.health_problem() is None)
    metrics.lag_records.set_function(lambda: worker.lag)
    metrics.partitions.set_function(lambda: len(worker.assigned))


class LocalServices:
    """One worker of each service. One that cannot write is replaced, and recovers as usual."""

    def __init__(self, store: TopicStore, controllers: Mapping[str, Controller]) -> None:
        self._store = store
        self._controllers = controllers
        self._workers: dict[str, Worker] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._is_stopping = False
        self.metrics = {service: Metrics() for service in SERVICES}
        store.watchers.append(self._wake)

    def _wake(self, partitions: Collection[Partition]) -> None:
        for worker in self._workers.values():
            for partition in worker.feeds.keys() & partitions:
                worker.feeds[partition].expect(self._store.ends[partition])

    def backlog(self) -> int:
        """How many readings intake, and how many records the slowest service, have yet to take."""
        ends = self._store.ends
        readings = Partition("meter", 0)
        feeds = [w.feeds[readings] for w in self._workers.values() if readings in w.feeds]
        workers = (each for each in self._workers.values() if isinstance(each, JournalWorker))
        journal_end = ends.get(Partition(JOURNAL, 0), 0)
        behind = (journal_end - each.position for w in workers for each in w.followers.values())
        return sum(ends.get(readings, 0) - feed.position for feed in feeds) + max(behind, default=0)

    def health_problem(self) -> str | None:
        """Why the services are not healthy, if they are not."""
        problems = (worker.health_problem() for worker in self._workers.values())
        return self._store.problem or next(filter(None, problems), None)

    async def metric_samples(self) -> dict[str, list[MetricSample]]:
        """All the services' metrics of each site."""
        by_site = defaultdict[str, list[MetricSample]](list)
        for worker in list(self._workers.values()):
            for site_id, samples in (await worker.metric_samples()).items():
                by_site[site_id] += samples
        return by_site

    async def run(self) -> None:
        """Run the workers until cancelled, or until one meets an error that no retry can mend."""
        self._tasks = [asyncio.create_task(self._keep_running(service)) for service in SERVICES]
        try:
            while True:
                with contextlib.suppress(NotStored):
                    await self._store.trim(self._store.settled_s())
                done, _ = await asyncio.wait(
                    self._tasks, timeout=6 * HOUR_S, return_when=asyncio.FIRST_COMPLETED
                )
                for task in done:
                    task.result()
        finally:
            self._is_stopping = True
            for worker in self._workers.values():
                worker.stop()
            for task in (await asyncio.wait(self._tasks, timeout=_DRAIN_S))[1]:
                task.cancel()

    async def _keep_running(self, service: str) -> None:
        settings = WorkerSettings.model_construct()
        metrics = self.metrics[service]
        compute = in_thread()
        while not self._is_stopping:
            log = SqliteLog(self._store)
            context = WorkerContext(log, "serve", settings, metrics, compute=compute)
            worker = make_worker(service, context, self._controllers)
            self._workers[service] = worker
            _watch(metrics, worker)
            worker.assign([Partition(topic, 0) for topic in worker.topics])
            try:
                await worker.run()
            except NotStored as error:
                logger.error("%s waits: %s", service, error)
                await asyncio.sleep(_RETRY_AFTER_S)
