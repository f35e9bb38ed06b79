"""Helpers for the tests and the benchmarks."""

import os
import shutil
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("WATTFARE_TEST_DATA", ROOT / "../shared/data")).resolve()
WATTFARE = str(Path(sys.executable).with_name("wattfare"))
UV = str(Path(sys.executable).with_name("uv"))
Found = TypeVar("Found")


def need(present: object, reason: str) -> None:
    """Skip for want of something, except in CI, which must have it all."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    own = {name: value for name, value in os.environ.items() if not name.startswith("WATTFARE_")}
    return own | dict(extra or {})


def wattfare(
    *arguments: object, env: Mapping[str, str] | None = None, **options: Any
) -> "subprocess.CompletedProcess[str]":
    command = [WATTFARE, *map(str, arguments)]
    return subprocess.run(
        command, env=environment(env), capture_output=True, text=True, timeout=400, **options
    )


def get(url: str) -> tuple[int, str]:
    """The status and the body; the status is 0 if nothing listens."""
    try:
        with urllib.request.urlopen(url, timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


def tool(name: str) -> str:
    path = shutil.which(name)
    need(path, f"{name} is not on the PATH")
    return path or name


def until(look: Callable[[], Found], what: str, patience_s: float = 90) -> Found:
    deadline_s = time.monotonic() + patience_s
    while not (found := look()):
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"waited {patience_s} s for {what}")
        time.sleep(0.1)
    return found
