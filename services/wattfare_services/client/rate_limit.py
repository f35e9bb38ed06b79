"""Limits on how often a client or a charger may do something."""

import ipaddress

from starlette.requests import HTTPConnection
from throttled import MemoryStore, Throttled, per_min

_MAX_CLIENTS = 20_000


class RateLimit:
    """Allows `burst` actions at once, and then `per_s` each second, separately for each key."""

    def __init__(self, per_s: float, burst: int) -> None:
        store = MemoryStore(options={"MAX_SIZE": _MAX_CLIENTS})
        quota = per_min(round(60 * per_s), burst)
        self._limiter = Throttled(using="gcra", quota=quota, store=store)
        self._burst_s = (burst - 1) / per_s

    def wait_s(self, key: str = "all") -> float:
        """How long until the next action is allowed, which is zero if it is now."""
        return max(self._limiter.peek(key).reset_after - self._burst_s, 0.0)

    def take(self, key: str = "all") -> None:
        """Count an action. One that goes ahead although the limit is used up adds no debt."""
        self._limiter.limit(key)


def client_key(connection: HTTPConnection) -> str:
    """The key of a request's sender. One IPv6 client has a whole network of addresses."""
    host = connection.client.host if connection.client else "unknown"
    try:
        address = ipaddress.IPv6Address(host)
    except ValueError:
        return host
    return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))
