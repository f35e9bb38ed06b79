"""The worker of pricing, the forecaster or billing."""

import asyncio
import logging
from collections import deque
from functools import partial
from typing import Any

from wattfare.clock import to_datetime
from wattfare_schemas.inbound import Tick
from wattfare_schemas.topics import JOURNAL
from wattfare_services.runtime.journal.follower import Fenced, Follower
from wattfare_services.runtime.journal.lease import PartitionLease
from wattfare_services.runtime.journal.snapshot import TrackedSite
from wattfare_services.runtime.log import Partition
from wattfare_services.runtime.outbox import Outbox
from wattfare_services.runtime.worker import Worker, WorkerContext
from wattfare_services.state.handler import Handler
from wattfare_services.state.metrics import MetricSample

logger = logging.getLogger(__name__)

# Long enough for a stale owner to learn of the rebalance, so that two do not trade claims.
_RECLAIM_AFTER_S = 1.0
# Intake's clock may be a little behind this worker's, or intake may be down.
_WAKE_AGAIN_S = 30


class JournalWorker(Worker):
    """Runs one service's handler on each of the journal's partitions that it is assigned."""

    topics = (JOURNAL,)

    def __init__(self, context: WorkerContext, handler: Handler[Any]) -> None:
        super().__init__(context)
        self.handler = handler
        # The forecaster's models make its checkpoints large. But an hour's journal of a thousand
        # sites would take too long to read again.
        usual_s = 600 if handler.name == "forecaster" else 60
        self.checkpoint_every_s = context.settings.checkpoint_every_s or usual_s
        self.followers: dict[int, Follower[Any]] = {}
        self._finished: deque[tuple[float, str, list[MetricSample]]] = deque()
        self._woken_s: dict[str, int] = {}

    def retire(self, site: TrackedSite[Any]) -> None:
        """Keep a closed site's last metrics for a while, or no scrape would see its final bill."""
        until_s = self.context.time_s() + self.context.settings.metrics_linger_s
        self._finished.append((until_s, *self._read_samples(site)))

    def _read_samples(self, site: TrackedSite[Any]) -> tuple[str, list[MetricSample]]:
        samples = self.handler.metric_samples(site.service_state, site.site_state)
        return site.site_state.site.id, list(samples)

    async def do_periodic_work(self) -> None:
        """Drop the metrics of the sites that closed long ago."""
        while self._finished and self._finished[0][0] < self.context.time_s():
            self._finished.popleft()

    async def wake_due_sites(self, partition: Partition) -> None:
        """Send a tick to each site whose deadline has passed, as only events move its clock."""
        now_s = int(self.context.time_s())
        self._woken_s = {k: s for k, s in self._woken_s.items() if 0 <= now_s - s < _WAKE_AGAIN_S}

        def find_due(follower: Follower[Any]) -> list[str]:
            sites = (each for each in follower.sites.items() if each[0] not in self._woken_s)
            return [
                k for k, s in sites if self.handler.is_due(s.service_state, s.site_state, now_s)
            ]

        follower = self.followers[partition.number]
        feed = self.feeds.get(partition)
        # One that is behind may have the very event that a site waits for.
        if feed is None or feed.lag or follower.position <= follower.claim:
            return
        outbox = Outbox(self.context.log)
        for key in await self.context.compute(partial(find_due, follower)):
            self._woken_s[key] = now_s
            await outbox.publish(Tick(id=f"due:{now_s}", site_id=key, timestamp=to_datetime(now_s)))
        await outbox.confirm()

    async def metric_samples(self) -> dict[str, list[MetricSample]]:
        """The service's metrics for each of this worker's sites."""

        def read(follower: Follower[Any]) -> dict[str, list[MetricSample]]:
            return dict(map(self._read_samples, [*follower.closed_sites, *follower.sites.values()]))

        found: dict[str, list[MetricSample]] = {}
        for follower in list(self.followers.values()):
            # One that is still catching up would show the past.
            if follower.position > follower.claim:
                found |= await self.context.compute(partial(read, follower))
        return {site_id: metric_samples for _, site_id, metric_samples in self._finished} | found

    async def serve(self, partition: Partition) -> None:
        """Hold a lease on a partition, and claim it again if it is lost while still assigned."""
        while not self.stopping:
            try:
                await PartitionLease(self, partition).run()
            except Fenced as cause:
                logger.warning("lost a partition: %s", cause, extra={"partition": partition.number})
            finally:
                self.followers.pop(partition.number, None)
                self.close_feed(partition)
            if not self.stopping:
                await asyncio.sleep(_RECLAIM_AFTER_S)
