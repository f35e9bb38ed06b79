"""What the text of OCPP 2.0.1 asks of a back end, and the limits that only this version has."""

import json
import time

import pytest

from tests.gateway.test_limits_in_the_wires import charge, has, limited
from tests.gateway.test_ocpp_mishaps import alert_kinds
from tests.support import until
from tests.support.server import Server
from tests.support.serving import MENU
from tests.support.station201 import Station201, schedule
from wattfare_services.gateway.core.default_profile import RETRY_S

VERSIONS = ["2.0.1"]
ON_ENERGY = {
    "TxCtrlr.TxStartPoint": "EnergyTransfer",
    "TxCtrlr.TxStopPoint": "EVConnected,EnergyTransfer",
}


class Settable(Station201):
    setting_status = "Accepted"

    def _answer_SetVariables(self, payload, _):
        (item,) = payload["setVariableData"]
        named = {key: item[key] for key in ("component", "variable")}
        return {"setVariableResult": [named | {"attributeStatus": self.setting_status}]}


def test_transactions_are_set_not_to_hang_on_energy_and_costs_are_turned_on(server, charger):
    with Settable(server, charger, **ON_ENERGY, **{"TariffCostCtrlr.Enabled": "false"}) as station:
        station.boot()
        until(lambda: station.keys["TariffCostCtrlr.Enabled"] == "true", "the costs", 20)
    assert [station.keys[key] for key in ON_ENERGY] == ["PowerPathClosed", "EVConnected"]
    variables = [each["setVariableData"][0]["variable"] for each in station.sent("SetVariables")]
    assert {"name": "Enabled", "instance": "Cost"} in variables
    assert "cannot-pause" not in alert_kinds(server, charger)


@pytest.mark.slow
def test_a_station_that_starts_only_on_energy_is_left_its_minimum_and_that_is_reserved(tmp_path):
    with (
        limited(tmp_path, 7) as server,
        Settable(server, "1", **ON_ENERGY) as one,
        Station201(server, "2") as two,
    ):
        one.setting_status = "Rejected"
        one.boot()
        two.boot()
        has(one, 6 * 0.208)
        charge(server, two)
        has(two, 7 - 6 * 0.208)
        assert "cannot-pause" in alert_kinds(server, "1")


def test_a_start_that_needs_no_card_is_accepted_at_a_site_that_lists_cards(server, charger):
    token = {"idToken": "", "type": "NoAuthorization"}
    with Station201(server, charger) as station:
        assert station.call("Authorize", idToken=token)["idTokenInfo"]["status"] == "Accepted"
        answer = station.event("Started", "button", wh=0, evse={"id": 1}, idToken=token)
        assert answer["idTokenInfo"]["status"] == "Accepted"
        assert station.session("button", "session")["driver_id"] is None


@pytest.mark.slow
def test_a_pin_is_checked_and_is_stored_nowhere(tmp_path):
    cards = '[{ id = "918273645", driver = "Ada" }, { id = "546372819" }]'
    (tmp_path / "access.toml").write_text(f"version = 1\ncards = {cards}")
    with (
        limited(tmp_path, 7, "12", "--access", "access.toml") as server,
        Station201(server, "1") as station,
    ):
        verdicts, drivers = [], []
        for key, pin in (("a", "918273645"), ("b", "546372819"), ("c", "111111111")):
            token = {"idToken": pin, "type": "KeyCode"}
            answer = station.event("Started", key, wh=0, evse={"id": 1}, idToken=token)
            verdicts.append(answer["idTokenInfo"]["status"])
            station.stop(key, 0)
            drivers += [station.session(key, "receipt")["driver_id"]] if key != "c" else []
    assert (verdicts, drivers) == (["Accepted", "Accepted", "Invalid"], ["Ada", None])
    stored = b"".join(each.read_bytes() for each in (tmp_path / "wattfare-data").iterdir())
    assert not any(pin in stored for pin in (b"918273645", b"546372819", b"111111111"))


class WithoutSmartCharging(Station201):
    def _listen(self, socket, answers):
        send = socket.send

        def refuse(text):
            kind, key, *_ = json.loads(text)
            is_profile = kind == 3 and self.frames[-1][0] == "SetChargingProfile"
            send(json.dumps([4, key, "NotImplemented", "", {}]) if is_profile else text)

        socket.send = refuse
        super()._listen(socket, answers)


def test_a_call_that_is_not_implemented_is_not_made_again(server, charger):
    with WithoutSmartCharging(server, charger) as station:
        station.boot()
        station.start("EVE")
        until(lambda: "charger-schedule-rejected" in alert_kinds(server, charger), "the alert", 20)
        time.sleep(RETRY_S + 1)
        assert len(station.sent("SetChargingProfile")) == 1
        station.boot()
        until(lambda: len(station.sent("SetChargingProfile")) == 2, "a try after the boot", 20)


def test_a_call_with_broken_json_gets_an_error_under_its_id(server, charger):
    with Station201(server, charger) as station:
        station.socket.send('[2, "abc", "Heartbeat", {"a": ]')
        assert until(lambda: station.calls("answer"), "the error", 10) == ["FormatViolation"]


def caps_kw(server, charger):
    listed = server.api.get("/limits").json()["items"]
    return [
        c["limit_kw"] for c in listed if c["charger_ids"] == [charger] and c["state"] == "running"
    ]


def reconnect(station):
    asked = len(station.sent("GetChargingProfiles"))
    with station:
        station.boot()
        until(lambda: len(station.sent("GetChargingProfiles")) > asked, "the question", 20)
        time.sleep(0.5)


def test_a_notified_limit_outlasts_a_station_that_lists_no_profiles(server, charger):
    with Station201(server, charger) as station:
        station.notify_limit([(0, 2000)])
        until(lambda: caps_kw(server, charger) == [2], "the cap", 10)
    reconnect(station)
    assert caps_kw(server, charger) == [2]
    with station:
        station.call("ClearedChargingLimit", chargingLimitSource="EMS")
        until(lambda: not caps_kw(server, charger), "its end", 10)


def test_a_listed_limit_ends_once_it_is_no_longer_listed(server, charger):
    station = Station201(server, charger)
    kind = {
        "chargingProfilePurpose": "ChargingStationExternalConstraints",
        "chargingProfileKind": "Absolute",
    }
    station.outside = [
        {"id": 1, "stackLevel": 0, **kind, "chargingSchedule": [schedule([(0, 3000)])]}
    ]
    reconnect(station)
    until(lambda: caps_kw(server, charger) == [3], "the cap", 10)
    station.outside = ()
    reconnect(station)
    until(lambda: not caps_kw(server, charger), "its end", 10)


@pytest.mark.slow
def test_a_car_on_one_phase_under_a_limit_in_amps_is_promised_what_that_gives(tmp_path):
    three = 'power_kw = 11.04, phases = ["L1", "L2", "L3"]'
    chargers = f'[{{ id = "1", {three} }}, {{ id = "2", {three} }}]'
    (tmp_path / "site.toml").write_text(
        f"version = 1\nvolts = 230\nlimit_a = 20\nchargers = {chargers}\n{MENU}"
    )
    with Server(tmp_path, "--site", "site.toml") as server, Station201(server, "1") as station:
        station.boot()
        key = station.start("EVE")
        station.tell_needs(20_000, hours=2, amps=(6, 16))
        # 16 A at 230 V for two hours.
        assert station.session(key, "offer")["energy_wh"] == pytest.approx(7360, abs=10)
        until(lambda: station.limit_kw() == pytest.approx(16 * 0.208), "16 A", 20)
