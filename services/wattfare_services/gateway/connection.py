"""One charger's WebSocket: the `ocpp` library's routing, behind a check of each frame."""

import asyncio
import contextlib
import json
import logging
from typing import Any

from ocpp.v16 import ChargePoint
from starlette.websockets import WebSocket, WebSocketDisconnect

from wattfare_services.client.guard import Bucket
from wattfare_services.gateway.link import Link
from wattfare_services.gateway.reports import Reports
from wattfare_services.gateway.steering import Steering

logger = logging.getLogger(__name__)
# The library would log each frame, and with it each card.
_silent = logging.getLogger(f"{__name__}.frames")
_silent.disabled = True

ANSWER_WITHIN_S = 10
_CALL, _RESULT, _ERROR = 2, 3, 4
# Enough for a charger that catches up on a day offline. More is slowed down, and never dropped.
_FRAMES_PER_S, _FRAMES_AT_ONCE = 20, 200
_ANSWER_FIELDS = {"GetConfiguration": "configurationKey"}


class Connection(Reports, ChargePoint):  # type: ignore[misc]
    def __init__(self, socket: WebSocket, link: Link) -> None:
        self.link, self._socket = link, socket
        self._rate = Bucket(_FRAMES_PER_S, _FRAMES_AT_ONCE)
        self._asked: tuple[str, str] | None = None
        self._is_free, self._is_closed = asyncio.Event(), asyncio.Event()
        self._is_free.set()
        super().__init__(link.station.id, self, ANSWER_WITHIN_S, _silent)

    def close(self) -> None:
        self._is_closed.set()

    async def run(self) -> None:
        """Until either side ends it. Whatever goes wrong ends this connection alone."""
        work = (self._listen(), Steering(self.link, self._ask).run(), self._is_closed.wait())
        tasks = [asyncio.create_task(each) for each in work]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                if not isinstance(error := task.exception(), WebSocketDisconnect | None):
                    logger.error("a connection failed", exc_info=error, extra={"station": self.id})
        finally:
            for task in tasks:
                task.cancel()
            with contextlib.suppress(RuntimeError, WebSocketDisconnect):
                await self._socket.close()

    async def send(self, frame: str) -> None:
        if frame.startswith(f"[{_CALL}"):
            _, unique_id, action, _ = json.loads(frame)
            self._asked = unique_id, action
        try:
            await self._socket.send_text(frame)
        except RuntimeError:
            raise WebSocketDisconnect from None

    async def _ask(self, request: Any) -> Any:
        """Many chargers handle one call at a time, so theirs is answered first."""
        await self._is_free.wait()
        return await self.call(request, skip_schema_validation=True)

    async def _listen(self) -> None:
        while (message := await self._socket.receive())["type"] == "websocket.receive":
            if wait_s := self._rate.wait_s():
                await asyncio.sleep(wait_s)
            self._rate.take()
            match _parsed(message.get("text") or message.get("bytes") or ""):
                case [2, str() | int() as unique_id, str() as action, *rest]:
                    await self._answer(unique_id, action, rest[0] if rest else None)
                case [3 | 4 as kind, unique_id, *rest] if (
                    self._asked and unique_id == self._asked[0]
                ):
                    # The library takes an answer only with exactly the fields that it knows.
                    name = _ANSWER_FIELDS.get(self._asked[1], "status")
                    fields = (
                        rest[0] if kind == _RESULT and rest and isinstance(rest[0], dict) else {}
                    )
                    self._asked = None
                    await self.route_message(
                        json.dumps([_RESULT, unique_id, {name: fields.get(name)}])
                    )

    async def _answer(self, unique_id: str | int, action: str, payload: Any) -> None:
        self.link.is_answering = True
        self._is_free.clear()
        try:
            if payload and not isinstance(payload, dict):
                await self.send(
                    json.dumps([_ERROR, unique_id, "FormationViolation", "not an object", {}])
                )
            elif action not in self.route_map:
                await self.send(json.dumps([_ERROR, unique_id, "NotImplemented", "", {}]))
            else:
                fields = {key: value for key, value in (payload or {}).items() if key != "self"}
                await self.route_message(json.dumps([_CALL, unique_id, action, fields]))
        finally:
            self.link.is_answering = False
            self._is_free.set()
            if action not in ("Heartbeat", "Authorize"):
                self.link.wake.set()


def _parsed(frame: str | bytes) -> Any:
    # No real frame nests deeply, and the library's helpers are recursive.
    try:
        parsed = json.loads(frame)
        return parsed if _depth(parsed) < 12 else None
    except (ValueError, RecursionError):
        return None


def _depth(value: Any) -> int:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return 1 + max(map(_depth, inner), default=0)
