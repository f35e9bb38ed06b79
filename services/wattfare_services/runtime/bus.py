"""The interface between a client and the public topics."""

from collections.abc import AsyncGenerator, Iterable, Mapping
from typing import Protocol

from wattfare_schemas.inbound import Inbound
from wattfare_services.runtime.log import LogRecord

Batch = list[tuple[str, LogRecord]]


class Bus(Protocol):
    """The public topics, as the web service and the gateway use them."""

    async def publish(self, events: Iterable[Inbound]) -> None:
        """Send events, and return once all are stored. Raises `NotStored` if that is not known."""

    def follow(self, since_s: Mapping[str, float]) -> AsyncGenerator[Batch, None]:
        """Read each topic from a time on, without end. An empty batch means it has caught up."""


class NotStored(RuntimeError):
    """A write did not happen, or is not known to have. It is safe to try again."""
