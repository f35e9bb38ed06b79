import json
import shutil
import subprocess

import pytest

from tests.support import ROOT, tool


@pytest.fixture(scope="session")
def compose():
    """The services, as Compose itself resolves and checks them. This needs no Docker engine."""
    command = ["docker", "compose"]
    if (
        not shutil.which("docker")
        or subprocess.run([*command, "version"], capture_output=True).returncode
    ):
        command = [tool("docker-compose")]
    done = subprocess.run(
        [*command, "--profile", "replay", "config", "--format", "json"],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)["services"]
