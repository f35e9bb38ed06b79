"""Fetches SlrpEV's public file once. It has no licence, so wattfare does not ship a copy."""

import hashlib
import http.client
import os
import tempfile
import time
import urllib.request
from pathlib import Path

import platformdirs

from wattfare.errors import InputError
from wattfare_services.files.text import read_bytes

SLRPEV_URL = (
    "https://raw.githubusercontent.com/winston-edwin-chiong/slrpEV-mini-dashboard/"
    "ce7dac33703a58654e34ed87c36a545f2e675d32/data/rawdata.json"
)
SLRPEV_SHA256 = "bc5e8694c8eabcfa6ba6e0aeca9346bf30e979d10f5183afe664582cb3a84f1b"
_MOST_BYTES = 10_000_000
_SILENCE_S = 15
_MOST_S = 300


class Unavailable(InputError):
    """SlrpEV's file cannot be had."""


def slrpev_file() -> Path:
    """`WATTFARE_SLRPEV` may give the path or the URL of a copy."""
    source = os.environ.get("WATTFARE_SLRPEV") or SLRPEV_URL
    if not source.startswith(("http://", "https://")):
        _check(read_bytes(Path(source), _MOST_BYTES), source)
        return Path(source)
    folder = Path(os.environ.get("WATTFARE_CACHE_DIR") or platformdirs.user_cache_dir("wattfare"))
    cached = folder / "slrpev" / "rawdata.json"
    if not (cached.is_file() and _is_genuine(read_bytes(cached, 100 * _MOST_BYTES))):
        data = _download(source)
        _check(data, source)
        _store(data, cached)
    return cached


def _is_genuine(data: bytes) -> bool:
    return hashlib.sha256(data).hexdigest() == SLRPEV_SHA256


def _check(data: bytes, source: str) -> None:
    if not _is_genuine(data):
        raise Unavailable(
            f"{source} is not SlrpEV's rawdata.json: its SHA-256 differs. To replay another file, "
            "give its path in place of `slrpev`."
        )


def _download(url: str) -> bytes:
    data, until_s = bytearray(), time.monotonic() + _MOST_S
    try:
        with urllib.request.urlopen(url, timeout=_SILENCE_S) as response:
            while len(data) <= _MOST_BYTES and (chunk := response.read1(65_536)):
                data += chunk
                if time.monotonic() > until_s:
                    raise TimeoutError("the download is too slow")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise Unavailable(
            f"cannot download SlrpEV's sessions from {url}: {getattr(error, 'reason', error)}. "
            "Set WATTFARE_SLRPEV to a copy of the file, or replay `sample`."
        ) from None
    return bytes(data)


def _store(data: bytes, path: Path) -> None:
    """Whole or not at all, even if two runs download at once."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as partial:
            partial.write(data)
        Path(partial.name).replace(path)
    except OSError as error:
        raise Unavailable(
            f"cannot keep the download in {path.parent}: {error.strerror}. "
            "Set WATTFARE_CACHE_DIR to a folder that can be written."
        ) from None
