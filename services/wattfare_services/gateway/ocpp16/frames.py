"""One station's WebSocket: the `ocpp` library's routing, behind a check of each frame."""

import asyncio
import json
import logging
from typing import Any

from ocpp.routing import create_route_map
from ocpp.v16 import ChargePoint
from starlette.websockets import WebSocket, WebSocketDisconnect

from wattfare_services.client.rate_limit import RateLimit
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.ocpp16.messages import ACKNOWLEDGED, Messages

# The library would log each frame, and with it each card.
_silent = logging.getLogger(__name__)
_silent.disabled = True

ANSWER_WITHIN_S = 10
_CALL = 2
_RESULT = 3
_ERROR = 4
# Enough for a station that catches up on a day offline. More is slowed down, and never dropped.
_FRAMES_PER_S = 20
_FRAMES_AT_ONCE = 200
_ANSWER_FIELDS = {"GetConfiguration": "configurationKey"}


class FrameChannel(ChargePoint):  # type: ignore[misc]
    """Carries calls and answers in both directions."""

    def __init__(self, socket: WebSocket, connection: StationConnection) -> None:
        super().__init__(connection.station.id, self, ANSWER_WITHIN_S, _silent)
        self.route_map = create_route_map(Messages(connection))
        self._station = connection
        self._socket = socket
        self._open_call: tuple[str, str] | None = None
        self._is_free = asyncio.Event()
        self._is_free.set()

    async def send(self, frame: str) -> None:
        """Send a frame. The library calls this."""
        if frame.startswith(f"[{_CALL}"):
            _, unique_id, action, _ = json.loads(frame)
            self._open_call = unique_id, action
        try:
            await self._socket.send_text(frame)
        except RuntimeError:
            raise WebSocketDisconnect from None

    async def request(self, payload: Any) -> Any:
        """Make a call, and return its answer, whose fields are None if that was an error."""
        # Many stations handle one call at a time, so theirs is answered first.
        await self._is_free.wait()
        return await self.call(payload, skip_schema_validation=True)

    async def listen(self) -> None:
        """Take frames until the station disconnects."""
        rate = RateLimit(_FRAMES_PER_S, _FRAMES_AT_ONCE)
        while (message := await self._socket.receive())["type"] == "websocket.receive":
            if wait_s := rate.wait_s():
                await asyncio.sleep(wait_s)
            rate.take()
            match _parse(message.get("text") or message.get("bytes") or ""):
                case [2, str() | int() as unique_id, str() as action, *rest]:
                    await self._answer(unique_id, action, rest[0] if rest else None)
                case [3 | 4 as kind, key, *rest] if self._open_call and key == self._open_call[0]:
                    # The library takes an answer only with exactly the fields that it knows.
                    name = _ANSWER_FIELDS.get(self._open_call[1], "status")
                    has_fields = kind == _RESULT and rest and isinstance(rest[0], dict)
                    fields = {name: rest[0].get(name) if has_fields else None}
                    self._open_call = None
                    await self.route_message(json.dumps([_RESULT, key, fields]))

    async def _answer(self, unique_id: str | int, action: str, payload: Any) -> None:
        self._station.is_answering = True
        self._is_free.clear()
        try:
            if payload and not isinstance(payload, dict):
                await self.send(json.dumps([_ERROR, unique_id, "FormationViolation", "", {}]))
            elif action in ACKNOWLEDGED:
                await self.send(json.dumps([_RESULT, unique_id, {}]))
            elif action not in self.route_map:
                await self.send(json.dumps([_ERROR, unique_id, "NotImplemented", "", {}]))
            else:
                fields = {key: value for key, value in (payload or {}).items() if key != "self"}
                await self.route_message(json.dumps([_CALL, unique_id, action, fields]))
        finally:
            self._station.is_answering = False
            self._is_free.set()
            if action not in ("Heartbeat", "Authorize"):
                self._station.wake.set()


def _parse(frame: str | bytes) -> Any:
    # No real frame nests deeply, and the library's helpers are recursive.
    try:
        parsed = json.loads(frame)
        return parsed if _depth(parsed) < 12 else None
    except (ValueError, RecursionError):
        return None


def _depth(value: Any) -> int:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return 1 + max(map(_depth, inner), default=0)
