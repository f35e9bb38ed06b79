"""Decides who is the operator, and who may use the API."""

import hashlib
import math
import secrets
import time
from dataclasses import dataclass, field
from typing import Literal

from fastapi import HTTPException, Request

from wattfare.clock import DAY_S
from wattfare_services.client.rate_limit import RateLimit, client_key
from wattfare_services.client.security import is_from_this_machine, is_same_secret

OPERATOR_COOKIE = "wattfare_operator"
SIGNED_IN_S = 7 * DAY_S
_MAX_SIGN_INS = 100


def digest(token: str) -> str:
    """Hash a cookie's token, so that what is stored cannot be used as the cookie."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


@dataclass(slots=True)
class Authenticator:
    """The operator's password, the API token, and who is signed in.

    `is_open` lets requests from this machine in with no credentials.
    """

    operator_password: str | None
    api_token: str | None
    is_open: bool
    _signed_in_until_s: dict[str, float] = field(default_factory=dict)
    _failures: RateLimit = field(default_factory=lambda: RateLimit(0.1, 10))

    def needs_no_credentials(self, request: Request) -> bool:
        """Whether a request is let in just for coming from this machine."""
        return self.is_open and is_from_this_machine(request)

    def check_secret(
        self, request: Request, given: str, kind: Literal["password", "token"]
    ) -> bool:
        """Whether a secret is right.

        After ten wrong ones, an address may try once in ten seconds.
        """
        key = client_key(request) + kind
        if wait_s := self._failures.wait_s(key):
            wait = str(math.ceil(wait_s))
            raise HTTPException(429, f"too many wrong tries; wait {wait} s", {"Retry-After": wait})
        secret = self.operator_password if kind == "password" else self.api_token
        if secret is not None and is_same_secret(given, secret):
            return True
        self._failures.take(key)
        return False

    def sign_in(self) -> str:
        """Start a sign-in, and return the token for its cookie."""
        token = secrets.token_urlsafe(32)
        self._signed_in_until_s[digest(token)] = time.time() + SIGNED_IN_S
        self._signed_in_until_s = dict(list(self._signed_in_until_s.items())[-_MAX_SIGN_INS:])
        return token

    def sign_out(self, request: Request) -> None:
        """End the sign-in of a request's cookie."""
        self._signed_in_until_s.pop(digest(request.cookies.get(OPERATOR_COOKIE, "")), None)

    def is_operator(self, request: Request) -> bool:
        """Whether a request may see and use the operator's pages."""
        until_s = self._signed_in_until_s.get(digest(request.cookies.get(OPERATOR_COOKIE, "")), 0)
        return self.needs_no_credentials(request) or until_s > time.time()
