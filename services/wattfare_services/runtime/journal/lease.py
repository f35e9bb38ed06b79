"""One worker's hold on one partition of the journal."""

import logging
from collections import deque
from functools import partial
from typing import TYPE_CHECKING, Any

from wattfare_schemas.codec import decode_record, encode
from wattfare_schemas.journal import Claim, Decision, Received
from wattfare_schemas.topics import JOURNAL
from wattfare_services.runtime.feed import PartitionFeed
from wattfare_services.runtime.journal.checkpoints import CheckpointStore
from wattfare_services.runtime.journal.follower import Checkpoint, Follower
from wattfare_services.runtime.journal.snapshot import DamagedCheckpoint
from wattfare_services.runtime.log import DataLost, LogRecord, Partition, batches
from wattfare_services.runtime.outbox import Outbox

if TYPE_CHECKING:
    from wattfare_services.runtime.journal.worker import JournalWorker

logger = logging.getLogger(__name__)
# An offer waits no longer than this for the rest of its batch.
_SLICE_S = 0.02
_CONFIRM_EVERY_S = 0.5


class PartitionLease:
    """One claim on one partition, from its recovery to its last checkpoint."""

    _follower: Follower[Any]
    _feed: PartitionFeed

    def __init__(self, worker: "JournalWorker", partition: Partition) -> None:
        self._worker = worker
        self._context = worker.context
        self._partition = partition
        self._outbox = Outbox(worker.context.log)
        self._store = CheckpointStore(worker.context.log, worker.handler.name, partition.number)
        self._unstored: Checkpoint | None = None
        self._checkpoint_position = -1
        self._asked_s: dict[int, float] = {}
        self._confirmed_s = worker.context.time_s()
        self._woke_s = 0.0
        # A checkpoint holds up the worker's offers, so its partitions take turns.
        turn = partition.number / worker.context.log.partitions(JOURNAL)
        self._checkpoint_s = self._confirmed_s - turn * worker.checkpoint_every_s

    async def run(self) -> None:
        """Recover, and then follow the journal until the worker stops or loses the partition."""
        await self._recover()
        has_caught_up = False
        while not (self._worker.stopping and self._follower.is_settled):
            entries = deque(await self._feed.next())
            while entries:
                await self._context.compute(partial(self._handle, entries))
                await self._send()
                self._worker.note_progress(self._partition)
            if not has_caught_up and self._follower.position > self._follower.claim:
                has_caught_up = True
                logger.info("caught up", extra={"partition": self._partition.number})
            await self._do_periodic_work()
        await self._take_checkpoint()
        await self._outbox.confirm()
        await self._store_checkpoint()

    async def _recover(self) -> None:
        context = self._context
        partition = self._partition
        handler = self._worker.handler
        # The checkpoint is read first, so that it cannot lie beyond this claim.
        data = await self._store.newest()
        claim_record = encode(Claim(service=handler.name, worker=context.name))
        claim = await (await context.log.send(JOURNAL, b"", claim_record, partition.number))
        try:
            follower = await context.compute(partial(Follower, handler, claim, data))
        except DamagedCheckpoint as error:
            if await context.log.start_offset(partition):
                problem = f"{error}, and the journal no longer goes back far enough to rebuild it"
                raise DamagedCheckpoint(problem) from None
            logger.warning("%s; it is rebuilt from the journal", error)
            follower = Follower(handler, claim, None)
        self._follower = follower
        if follower.position > claim:
            raise DataLost(
                f"the checkpoint of journal partition {partition.number} is at "
                f"{follower.position}, but the journal ends at {claim}. "
                "Restore both topics from one backup."
            )
        start = follower.position
        async for entries in batches(context.log, partition, start, claim):
            await context.compute(partial(self._scan, entries))
            self._worker.note_progress(partition)
        self._feed = self._worker.open_feed(partition, start, claim + 1)
        self._worker.followers[partition.number] = follower
        extra = {"partition": partition.number, "claim": claim, "records_behind": claim - start}
        logger.info("claimed a partition", extra=extra)

    def _scan(self, entries: list[LogRecord]) -> None:
        for offset, _, value in entries:
            # Most records are inputs, which this pass does not need.
            if not (value or b"").startswith(b'{"type":"received"'):
                self._follower.scan(offset, decode_record(value or b""))

    def _handle(self, entries: deque[LogRecord]) -> None:
        follower = self._follower
        time_s = self._context.time_s
        now_s = time_s()
        until_s = now_s + _SLICE_S
        while entries:
            offset, _, value = entries.popleft()
            if offset != follower.position:
                raise DataLost(
                    f"journal partition {self._partition.number} has a hole from offset "
                    f"{follower.position} to {offset}. Restore it from a backup."
                )
            record = decode_record(value or b"")
            decided = len(follower.to_append)
            follower.handle(offset, record)
            began_s = now_s
            now_s = time_s()
            if isinstance(record, Received):
                self._context.metrics.events[record.event.type].inc()
                if len(follower.to_append) > decided:
                    self._measure(record, follower.to_append[-1], now_s - began_s)
            if now_s > until_s:
                return

    def _measure(self, record: Received, decision: Decision, took_s: float) -> None:
        types = {output.type for output in decision.outputs}
        if types & {"price-offer", "plan", "plan-change"}:
            self._context.metrics.solve_s.observe(took_s)
        if "price-offer" in types:
            self._asked_s[decision.input_offset] = record.received_at.timestamp()

    async def _send(self) -> None:
        follower = self._follower
        for decision in follower.to_append:
            key = decision.site_id.encode()
            await self._outbox.send(JOURNAL, key, encode(decision), self._partition.number)
        follower.to_append.clear()
        for decision in follower.to_publish:
            for output in decision.outputs:
                await self._outbox.publish(output)
                # What an earlier owner decided is published again, but was counted then.
                if decision.claim == follower.claim:
                    self._context.metrics.count_published(output)
            if (asked_s := self._asked_s.pop(decision.input_offset, None)) is not None:
                self._context.metrics.offer_latency_s.observe(self._context.time_s() - asked_s)
        follower.to_publish.clear()
        while follower.closed_sites:
            self._worker.retire(follower.closed_sites.pop())

    async def _do_periodic_work(self) -> None:
        self._worker.note_progress(self._partition)
        now_s = self._context.time_s()
        if self._worker.handler.has_deadlines and abs(now_s - self._woke_s) >= 1:
            self._woke_s = now_s
            await self._worker.wake_due_sites(self._partition)
        # The host's clock may have been set back.
        is_due = abs(now_s - self._checkpoint_s) >= self._worker.checkpoint_every_s
        if is_due and not self._unstored:
            await self._take_checkpoint()
        ready = self._unstored is not None and self._follower.may_store(self._unstored)
        if ready or abs(now_s - self._confirmed_s) >= _CONFIRM_EVERY_S:
            self._confirmed_s = now_s
            await self._outbox.confirm()
        if ready:
            await self._store_checkpoint()

    async def _take_checkpoint(self) -> None:
        self._checkpoint_s = self._context.time_s()
        if self._follower.position > self._checkpoint_position:
            self._checkpoint_position = self._follower.position
            self._unstored = await self._context.compute(self._follower.checkpoint)

    async def _store_checkpoint(self) -> None:
        if self._unstored is not None:
            await self._store.store(self._follower.claim, self._unstored, self._checkpoint_s)
            self._context.metrics.checkpoint_bytes.set(len(self._unstored.data))
            self._unstored = None
