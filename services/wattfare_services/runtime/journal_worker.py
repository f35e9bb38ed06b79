"""A worker of pricing, the forecaster or billing: claims, recovers, decides and publishes."""

import asyncio
import logging
from collections import deque
from collections.abc import Collection
from functools import partial
from typing import Any

from wattfare_schemas.codec import decode_record, encode
from wattfare_schemas.journal import Claim
from wattfare_schemas.topics import JOURNAL
from wattfare_services.handling.handler import Handler
from wattfare_services.runtime.checkpoints import CheckpointStore
from wattfare_services.runtime.feed import Feed
from wattfare_services.runtime.follower import Checkpoint, Fenced, Follower
from wattfare_services.runtime.log import DataLost, Entry, Shard, batches
from wattfare_services.runtime.outbox import Outbox
from wattfare_services.runtime.worker import Worker, World

logger = logging.getLogger(__name__)

# Long enough for a stale owner to learn of the rebalance, so that two do not trade claims.
_RECLAIM_AFTER_S = 1.0
# An offer waits no longer than this for the rest of its batch.
_SLICE_S = 0.02
_CONFIRM_EVERY_S = 0.5


class JournalWorker(Worker):
    def __init__(self, world: World, handler: Handler[Any], checkpoint_every_s: float) -> None:
        super().__init__(world)
        self.handler, self.checkpoint_every_s = handler, checkpoint_every_s
        self.followers: dict[int, Follower[Any]] = {}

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
        self._checkpoint_s = self._confirmed_s = worker.world.time_s()

    async def run(self) -> None:
        await self._recover()
        while not (self._worker.stopping and self._follower.is_settled):
            entries = deque(await self._feed.next())
            while entries:
                await self._world.compute(partial(self._handle, entries))
                await self._send()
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
        until_s = time_s() + _SLICE_S
        while entries:
            offset, _, value = entries.popleft()
            if offset != follower.position:
                raise DataLost(
                    f"journal partition {self._shard.partition} has a hole from offset "
                    f"{follower.position} to {offset}. Restore it from a backup."
                )
            follower.handle(offset, decode_record(value or b""))
            if time_s() > until_s:
                return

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

    async def _chores(self) -> None:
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
            self._unstored = None
