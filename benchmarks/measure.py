"""What the benchmarks share."""

import os
import platform
import re
import subprocess
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from tests.support import DATA, WATTFARE, environment
from wattfare_services.io.sessions.download import slrpev_file


@dataclass(frozen=True)
class Usage:
    wall_s: float
    memory_mb: float


def machine() -> str:
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


def peak_memory_mb(pid: int) -> float:
    """Linux only."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1024e-6


def processor_s(pid: int) -> float:
    """Linux only."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def rawdata() -> Path:
    path = DATA / "slrpev" / "rawdata.json"
    return path if path.exists() else slrpev_file()


def measured(*arguments: object, env: Mapping[str, str] | None = None) -> Usage:
    """A whole command, with its start-up and its report."""
    with tempfile.TemporaryFile("w+") as said:
        began_s = time.perf_counter()
        command = [WATTFARE, *map(str, arguments)]
        process = subprocess.Popen(command, env=environment(env), stdout=said, stderr=said)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        if status:
            said.seek(0)
            raise SystemExit(said.read())
    to_mb = 1e-6 if platform.system() == "Darwin" else 1024e-6
    return Usage(time.perf_counter() - began_s, usage.ru_maxrss * to_mb)
