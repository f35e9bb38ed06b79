import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

import wattfare_schemas as events
from tests.support import audit, wattfare
from tests.support.kafka import Broker, Stack
from wattfare import CONTROLLERS, Site
from wattfare_services.api import replay

pytestmark = pytest.mark.kafka
DAYS = ("2023-09-05", "2023-09-06")


def on_kafka(stack, sessions, out, *options):
    span = ("--from", DAYS[0], "--to", DAYS[1])
    return wattfare(
        "replay", sessions, *span, "--broker", stack.address, "--out", out, *options, env=stack.env
    )


async def test_two_runs_at_once_each_give_the_embedded_bill_and_leave_no_keys(
    stack, rawdata, tmp_path
):
    names = ("benchmark", "lookahead")
    with ThreadPoolExecutor() as pool:
        runs = [
            pool.submit(on_kafka, stack, rawdata, tmp_path / n, "--controller", n) for n in names
        ]
    for name, run in zip(names, runs, strict=True):
        assert run.result().returncode == 0, run.result().stderr
        replay(rawdata, controller=name, first_day=DAYS[0], last_day=DAYS[1]).write(tmp_path)
        audit.same_results(tmp_path / name, tmp_path)
    newest = {r.key: r.value for r in await stack.records("setpoints") if b"replay" in r.key}
    assert len(newest) >= 16
    assert not any(newest.values())


def test_silent_drivers_give_the_embedded_files_on_kafka(stack, data, tmp_path, monkeypatch):
    monkeypatch.setenv("WATTFARE_TOPIC_PREFIX", stack.prefix)
    path = data / "acn/jpl_drivers_2019-05_2019-11.csv.gz"
    options = {"first_day": "2019-05-12", "last_day": "2019-05-13", "answer_share": 0.2, "runs": 1}
    for name, broker in (("kafka", stack.address), ("embedded", None)):
        replay(path, broker=broker, **options).write(tmp_path / name)
    audit.same_results(tmp_path / "kafka", tmp_path / "embedded")
    answered = {row["answered"] for row in audit.table(tmp_path / "kafka", "sessions.csv")}
    assert len(answered) == 2


def test_a_silent_stay_that_ends_before_its_offer_is_billed_on_kafka(stack, tmp_path, monkeypatch):
    monkeypatch.setenv("WATTFARE_TOPIC_PREFIX", stack.prefix)
    rows = "Start,Hours,kWh\n2023-09-06 09:01,0.02,0.1\n2023-09-06 10:00,2,5"
    (export := tmp_path / "export.csv").write_text(rows)
    on_broker, embedded = (replay(export, broker=each) for each in (stack.address, None))
    assert on_broker.sessions == embedded.sessions
    assert len(on_broker.sessions) == 2


def test_every_controller_gives_the_embedded_result_on_kafka(stack, monkeypatch):
    monkeypatch.setenv("WATTFARE_TOPIC_PREFIX", stack.prefix)
    site = Site().changed(forecast={"training": {"max_days": 40, "tree_rounds": 10}})
    day = {"site": site, "first_day": DAYS[1], "last_day": DAYS[1]}
    names = sorted(CONTROLLERS.keys() - {"benchmark", "lookahead"})
    # Side by side, since each spends most of its time waiting for the broker.
    with ThreadPoolExecutor(len(names)) as pool:
        runs = [
            pool.submit(replay, "sample", controller=n, broker=stack.address, **day) for n in names
        ]
    for name, run in zip(names, runs, strict=True):
        on_broker, embedded = run.result(), replay("sample", controller=name, **day)
        assert (on_broker.summary(), on_broker.sessions) == (embedded.summary(), embedded.sessions)


async def test_a_malformed_event_becomes_a_dead_letter_and_the_stream_goes_on(stack):
    now = datetime.now(UTC)
    header = {"id": "e", "site_id": "goes-on", "timestamp": now}
    site = Site(id="goes-on").changed(control={"controller": "benchmark"})
    request = {"energy_wh": 5000, "departure_at": now + timedelta(hours=4)}
    arrival = events.Arrival(**header, session_id="a", charger_id="1", **request)
    await stack.send(
        ("sites", events.encode(events.SiteConfigured(**header, site=site))),
        ("arrivals", b"{not json"),
        ("arrivals", None),
        ("arrivals", json.dumps({"type": "arrival", "site_id": "goes-on"}).encode()),
        ("arrivals", events.encode(arrival)),
    )
    (offer,) = await stack.events("price-offers", 1, site_id="goes-on")
    letters = await stack.events("dead-letters", 3, topic="arrivals")
    assert offer["energy_wh"] == 5000
    assert sorted(letter["code"] for letter in letters) == ["invalid-event", *["invalid-json"] * 2]
    assert "{not json" in [letter["payload"] for letter in letters]


async def test_records_outcomes_and_unassigned_energy_have_their_topics(stack):
    now = datetime.now(UTC)
    header = {"site_id": "ledger", "timestamp": now}
    sent = [events.SiteConfigured(**header, id="site", site=Site(id="ledger"))]
    for key, minutes_ago, start_wh in (("a", 50, 1000), ("b", 20, 4000)):
        for number, kind in enumerate((events.Arrival, events.Departure)):
            header["timestamp"] = now - timedelta(minutes=minutes_ago - 10 * number)
            place = {"session_id": key, "charger_id": "1", "register_wh": start_wh + 1000 * number}
            sent.append(kind(**header, id=f"{key}{number}", **place))
    await stack.send(*((events.topic_of(each), events.encode(each)) for each in sent))
    outcomes = await stack.events("outcomes", 4, site_id="ledger", result="done")
    assert {each["command_id"] for each in outcomes} == {"a0", "a1", "b0", "b1"}
    assert await stack.events("sessions", 1, session_id="b", phase="ended", energy_wh=1000)
    listed = await stack.events("unassigned", 1, site_id="ledger")
    assert [part["energy_wh"] for part in listed[-1]["parts"]] == [2000]


def test_workers_wait_for_the_broker_and_a_replay_names_the_silent_service(java, tmp_path):
    late = Broker(tmp_path / "broker")
    with Stack(late.address, tmp_path) as stack:
        workers = [stack.start(service) for service in ("intake", "pricing", "billing")]
        workers[0].wait_for("waiting for the broker")
        with late:
            for worker in workers:
                worker.wait_for("assigned")
            done = on_kafka(stack, "sample", tmp_path / "out", "--patience-s", 5)
            assert done.returncode == 1
            assert "error: forecaster did not answer within 5 s" in done.stderr
            assert workers.pop().stop() == 0
        # With the broker gone, too.
        for worker in workers:
            worker.process.terminate()
        assert [worker.process.wait(30) for worker in workers] == [0, 0]


async def test_the_faust_driver_loads_and_its_fetch_wait_is_overridden(stack):
    from wattfare_services.runtime.kafka import group
    from wattfare_services.runtime.settings import KafkaSettings

    assigned = asyncio.Event()

    class Idle:
        topics = ("journal",)

        def assign(self, _partitions):
            assigned.set()

    settings = KafkaSettings(broker=stack.address, topic_prefix=stack.prefix)
    app = group.build_app(settings, "idle", Idle())
    await app.start()
    try:
        await asyncio.wait_for(assigned.wait(), 30)
        assert app.consumer._thread._consumer._fetcher._fetch_max_wait_ms == group.FETCH_WAIT_MS
    finally:
        await app.stop()
