"""The lists, the feed and the downloads, which come from the history database."""

import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import until, wattfare
from tests.support.kafka import end
from tests.support.server import Server, ago
from tests.support.serving import SECRETS, site_file


def stay(server, number):
    """Car n has n kWh, and came 400 - 60n minutes ago. Even cars are Bo's, and choose REGULAR."""
    place = {"session_id": f"s{number}", "charger_id": str(number)}
    driver = "Al" if number % 2 else "Bo"
    asked = {"energy_wh": 1000 * number, "departure_at": ago(-120), "driver_id": driver}
    server.post("/arrivals", **place, **asked, register_wh=0, timestamp=ago(400 - 60 * number))
    choice = "scheduled" if number % 2 else "regular"
    server.post("/choices", session_id=f"s{number}", choice=choice)
    server.post("/departures", **place, register_wh=1000 * number)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("history")
    with Server(folder, "--site", site_file(folder, "1234567"), env=SECRETS) as running:
        for number in (3, 1, 5, 2, 4):
            stay(running, number)
        yield running


def pages(server, path, **query):
    while True:
        page = server.api.get(path, params=query).raise_for_status().json()
        yield page["items"]
        if page["next"] is None:
            return
        query["after"] = page["next"]


def session_ids(server, **query):
    return [[each["session_id"] for each in page] for page in pages(server, "/sessions", **query)]


def download(server, name):
    response = server.api.get(f"{server.url}/operator/{name}").raise_for_status()
    (path := server.folder / name).write_bytes(response.content)
    return path


def test_lists_come_in_pages_and_can_be_filtered(server):
    assert session_ids(server, limit=2) == [["s1", "s2"], ["s3", "s4"], ["s5"]]
    assert session_ids(server, driver_id="Bo") == [["s2", "s4"]]
    assert session_ids(server, charger_id="3") == [["s3"]]
    assert session_ids(server, **{"from": ago(250), "to": ago(130)}) == [["s3", "s4"]]
    assert [len(page) for page in pages(server, "/chargers", limit=4)] == [4, 3]
    load = [each for page in pages(server, "/load", limit=7, **{"from": ago(500)}) for each in page]
    assert len({each["start"] for each in load}) == len(load)
    assert sum(each["power_kw"] for each in load) / 4 == pytest.approx(15, abs=0.01)


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("after=x", "`next` of an earlier page"),
        ("limit=1001", "limit"),
        ("from=yesterday", "a date such as"),
        ("from=2026-02-01&to=2026-01-01", "ends before it begins"),
        ("month=2026-13", "such as 2026-09"),
    ],
)
def test_a_bad_query_is_refused_with_its_cause(server, query, cause):
    response = server.api.get(f"/sessions?{query}")
    assert (response.status_code, cause in response.json()["detail"]) == (422, True)


def test_the_downloads_feed_bill_replay_and_choices(server):
    sessions, site = download(server, "sessions.csv"), server.folder / "site.toml"
    rows = list(csv.DictReader(io.StringIO(sessions.read_text())))
    assert [(row["price_scheduled"], row["paid"]) for row in rows[:2]] == [
        ("0.4", "0.40"),
        ("0.4", "1.00"),
    ]
    billed = json.loads(
        wattfare("bill", download(server, "load.csv"), "--site", site, "--json").stdout
    )
    assert sum(cycle["energy_kwh"] for cycle in billed["cycles"]) == pytest.approx(15, abs=0.01)
    peak_kw = server.api.get("/site").json()["peak"]["peak_kw"]
    assert billed["cycles"][-1]["peak_kw"] == pytest.approx(peak_kw, abs=0.001)
    done = wattfare("replay", sessions, "--site", site, "--out", server.folder / "out")
    assert done.returncode == 0, done.stderr
    assert len((server.folder / "out/sessions.csv").read_text().splitlines()) == 6
    done = wattfare("choices", sessions, "--json")
    assert json.loads(done.stdout)["offers"] == 5, done


def test_the_feed_waits_for_news_and_misses_nothing_across_a_kill(server):
    def read(after, wait_s=0):
        page = server.api.get("/events", params={"after": after, "wait_s": wait_s}).json()
        return [(each["type"], each.get("session_id")) for each in page["items"]], page["next"]

    _, cursor = read("")
    assert read(cursor) == ([], cursor)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(read, cursor, 15)
        stay(server, 6)
        assert waiting.result()[0][0] == ("price-offer", "s6")
    server.post("/charger-status", charger_id="7", status="faulted")
    end(server.process)
    server.start()
    until(lambda: server.api.get("/alerts?kind=charger-faulted").json()["items"], "the alert", 20)
    heard, _ = read(cursor)
    assert [kind for kind, name in heard if name == "s6"][:2] == ["price-offer", "receipt"]
    assert (heard.count(("price-offer", "s6")), heard.count(("receipt", "s6"))) == (1, 1)
    assert ("alert", None) in heard
    (letter,) = server.api.get("/dead-letters").json()["items"]
    assert (letter["code"], letter["charger_id"]) == ("implausible-reading", "6")  # 6 kWh in 40 min


def test_a_cursor_outlasts_a_restored_backup(tmp_path):
    site = site_file(tmp_path, "123")
    with Server(tmp_path, "--site", site) as server:
        wattfare("backup", "--out", "backup", cwd=tmp_path, check=True)
        stay(server, 1)
        stay(server, 2)
        cursor = server.api.get("/events").json()["next"]
    with Server(tmp_path, "--data", "backup") as server:
        stay(server, 3)
        heard = server.api.get("/events", params={"after": cursor}).json()["items"]
        # In a month's first hours, the stay is in the cycle before, and changes its statement.
        kinds = [each["type"] for each in heard if each["type"] != "statement"]
        assert kinds == ["price-offer", "receipt"]
