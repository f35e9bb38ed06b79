"""Sends records to the broker, and makes sure that none is dropped in silence."""

from collections import deque
from collections.abc import Awaitable

from wattfare_schemas.codec import encode_value
from wattfare_schemas.inbound import Inbound
from wattfare_schemas.outbound import Outbound
from wattfare_schemas.topics import key_of, topic_of
from wattfare_services.runtime.log import Log

_MAX_UNCONFIRMED = 5_000


class Outbox:
    """The records that were sent, and that the broker has not yet confirmed."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._unconfirmed: deque[Awaitable[int]] = deque()

    async def send(
        self, topic: str, key: bytes, value: bytes | None, partition: int | None
    ) -> None:
        """Send a record. This waits only if too many are unconfirmed."""
        if len(self._unconfirmed) >= _MAX_UNCONFIRMED:
            await self._unconfirmed.popleft()
        self._unconfirmed.append(await self._log.send(topic, key, value, partition))

    async def publish(self, event: Inbound | Outbound) -> None:
        """Send an event to its public topic."""
        await self.send(topic_of(event), key_of(event), encode_value(event), None)

    async def confirm(self) -> None:
        """Wait until everything sent so far is stored, and raise if any of it was not."""
        while self._unconfirmed:
            await self._unconfirmed.popleft()
