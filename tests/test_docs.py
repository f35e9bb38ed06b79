"""The manual against the code. `make docs` checks the links between its pages."""

import json
import os
import pkgutil
import re
import signal
import subprocess
import tomllib
from pathlib import Path
from typing import get_args

import jsonschema
import pytest

import wattfare_schemas as events
from tests.support import ROOT, WATTFARE, environment, tool
from tests.support.ports import reserve_port
from wattfare import Site
from wattfare.fields import FrozenModel
from wattfare.site.groups import Group
from wattfare_schemas import topics
from wattfare_schemas.codec import RefusalCode
from wattfare_services.cli.serving.settings import ServerSettings
from wattfare_services.io.access_file import Card, Station, read_access
from wattfare_services.io.connectors_file import read_connectors
from wattfare_services.runtime.monitoring.site_metrics import SITE_METRICS
from wattfare_services.runtime.settings import WorkerSettings

GUIDES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]


def page(name):
    return (ROOT / "docs" / name).read_text()


def blocks(language, name):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.S)


def test_every_event_has_an_example_that_fits_its_schema():
    examples = {json.loads(text)["type"]: text for text in blocks("json", "reference/events.md")}
    assert examples.keys() == {path.stem for path in (ROOT / "schemas/v1").iterdir()}
    for name, text in examples.items():
        schema = json.loads((ROOT / f"schemas/v1/{name}.json").read_text())
        jsonschema.validate(json.loads(text), schema)
    for topic, models in topics.INBOUND.items():
        for model in models:
            text = examples[topics.type_of(model)]
            assert type(events.decode_inbound(topic, text.encode())) is model


def test_every_key_of_a_file_and_every_site_metric_is_documented():
    def names(model):
        for name, value in model:
            is_section = isinstance(value, FrozenModel) and "menu" not in name
            yield from names(value) if is_section else [name]

    settings = page("reference/site-file.md") + page("reference/tariffs.md")
    assert [
        name for name in (*names(Site()), *Group.model_fields) if f"`{name}" not in settings
    ] == []
    keys = [*Station.model_fields, *Card.model_fields]
    assert [name for name in keys if f"`{name}`" not in page("reference/ocpp.md")] == []
    settings += page("reference/ocpp.md")
    metrics = page("reference/monitoring.md")
    assert [name for name in SITE_METRICS if f"`{name}" not in metrics] == []


def test_every_variable_is_in_the_command_reference_or_in_a_guide():
    from docs.hooks import on_page_markdown

    text = on_page_markdown(page("reference/cli.md"))
    text += page("how-to/run-a-site.md") + page("how-to/run-on-kafka.md")
    for name in (*WorkerSettings.model_fields, *ServerSettings.model_fields):
        assert f"`--{name.replace('_', '-')}" in text or f"`WATTFARE_{name.upper()}`" in text


@pytest.mark.parametrize("path", GUIDES, ids=lambda path: path.name)
def test_links_into_the_manual_lead_somewhere(path):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", path.read_text()):
        target = path.parent / file if file else path
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_function_that_the_manual_names_exists():
    text = "".join(path.read_text() for path in (*GUIDES, *ROOT.glob("docs/**/*.md")))
    names = set(re.findall(r"`(wattfare\w*(?:\.\w+)+)`", text))
    assert len(names) > 50
    for name in names:
        pkgutil.resolve_name(name)


def test_every_dead_letter_code_is_documented():
    text = page("reference/events.md")
    assert [code for code in get_args(RefusalCode) if f"`{code}`" not in text] == []


@pytest.mark.parametrize(
    "name", ["reference/site-file.md", "reference/tariffs.md", "how-to/set-prices.md"]
)
def test_the_site_files_in_the_docs_are_valid(name):
    for text in blocks("toml", name):
        assert Site.model_validate(tomllib.loads(text), extra="forbid") != Site()


def test_the_connectors_files_in_the_docs_are_valid(tmp_path):
    for text in blocks("toml", "how-to/connect-meters-and-the-grid.md"):
        (tmp_path / "c.toml").write_text(text)
        assert len(read_connectors(tmp_path / "c.toml").model_fields_set) > 1


def test_the_access_file_in_the_docs_is_valid(tmp_path):
    (tmp_path / "a.toml").write_text(blocks("toml", "reference/ocpp.md")[0])
    access = read_access(tmp_path / "a.toml")
    verdicts = [access.verdict(tag) for tag in ("04a1b2c3", "04FFEE11", "x")]
    assert verdicts == ["Accepted", "Blocked", "Invalid"]


@pytest.mark.slow
def test_the_tutorial_s_commands_give_what_its_text_says(tmp_path):
    tool("curl")
    port = str(reserve_port())
    script = "".join(blocks("bash", "tutorial.md")).replace("8000", port)
    env = {"PATH": f"{Path(WATTFARE).parent}:{os.environ['PATH']}", "WATTFARE_PORT": port}
    command = ["bash", "-e", "-o", "pipefail", "-c", script]
    options = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command, cwd=tmp_path, env=environment(env), **options) as shell:
        try:
            said = shell.communicate(timeout=120)[0]
        except subprocess.TimeoutExpired:
            os.killpg(shell.pid, signal.SIGKILL)
            raise
    assert shell.returncode == 0, said

    assert (tmp_path / "first/report.html").exists()
    assert 7.2 < float(re.search(r"Limit site: at most (\S+) of 15 kW", said)[1]) <= 15
    replayed, billed = re.findall(r"2023-09-01 +(.*)", said)[1:]
    assert replayed.split()[3] == billed.split()[-1]
    arrival, _, charger, departure = map(json.loads, re.findall(r"^\{$.*?^\}", said, re.S | re.M))
    totals = arrival["offer"]["total_scheduled"], arrival["offer"]["total_regular"]
    assert totals == ("6.00", "9.00")
    assert any(0 < period["limit_kw"] < 7.2 for period in charger["setpoint"]["periods"])
    assert (departure["receipt"]["energy_wh"], departure["receipt"]["amount"]) == (40, "0.01")
