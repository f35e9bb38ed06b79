"""What every worker has: partitions that come and go, and a look at their ends each second."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from wattfare_services.handling.gauges import Figure
from wattfare_services.runtime.feed import Feed
from wattfare_services.runtime.log import Entry, Log, Shard
from wattfare_services.runtime.metrics import Metrics
from wattfare_services.runtime.settings import WorkerSettings

logger = logging.getLogger(__name__)

_LOOK_EVERY_S = 0.5


def in_thread() -> Callable[[Callable[[], Any]], Awaitable[Any]]:
    """One thread: handlers then never run side by side, and the loop stays free for heartbeats."""
    pool = ThreadPoolExecutor(1, "handlers")
    return lambda work: asyncio.get_running_loop().run_in_executor(pool, work)


@dataclass(frozen=True, slots=True)
class World:
    """A worker's surroundings."""

    log: Log
    name: str
    settings: WorkerSettings
    metrics: Metrics
    time_s: Callable[[], float] = time.time
    compute: Callable[[Callable[[], Any]], Awaitable[Any]] = field(default_factory=in_thread)


class Worker(ABC):
    """Any error ends `run`, and with it the process: a restart recovers, where going on may not."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.feeds: dict[Shard, Feed] = {}
        self.assigned: set[Shard] = set()
        self.stopping = False
        self._tasks: dict[Shard, asyncio.Task[None]] = {}
        self._changed = asyncio.Event()
        self._has_joined, self._stuck_looks = False, 0
        self._looked_s = world.time_s()
        self._beats_s: dict[Shard, float] = {}

    @property
    @abstractmethod
    def topics(self) -> Collection[str]:
        """The topics whose partitions the service's workers share out."""

    @abstractmethod
    async def serve(self, shard: Shard) -> None:
        """Work on a partition until cancelled, or until `stopping` and all is put away."""

    async def prepare(self) -> None:  # noqa: B027
        """Runs once, before any partition is served."""

    async def chores(self) -> None:  # noqa: B027
        """Runs after each look at the partitions' ends."""

    async def figures(self) -> dict[str, list[Figure]]:
        """The service's figures for each of this worker's sites."""
        return {}

    @property
    def lag(self) -> int:
        return sum(feed.lag for feed in list(self.feeds.values()))

    def beat(self, shard: Shard) -> None:
        """Work on a partition has moved on. An idle one is woken twice a second to say so."""
        self._beats_s[shard] = self.world.time_s()

    def trouble(self) -> str | None:
        """Why the worker is not healthy, if it is not. Any thread may ask."""
        now_s, most_s = self.world.time_s(), self.world.settings.stuck_after_s
        if not self._has_joined:
            return "not in its consumer group yet"
        if now_s - self._looked_s > most_s:
            return f"the broker has not answered for {now_s - self._looked_s:.0f} s"
        for (topic, partition), beat_s in list(self._beats_s.items()):
            if now_s - beat_s > most_s:
                return f"partition {partition} of {topic} is stuck for {now_s - beat_s:.0f} s"
        return None

    def assign(self, shards: Collection[Shard]) -> None:
        self.assigned, self._has_joined = set(shards), True
        logger.info("assigned partitions", extra={"partitions": len(self.assigned)})
        self._changed.set()

    async def deliver(self, shard: Shard, entry: Entry) -> None:
        if (feed := self.feeds.get(shard)) is not None:
            await feed.deliver(entry)

    def stop(self) -> None:
        self.stopping = True
        self._changed.set()
        for feed in self.feeds.values():
            feed.wake()

    async def run(self) -> None:
        await self.prepare()
        try:
            async with asyncio.TaskGroup() as group:
                looking = group.create_task(self._look())
                while not self.stopping:
                    await self._reassign(group)
                    await self._changed.wait()
                    self._changed.clear()
                await asyncio.gather(*self._tasks.values())
                looking.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    async def _reassign(self, group: asyncio.TaskGroup) -> None:
        """A partition that a rebalance hands straight back keeps its state."""
        for shard in sorted(self._tasks.keys() - self.assigned):
            task = self._tasks.pop(shard)
            task.cancel()
            await asyncio.wait([task])
            del self._beats_s[shard]
        for shard in sorted(self.assigned - self._tasks.keys()):
            self.beat(shard)
            self._tasks[shard] = group.create_task(self.serve(shard))

    def open_feed(self, shard: Shard, position: int, due: int = 0) -> Feed:
        self.feeds[shard] = Feed(self.world.log, shard, position, due)
        return self.feeds[shard]

    def close_feed(self, shard: Shard) -> None:
        if (feed := self.feeds.pop(shard, None)) is not None:
            feed.close()

    async def _look(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            if self.feeds:
                for shard, end in (await self.world.log.end_offsets(list(self.feeds))).items():
                    if (feed := self.feeds.get(shard)) is not None:
                        feed.note_end(end)
            await self.chores()
            self._looked_s = self.world.time_s()
            self._give_up_if_stuck()

    def _give_up_if_stuck(self) -> None:
        """Its heartbeats would keep the partitions from any other worker, and Docker does not
        restart a container for being unhealthy. Looks are counted, not seconds, so that time spent
        frozen or without a broker does not count.
        """
        self._stuck_looks = self._stuck_looks + 1 if self._has_joined and self.trouble() else 0
        if self._stuck_looks * _LOOK_EVERY_S > 4 * self.world.settings.stuck_after_s:
            raise RuntimeError(self.trouble())
