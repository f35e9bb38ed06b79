"""Data folders that earlier releases stored. tests/fixtures/README.md tells what they hold."""

import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pytest

from tests.support import ROOT, until, wattfare
from tests.support.month_end import Clock
from tests.support.server import Server, ago
from tests.support.station import Station
from tests.support.station201 import Station201


@pytest.mark.slow
@pytest.mark.parametrize(
    "stored", sorted(ROOT.glob("tests/fixtures/*/serve")), ids=lambda path: path.parent.name
)
def test_a_release_s_data_folder_opens_whole(stored, tmp_path):
    for dump in stored.glob("*.sql"):
        with closing(sqlite3.connect(tmp_path / f"{dump.stem}.db")) as database:
            database.executescript(dump.read_text())
    with closing(sqlite3.connect(tmp_path / "gateway.db")) as database:
        ((number, started_s),) = database.execute(
            "SELECT id, started_s FROM transactions WHERE stop_wh IS NULL"
        )
    ended = datetime.fromtimestamp(started_s + 1860, UTC).isoformat()
    files = [f"--{name}={stored / name}.toml" for name in ("site", "access", "credentials")]
    with Server(tmp_path, "--data", tmp_path, *files) as server:
        server.api.headers["Authorization"] = "Bearer fixture-token"
        with Station(server, "box", "fixture-charger") as station:
            assert station.stop(number, 3000, at=ended) == {}
        receipt = server.session(f"ocpp-{number}", "receipt")
        assert (receipt["driver_id"], receipt["energy_wh"], receipt["amount"]) == (
            "Van",
            2000,
            "0.80",
        )
        phone = server.browser()
        phone.cookies["wattfare_phone"] = "p" * 43
        assert "0.80" in phone.get("/session", params={"id": f"ocpp-{number}"}).text
        assert phone.get("/healthz").status_code == 200


@pytest.mark.slow
@pytest.mark.parametrize(
    "release", sorted(ROOT.glob("tests/fixtures/format-*")), ids=lambda path: path.name
)
def test_a_server_that_was_killed_with_open_sessions_bills_them_the_same(release, tmp_path):
    shutil.unpack_archive(release / "serve-killed.tar.gz", tmp_path, filter="data")
    files = [f"--{name}={release}/serve/{name}.toml" for name in ("site", "access", "credentials")]
    with Server(tmp_path, "--data", tmp_path, *files) as server:
        server.api.headers["Authorization"] = "Bearer fixture-token"
        server.post("/departures", session_id="http", charger_id="2", register_wh=5500)
        with Station(server, "box", "fixture-charger") as station:
            station.stop(62589077, 3000)
        receipts = [server.session(key, "receipt") for key in ("done", "http", "ocpp-62589077")]
        assert [(r["driver_id"], r["energy_wh"], r["amount"]) for r in receipts] == [
            (None, 3000, "1.50"),
            ("Ada", 2500, "1.00"),
            ("Van", 2000, "0.80"),
        ]
        phone = server.browser()
        phone.cookies["wattfare_phone"] = "p" * 43
        assert "1.00" in phone.get("/session", params={"id": "http"}).text


@pytest.mark.slow
@pytest.mark.parametrize(
    "release", sorted(ROOT.glob("tests/fixtures/format-*")), ids=lambda path: path.name
)
def test_a_session_that_was_open_under_a_release_can_be_changed(release, tmp_path):
    shutil.unpack_archive(release / "serve-killed.tar.gz", tmp_path, filter="data")
    files = [f"--{name}={release}/serve/{name}.toml" for name in ("site", "access", "credentials")]
    with Server(tmp_path, "--data", tmp_path, *files) as server:
        server.api.headers["Authorization"] = "Bearer fixture-token"
        place = {"session_id": "http", "charger_id": "2"}
        offer = server.post(
            "/requests", session_id="http", energy_wh=30_000, departure_at=ago(-600)
        )
        assert offer["offer"]["revision"] == 2
        server.post("/readings", **place, register_wh=5500, timestamp=ago(0.1))
        promise = server.post("/choices", session_id="http", choice="regular")["promise"]
        assert (promise["energy_wh"], promise["choice"]) == (30_000, "regular")
        until(lambda: server.session("http", "cost")["amount"] == "1.00", "the cost", 10)
        assert server.post("/departures", **place, register_wh=5500)["receipt"]["amount"] == "1.00"


@pytest.mark.slow
def test_open_sessions_a_dispute_and_held_events_of_fd014fb_go_on_to_right_receipts(tmp_path):
    release = ROOT / "tests/fixtures/fd014fb"
    shutil.unpack_archive(release / "serve-killed.tar.gz", tmp_path, filter="data")
    files = [f"--{name}={release}/{name}.toml" for name in ("site", "access")]
    now = "2026-12-31T12:43:00Z"
    clock = Clock(tmp_path, datetime.fromisoformat(now))
    with Server(tmp_path, "--data", tmp_path, *files, env=clock.env) as server:
        promises = [server.session(key, "promise") for key in ("silent", "stated", "cut")]
        assert [each["energy_wh"] for each in promises] == [12_000, 6500, 1051]
        # What the site had learnt is still there: six hours, less 45 minutes for coming later.
        learnt = 'wattfare_site_default_stay_seconds{site="fixture"} 18900'
        until(lambda: learnt in server.api.get(f"{server.url}/metrics").text, "the stay", 20)
        assert server.session("disputed", "receipt")["disputed_wh"] == 700
        server.post("/corrections", session_id="disputed")
        with Station201(server, "box") as station:
            queued = {"seqNo": 0, "offline": True, "evse": {"id": 2, "connectorId": 1}}
            station.event("Started", "held-tx", at="2026-12-31T12:02:40Z", wh=7000, **queued)
            station.event("Ended", "open-tx", at=now, wh=3000, seqNo=2)
        for key, charger_id, register_wh in (
            ("silent", "1", 4000),
            ("stated", "2", 4400),
            ("cut", "3", 500),
            ("late", "4", 900),
        ):
            server.post(
                "/departures", session_id=key, charger_id=charger_id, register_wh=register_wh
            )

        def billed():
            receipts = server.api.get("/sessions").json()["items"]
            found = {r["reference"] or r["session_id"]: r for r in receipts}
            return len(found) == 7 and {k: (r["energy_wh"], r["amount"]) for k, r in found.items()}

        assert until(billed, "every receipt", 20) == {
            "disputed": (1700, "0.85"),
            "silent": (3000, "1.20"),
            "stated": (2400, "1.20"),
            "cut": (500, "0.20"),
            "late": (200, "0.08"),
            "open-tx": (2000, "0.80"),
            "held-tx": (2000, "0.80"),
        }
        assert "rebuilt" not in server.log.read_text()


@pytest.mark.slow
def test_a_later_release_s_database_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "topics.db")) as database:
        database.execute("PRAGMA user_version = 99")
    done = wattfare("serve", "--port", 0, "--data", tmp_path)
    assert (done.returncode, "has version 99; upgrade" in done.stderr) == (2, True)
