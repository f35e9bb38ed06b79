"""What every request is served with, and the rules on who may do what."""

import hashlib
import math
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Protocol

from fastapi import Depends, HTTPException, Request

from wattfare.clock import DAY_S
from wattfare_schemas.inbound import Inbound
from wattfare_services.client.guard import Buckets, is_from_this_machine, is_same_secret
from wattfare_services.client.notebook import Notebook
from wattfare_services.client.view import SiteView
from wattfare_services.runtime.bus import Bus

OPERATOR_COOKIE, PHONE_COOKIE = "wattfare_operator", "wattfare_phone"
SIGNED_IN_S = 7 * DAY_S
ANSWER_WITHIN_S = 5.0
_CLAIM_KEPT_S = 400 * DAY_S


class Demo(Protocol):
    async def plug_in(self, charger_id: str) -> None: ...

    async def unplug(self, charger_id: str) -> None: ...


def open_notebook(folder: Path) -> Notebook:
    return Notebook(folder, "web")


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


@dataclass(slots=True)
class Web:
    """`is_open` lets this machine in with no credentials."""

    bus: Bus
    view: SiteView
    notebook: Notebook
    operator_password: str | None
    api_token: str | None
    is_open: bool
    public_url: str | None = None
    demo: Demo | None = None
    trouble: Callable[[], str | None] = lambda: None
    _signed_in: dict[str, float] = field(default_factory=dict)
    _failures: Buckets = field(default_factory=lambda: Buckets(0.1, 10))

    def lets_in(self, request: Request) -> bool:
        return self.is_open and is_from_this_machine(request)

    def check_secret(self, request: Request, given: str, kept: str | None, name: str) -> bool:
        """After ten wrong guesses, an address gets one in ten seconds."""
        bucket = self._failures.of(request, name)
        if wait_s := bucket.wait_s():
            wait = str(math.ceil(wait_s))
            raise HTTPException(429, f"too many wrong tries; wait {wait} s", {"Retry-After": wait})
        if kept is not None and is_same_secret(given, kept):
            return True
        bucket.take()
        return False

    def sign_in(self) -> str:
        token, now_s = secrets.token_urlsafe(32), time.time()
        recent = [each for each in self._signed_in.items() if each[1] > now_s][-99:]
        self._signed_in = dict(recent) | {_digest(token): now_s + SIGNED_IN_S}
        return token

    def sign_out(self, request: Request) -> None:
        self._signed_in.pop(_digest(request.cookies.get(OPERATOR_COOKIE, "")), None)

    def is_operator(self, request: Request) -> bool:
        until_s = self._signed_in.get(_digest(request.cookies.get(OPERATOR_COOKIE, "")), 0)
        return self.lets_in(request) or until_s > time.time()

    def _owner(self, session_id: str) -> str | None:
        sql = "SELECT phone FROM claims WHERE site = ? AND session = ?"
        found = self.notebook.ask(sql, self.view.site.id, session_id)
        return found[0][0] if found else None

    def is_claimed(self, session_id: str) -> bool:
        return self._owner(session_id) is not None

    def owns(self, phone: str | None, session_id: str) -> bool:
        return phone is not None and self._owner(session_id) == _digest(phone)

    def claim(self, phone: str, session_id: str) -> bool:
        """The first phone wins."""
        if not self.is_claimed(session_id):
            self.notebook.write("DELETE FROM claims WHERE time_s < ?", time.time() - _CLAIM_KEPT_S)
            claim = (self.view.site.id, session_id, _digest(phone), time.time())
            self.notebook.write("INSERT INTO claims VALUES (?, ?, ?, ?)", *claim)
        return self.owns(phone, session_id)

    def release(self, session_id: str) -> None:
        sql = "DELETE FROM claims WHERE site = ? AND session = ?"
        self.notebook.write(sql, self.view.site.id, session_id)

    def last_session(self, phone: str | None) -> str | None:
        sql = "SELECT session FROM claims WHERE site = ? AND phone = ? ORDER BY time_s DESC LIMIT 1"
        found = self.notebook.ask(sql, self.view.site.id, _digest(phone or ""))
        return found[0][0] if found else None

    async def tell(self, event: Inbound, is_done: Callable[[], object]) -> bool:
        """Store an event, and wait a little for its effect. Raises 409 if the services
        refuse it.
        """
        await self.bus.publish([event])
        await self.view.until(lambda: is_done() or self.view.refusal(event.id), ANSWER_WITHIN_S)
        if (letter := self.view.refusal(event.id)) is not None:
            raise HTTPException(409, letter.reason)
        return bool(is_done())


async def _web(request: Request) -> Web:
    web: Web = request.app.state.web
    return web


TheWeb = Annotated[Web, Depends(_web)]
