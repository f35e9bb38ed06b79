"""Who is asking, and how often they may."""

import hmac
import ipaddress
import time
from collections import OrderedDict
from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.requests import HTTPConnection

_MOST_CLIENTS = 20_000
_FORWARDED = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip")


@dataclass(slots=True)
class Bucket:
    """Allows `burst` at once, and then `per_s`."""

    per_s: float
    burst: float
    _used: float = 0.0
    _at_s: float = 0.0

    def wait_s(self) -> float:
        now_s = time.monotonic()
        self._used, self._at_s = max(self._used - (now_s - self._at_s) * self.per_s, 0.0), now_s
        return max(self._used + 1 - self.burst, 0.0) / self.per_s

    def take(self) -> None:
        self._used += 1


class Buckets:
    """One for each client's address."""

    def __init__(self, per_s: float, burst: float) -> None:
        self._rate, self._by_client = (per_s, burst), OrderedDict[str, Bucket]()

    def of(self, connection: HTTPConnection, name: str = "") -> Bucket:
        host = connection.client.host if connection.client else ""
        # One IPv6 client has a whole network of addresses.
        key = (
            ":".join(host.split(":")[:4]) + name if ":" in host and "." not in host else host + name
        )
        bucket = self._by_client.setdefault(key, Bucket(*self._rate))
        self._by_client.move_to_end(key)
        if len(self._by_client) > _MOST_CLIENTS:
            self._by_client.popitem(last=False)
        return bucket


def is_same_secret(given: str | bytes, kept: str | bytes) -> bool:
    one, other = (s.encode(errors="replace") if isinstance(s, str) else s for s in (given, kept))
    return hmac.compare_digest(one, other)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def host_of(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def is_from_this_machine(connection: HTTPConnection) -> bool:
    """Not through a proxy, nor from a web page whose own name was pointed at 127.0.0.1."""
    headers = connection.headers
    return (
        connection.client is not None
        and is_loopback(connection.client.host)
        and is_loopback(host_of(f"//{headers.get('host', '')}"))
        and not any(name in headers for name in _FORWARDED)
    )
