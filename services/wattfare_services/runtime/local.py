"""The four services as workers in this process, on SQLite."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Collection, Mapping

from wattfare.clock import HOUR_S
from wattfare.controllers import Controller
from wattfare_services.runtime.database import NotStored
from wattfare_services.runtime.intake_worker import IntakeWorker
from wattfare_services.runtime.journal_worker import JournalWorker
from wattfare_services.runtime.log import Shard
from wattfare_services.runtime.metrics import Metrics
from wattfare_services.runtime.services import SERVICES, handlers
from wattfare_services.runtime.settings import WorkerSettings
from wattfare_services.runtime.sqlite import SqliteLog, Store
from wattfare_services.runtime.worker import Worker, World, in_thread

logger = logging.getLogger(__name__)

_RETRY_AFTER_S = 2
_DRAIN_S = 5


def worker_of(service: str, world: World, controllers: Mapping[str, Controller]) -> Worker:
    if service == "intake":
        return IntakeWorker(world, controllers)
    return JournalWorker(world, handlers(controllers)[service])


class LocalServices:
    """A worker that cannot write is dropped, and a new one recovers as after a crash."""

    def __init__(self, store: Store, controllers: Mapping[str, Controller]) -> None:
        self._store, self._controllers = store, controllers
        self._workers: dict[str, Worker] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._is_stopping = False
        store.watchers.append(self._wake)

    def _wake(self, shards: Collection[Shard]) -> None:
        for worker in self._workers.values():
            for shard in worker.feeds.keys() & shards:
                worker.feeds[shard].expect(self._store.ends[shard])

    def trouble(self) -> str | None:
        troubles = (worker.trouble() for worker in self._workers.values())
        return self._store.problem or next(filter(None, troubles), None)

    async def run(self) -> None:
        """Until cancelled, or until a worker meets what no retry can mend."""
        self._tasks = [asyncio.create_task(self._keep(service)) for service in SERVICES]
        try:
            while True:
                with contextlib.suppress(NotStored):
                    await self._store.trim(time.time())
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

    async def _keep(self, service: str) -> None:
        settings, metrics, compute = WorkerSettings.model_construct(), Metrics(), in_thread()
        while not self._is_stopping:
            world = World(SqliteLog(self._store), "serve", settings, metrics, compute=compute)
            worker = self._workers[service] = worker_of(service, world, self._controllers)
            worker.assign([Shard(topic, 0) for topic in worker.topics])
            try:
                await worker.run()
            except NotStored as error:
                logger.error("%s waits: %s", service, error)
                await asyncio.sleep(_RETRY_AFTER_S)
