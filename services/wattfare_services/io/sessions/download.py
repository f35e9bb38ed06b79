"""Fetches SlrpEV's public file once. It has no licence, so wattfare does not ship a copy."""

import hashlib
import os
from pathlib import Path

import platformdirs

from wattfare.errors import InputError
from wattfare_services.io.tables.text import read_bytes

SLRPEV_URL = (
    "https://raw.githubusercontent.com/winston-edwin-chiong/slrpEV-mini-dashboard/"
    "ce7dac33703a58654e34ed87c36a545f2e675d32/data/rawdata.json"
)
SLRPEV_SHA256 = "bc5e8694c8eabcfa6ba6e0aeca9346bf30e979d10f5183afe664582cb3a84f1b"
_MAX_BYTES = 10_000_000
_TIMEOUT_S = 15


class Unavailable(InputError):
    """SlrpEV's file cannot be had."""


def slrpev_file() -> Path:
    """The path of SlrpEV's file. `WATTFARE_SLRPEV` may give the path or the URL of a copy."""
    source = os.environ.get("WATTFARE_SLRPEV") or SLRPEV_URL
    wrong_file = Unavailable(
        f"{source} is not SlrpEV's rawdata.json: its SHA-256 differs. To replay another file, "
        "give its path in place of `slrpev`."
    )
    if not source.startswith(("http://", "https://")):
        if hashlib.sha256(read_bytes(Path(source), _MAX_BYTES)).hexdigest() != SLRPEV_SHA256:
            raise wrong_file
        return Path(source)
    import pooch

    cache = Path(os.environ.get("WATTFARE_CACHE_DIR") or platformdirs.user_cache_dir("wattfare"))
    cache /= "slrpev"
    download = pooch.HTTPDownloader(timeout=_TIMEOUT_S)
    try:
        return Path(pooch.retrieve(source, SLRPEV_SHA256, "rawdata.json", cache, None, download))
    except OSError as error:
        raise Unavailable(
            f"cannot download SlrpEV's sessions from {source} to {cache}: "
            f"{error.strerror or type(error).__name__}. Set WATTFARE_SLRPEV to a copy of the file, "
            "or WATTFARE_CACHE_DIR to another folder, or replay `sample`."
        ) from None
    except ValueError:
        raise wrong_file from None
