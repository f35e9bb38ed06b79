"""Pages, the API and the log of actions say only what has happened."""

import re
import sys

import pytest

from tests.support import until
from tests.support.server import Server, ago
from tests.support.serving import SECRETS, site_file
from tests.web import phones

# The server, but pricing waits for as long as a file is there.
HELD_SERVER = """
import os, time
from wattfare_services.cli import main
from wattfare_services.pricing.handler import PricingHandler

decide = PricingHandler.decide

def decide_once_let_go(*given):
    while os.path.exists("hold"):
        time.sleep(0.05)
    return decide(*given)

PricingHandler.decide = decide_once_let_go
main()
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outcomes")
    command = [sys.executable, "-c", HELD_SERVER, "serve", "--site", site_file(folder, "1234")]
    with Server(folder, command=command, env=SECRETS) as running:
        yield running


def stay(server, key, charger, minutes_ago, counts_wh):
    place = {"session_id": key, "charger_id": charger}
    server.post("/arrivals", **place, timestamp=ago(minutes_ago[0]), register_wh=counts_wh[0])
    return server.post(
        "/departures", **place, timestamp=ago(minutes_ago[1]), register_wh=counts_wh[1]
    )


def actions(server):
    return [(a["action"], a["confirmed"]) for a in server.api.get("/actions").json()["items"]]


def test_a_stale_tab_s_accept_says_that_nothing_was_done(server):
    assert stay(server, "steep", "1", (30, 20), (1000, 6000))["receipt"]["disputed_wh"] == 5000
    operator = server.operator()
    revision = re.search(r'name="revision" value="(\d+)"', operator.get("/").text)[1]
    accept = {"session": "steep", "action": "accept"}
    server.post("/corrections", session_id="steep", energy_wh=1000)
    before = actions(server)
    stale = operator.post("/operator/receipts", data=accept | {"revision": revision})
    assert "has changed meanwhile, so nothing was done" in stale.text
    assert "nothing was changed" in operator.post("/operator/receipts", data=accept).text
    assert server.session("steep", "receipt")["energy_wh"] == 1000
    assert actions(server) == before


def test_only_a_cap_that_was_set_is_in_the_log(server):
    before = actions(server)
    cap = {"id": "past", "limit_kw": 5, "start": ago(60), "end": ago(30)}
    assert server.api.post("/limits", json=cap).status_code == 409
    assert actions(server) == before
    server.post("/limits", id="ahead", limit_kw=5, start=ago(-600), end=ago(-660))
    assert actions(server) == [("set-limit", True), *before]


def test_unassigned_energy_is_listed_and_the_operator_gives_it_to_a_session(server):
    stay(server, "before", "2", (50, 40), (1000, 2000))
    stay(server, "after", "2", (20, 10), (4000, 5000))
    (part,) = until(lambda: server.api.get("/unassigned").json()["items"], "the list")
    sides = part["session_before"], part["session_after"]
    assert (part["charger_id"], part["energy_wh"], sides) == ("2", 2000, ("before", "after"))
    metrics = server.api.get(f"{server.url}/metrics").text
    assert 'unassigned_energy_joules{site="slrpev"} 7.2e+06' in metrics
    operator = server.operator()
    assert "Unassigned energy" in operator.get("/").text
    give = {"session": "after", "action": "give", "part": part["id"]}
    assert "That is done" in operator.post("/operator/receipts", data=give).text
    assert server.session("after", "receipt")["energy_wh"] == 3000
    until(lambda: not server.api.get("/unassigned").json()["items"], "an empty list")
    again = {"session_id": "before", "unassigned_id": part["id"]}
    assert server.api.post("/corrections", json=again).status_code == 409


def test_unassigned_energy_is_written_off_by_the_page_and_by_the_api(server):
    for number, start_min in enumerate((50, 30, 10)):
        registers_wh = 1000 + 1500 * number, 1500 + 1500 * number
        stay(server, f"off-{number}", "3", (start_min, start_min - 5), registers_wh)

    def parts():
        listed = server.api.get("/unassigned").json()["items"]
        return [each["id"] for each in listed if each["charger_id"] == "3"]

    until(lambda: len(parts()) == 2, "both parts")
    first, second = parts()
    operator = server.operator()
    assert "Write off 1.000" in operator.get("/").text
    for notice in ("That is done", "no longer unassigned"):
        assert notice in operator.post("/operator/write-offs", data={"part": first}).text
    assert [server.api.delete(f"/unassigned/{second}").status_code for _ in "12"] == [204, 404]
    assert (parts(), actions(server)[:2]) == ([], [("write-off", True)] * 2)


@pytest.mark.slow
def test_a_driver_whose_offer_is_slow_waits_for_it_and_is_not_asked_again(server, page):
    server.plug_in("3")
    phone = phones.new_phone(page)
    phone.goto(server.url + server.code("3"))
    (hold := server.folder / "hold").touch()
    try:
        phone.fill("#energy", "8")
        phone.fill("#departure", phones.in_hours(5))
        phone.locator("form button").last.click()
        phone.wait_for_selector("main[data-state=waiting]")
        assert "slow to answer" in phones.text(phone)
    finally:
        hold.unlink()
    phone.wait_for_selector("main[data-state^=offer]")
    assert "8.0" in phones.text(phone)


def test_a_declined_change_is_answered_only_once_the_promise_shows_it(server):
    key = {"session_id": server.plug_in("4")["session_id"]}
    server.post("/requests", **key)
    server.post("/choices", **key, choice="regular")
    server.post("/requests", **key, energy_wh=8000, departure_at=ago(-200))
    (hold := server.folder / "hold").touch()
    try:
        answer = server.api.post("/choices", json=key | {"choice": "regular", "revision": 1})
    finally:
        hold.unlink()
    assert answer.status_code == 202
    until(lambda: server.session(key["session_id"], "promise")["closed_revision"] == 2, "it")
