"""What the phone shows to a driver who has said nothing, or for whom there was no room."""

import re

import pytest

from tests.support import until
from tests.support.server import Server, ago
from tests.support.serving import site_file
from tests.web.phones import ask, new_phone, tap, text

PRICING = "[pricing]\nscheduled_per_kwh = 0.35\nrequest_wait_s = 2\noffer_life_s = 5\n"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The chargers a and b share 6.6 kW. For two months, Ada has stayed six hours for 12 kWh."""
    folder = tmp_path_factory.mktemp("serve")
    rows = (f"1,Ada,{ago(1440 * day)},{ago(1440 * day - 360)},12\n" for day in range(60, 0, -1))
    (folder / "past.csv").write_text("charger_id,driver,start,end,kWh\n" + "".join(rows))
    circuit = 'circuits = [{ id = "shed", chargers = ["a", "b"], limit_kw = 6.6 }]\n'
    site = site_file(folder, "ab1", PRICING, circuit)
    with Server(folder, "--site", site, "--history", "past.csv") as running:
        until(lambda: 'drivers{site="slrpev"} 1' in metrics(running), "the history", 30)
        yield running


def metrics(server):
    return server.api.get(f"{server.url}/metrics").text


def test_a_silent_driver_who_scans_sees_what_is_expected_and_corrects_it(server, page):
    key = server.plug_in("1", driver_id="Ada")["session_id"]

    def has_default():
        server.post("/readings", session_id=key, charger_id="1", register_wh=1000)
        return server.session(key, "promise")["by_default"]

    until(has_default, "the default choice", 30)
    assert server.session(key, "promise")["energy_wh"] == 0
    phone = new_phone(page)
    phone.goto(server.url + server.code("1"))
    assert re.search(r"take about 12 kWh, and you to leave at .* Nothing is promised", text(phone))
    assert phone.input_value("#energy") == "12"
    ask(phone, "20", 5)
    assert re.search(r"SCHEDULED \S+7.00 20.0 kWh by", text(phone))
    tap(phone, "SCHEDULED", "Charging as SCHEDULED")
    assert "Nothing is promised" not in text(phone)
    assert server.session(key, "promise")["energy_wh"] == 20_000


def test_a_car_that_had_no_room_is_shown_waiting_and_then_charging(server, page):
    first = server.plug_in("a", energy_wh=33_000, departure_at=ago(-300))
    server.post("/choices", session_id=first["session_id"], choice="regular")
    server.plug_in("b")
    phone = new_phone(page)
    phone.goto(server.url + server.code("b"))
    ask(phone, "10", 4)
    assert re.search(r"as soon as the site has power for it. A kWh costs \S+0.35", text(phone))
    phone.get_by_role("heading", name="Waiting for power").wait_for()
    server.post("/departures", **first, register_wh=1010)
    phone.get_by_role("heading", name="Charging as SCHEDULED").wait_for()
    phone.wait_for_load_state()
    assert re.search(r"The car may take .* Price of a kWh \S+0.35", text(phone))
    page.set_viewport_size({"width": 1200, "height": 900})
    page.goto(server.url)
    page.set_viewport_size({"width": 380, "height": 900})
