"""Whole sessions, which run alike embedded and on Kafka."""

import re
import time
from datetime import datetime, timedelta
from decimal import Decimal

import pytest
from websockets.exceptions import InvalidStatus

from tests.support import until
from tests.support.audit import cents
from tests.support.live import ZONE
from tests.support.station201 import token


def a_phone_and_a_back_end(web, page):
    """The car has had 3 kWh in the half hour before its driver scans the code."""
    place, seen, errors = web.plug_in("1", minutes_ago=30), [], []
    web.post("/readings", **place, register_wh=4000)
    page.on("request", lambda request: seen.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.set_viewport_size({"width": 360, "height": 720})
    page.goto(web.url + web.code("1"))
    page.get_by_label("Energy").fill("12,5")
    page.get_by_label("Departure").fill(f"{datetime.now(ZONE) + timedelta(hours=6):%H:%M}")
    page.get_by_label("Energy").press("Enter")
    offer = web.session(place["session_id"], "offer")
    price = Decimal(offer["price_scheduled_per_kwh"])
    assert (
        str(cents(price * Decimal("12.5")))
        in page.get_by_role("button", name="SCHEDULED").inner_text()
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    page.get_by_role("heading", name="Charging as SCHEDULED").wait_for()

    register_wh = 4000
    for _ in range(2):
        limit_kw = web.api.get("/setpoints/1").json()["limit_kw"]
        time.sleep(1)
        register_wh += round(limit_kw / 3.6)
        web.post("/readings", **place, register_wh=register_wh)
    web.post("/departures", **place, register_wh=register_wh)
    page.get_by_role("heading", name="Your receipt").wait_for()
    kwh = Decimal(register_wh - 1000) / 1000
    assert f"{kwh:.3f}" in page.inner_text("dl")
    assert page.inner_text(".big") == f"${cents(price * kwh)}"
    web.plug_in("1")
    page.goto(web.url + web.code("1"))
    assert page.get_by_label("Energy").input_value() == "12.5"

    page.goto(web.url)
    page.get_by_label("Password").fill(web.password)
    page.keyboard.press("Enter")
    # Whichever way the half hour lies, one whole quarter hour of it has 1.5 kWh.
    assert 5.9 <= float(re.search(r"[\d.]+", page.inner_text("#peak b"))[0]) <= 6.2
    foreign = [url for url in seen if not url.startswith((web.url, "data:"))]
    assert not errors + foreign, errors + foreign


def a_card_and_an_ocpp_charger(web, station):
    station.web = web
    with station:
        assert station.boot()["status"] == "Accepted"
        assert station.authorize("stranger") == "Invalid"
        assert station.authorize("ada") == "Accepted"
        number = station.start("ada", minutes_ago=20)
        station.read(number, {"value": "3000"})
        until(
            lambda: station.session(number, "promise")["choice"] == "scheduled",
            "the card's choice",
        )
        # At some hours the plan is full power, which the fallback matches before any profile does.
        until(
            lambda: any(p.get("transactionId") == number for p in station.profiles.values()),
            "the transaction's profile",
            20,
        )
        station.follows(web, station.name)
        offer = station.session(number, "offer")
        station.read(number, {"value": "3000"})
        a_change_and_a_stop(web, station, station.session_id(number))
        station.stop(number, 3000)
    receipt = station.session(number, "receipt")
    assert (receipt["energy_wh"], receipt["driver_id"], offer["energy_wh"]) == (2000, "Ada", 9000)
    assert Decimal(receipt["amount"]) == cents(2 * Decimal(offer["price_scheduled_per_kwh"]))


def a_change_and_a_stop(web, station, session_id):
    """The car has had 2 kWh, and draws no more."""
    for _ in range(2):
        session = web.post("/requests", session_id=session_id, energy_wh=12_000)
        assert (session["offer"]["revision"], session["promise"]["energy_wh"]) == (2, 9000)
    promise = web.post("/choices", session_id=session_id, choice="regular")["promise"]
    assert (promise["revision"], promise["energy_wh"]) == (2, 12_000)
    until(lambda: station.limit_kw() > 6.5, "full power", 20)
    assert web.session(session_id, "cost")["energy_wh"] == 2000
    web.post("/choices", session_id=session_id, choice="leave")
    until(lambda: station.limit_kw() == 0, "the stop", 20)


def a_phone_and_an_ocpp_charger(page, url, station):
    """A card with no usual request starts the car, and its driver does the rest by phone."""
    station.boot()
    number = station.start("EVE", minutes_ago=8, wh=3500)
    station.read(number, {"value": "4000"})
    page.set_viewport_size({"width": 360, "height": 720})
    page.goto(url + station.web.code(station.name))
    page.get_by_label("Energy").fill("9")
    page.get_by_label("Departure").fill(f"{datetime.now(ZONE) + timedelta(hours=6):%H:%M}")
    page.get_by_label("Energy").press("Enter")
    page.get_by_role("button", name="SCHEDULED").click()
    page.get_by_role("heading", name="Charging as SCHEDULED").wait_for()

    def profile_kwh():
        return sum(station.limit_kw(after_s=60 * minute) or 0 for minute in range(15)) / 60

    # At full power, a quarter hour gives 1.65 kWh.
    until(lambda: profile_kwh() < 1.6, "a slower profile", 20)
    page.get_by_role("button", name="Charge now instead").click()
    until(lambda: profile_kwh() > 1.6, "full power", 20)
    station.stop(number, 4000)
    page.get_by_role("heading", name="Your receipt").wait_for()
    assert re.search(r"SCHEDULED\s+0\.500", page.inner_text("dl"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def a_car_that_speaks_for_its_driver(web, station):
    """It plugs in, says what it needs, gets a card, is limited from outside, and is tested."""
    station.web, name = web, station.name
    with pytest.raises(InvalidStatus):
        type(station)(station.server, name, "a wrong one").connect()
    with station:
        station.boot()
        key = station.start(None, minutes_ago=30)
        assert station.tell_needs(7000, hours=6) == "Accepted"
        assert station.session(key, "offer")["requested_wh"] == 7000
        station.event("Updated", key, wh=2000, idToken=token("ADA"), triggerReason="Authorized")
        until(lambda: station.session(key, "promise")["choice"] == "scheduled", "the card's choice")
        assert station.session(key, "promise")["energy_wh"] == 7000
        station.notify_limit([(0, 4000)])
        session = web.post("/choices", session_id=station.session_id(key), choice="regular")
        until(lambda: station.limit_kw() == pytest.approx(4, abs=0.13), "the outside limit", 20)
        station.call("ClearedChargingLimit", chargingLimitSource="EMS")
        until(lambda: station.limit_kw() > 6.5, "full power", 20)
        until(lambda: web.api.post("/limit-tests", json={"charger_id": name}).is_success, "a test")

        def report():
            return next(
                s for s in web.api.get("/stations").json()["items"] if s["station_id"] == name
            )

        assert until(lambda: report()["tests"], "the result", 20)[0]["outcome"] == "passed"
        total_cost = station.stop(key, 2000)["totalCost"]
    receipt = station.session(key, "receipt")
    assert (receipt["energy_wh"], receipt["driver_id"]) == (1000, "Ada")
    assert total_cost == float(cents(Decimal(session["offer"]["price_scheduled_per_kwh"])))
