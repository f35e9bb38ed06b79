"""Publishes a long list of events in slices, so that other sites' events get in between.

The services take their journal in order, and an offer would otherwise wait for the whole list.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable

from wattfare_services.runtime.bus import ClientEvent

SLICE = 50
_UNPACED = 10


class Pacer:
    """Lets one slice through at a time, and the next once the services have room for it."""

    def __init__(self, wait_for_room: Callable[[], Awaitable[None]]) -> None:
        self._wait_for_room = wait_for_room
        self._turn = asyncio.Lock()

    async def publish(
        self, events: Iterable[ClientEvent], send: Callable[[list[ClientEvent]], Awaitable[None]]
    ) -> None:
        """Send events. A few go at once."""
        listed = list(events)
        if len(listed) <= _UNPACED:
            return await send(listed)
        for at in range(0, len(listed), SLICE):
            async with self._turn:
                await self._wait_for_room()
                await send(listed[at : at + SLICE])
        return None
