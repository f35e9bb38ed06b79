"""A worker of pricing, the forecaster or billing: claims, recovers, decides and publishes."""

import asyncio
import logging
from collections import deque
from collections.abc import Collection
from functools import partial
from typing import Any

from wattfare_schemas.codec import decode_record, encode
from wattfare_schemas.journal import Claim, Decision, Received
from wattfare_schemas.topics import JOURNAL
from wattfare_services.handling.gauges import Figure
from wattfare_services.handling.handler import Handler
from wattfare_services.runtime.checkpoints import CheckpointStore
from wattfare_services.runtime.feed import Feed
from wattfare_services.runtime.follower import Checkpoint, Fenced, Follower
from wattfare_services.runtime.log import DataLost, Entry, Shard, batches
from wattfare_services.runtime.outbox import Outbox
from wattfare_services.runtime.snapshot import Hosted
from wattfare_services.runtime.worker import Worker, World

logger = logging.getLogger(__name__)

# Long enough for a stale owner to learn of the rebalance, so that two do not trade claims.
_RECLAIM_AFTER_S = 1.0
# An offer waits no longer than this for the rest of its batch.
_SLICE_S = 0.02
_CONFIRM_EVERY_S = 0.5


class JournalWorker(Worker):
    def __init__(self, world: World, handler: Handler[Any]) -> None:
        super().__init__(world)
        self.handler = handler
        # The forecaster's models make its checkpoints large. But an hour's journal of a thousand
        # sites would take too long to read again.
        usual_s = 600 if handler.name == "forecaster" else 60
        self.checkpoint_every_s = world.settings.checkpoint_every_s or usual_s
        self.followers: dict[int, Follower[Any]] = {}
        self._finished: deque[tuple[float, str, list[Figure]]] = deque()

    def retire(self, site: Hosted[Any]) -> None:
        """A finished site's last figures stay for a while, or no scrape would see its bill."""
        until_s = self.world.time_s() + self.world.settings.metrics_linger_s
        figures = list(self.handler.figures(site.state, site.roster))
        self._finished.append((until_s, site.roster.site.id, figures))

    async def chores(self) -> None:
        while self._finished and self._finished[0][0] < self.world.time_s():
            self._finished.popleft()

    async def figures(self) -> dict[str, list[Figure]]:
        def read(follower: Follower[Any]) -> dict[str, list[Figure]]:
            sites = [*follower.closed, *follower.sites.values()]
            return {s.roster.site.id: list(self.handler.figures(s.state, s.roster)) for s in sites}

        found: dict[str, list[Figure]] = {}
        for follower in list(self.followers.values()):
            # One that is still catching up would show the past.
            if follower.position > follower.claim:
                found |= await self.world.compute(partial(read, follower))
        return {site_id: figures for _, site_id, figures in self._finished} | found

    @property
    def topics(self) -> Collection[str]:
        return (JOURNAL,)

    async def serve(self, shard: Shard) -> None:
        while not self.stopping:
            try:
                await Tenure(self, shard).run()
            except Fenced as cause:
                logger.warning("lost a partition: %s", cause, extra={"partition": shard.partition})
            finally:
                self.followers.pop(shard.partition, None)
                self.close_feed(shard)
            if not self.stopping:
                await asyncio.sleep(_RECLAIM_AFTER_S)


class Tenure:
    """One claim on one partition, from its recovery to its last checkpoint."""

    _follower: Follower[Any]
    _feed: Feed

    def __init__(self, worker: JournalWorker, shard: Shard) -> None:
        self._worker, self._world, self._shard = worker, worker.world, shard
        self._outbox = Outbox(worker.world.log)
        self._store = CheckpointStore(worker.world.log, worker.handler.name, shard.partition)
        self._unstored: Checkpoint | None = None
        self._checkpoint_position = -1
        self._asked_s: dict[int, float] = {}
        self._checkpoint_s = self._confirmed_s = worker.world.time_s()

    async def run(self) -> None:
        await self._recover()
        has_caught_up = False
        while not (self._worker.stopping and self._follower.is_settled):
            entries = deque(await self._feed.next())
            while entries:
                await self._world.compute(partial(self._handle, entries))
                await self._send()
                self._worker.beat(self._shard)
            if not has_caught_up and self._follower.position > self._follower.claim:
                has_caught_up = True
                logger.info("caught up", extra={"partition": self._shard.partition})
            await self._chores()
        await self._take_checkpoint()
        await self._outbox.confirm()
        await self._store_checkpoint()

    async def _recover(self) -> None:
        world, shard, handler = self._world, self._shard, self._worker.handler
        # The checkpoint is read first, so that it cannot lie beyond this claim.
        data = await self._store.newest()
        claim_record = encode(Claim(service=handler.name, worker=world.name))
        claim = await (await world.log.send(JOURNAL, b"", claim_record, shard.partition))
        follower = self._follower = await world.compute(partial(Follower, handler, claim, data))
        if follower.position > claim:
            raise DataLost(
                f"the checkpoint of journal partition {shard.partition} is at {follower.position}, "
                f"but the journal ends at {claim}. Restore both topics from one backup."
            )
        start = follower.position
        async for entries in batches(world.log, shard, start, claim):
            await world.compute(partial(self._scan, entries))
            self._worker.beat(shard)
        self._feed = self._worker.open_feed(shard, start, claim + 1)
        self._worker.followers[shard.partition] = follower
        logger.info(
            "claimed a partition",
            extra={"partition": shard.partition, "claim": claim, "records_behind": claim - start},
        )

    def _scan(self, entries: list[Entry]) -> None:
        for offset, _, value in entries:
            # Most records are inputs, which this pass does not need.
            if not (value or b"").startswith(b'{"type":"received"'):
                self._follower.scan(offset, decode_record(value or b""))

    def _handle(self, entries: deque[Entry]) -> None:
        follower, time_s = self._follower, self._world.time_s
        now_s = time_s()
        until_s = now_s + _SLICE_S
        while entries:
            offset, _, value = entries.popleft()
            if offset != follower.position:
                raise DataLost(
                    f"journal partition {self._shard.partition} has a hole from offset "
                    f"{follower.position} to {offset}. Restore it from a backup."
                )
            record, decided = decode_record(value or b""), len(follower.decided)
            follower.handle(offset, record)
            began_s, now_s = now_s, time_s()
            if isinstance(record, Received):
                self._world.metrics.events[record.event.type].inc()
                if len(follower.decided) > decided:
                    self._measure(record, follower.decided[-1], now_s - began_s)
            if now_s > until_s:
                return

    def _measure(self, record: Received, decision: Decision, took_s: float) -> None:
        types = {output.type for output in decision.outputs}
        if types & {"price-offer", "plan"}:
            self._world.metrics.solve_s.observe(took_s)
        if "price-offer" in types:
            self._asked_s[decision.input_offset] = record.received_at.timestamp()

    async def _send(self) -> None:
        follower = self._follower
        decided, follower.decided = follower.decided, []
        standing, follower.standing = follower.standing, []
        for decision in decided:
            key = decision.site_id.encode()
            await self._outbox.send(JOURNAL, key, encode(decision), self._shard.partition)
        for decision in standing:
            for output in decision.outputs:
                await self._outbox.publish(output)
                # What an earlier owner decided is published again, but was counted then.
                if decision.claim == follower.claim:
                    self._world.metrics.count_published(output)
            if (asked_s := self._asked_s.pop(decision.input_offset, None)) is not None:
                self._world.metrics.offer_latency_s.observe(self._world.time_s() - asked_s)
        while follower.closed:
            self._worker.retire(follower.closed.pop())

    async def _chores(self) -> None:
        self._worker.beat(self._shard)
        now_s = self._world.time_s()
        if now_s - self._checkpoint_s >= self._worker.checkpoint_every_s and not self._unstored:
            await self._take_checkpoint()
        ready = self._unstored is not None and self._follower.vouches_for(self._unstored)
        if ready or now_s - self._confirmed_s >= _CONFIRM_EVERY_S:
            self._confirmed_s = now_s
            await self._outbox.confirm()
        if ready:
            await self._store_checkpoint()

    async def _take_checkpoint(self) -> None:
        self._checkpoint_s = self._world.time_s()
        if self._follower.position > self._checkpoint_position:
            self._checkpoint_position = self._follower.position
            self._unstored = await self._world.compute(self._follower.checkpoint)

    async def _store_checkpoint(self) -> None:
        if self._unstored is not None:
            await self._store.store(self._follower.claim, self._unstored, self._checkpoint_s)
            self._world.metrics.checkpoint_bytes.set(len(self._unstored.data))
            self._unstored = None
