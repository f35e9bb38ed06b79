"""Finds out who a request comes from."""

import hashlib
import math
import secrets
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from fastapi import HTTPException, Request
from pydantic import SecretStr

from wattfare.clock import DAY_S
from wattfare_services.client.rate_limit import RateLimit, client_key
from wattfare_services.client.security import is_from_this_machine, is_same_secret
from wattfare_services.io.credentials_file import Credentials, Principal, Token, User

Known = TypeVar("Known", bound=Principal)
OPERATOR_COOKIE = "wattfare_operator"
SIGNED_IN_S = 7 * DAY_S
_MAX_SIGN_INS = 1_000
_LOCAL_USER = Principal(name="someone at the server")


def digest(token: str) -> str:
    """Hash a cookie's token, so that what is stored cannot be used as the cookie."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def _find(given: str, known: Iterable[tuple[SecretStr, Known]]) -> Known | None:
    return next(
        (who for kept, who in known if is_same_secret(given, kept.get_secret_value())), None
    )


@dataclass(slots=True)
class Authenticator:
    """The passwords and tokens, and who is signed in.

    Attributes:
        credentials: Gives them as they are now. A password that is taken away ends its sign-ins.
        is_open: Whether requests from this machine are let in with no credentials.
    """

    credentials: Callable[[], Credentials]
    is_open: bool
    _sign_ins: dict[str, tuple[User, float]] = field(default_factory=dict)
    _failures: RateLimit = field(default_factory=lambda: RateLimit(0.1, 10))

    def needs_no_credentials(self, request: Request) -> bool:
        """Whether a request is let in just for coming from this machine."""
        return self.is_open and is_from_this_machine(request)

    def _slowed(
        self, request: Request, kind: str, find: Callable[[], Known | None]
    ) -> Known | None:
        """Look a secret up. After ten wrong ones, an address may try once in ten seconds."""
        key = client_key(request) + kind
        if wait_s := self._failures.wait_s(key):
            wait = str(math.ceil(wait_s))
            raise HTTPException(429, f"too many wrong tries; wait {wait} s", {"Retry-After": wait})
        if (found := find()) is None:
            self._failures.take(key)
        return found

    def token_of(self, request: Request) -> Token | None:
        """The token that a request has, if it is right. A wrong one is not counted."""
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        tokens = self.credentials().all_tokens() if scheme.lower() == "bearer" else ()
        return _find(given.strip(), ((each.token, each) for each in tokens))

    def program_of(self, request: Request) -> Principal | None:
        """Who may use the API by this request, if anyone."""
        if self.needs_no_credentials(request):
            return _LOCAL_USER
        if "authorization" not in request.headers:
            return None
        return self._slowed(request, "token", lambda: self.token_of(request))

    def _user_with(self, password: str) -> User | None:
        return _find(password, ((each.password, each) for each in self.credentials().all_users()))

    def sign_in(self, request: Request, password: str) -> tuple[User, str] | None:
        """Start a sign-in if a password is right, and return its user and its cookie's token."""
        if (user := self._slowed(request, "password", lambda: self._user_with(password))) is None:
            return None
        token = secrets.token_urlsafe(32)
        self._sign_ins[digest(token)] = user, time.time() + SIGNED_IN_S
        self._sign_ins = dict(list(self._sign_ins.items())[-_MAX_SIGN_INS:])
        return user, token

    def sign_out(self, request: Request) -> None:
        """End the sign-in of a request's cookie."""
        self._sign_ins.pop(digest(request.cookies.get(OPERATOR_COOKIE, "")), None)

    def operator_of(self, request: Request) -> Principal | None:
        """Who may see the operator's pages by this request, if anyone."""
        if self.needs_no_credentials(request):
            return _LOCAL_USER
        found = self._sign_ins.get(digest(request.cookies.get(OPERATOR_COOKIE, "")))
        if found is None or found[1] < time.time():
            return None
        return self._user_with(found[0].password.get_secret_value())

    def end_lost_sign_ins(self) -> None:
        """End for good the sign-ins of those who no longer have the password that they used."""
        known = {(each.name, each.password) for each in self.credentials().all_users()}
        kept = self._sign_ins.items()
        self._sign_ins = {k: each for k, each in kept if (each[0].name, each[0].password) in known}
