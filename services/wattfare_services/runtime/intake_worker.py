"""A worker of intake: copies inbound topics into the journal, ticks live sites, and trims."""

import asyncio
import logging
import zlib
from collections.abc import Collection, Mapping
from datetime import UTC, datetime

from wattfare.clock import DAY_S
from wattfare.controllers import Controller
from wattfare_schemas.codec import encode
from wattfare_schemas.journal import Received
from wattfare_schemas.outbound import DeadLetter
from wattfare_schemas.topics import INBOUND, JOURNAL
from wattfare_services.intake import UNKNOWN_SITE, Intake, Source
from wattfare_services.runtime.checkpoints import CheckpointStore
from wattfare_services.runtime.log import DataLost, Entry, Shard, batches, end_offset
from wattfare_services.runtime.outbox import Outbox
from wattfare_services.runtime.services import JOURNAL_SERVICES
from wattfare_services.runtime.worker import Worker, World

logger = logging.getLogger(__name__)

SITES = Shard("sites", 0)
_TRIM_EVERY_S = 600
_YIELD_EVERY = 200


class IntakeWorker(Worker):
    """Bookmarks are its own, and move only after the journal has acknowledged: Faust's commits
    can pass an event that was never handled.
    """

    def __init__(self, world: World, controllers: Mapping[str, Controller]) -> None:
        super().__init__(world)
        self._intake = Intake(controllers)
        self._sites_lock = asyncio.Lock()
        self._sites_position = self._sites_bookmark = 0
        self._bookmarks: dict[Shard, int] = {}
        self._trimmed_s = world.time_s()

    @property
    def topics(self) -> Collection[str]:
        return INBOUND.keys()

    async def prepare(self) -> None:
        if self.world.log.partitions(SITES.topic) != 1:
            raise DataLost("the sites topic must have one partition, so that it has one order")
        self._sites_position = await self.world.log.start_offset(SITES)
        self._sites_bookmark = await self._resume_offset(SITES)
        await self._read_sites()

    async def serve(self, shard: Shard) -> None:
        position = self._sites_position if shard == SITES else await self._resume_offset(shard)
        feed = self.open_feed(shard, position, await end_offset(self.world.log, shard))
        try:
            while not self.stopping:
                self.beat(shard)
                if not (entries := await feed.next()):
                    continue
                if shard == SITES:
                    await self._read_sites()
                else:
                    await self._forward(shard, entries)
                    self._bookmarks[shard] = feed.position
            await self._save_bookmarks()
        finally:
            self.close_feed(shard)

    async def chores(self) -> None:
        await self._read_sites()
        await self._save_bookmarks()
        if SITES in self.assigned:
            now_s = self.world.time_s()
            outbox = Outbox(self.world.log)
            for tick in self._intake.due_ticks(int(now_s)):
                await outbox.publish(tick)
            await outbox.confirm()
            if now_s - self._trimmed_s >= _TRIM_EVERY_S:
                self._trimmed_s = now_s
                await self.trim()

    async def trim(self) -> None:
        """Delete the journal up to a day before each partition's slowest checkpoint."""
        log = self.world.log
        for partition in range(log.partitions(JOURNAL)):
            shard = Shard(JOURNAL, partition)
            stores = [CheckpointStore(log, service, partition) for service in JOURNAL_SERVICES]
            kept = [found for store in stores if (found := await store.oldest_needed())]
            if len(kept) == len(stores):
                position, time_s = min(kept)
                recent = await log.offset_at(shard, time_s - DAY_S)
                await log.delete_before(
                    shard, position if recent is None else min(position, recent)
                )

    async def _resume_offset(self, shard: Shard) -> int:
        log = self.world.log
        bookmark, start = await log.bookmark(shard), await log.start_offset(shard)
        if bookmark is None:
            return start
        if bookmark > await end_offset(log, shard):
            raise DataLost(
                f"{shard.topic} was emptied or made anew, so its new records would be taken for "
                "repeats. Restore it, or start afresh under a new topic prefix."
            )
        if bookmark < start:
            logger.error(
                "inbound records expired before they were read",
                extra={**shard._asdict(), "records": start - bookmark},
            )
        return max(bookmark, start)

    async def _save_bookmarks(self) -> None:
        bookmarks, self._bookmarks = self._bookmarks, {}
        if bookmarks:
            await self.world.log.set_bookmarks(bookmarks)

    async def _read_sites(self) -> None:
        """Every worker reads all of `sites`, and forwards what is new. So a site's settings are in
        the journal before any event that this worker accepts for it. Readers drop the repeats.
        """
        end = await end_offset(self.world.log, SITES)
        if end > self._sites_position:
            # A rebalance must not stop this halfway, with the registry ahead of the journal.
            await asyncio.shield(self._forward_sites(end))

    async def _forward_sites(self, end: int) -> None:
        async with self._sites_lock:
            outbox = Outbox(self.world.log)
            async for entries in batches(self.world.log, SITES, self._sites_position, end):
                for entry in entries:
                    checked = self._check(SITES, entry)
                    if entry.offset >= self._sites_bookmark:
                        await self._send(outbox, checked)
            await outbox.confirm()
            self._sites_position = self._bookmarks[SITES] = max(end, self._sites_position)

    async def _forward(self, shard: Shard, entries: list[Entry]) -> None:
        outbox, has_looked = Outbox(self.world.log), False
        for count, entry in enumerate(entries, 1):
            checked = self._check(shard, entry)
            if isinstance(checked, DeadLetter) and checked.code == UNKNOWN_SITE and not has_looked:
                has_looked = True
                await self._read_sites()
                checked = self._check(shard, entry)
            if self._sites_lock.locked():
                await self._sites_settled()
            await self._send(outbox, checked)
            if count % _YIELD_EVERY == 0:
                await asyncio.sleep(0)
        await outbox.confirm()

    async def _sites_settled(self) -> None:
        """A site may be known already while its settings are still on their way."""
        async with self._sites_lock:
            pass

    def _check(self, shard: Shard, entry: Entry) -> Received | DeadLetter:
        now = datetime.fromtimestamp(self.world.time_s(), UTC)
        return self._intake.check(Source(*shard, entry.offset), entry.value, now)

    async def _send(self, outbox: Outbox, checked: Received | DeadLetter) -> None:
        if isinstance(checked, DeadLetter):
            self.world.metrics.count_published(checked)
            await outbox.publish(checked)
        else:
            self.world.metrics.events[checked.event.type].inc()
            key = checked.event.site_id.encode()
            partition = zlib.crc32(key) % self.world.log.partitions(JOURNAL)
            await outbox.send(JOURNAL, key, encode(checked), partition)
