"""The page for commissioning, checks of limits, remote stops and security events."""

import time

import pytest
from axe_playwright_python.sync_playwright import Axe
from websockets.exceptions import InvalidStatus

from tests.gateway.test_ocpp_mishaps import alert_kinds
from tests.support import until
from tests.support.server import Server, ago
from tests.support.serving import MARKUP, site_file


def report(server, name):
    listed = server.api.get("/stations").json()
    return next((s for s in listed["items"] + listed["strangers"] if s["station_id"] == name), {})


def run_test(server, charger):
    until(lambda: report(server, charger).get("is_connected"), "the station's report", 10)
    server.post("/limit-tests", charger_id=charger)
    (result,) = until(lambda: report(server, charger)["tests"], "the result", 20)
    return result


def test_the_page_shows_a_station_and_its_button_tests_a_limit(new_station, server, charger, page):
    keys = {"ChargingScheduleAllowedChargingRateUnit": "Current", "ChargingScheduleMaxPeriods": "8"}
    with pytest.raises(InvalidStatus):
        new_station(server, MARKUP.replace(" ", "%20") + "x").connect()
    with new_station(server, charger, **keys) as station:
        station.boot()
        until(lambda: report(server, charger).get("supports"), "the station's report", 10)
        page.set_viewport_size({"width": 360, "height": 720})
        page.goto(server.url)
        page.get_by_label("Password").fill(server.password)
        page.keyboard.press("Enter")
        page.get_by_role("link", name="Commissioning").click()
        own = page.locator(".station", has=page.get_by_text(f"Station {charger}", exact=True))
        page.get_by_role("button", name=f"Test a limit, charger {charger}", exact=True).click()
        # 6 A at 208 V.
        page.get_by_text("Passed: set 1.2\N{NO-BREAK SPACE}kW, and read 1.2").wait_for()
        for shown in ("<b>Acme</b> Box", "1.2", f"OCPP {station.version}", "in amps, 8 periods"):
            assert shown in own.inner_text()
        assert f"{MARKUP}x: the site has no such charger" in page.inner_text("#strangers")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert Axe().run(page).violations_count == 0
        until(lambda: station.limit_kw() == pytest.approx(2, abs=0.021), "the fallback again", 10)
    until(lambda: not report(server, charger)["is_connected"], "the report", 10)
    assert server.api.post("/limit-tests", json={"charger_id": charger}).status_code == 409


def test_a_test_slows_a_car_only_for_a_moment(new_station, server, charger):
    with new_station(server, charger) as station:
        station.boot()
        station.start("EVE")
        assert station.follows(server, charger) > 6.5
        assert run_test(server, charger)["read_kw"] == 1.248
        until(lambda: station.limit_kw() > 6.5, "full power again", 10)


@pytest.mark.parametrize("outcome", ["rejected", "unread", "differs"])
def test_a_test_tells_what_is_wrong(new_station, server, charger, outcome):
    with new_station(server, charger, takes=lambda _: outcome != "rejected") as station:
        station.rejects = ["GetCompositeSchedule"] * (outcome == "unread")
        station.limit_kw = lambda _connector: 6.6
        station.boot()
        assert run_test(server, charger)["outcome"] == outcome


@pytest.mark.slow
def test_a_test_at_a_site_that_only_watches_leaves_no_profile(new_station, tmp_path):
    site = site_file(tmp_path, "1", "[control]\nwatch_only = true")
    with Server(tmp_path, "--site", site) as server, new_station(server, "1") as station:
        station.boot()
        assert run_test(server, "1")["outcome"] == "passed"
        assert station.profiles == {}


def test_a_refusal_is_shown_until_the_station_gets_in(new_station, server):
    def is_shown(reason):
        return until(lambda: reason in (report(server, "2").get("refusal") or ""), "the reason", 10)

    with pytest.raises(InvalidStatus):
        new_station(server, "2", "charger-one").connect()
    is_shown("its password is wrong")
    # Part 4, 3.2: the handshake is completed with no subprotocol, and the connection then closed.
    with new_station(server, "2", "charger-two").connect(protocol="ocpp2.1").socket as socket:
        assert socket.subprotocol is None
        until(lambda: socket.close_code == 1002, "the close", 10)
    is_shown("it offers only 'ocpp2.1'")
    with new_station(server, "2", "charger-two") as station:
        until(lambda: report(server, "2")["is_connected"], "the report", 10)
        assert (report(server, "2")["refusal"], report(server, "2")["security_profile"]) == (
            None,
            1,
        )
        metrics = server.browser().get("/metrics").text
    assert (
        f'wattfare_stations_connected{{protocol="OCPP {station.version}",service="gateway"}} 1'
        in metrics
    )


def test_a_limit_that_is_accepted_and_not_applied_is_found_out(new_station, server, charger):
    with new_station(server, charger) as station:
        station.limit_kw = lambda _connector: 6.6
        station.boot()
        number = station.start("EVE")
        station.session(number, "promise")
        server.post("/choices", session_id=station.session_id(number), choice="leave")
        until(lambda: "profile-not-applied" in alert_kinds(server, charger), "the alert", 10)


def test_a_profile_for_a_transaction_that_is_over_changes_nothing(new_station, server, charger):
    with new_station(server, charger) as station:
        station.boot()
        number = station.start("EVE")
        station.follows(server, charger)
        station.takes = lambda profile: profile.get("transactionId") != number
        sent = len(station.calls("SetChargingProfile"))
        server.post("/choices", session_id=station.session_id(number), choice="leave")
        until(lambda: len(station.calls("SetChargingProfile")) > sent, "the profile", 10)
        station.stop(number, 1000)
        time.sleep(1.2)
        again = station.start("EVE")
        until(lambda: station.profiles.get(201, {}).get("transactionId") == again, "the next", 10)
        assert alert_kinds(server, charger) == []


def test_closing_a_session_holds_its_car_and_stops_its_transaction(new_station, server, charger):
    with new_station(server, charger) as station:
        station.boot()
        number = station.start("EVE", minutes_ago=30)
        station.follows(server, charger)
        form = {"session": station.session_id(number), "action": "close"}
        server.operator().post("/operator/sessions", data=form)
        stops = until(lambda: station.calls("RemoteStopTransaction"), "a remote stop", 10)
        assert (stops, station.limit_kw()) == ([{"transactionId": number}], 0)
        station.stop(number, 3000)
    until(lambda: station.session(number, "receipt")["energy_wh"] == 2000, "the last register", 10)


def test_a_driver_can_stop_a_charger_that_takes_no_profile(new_station, server, charger):
    with new_station(server, charger, takes=lambda _: False) as station:
        station.boot()
        number = station.start("EVE")
        station.session(number, "promise")
        server.post("/choices", session_id=station.session_id(number), choice="leave")
        until(lambda: station.calls("RemoteStopTransaction"), "a remote stop", 10)
        assert station.profiles == {}


def test_security_events_become_alerts(new_station, server, charger):
    with new_station(server, charger) as station:
        for name, details in (
            ("TamperDetectionActivated", "lid"),
            ("StartupOfTheDevice", ""),
            ("InvalidMessages", ""),
        ):
            station.call("SecurityEventNotification", type=name, timestamp=ago(0), techInfo=details)

        def alerts():
            listed = server.api.get("/alerts").json()["items"]
            own = {
                a["kind"]: (a["severity"], a["message"])
                for a in listed
                if a["charger_id"] == charger
            }
            return len(own) == 3 and own

        found = until(alerts, "the alerts", 10)
    said = f"Station {charger} reports the security event"
    assert found == {
        "security-tampering": ("critical", f"{said} TamperDetectionActivated: lid."),
        "security-event": ("critical", f"{said} InvalidMessages."),
        "security-notice": ("info", f"{said} StartupOfTheDevice."),
    }


def test_a_charger_that_failed_its_test_is_not_said_to_obey(new_station, server, charger):
    def row():
        return (
            server.operator()
            .get("/operator/commissioning")
            .text.partition(f'"row">{charger}<')[2]
            .partition("</tr>")[0]
        )

    with new_station(server, charger) as station:
        station.boot()
        station.start("EVE")
        until(lambda: '"Obeys">Yes' in row(), "its first answer", 20)
        until(lambda: report(server, charger).get("is_connected"), "the report", 10)
        station.limit_kw = lambda *_: 6.6
        assert server.post("/limit-tests", charger_id=charger)["outcome"] == "differs"
        assert ('"Obeys">Yes' in row(), "No: " in row()) == (False, True)
