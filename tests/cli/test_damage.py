"""A data folder that is damaged, its backup, and a start by a wrong clock."""

import csv
import io
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.support import until, wattfare
from tests.support.month_end import faketime_env
from tests.support.server import Server, ago
from tests.support.serving import site_file
from tests.support.station import Station
from wattfare_services.runtime.migrations import databases

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def backed_up(tmp_path_factory):
    """The backup of a running server with one receipt, and a car that has had 1 kWh."""
    folder = tmp_path_factory.mktemp("live")
    with Server(folder, "--site", site_file(folder, "12")) as server:
        server.post("/departures", **server.plug_in("1", minutes_ago=60), register_wh=5321)
        with Station(server, "2") as station:
            number = station.start(minutes_ago=30)
            station.read(number, {"value": "2000"}, minutes_ago=15)
            server.browser().post(server.code("2"), data={"energy": "9", "departure": "17:00"})
            server.session(f"ocpp-{number}", "promise")
            done = wattfare("backup", "--out", "copy", cwd=folder)
        assert done.returncode == 0, done.stderr
        assert "is there already" in wattfare("backup", "--out", "copy", cwd=folder).stderr
    return folder / "copy", number


@pytest.fixture
def folder(backed_up, tmp_path):
    return shutil.copytree(backed_up[0], tmp_path / "wattfare-data")


def delivered_kwh(server):
    rows = csv.DictReader(io.StringIO(server.browser().get("/operator/sessions.csv").text))
    return sorted(row["delivered_kwh"] for row in rows)


def test_a_restored_backup_has_the_receipt_and_bills_the_open_session(backed_up, folder):
    with Server(folder.parent) as server, Station(server, "2") as station:
        station.stop(backed_up[1], 3000)
        until(lambda: delivered_kwh(server) == ["2", "4.321"], "both receipts", 10)


def change_record(file, topic, order="DESC"):
    with closing(sqlite3.connect(file)) as db, db:
        sql = f"SELECT rowid, value FROM records WHERE topic = ? ORDER BY offset {order}"
        row, value = db.execute(sql, [topic]).fetchone()
        changed = value[:20] + bytes([value[20] ^ 1]) + value[21:]
        db.execute("UPDATE records SET value = ? WHERE rowid = ?", [changed, row])


def overwrite(file, at, data):
    with file.open("r+b") as opened:
        opened.seek(at)
        opened.write(data)


DAMAGE = {
    "emptied": ("topics.db", lambda file: file.write_bytes(b""), "it is empty"),
    "removed": ("topics.db", Path.unlink, "it is missing"),
    "cut short": ("topics.db", lambda file: os.truncate(file, 20_000), "malformed"),
    "no database": ("topics.db", lambda file: overwrite(file, 0, b"text"), "not a database"),
    "a page lost": ("topics.db", lambda file: overwrite(file, 8192, bytes(4096)), "is damaged"),
    "a byte of a receipt": ("topics.db", lambda file: change_record(file, "bills"), "of bills"),
    "the journal's end": ("topics.db", lambda file: change_record(file, "journal"), "yet to read"),
    "the gateway's emptied": ("gateway.db", lambda file: file.write_bytes(b""), "it is empty"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_is_refused_with_the_file_s_name_and_what_to_do(folder, name):
    file, damage, cause = DAMAGE[name]
    damage(folder / file)
    for command in (["serve", "--port", "0"], ["backup", "--out", "copy"]):
        done = wattfare(*command, cwd=folder.parent)
        assert done.returncode == 2, done.stderr
        for part in (f"wattfare-data/{file} is damaged", cause, "from a backup"):
            assert part in done.stderr
    assert not (folder.parent / "copy").exists()


def test_the_operator_may_go_on_without_a_damaged_record(folder):
    change_record(folder / "topics.db", "arrivals")
    with Server(folder.parent, "--drop-damaged") as server:
        assert delivered_kwh(server) == ["4.321"]
        assert "of arrivals has changed, and was dropped" in server.log.read_text()


def test_the_same_with_a_record_of_the_journal_that_the_checkpoints_cover(folder):
    with Server(folder.parent) as server:
        server.process.terminate()
        server.process.wait(20)
    change_record(folder / "topics.db", "journal", "ASC")
    with Server(folder.parent, "--drop-damaged") as server:
        assert server.post("/departures", **server.plug_in("1"))["receipt"]["energy_wh"] == 0


def test_a_backup_keeps_the_version_that_an_earlier_release_wrote(tmp_path):
    (tmp_path / "old").mkdir()
    with closing(sqlite3.connect(tmp_path / "old/topics.db")) as db:
        db.executescript(f"{databases.TOPICS[0]}; PRAGMA user_version = 1")
    assert wattfare("backup", "--data", "old", "--out", "copy", cwd=tmp_path).returncode == 0
    with closing(sqlite3.connect(tmp_path / "copy/topics.db")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)


def test_a_damaged_checkpoint_is_rebuilt_from_the_journal(backed_up, folder):
    with Server(folder.parent) as server:
        server.process.terminate()
        server.process.wait(20)
    change_record(folder / "topics.db", "checkpoints")
    with Server(folder.parent) as server, Station(server, "2") as station:
        station.stop(backed_up[1], 3000)
        until(lambda: delivered_kwh(server) == ["2", "4.321"], "both receipts", 10)
        assert "rebuilt from the journal" in server.log.read_text()


def test_a_start_with_the_clock_a_year_ahead_does_no_lasting_harm(backed_up, folder):
    def kinds(server):
        return [alert["kind"] for alert in server.api.get("/alerts?limit=1000").json()["items"]]

    with Server(folder.parent, env=faketime_env(FAKETIME="+365d")) as server:
        server.plug_in("1", minutes_ago=-365 * 24 * 60)
        until(lambda: "clock-jumped" in kinds(server), "the alert", 10)
    with Server(folder.parent) as server:
        offer = server.post(
            "/arrivals", session_id="b", charger_id="1", energy_wh=5000, departure_at=ago(-120)
        )
        assert offer["offer"]["energy_wh"] == 5000
        until(lambda: "clock-corrected" in kinds(server), "the alert", 10)
        with Station(server, "2") as station:
            assert station.follows(server, "2") > 0
            station.stop(backed_up[1], 3000)
        until(lambda: delivered_kwh(server) == ["0", "2", "4.321"], "the receipts", 10)
        assert server.api.get("/site").json()["peak"]["peak_kw"] >= 2
