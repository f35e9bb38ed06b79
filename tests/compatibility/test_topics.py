"""Journals, checkpoints and files that releases stored. tests/fixtures/README.md describes them."""

import base64
import gzip
import json
import random
from decimal import Decimal

import pytest

import wattfare_schemas as events
from tests.runtime.faults import loop
from tests.runtime.faults.broker import Broker
from tests.runtime.faults.cluster import Cluster
from tests.runtime.faults.loop import minutes
from tests.runtime.faults.outside import Outside
from tests.runtime.faults.scenarios import START_S
from tests.support import ROOT
from wattfare.clock import to_datetime
from wattfare_services.io.model_file import read_model
from wattfare_services.io.sites.reader import read_site
from wattfare_services.runtime.log import Partition

RELEASES = sorted((ROOT / "tests/fixtures").glob("format-*"))


def restore(broker, topic, text):
    """A journal that was trimmed gives the offset of each record."""
    for record in map(json.loads, text.splitlines()):
        partition = Partition(topic, record["partition"])
        if not broker.entries[partition]:
            start = broker.starts[partition] = record.get("offset", 0)
            broker.entries[partition], broker.times_s[partition] = [None] * start, [0] * start
        value = record["text"].encode() if "text" in record else base64.b64decode(record["base64"])
        broker.append(partition, record["key"].encode(), value)


@pytest.mark.parametrize(
    "topics", [["sites", "journal", "checkpoints"], ["sites", "journal"]], ids=len
)
@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_what_a_release_stored_opens_whole(folder, topics):
    """tests/fixtures/README.md tells what the records hold, and works out these figures."""

    async def resume():
        broker = Broker(random.Random(0), START_S + 6000, partitions=1)
        for topic in topics:
            restore(broker, topic, (folder / f"{topic}.jsonl").read_text())
        # The inbound topics have expired, but go on from their old offsets.
        for partition in (Partition(topic, 0) for topic in ("arrivals", "departures", "ticks")):
            broker.entries[partition], broker.starts[partition] = [None] * 100, 100
        outside, cluster = Outside(broker), Cluster(broker)
        for kind, fields in (
            (events.Departure, {"session_id": "open", "charger_id": "1", "register_wh": 4_083_000}),
            (events.Arrival, {"session_id": "early", "charger_id": "2", "register_wh": 2000}),
        ):
            stamp = to_datetime(START_S + (5400 if fields["session_id"] == "early" else 6000))
            outside.say(kind, "fixture", sloppily=False, timestamp=stamp, **fields)
        await minutes(10)
        outside.say(events.SiteClosed, "fixture", sloppily=False)
        await minutes(5)
        await cluster.stop(gently=False)
        assert cluster.errors == []
        return outside

    outside = loop.run(resume())
    (receipt,) = outside.of("receipt", "fixture", session_id="open")
    assert [(line.energy_wh, line.amount) for line in receipt.lines] == [
        (2000, Decimal("0.80")),
        (5000, Decimal("2.50")),
    ]
    assert receipt.driver_id == "d7"
    assert outside.of("receipt", "fixture", session_id="early")[-1].energy_wh == 300
    final = {
        s.cycle_start.month: s
        for s in sorted(outside.of("statement", "fixture"), key=lambda s: s.revision)
    }
    figures = [(s.peak_kw, s.energy_kwh, s.revenue) for s in (final[9], final[10])]
    assert figures == [(9, 5.5, Decimal("4.05")), (6, 3.3, Decimal("0.15"))]
    forecast = outside.of("forecast", "fixture")[-1]
    assert forecast.score.forecasts >= 4
    assert forecast.load_kw != forecast.planned_kw


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_a_release_s_site_and_model_files_open(folder):
    site = read_site(folder / "site.toml")
    assert (site.id, len(site.chargers), site.pricing.fixed_menu.regular_per_kwh) == (
        "fixture",
        2,
        Decimal("0.5"),
    )
    for kind in ("linear", "xgboost"):
        assert read_model(folder / f"{kind}.json", site, kind).horizon_steps == 2


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_checkpoints_with_trained_models_give_the_release_s_own_bills_and_forecasts(release):
    folder = release / "trained"

    async def resume():
        broker = Broker(random.Random(0), START_S, partitions=1)
        for topic in ("journal", "checkpoints"):
            restore(broker, topic, gzip.decompress((folder / f"{topic}.jsonl.gz").read_bytes()))
        outside, cluster = Outside(broker), Cluster(broker)
        await minutes(10)
        await cluster.stop(gently=False)
        assert cluster.errors == []
        return [event.model_dump(mode="json") for event in outside.heard]

    published = loop.run(resume())
    for expected in map(json.loads, (folder / "published.jsonl").read_text().splitlines()):
        # A later release may add fields.
        assert any(expected.items() <= event.items() for event in published), expected
