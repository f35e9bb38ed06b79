import json
import re
import tomllib
from typing import get_args

import jsonschema
import pytest

import wattfare_schemas as events
from tests.support import ROOT
from wattfare import Site
from wattfare.fields import Frozen
from wattfare_schemas import topics
from wattfare_schemas.codec import Code
from wattfare_services.files.access_file import Card, Station, read_access
from wattfare_services.runtime.settings import WorkerSettings
from wattfare_services.runtime.site_metrics import SITE_METRICS
from wattfare_services.serving.settings import ServerSettings


def page(name):
    return (ROOT / "docs" / name).read_text()


def test_every_event_has_an_example_that_fits_its_schema():
    examples = {
        json.loads(t)["type"]: t for t in re.findall(r"```json\n(.*?)```", page("events.md"), re.S)
    }
    assert examples.keys() == {path.stem for path in (ROOT / "schemas/v1").iterdir()}
    for name, text in examples.items():
        jsonschema.validate(
            json.loads(text), json.loads((ROOT / f"schemas/v1/{name}.json").read_text())
        )
    for topic, models in topics.INBOUND.items():
        for model in models:
            assert (
                type(events.decode_inbound(topic, examples[topics.type_of(model)].encode()))
                is model
            )


def test_every_setting_and_site_metric_is_documented():
    def names(model):
        for name, value in model:
            yield from names(value) if isinstance(value, Frozen) and "menu" not in name else [name]

    settings = page("site-file.md") + page("tariffs.md")
    assert [name for name in names(Site()) if f"`{name}" not in settings] == []
    stack = page("stack.md").lower().replace("-", "_")
    assert [name for name in WorkerSettings.model_fields if name not in stack] == []
    serving = (page("serve.md") + stack).lower().replace("-", "_")
    assert [name for name in ServerSettings.model_fields if name not in serving] == []
    keys = [*Station.model_fields, *Card.model_fields]
    assert [name for name in keys if f"`{name}`" not in page("ocpp.md")] == []
    assert [name for name in SITE_METRICS if f"`{name}" not in page("monitoring.md")] == []


@pytest.mark.parametrize(
    "path", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(path):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", path.read_text()):
        target = path.parent / file if file else path
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_dead_letter_code_is_documented():
    assert [code for code in get_args(Code) if f"`{code}`" not in page("events.md")] == []


@pytest.mark.parametrize("name", ["site-file.md", "tariffs.md"])
def test_the_site_files_in_the_docs_are_valid(name):
    for text in re.findall(r"```toml\n(.*?)```", page(name), re.S):
        assert Site.model_validate(tomllib.loads(text), extra="forbid") != Site()


def test_the_access_file_in_the_docs_is_valid(tmp_path):
    (tmp_path / "a.toml").write_text(re.findall(r"```toml\n(.*?)```", page("ocpp.md"), re.S)[0])
    access = read_access(tmp_path / "a.toml")
    assert [access.verdict(tag) for tag in ("04a1b2c3", "04FFEE11", "x")] == [
        "Accepted",
        "Blocked",
        "Invalid",
    ]
