"""What every request passes first: its rate, its origin and its size."""

import asyncio
import math

from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from wattfare_services.client.guard import Buckets, is_same_secret
from wattfare_services.web.context import Web

MAX_BODY_BYTES = 262_144
_BODY_WITHIN_S = 15
_HEADERS = [
    (
        b"content-security-policy",
        b"default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        b"connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    ),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
]


class _Refused(Exception):
    def __init__(self, status: int, detail: str, wait_s: float = 0) -> None:
        headers = {"Retry-After": str(math.ceil(wait_s))} if wait_s else {}
        self.response = JSONResponse({"detail": detail}, status, headers | {"Connection": "close"})


class Limits:
    def __init__(self, app: ASGIApp, web: Web) -> None:
        self._app, self._web = app, web
        # A site's phones may all share one address, and a back end speaks for all its chargers.
        self._reads, self._writes, self._api = Buckets(60, 200), Buckets(3, 60), Buckets(500, 1000)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        try:
            self._check(Request(scope))
            waiting = [await _whole_body(receive)]
        except _Refused as refused:
            return await refused.response(scope, receive, send_guarded)

        async def receive_again() -> Message:
            return waiting.pop() if waiting else await receive()

        return await self._app(scope, receive_again, send_guarded)

    def _check(self, request: Request) -> None:
        web, headers, is_read = self._web, request.headers, request.method in ("GET", "HEAD")
        has_token = is_same_secret(headers.get("authorization", ""), f"Bearer {web.api_token}")
        is_api = request.scope["path"].startswith("/api/") and (
            (has_token and web.api_token is not None) or web.lets_in(request)
        )
        bucket = (self._api if is_api else self._reads if is_read else self._writes).of(request)
        if wait_s := bucket.wait_s():
            raise _Refused(429, "too many requests; slow down", wait_s)
        bucket.take()
        if not is_read and not _is_own(request, web.public_url):
            raise _Refused(403, "a page of another site may not send this")
        length = headers.get("content-length", "0")
        if not length.isdecimal() or len(length) > 12 or int(length) > MAX_BODY_BYTES:
            raise _Refused(413, f"a request may have {MAX_BODY_BYTES} bytes")


def _is_own(request: Request, public_url: str | None) -> bool:
    """Browsers say where a request comes from. What says nothing is no browser."""
    if (fetched := request.headers.get("sec-fetch-site")) is not None:
        return fetched in ("same-origin", "none")
    origin = request.headers.get("origin")
    return origin in (None, public_url) or str(origin).partition("://")[2] == request.headers.get(
        "host"
    )


async def _whole_body(receive: Receive) -> Message:
    body = b""
    try:
        async with asyncio.timeout(_BODY_WITHIN_S):
            while (message := await receive())["type"] == "http.request":
                if len(body := body + message.get("body", b"")) > MAX_BODY_BYTES:
                    raise _Refused(413, f"a request may have {MAX_BODY_BYTES} bytes")
                if not message.get("more_body"):
                    return {"type": "http.request", "body": body}
    except TimeoutError:
        pass
    raise _Refused(408, "the request did not arrive whole")
