import csv
import io
import runpy
import sys
from datetime import datetime, timedelta

import httpx
import pytest

from tests.support import ROOT, until
from tests.support.journeys import a_phone_and_a_back_end
from tests.support.live import ZONE
from tests.support.server import ago
from tests.support.serving import MARKUP, SECRETS


def ask(phone, code, energy="10", hours=5):
    departure = f"{datetime.now(ZONE) + timedelta(hours=hours):%H:%M}"
    return phone.post(code, data={"energy": energy, "departure": departure})


def test_a_driver_picks_scheduled_on_a_phone_and_the_receipt_matches_the_meter(server, page):
    a_phone_and_a_back_end(server, page)


def test_a_counter_offer_is_shown_and_a_driver_can_switch_to_regular(server, charger):
    place, phone = server.plug_in(charger), server.browser()
    assert "such as 12 or 7.5" in ask(phone, server.code(charger), "lots").text
    offer = ask(phone, server.code(charger), "40", hours=2)
    assert "The most that can be promised" in offer.text
    # The car is at full power already, so a higher price would buy nothing.
    assert "Charge now instead" not in phone.post(offer.url, data={"choice": "scheduled"}).text
    assert "Charging as REGULAR" in phone.post(offer.url, data={"choice": "regular"}).text
    assert server.session(place["session_id"], "setpoint")["periods"][0]["limit_kw"] == 6.6


def test_only_the_first_phone_has_a_session_until_the_operator_releases_it(server, charger):
    first, second = server.browser(), server.browser()
    assert ask(first, server.code(charger)).status_code == 409
    place = server.plug_in(charger)
    assert second.get(server.code(charger)).status_code == 200
    url = ask(first, server.code(charger)).url
    refused = [
        second.get(server.code(charger)),
        ask(second, server.code(charger)),
        second.get(url),
        second.post(url, data={"choice": "leave"}),
    ]
    assert [response.status_code for response in refused] == [403] * 4
    assert not any("0.40" in response.text for response in refused)
    server.operator().post(
        "/operator/sessions", data={"session": place["session_id"], "action": "release"}
    )
    assert "0.40" in second.post(server.code(charger), data={"action": "claim"}).text
    assert first.get(url).status_code == 403


@pytest.mark.parametrize(
    "request_line",
    [
        "GET /operator/codes",
        "GET /operator/sessions.csv",
        "GET /operator/statements.csv",
        "POST /operator/sessions",
        "POST /operator/chargers",
        "GET /api/v1/site",
        "POST /api/v1/arrivals",
    ],
)
def test_nothing_of_the_operator_s_or_the_api_is_open(server, request_line):
    assert server.browser().request(*request_line.split()).status_code == 401


def test_the_token_and_the_password_open_only_their_own_doors(server):
    operator, token = server.operator(), {"Authorization": server.api.headers["Authorization"]}
    assert "Peak this cycle" in operator.get("/").text
    assert operator.get("/api/v1/site").status_code == 401
    assert server.browser().get("/operator/codes", headers=token).status_code == 401
    assert (
        server.api.get("/site", headers={"Authorization": "Bearer correct horse"}).status_code
        == 401
    )
    cookies = dict(operator.cookies)
    operator.post("/sign-out")
    assert httpx.get(f"{server.url}/operator/codes", cookies=cookies).status_code == 401


def test_another_site_s_page_cannot_post_and_a_large_request_is_refused(server):
    form = {"charger": "1", "action": "out-of-service"}
    for header in ({"Origin": "https://example.org"}, {"Sec-Fetch-Site": "cross-site"}):
        assert (
            server.operator().post("/operator/chargers", data=form, headers=header).status_code
            == 403
        )
    for content in (b" " * 270_000, iter([b" " * 90_000] * 3)):
        assert server.api.post("/readings", content=content).status_code == 413


def test_markup_in_names_stays_text(server, page):
    place = server.plug_in(MARKUP, driver_id=MARKUP, energy_wh=5000, departure_at=ago(-300))
    page.goto(server.url)
    page.get_by_label("Password").fill(server.password)
    page.keyboard.press("Enter")
    page.wait_for_selector("#chargers")
    assert (page.inner_text("main").count(MARKUP), page.locator("img").count()) == (3, 0)
    page.goto(server.url + server.code(MARKUP))
    page.get_by_role("button", name="This is my car").click()
    assert (page.inner_text(".place").count(MARKUP), page.locator("img").count()) == (2, 0)
    page.goto(f"{server.url}/operator/codes")
    assert page.locator("img[src^='data:']").count() == page.locator("img").count() == 76
    server.post("/departures", **place)


def test_any_request_may_be_sent_again(server, charger):
    place = {"session_id": "again", "charger_id": charger}
    arrival = {
        **place,
        "register_wh": 0,
        "energy_wh": 5000,
        "departure_at": ago(-300),
        "timestamp": ago(60),
    }
    offers = [server.post("/arrivals", **arrival)["offer"] for _ in range(2)]
    for _ in range(2):
        server.post("/choices", session_id="again", choice="scheduled")
        server.api.post(
            "/readings", json=[{**place, "register_wh": 1000, "timestamp": ago(30)}]
        ).raise_for_status()
    receipts = [server.post("/departures", **place, register_wh=2500)["receipt"] for _ in range(2)]
    assert (offers[0], receipts[0]) == (offers[1], receipts[1])
    assert (receipts[0]["amount"], offers[0]["total_regular"]) == ("1.00", "2.50")


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        ('{"session_id": "x", "charger_id": "nine"}', 404, "no charger 'nine'"),
        ('{"session_id": "x", "charger_id": "1", "energy_wh": NaN}', 422, "energy_wh"),
        ('{"session_id": "x", "charger_id": "1", "energy_kwh": 5}', 422, "energy_kwh"),
        (
            '{"session_id": "x", "charger_id": "1", "timestamp": "2020-01-01T00:00:00Z"}',
            409,
            "7 days",
        ),
        ("{oops", 422, "JSON"),
    ],
)
def test_a_bad_request_is_told_why(server, body, status, cause):
    response = server.api.post(
        "/arrivals", content=body, headers={"Content-Type": "application/json"}
    )
    assert (response.status_code, cause in response.json()["detail"]) == (status, True)


def test_a_request_is_answered_or_told_why_not(server, charger):
    place = server.plug_in(charger)
    key = {"session_id": place["session_id"]}
    assert server.post("/requests", **key)["offer"]["revision"] == 1
    server.post("/choices", **key, choice="regular")
    late = server.post("/arrivals", **place, energy_wh=8000, departure_at=ago(-200))
    assert (late["offer"]["revision"], late["offer"]["energy_wh"], late["notes"]) == (2, 8000, [])
    declined = server.post("/choices", **key, choice="regular", revision=1)
    assert (declined["offer"]["revision"], declined["promise"]["closed_revision"]) == (1, 2)
    for path, body, status, cause in (
        ("/choices", {"choice": "regular", "revision": 2}, 409, "no longer open"),
        ("/requests", {"departure_at": ago(5)}, 409, "has passed"),
        ("/requests", {"energy_wh": -1}, 422, "energy_wh"),
        ("/requests", {"session_id": "nobody"}, 404, "no such session"),
    ):
        response = server.api.post(path, json=key | body)
        assert (response.status_code, cause in response.json()["detail"]) == (status, True)
    again = key | {"timestamp": ago(0)}
    for _ in range(2):
        assert server.api.post("/requests", json=again).status_code == 200
        promise = server.post("/choices", **key, choice="scheduled")["promise"]
    assert (promise["choice"], promise["revision"]) == ("scheduled", 3)


def test_the_operator_closes_a_stuck_session_and_its_last_register_still_counts(server, charger):
    place, operator = server.plug_in(charger, 60, driver_id="@x"), server.operator()
    server.post("/readings", **place, register_wh=2000, timestamp=ago(30))
    until(lambda: "1.0\N{NO-BREAK SPACE}kWh" in operator.get("/").text, "the reading")
    operator.post("/operator/sessions", data={"session": place["session_id"], "action": "close"})
    assert server.session(place["session_id"], "receipt")["energy_wh"] == 1000
    assert server.post("/departures", **place, register_wh=3000)["receipt"]["revision"] == 2
    (row,) = csv.DictReader(
        io.StringIO(operator.get("/operator/sessions.csv", params={"driver": "@x"}).text)
    )
    assert (row["driver_id"], row["delivered_kwh"], row["paid"]) == ("'@x", "2", "1.00")


def test_a_charger_out_of_service_gets_no_power(server, charger):
    operator = server.operator()
    server.plug_in(charger)
    for action, limit_kw in (("out-of-service", 0), ("in-service", 6.6)):
        cursor = max(s["cursor"] for s in server.api.get("/setpoints").json())
        assert server.api.get("/setpoints", params={"after": cursor}).json() == []
        operator.post("/operator/chargers", data={"charger": charger, "action": action})
        newer = server.api.get("/setpoints", params={"after": cursor, "wait_s": 5}).json()
        assert [s["limit_kw"] for s in newer if s["charger_id"] == charger] == [limit_kw]
        assert ("Out of service" in server.browser().get(server.code(charger)).text) == (
            not limit_kw
        )


def test_the_example_back_end_runs(server, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["back_end.py", server.url])
    monkeypatch.setenv("WATTFARE_API_TOKEN", SECRETS["WATTFARE_API_TOKEN"])
    runpy.run_path(str(ROOT / "examples/back_end.py"))
    assert "SCHEDULED 5.00, REGULAR 6.25 USD" in capsys.readouterr().out


def test_guessing_and_flooding_are_slowed_down(server):
    """Last, since it uses up this address's allowance."""
    browser = server.browser()
    guesses = [
        browser.post("/sign-in", data={"password": f"guess {n}"}).status_code for n in range(12)
    ]
    assert (guesses[0], guesses[-1]) == (401, 429)
    assert browser.post("/sign-in", data={"password": server.password}).status_code == 429
    assert 429 in (browser.post("/c/nowhere").status_code for _ in range(200))
