"""Checks of secrets, and of where a request comes from."""

import hmac
import ipaddress
from urllib.parse import urlsplit

from starlette.requests import HTTPConnection

_FORWARDED = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip")


def is_same_secret(given: str | bytes, kept: str | bytes) -> bool:
    """Compare two secrets, in a time that does not show where they differ."""
    one, other = (s.encode(errors="replace") if isinstance(s, str) else s for s in (given, kept))
    return hmac.compare_digest(one, other)


def is_loopback(host: str) -> bool:
    """Whether a host name or address means this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def parse_host(url: str) -> str:
    """The host of a URL, or an empty text if it has none."""
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def is_from_this_machine(connection: HTTPConnection) -> bool:
    """Whether a request is a local one.

    It must not have come through a proxy, nor from a web page whose own name was pointed at
    127.0.0.1.
    """
    headers = connection.headers
    return (
        connection.client is not None
        and is_loopback(connection.client.host)
        and is_loopback(parse_host(f"//{headers.get('host', '')}"))
        and not any(name in headers for name in _FORWARDED)
    )
