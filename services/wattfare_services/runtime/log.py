"""What a worker needs of a broker. Topics are named without their prefix."""

from collections.abc import AsyncIterator, Awaitable, Mapping, Sequence
from typing import NamedTuple, Protocol


class Shard(NamedTuple):
    topic: str
    partition: int


class Entry(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None


class DataLost(RuntimeError):
    """Records that a service still needs are gone, and going on would give wrong bills."""


class Log(Protocol):
    def partitions(self, topic: str) -> int: ...

    async def send(
        self, topic: str, key: bytes, value: bytes | None, partition: int | None = None
    ) -> Awaitable[int]:
        """Queue a record behind those sent before. Await the result for its offset, once stored."""
        ...

    async def start_offset(self, shard: Shard) -> int: ...

    async def end_offsets(self, shards: Sequence[Shard]) -> dict[Shard, int]: ...

    async def offset_at(self, shard: Shard, time_s: float) -> int | None:
        """The first record stored at or after a time."""
        ...

    async def read(self, shard: Shard, start: int, end: int) -> tuple[list[Entry], int]:
        """Some of the records from `start` up to `end`, and where to go on. May raise DataLost."""
        ...

    async def delete_before(self, shard: Shard, offset: int) -> None: ...

    async def bookmark(self, shard: Shard) -> int | None:
        """How far intake has put an inbound partition into the journal."""
        ...

    async def set_bookmarks(self, offsets: Mapping[Shard, int]) -> None: ...


async def batches(log: Log, shard: Shard, start: int, end: int) -> AsyncIterator[list[Entry]]:
    while start < end:
        entries, start = await log.read(shard, start, end)
        yield entries


async def end_offset(log: Log, shard: Shard) -> int:
    return (await log.end_offsets([shard]))[shard]
