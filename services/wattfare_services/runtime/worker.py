"""The base of all workers: it serves the partitions that are assigned, and polls their ends."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from wattfare_services.runtime.feed import PartitionFeed
from wattfare_services.runtime.log import Log, LogRecord, Partition
from wattfare_services.runtime.monitoring.metrics import Metrics
from wattfare_services.runtime.settings import WorkerSettings
from wattfare_services.state.metrics import MetricSample

logger = logging.getLogger(__name__)

_POLL_EVERY_S = 0.5


def in_thread() -> Callable[[Callable[[], Any]], Awaitable[Any]]:
    """Make a function that runs work in a thread of its own.

    With one thread, handlers never run side by side, and the event loop stays free for heartbeats.
    """
    pool = ThreadPoolExecutor(1, "handlers")
    return lambda work: asyncio.get_running_loop().run_in_executor(pool, work)


@dataclass(frozen=True, slots=True)
class WorkerContext:
    """All that a worker uses of its surroundings. The fault simulation replaces these."""

    log: Log
    name: str
    settings: WorkerSettings
    metrics: Metrics
    time_s: Callable[[], float] = time.time
    compute: Callable[[Callable[[], Any]], Awaitable[Any]] = field(default_factory=in_thread)


class Worker(ABC):
    """One member of a service's consumer group.

    Any error ends `run`, and with it the process. A restart recovers the right state, and going on
    might not.
    """

    topics: tuple[str, ...]

    def __init__(self, context: WorkerContext) -> None:
        self.context = context
        self.feeds: dict[Partition, PartitionFeed] = {}
        self.assigned: set[Partition] = set()
        self.stopping = False
        self._tasks: dict[Partition, asyncio.Task[None]] = {}
        self._changed = asyncio.Event()
        self._has_joined = False
        self._stuck_polls = 0
        self._polled_s = context.time_s()
        self._progress_s: dict[Partition, float] = {}

    @abstractmethod
    async def serve(self, partition: Partition) -> None:
        """Work on a partition until cancelled, or until `stopping` is set and all is stored."""

    async def prepare(self) -> None:  # noqa: B027
        """Do what must be done before any partition is served."""

    async def do_periodic_work(self) -> None:  # noqa: B027
        """Do what must be done after each poll."""

    async def metric_samples(self) -> dict[str, list[MetricSample]]:
        """The service's metrics for each of this worker's sites."""
        return {}

    @property
    def lag(self) -> int:
        """How many records wait on this worker's partitions."""
        return sum(feed.lag for feed in list(self.feeds.values()))

    def note_progress(self, partition: Partition) -> None:
        """Note that a partition is not stuck. An idle one is woken at each poll to say so."""
        self._progress_s[partition] = self.context.time_s()

    def health_problem(self) -> str | None:
        """Why the worker is not healthy, if it is not. Any thread may ask."""
        now_s = self.context.time_s()
        max_s = self.context.settings.stuck_after_s
        if not self._has_joined:
            return "not in its consumer group yet"
        if now_s - self._polled_s > max_s:
            return f"the broker has not answered for {now_s - self._polled_s:.0f} s"
        for (topic, number), progress_s in list(self._progress_s.items()):
            if now_s - progress_s > max_s:
                return f"partition {number} of {topic} is stuck for {now_s - progress_s:.0f} s"
        return None

    def assign(self, partitions: Collection[Partition]) -> None:
        """Take a new set of partitions from the consumer group."""
        self.assigned = set(partitions)
        self._has_joined = True
        logger.info("assigned partitions", extra={"partitions": len(self.assigned)})
        self._changed.set()

    async def deliver(self, partition: Partition, entry: LogRecord) -> None:
        """Take a record from the consumer."""
        if (feed := self.feeds.get(partition)) is not None:
            await feed.deliver(entry)

    def stop(self) -> None:
        """Ask the worker to finish what it holds, and then to return from `run`."""
        self.stopping = True
        self._changed.set()
        for feed in self.feeds.values():
            feed.wake()

    async def run(self) -> None:
        """Serve the assigned partitions until the worker is stopped."""
        await self.prepare()
        try:
            async with asyncio.TaskGroup() as group:
                polling = group.create_task(self._poll())
                while not self.stopping:
                    await self._reassign(group)
                    await self._changed.wait()
                    self._changed.clear()
                await asyncio.gather(*self._tasks.values())
                polling.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    async def _reassign(self, group: asyncio.TaskGroup) -> None:
        """Start and end the partitions' tasks. One that stays assigned keeps its state."""
        for partition in sorted(self._tasks.keys() - self.assigned):
            task = self._tasks.pop(partition)
            task.cancel()
            await asyncio.wait([task])
            del self._progress_s[partition]
        for partition in sorted(self.assigned - self._tasks.keys()):
            self.note_progress(partition)
            self._tasks[partition] = group.create_task(self.serve(partition))

    def open_feed(self, partition: Partition, position: int, due: int = 0) -> PartitionFeed:
        """Start to queue a partition's records from `position`.

        Those before `due` exist already.
        """
        self.feeds[partition] = PartitionFeed(self.context.log, partition, position, due)
        return self.feeds[partition]

    def close_feed(self, partition: Partition) -> None:
        """Stop queueing a partition's records."""
        if (feed := self.feeds.pop(partition, None)) is not None:
            feed.close()

    async def _poll(self) -> None:
        while True:
            await asyncio.sleep(_POLL_EVERY_S)
            if self.feeds:
                ends = await self.context.log.end_offsets(list(self.feeds))
                for partition, end in ends.items():
                    if (feed := self.feeds.get(partition)) is not None:
                        feed.note_end(end)
            await self.do_periodic_work()
            self._polled_s = self.context.time_s()
            self._give_up_if_stuck()

    def _give_up_if_stuck(self) -> None:
        """End a worker that has been stuck for long, so that another gets its partitions.

        Its heartbeats would keep them from any other, and Docker does not restart an unhealthy
        container. Polls are counted, not seconds, so that time spent frozen or without a broker
        does not count.
        """
        is_stuck = self._has_joined and self.health_problem()
        self._stuck_polls = self._stuck_polls + 1 if is_stuck else 0
        if self._stuck_polls * _POLL_EVERY_S > 4 * self.context.settings.stuck_after_s:
            raise RuntimeError(self.health_problem())
