"""Each name that the manual shows is there. `tests/test_docs.py` holds its events and keys."""

import json
import re

import pytest
import typer
from fastapi import FastAPI

from tests.support import ROOT
from wattfare_services import api
from wattfare_services.cli.app import app
from wattfare_services.connectors.supervisor import Supervisor
from wattfare_services.gateway.core.metrics import GatewayMetrics
from wattfare_services.runtime.monitoring.metrics import Metrics
from wattfare_services.runtime.monitoring.site_metrics import SITE_METRICS
from wattfare_services.web.app import add_routes

MANUAL = "".join(path.read_text() for path in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")))


def rows(name, heading):
    """The cells of the table under a heading of a reference page."""
    text = (ROOT / "docs/reference" / name).read_text().split(f"## {heading}\n")[1].split("\n#")[0]
    return [line.split("|")[1:-1] for line in text.splitlines() if line.startswith("|")][2:]


def names(cell):
    return set(re.findall(r"`([^`]+)`", cell))


def test_every_command_in_the_manual_is_there_with_its_options():
    shown = re.findall(r"(?:^|`)wattfare ([a-z][^`\n|&#]*)", "".join(code(MANUAL)), re.M)
    assert len(shown) > 50
    for line in shown:
        command = typer.main.get_command(app)
        words = line.split()
        while hasattr(command, "commands") and words:
            command = command.commands[words.pop(0)]
        options = {name for each in command.params for name in (*each.opts, *each.secondary_opts)}
        assert set(re.findall(r" (--[\w-]+)", line)) <= {*options, "--help"}, line


def code(text):
    return (f"{part}\n" for part in re.findall(r"```.*?```|`[^`]+`", text, re.S))


def test_every_route_in_the_manual_is_there():
    add_routes(server := FastAPI())
    served = {
        f"{method.upper()} {re.sub(r'{[^}]+}', 'ID', path.removeprefix('/api/v1'))}"
        for path, methods in server.openapi()["paths"].items()
        for method in methods
    }
    shown = {name for row in rows("http-api.md", "Routes") for name in names(row[0])}
    shown |= {f"GET {name}" for row in rows("http-api.md", "Lists") for name in names(row[0])}
    assert len(shown) > 25
    assert {name.replace("CHARGER", "ID") for name in shown} <= served


def test_every_metric_in_the_manual_is_there():
    labels = {
        name.removesuffix("_total"): row[1].strip(" `")
        for row in rows("monitoring.md", "Metrics of a site")
        for name in names(row[0])
    }
    assert labels == {name: label or "" for name, (label, _) in SITE_METRICS.items()}
    shown = {name for row in rows("monitoring.md", "Metrics of a worker") for name in names(row[0])}
    metrics = Metrics()
    GatewayMetrics(metrics.registry, ["OCPP 1.6"])
    Supervisor(None, metrics)
    families = {family.name for family in metrics.registry.collect()}
    assert len(shown) > 10
    assert {f"wattfare_{name}".removesuffix("_total") for name in shown} <= families


@pytest.mark.slow
def test_a_replay_writes_the_files_and_columns_that_the_manual_shows(tmp_path):
    (export := tmp_path / "export.csv").write_text("Start,Hours,kWh\n2023-09-06 09:00,4,9")
    api.replay(export, controller="benchmark").write(tmp_path / "out")
    files = {row[0].strip(" `"): names(row[1]) for row in rows("replay.md", "Files")}
    assert len(files) == 6
    for name, shown in files.items():
        text = (tmp_path / "out" / name).read_text()
        if name.endswith(".csv"):
            assert shown == set(text.splitlines()[0].split(","))
        elif name.endswith(".json"):
            assert shown - {"fit"} <= set(json.loads(text))
