"""One station's WebSocket: the `ocpp` library's routing, behind a check of each frame."""

import asyncio
import dataclasses
import json
import logging
import re
import time
from collections.abc import Awaitable, Callable
from typing import Any

from ocpp.charge_point import ChargePoint, snake_to_camel_case
from ocpp.routing import create_route_map
from starlette.websockets import WebSocket, WebSocketDisconnect

from wattfare_services.client.rate_limit import RateLimit
from wattfare_services.client.site_view import NoSite
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.ocppj import values
from wattfare_services.gateway.ocppj.messages import CommonMessages
from wattfare_services.runtime.bus import NotStored

logger = logging.getLogger(__name__)
# The library would log each frame, and with it each card.
_silent = logging.getLogger(f"{__name__}.library")
_silent.disabled = True

ANSWER_WITHIN_S = 10
_MAX_ANSWER_WITHIN_S = 300
_CALLS_REMEMBERED = 20
_CALL = 2
_RESULT = 3
_ERROR = 4
# Enough for a station that catches up on a day offline. More is slowed down, and never dropped.
_FRAMES_PER_S = 20
_FRAMES_AT_ONCE = 200
# The deepest real frame, a profile with a sales tariff, has 14 levels.
_MAX_DEPTH = 16
_CALL_START = re.compile(r'\s*\[\s*2\s*,\s*"([^"\\]{1,36})"')
_Handler = Callable[..., Awaitable[Any]]


class FrameChannel(ChargePoint):  # type: ignore[misc]
    """Carries calls and answers in both directions.

    `was_refused` says whether the last answer was an error.
    """

    def __init__(
        self, socket: WebSocket, connection: StationConnection, messages: CommonMessages
    ) -> None:
        super().__init__(connection.station.id, self, ANSWER_WITHIN_S, _silent)
        self.route_map = create_route_map(messages)
        self._call_result = messages.results
        self._messages = messages
        self.was_refused = False
        for action, route in self.route_map.items():
            route["_on_action"] = self._guard(action, route["_on_action"])
        self._station = connection
        self._socket = socket
        self._open_call: tuple[str, str] | None = None
        self._sent_s: dict[str, float] = {}
        self._slowest_s = 0.0
        self._lacked_at_boot: dict[str, int] = {}
        self._is_free = asyncio.Event()
        self._is_free.set()

    def _log(self, message: str, *values: object, exc_info: bool = False) -> None:
        logger.warning(message, *values, exc_info=exc_info, extra={"station": self.id})

    def _guard(self, action: str, handler: _Handler) -> _Handler:
        """Wrap a handler, whose errors the library would turn into a CALLERROR with no word."""

        async def guarded(**fields: Any) -> Any:
            try:
                return await handler(**fields)
            except (NotStored, NoSite) as error:
                # A station drops a message that gets an error, and keeps one that gets no answer.
                self._log("closed, so that it sends its %s again: %s", action, error)
                self._station.closed.set()
                raise
            except Exception:
                self._log("%s failed", action, exc_info=True)
                raise

        return guarded

    async def send(self, frame: str) -> None:
        """Send a frame. The library calls this."""
        if self._station.closed.is_set():
            raise WebSocketDisconnect
        if frame.startswith(f"[{_CALL}"):
            _, unique_id, action, _ = json.loads(frame)
            self._open_call = unique_id, action
            recent = list(self._sent_s.items())[-_CALLS_REMEMBERED:]
            self._sent_s = dict([*recent, (unique_id, time.monotonic())])
        try:
            await self._socket.send_text(frame)
        except RuntimeError:
            raise WebSocketDisconnect from None

    async def request(self, payload: Any, within_s: float = ANSWER_WITHIN_S) -> Any:
        """Make a call, and return its answer, whose fields are None if that was an error.

        A station that has been slow before is given twice as long as it took then. A call that it
        has said it does not know is not made again until it boots.
        """
        action = type(payload).__name__
        if self._lacked_at_boot.get(action) == self._station.boots:
            self.was_refused = True
            answer_type = getattr(self._call_result, action)
            return answer_type(**{each.name: None for each in dataclasses.fields(answer_type)})
        # Many stations handle one call at a time, so theirs is answered first.
        await self._is_free.wait()
        self._response_timeout = min(max(within_s, 2 * self._slowest_s), _MAX_ANSWER_WITHIN_S)
        try:
            return await self.call(payload, skip_schema_validation=True)
        except TimeoutError:
            self._log("%s got no answer", action)
            raise
        finally:
            self._open_call = None

    async def command(self, payload: Any, within_s: float = ANSWER_WITHIN_S) -> bool:
        """Make a call, and return whether the station has done as asked, or will."""
        answer = await self.request(payload, within_s)
        return values.text(answer.status).lower() in ("accepted", "scheduled")

    async def listen(self) -> None:
        """Take frames until the station disconnects."""
        rate = RateLimit(_FRAMES_PER_S, _FRAMES_AT_ONCE)
        while (message := await self._socket.receive())["type"] == "websocket.receive":
            self._station.heard_s = time.time()
            if wait_s := rate.wait_s():
                await asyncio.sleep(wait_s)
            rate.take()
            frame = message.get("text") or (message.get("bytes") or b"").decode(errors="replace")
            match _parse(frame):
                case [2, str() | int() as unique_id, str() as action, *rest]:
                    await self._answer(unique_id, action, rest[0] if rest else None)
                case [2, str() | int() as unique_id, *_]:
                    await self._refuse(unique_id, self._messages.format_error, "it names no action")
                case [3 | 4 as kind, str() as key, *rest] if key in self._sent_s:
                    await self._take_answer(key, rest[0] if rest else None, is_error=kind == _ERROR)
                case None if found := _CALL_START.match(frame):
                    await self._refuse(
                        found[1], self._messages.format_error, "it cannot be read as JSON"
                    )
                case _:
                    self._log("ignored a frame that is no call, and no answer to one")

    async def _take_answer(self, key: str, payload: Any, *, is_error: bool) -> None:
        took_s = time.monotonic() - self._sent_s.pop(key)
        self._slowest_s = max(self._slowest_s, took_s)
        if self._open_call is None or key != self._open_call[0]:
            self._log("an answer came too late, after %.0f s", took_s)
            return
        action = self._open_call[1]
        if is_error:
            self._log("%s was answered with the error %s", action, values.text(payload))
            if payload == "NotImplemented":
                self._lacked_at_boot[action] = self._station.boots
        # The library takes an answer only with exactly the fields that it knows.
        given = payload if isinstance(payload, dict) and not is_error else {}
        known = dataclasses.fields(getattr(self._call_result, action))
        fields = {name: given.get(name) for name in snake_to_camel_case({f.name: 0 for f in known})}
        self.was_refused = is_error
        await self.route_message(json.dumps([_RESULT, key, fields]))

    async def _refuse(self, unique_id: str | int, code: str, reason: str) -> None:
        self._log("refused a call: %s", reason)
        await self.send(json.dumps([_ERROR, unique_id, code, reason, {}]))

    async def _answer(self, unique_id: str | int, action: str, payload: Any) -> None:
        self._station.is_answering = True
        self._is_free.clear()
        try:
            if payload and not isinstance(payload, dict):
                await self._refuse(
                    unique_id, self._messages.format_error, "its payload is no object"
                )
            elif (fixed := self._messages.fixed_answers.get(action)) is not None:
                await self.send(json.dumps([_RESULT, unique_id, fixed]))
            elif action not in self.route_map:
                await self._refuse(unique_id, "NotImplemented", f"{values.text(action)} is unknown")
            else:
                fields = {key: value for key, value in (payload or {}).items() if key != "self"}
                await self.route_message(json.dumps([_CALL, unique_id, action, fields]))
        finally:
            self._station.is_answering = False
            self._is_free.set()
            if action not in ("Heartbeat", "Authorize"):
                self._station.wake.set()


def _parse(frame: str) -> Any:
    # The library's helpers are recursive.
    try:
        parsed = json.loads(frame)
        return parsed if _depth(parsed) <= _MAX_DEPTH else None
    except (ValueError, RecursionError):
        return None


def _depth(value: Any) -> int:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return 1 + max(map(_depth, inner), default=0)
