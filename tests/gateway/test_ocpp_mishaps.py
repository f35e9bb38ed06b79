"""What a station does that once lost energy, a limit or a message in silence."""

import json
import re
import time

import pytest
from websockets.exceptions import InvalidStatus

from tests.gateway.test_ocpp import unit
from tests.support import until
from tests.support.month_end import faketime_env
from tests.support.server import Server, ago
from tests.support.serving import site_file

INSTALLED = {
    "connector": 0,
    "stackLevel": 0,
    "chargingProfilePurpose": "ChargePointMaxProfile",
    "chargingSchedule": {
        "chargingRateUnit": "A",
        "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 16}],
    },
}


def alert_kinds(server, charger):
    alerts = server.api.get("/alerts?limit=1000").json()["items"]
    return [alert["kind"] for alert in alerts if alert["charger_id"] == charger]


def state_shown(server, charger):
    row = server.operator().get("/").text.partition(f'"row">{charger}<')[2]
    return re.sub("<.*?>", "", row.partition("<td>")[2].partition("</td>")[0]).strip(" .")


def test_the_installer_s_limit_is_neither_cleared_nor_replaced(new_station, server, charger):
    def takes(profile):
        return profile["chargingProfilePurpose"] == "ChargePointMaxProfile"

    station = new_station(server, charger, takes=takes)
    station.profiles = {7: INSTALLED}
    with station:
        station.boot()
        station.start()
        until(lambda: "charger-schedule-rejected" in alert_kinds(server, charger), "the alert", 20)
        assert station.profiles == {7: INSTALLED}


def test_the_operator_is_told_if_an_installer_s_limit_may_have_been_replaced(
    new_station, server, charger
):
    def takes(profile):
        return profile["chargingProfilePurpose"] == "ChargePointMaxProfile"

    with new_station(server, charger, takes=takes) as station:
        station.boot()
        station.start()
        until(lambda: "maximum-replaced" in alert_kinds(server, charger), "the alert", 20)


def test_a_charger_that_refuses_to_go_out_of_service_is_reported(new_station, server, charger):
    with new_station(server, charger) as station:
        station.rejects = ["ChangeAvailability"]
        station.boot()
        server.post("/charger-status", charger_id=charger, status="out-of-service")
        until(lambda: "availability-refused" in alert_kinds(server, charger), "the alert", 10)


def test_a_profile_that_is_accepted_late_counts_and_is_sent_once(new_station, server, charger):
    def takes_late(profile):
        # Over the ten seconds that other calls get.
        time.sleep(12 * (profile["chargingProfilePurpose"] == "TxProfile"))
        return True

    with new_station(server, charger, takes=takes_late) as station:
        station.boot()
        station.start("EVE")
        station.follows(server, charger)
        time.sleep(1)
        assert (len(station.calls("SetChargingProfile")), alert_kinds(server, charger)) == (2, [])


def test_a_car_whose_transaction_was_lost_in_a_reboot_is_started_again(new_station, server):
    with new_station(server, "auto") as station:
        station.boot()
        first = station.start("wattfare", minutes_ago=30)
        station.status("Preparing")
        station.follows(server, "auto")
        assert station.calls("RemoteStartTransaction") == []
        station.boot()
        station.status("Preparing")
        until(lambda: station.calls("RemoteStartTransaction"), "a remote start", 10)
        station.start("wattfare", wh=3000)
    assert station.session(first, "receipt")["energy_wh"] == 2000


def test_a_rejected_remote_start_raises_an_alert(new_station, server):
    with new_station(server, "auto-tag") as station:
        station.rejects = ["RemoteStartTransaction"]
        station.boot()
        station.status("Preparing")
        until(lambda: "remote-start-rejected" in alert_kinds(server, "auto-tag"), "the alert", 10)
        assert station.calls("RemoteStartTransaction")[0]["idTag"] == "FREE"
        assert station.authorize("FREE") == "Accepted"


@pytest.mark.slow
def test_a_limit_holds_at_an_11_kw_charger_that_lists_no_phases(new_station, tmp_path):
    site = 'version = 1\nvolts = 230\nlimit_kw = 6\nchargers = [{ id = "1", power_kw = 11 }]'
    (tmp_path / "site.toml").write_text(site)
    with Server(tmp_path, "--site", "site.toml") as server, new_station(server, "1") as station:
        station.boot()
        station.start("EVE")
        until(lambda: 201 in station.profiles and station.limit_kw(), "its profile", 10)
        # 6 kW on three phases of 230 V is 8.69 A.
        assert station.limit_kw() / 0.208 == pytest.approx(8.6)
    assert "too much power for one phase" in server.log.read_text()


def test_a_charger_s_true_state_is_asked_for_shown_and_set_right(new_station, server, charger):
    with new_station(server, charger) as station:
        station.boot()
        until(lambda: station.calls("TriggerMessage"), "the question", 10)
        station.status("Unavailable")
        (change,) = until(lambda: station.calls("ChangeAvailability"), "the command", 10)
        assert change == {"connectorId": 1, "type": "Operative"}
        until(lambda: state_shown(server, charger) == "Unavailable", "the state", 10)
        station.status("Faulted")
    until(lambda: state_shown(server, charger) == "Offline", "the state", 10)
    with new_station(server, charger) as station:
        until(lambda: station.calls("TriggerMessage"), "the question", 10)
        until(lambda: state_shown(server, charger) == "Faulted", "the state", 10)
        station.status("Available")
        until(lambda: state_shown(server, charger) == "Free", "the state", 10)


def test_a_charger_that_will_not_say_its_state_is_put_in_service(new_station, server, charger):
    with new_station(server, charger) as station:
        station.rejects = ["TriggerMessage"]
        station.boot()
        (change,) = until(lambda: station.calls("ChangeAvailability"), "the command", 10)
        assert change["type"] == "Operative"


def test_a_blocked_card_is_not_accepted_at_the_stop(new_station, server, charger):
    with new_station(server, charger) as station:
        station.stop(station.start("LOST"), 1000, idTag="LOST")
        assert station.last_verdict() == "Blocked"


def test_a_charger_with_no_password_is_challenged(new_station, server):
    with pytest.raises(InvalidStatus, match="401") as refused:
        new_station(server, "2").connect()
    assert refused.value.response.headers["WWW-Authenticate"].startswith("Basic ")


def test_a_queue_of_forty_days_ago_is_not_billed_and_the_operator_is_told(
    new_station, server, charger
):
    days_40 = 40 * 24 * 60
    with new_station(server, charger) as station:
        station.boot()
        station.status("Available", timestamp=ago(0))
        station.status("Preparing", timestamp=ago(days_40))
        number = station.start(minutes_ago=days_40)
        station.stop(number, 7000, days_40 - 60)
        today = station.start(wh=7000, minutes_ago=30)
        station.stop(today, 8000)
    assert station.session(today, "receipt")["energy_wh"] == 1000
    assert len(server.api.get("/sessions", params={"charger_id": charger}).json()["items"]) == 1
    assert "old-transaction" in alert_kinds(server, charger)


@pytest.mark.parametrize("shows_it_first", [True, False])
def test_a_clock_that_is_forty_days_behind_loses_nothing(
    new_station, server, charger, shows_it_first
):
    days_40 = 40 * 24 * 60
    with new_station(server, charger) as station:
        if shows_it_first:
            station.status("Preparing", timestamp=ago(days_40))
        number = station.start(minutes_ago=days_40 + 30)
        station.status("Charging", timestamp=ago(days_40))
        station.stop(number, 3000, days_40)
        assert station.start(wh=3000, minutes_ago=days_40) != number
    assert station.session(number, "receipt")["energy_wh"] == 2000


def test_the_limits_that_a_charger_declares_are_kept(new_station, server, charger):
    keys = {
        "GetConfigurationMaxKeys": "2",
        "ChargeProfileMaxStackLevel": "0",
        "MeterValuesSampledData": "Voltage",
    }
    with new_station(server, charger, takes=lambda p: unit(p) == "W", **keys) as station:
        station.boot()
        station.start("EVE")
        station.follows(server, charger)
        until(lambda: len(station.calls("ChangeConfiguration")) == 2, "its settings", 10)
    assert max(len(each["key"]) for each in station.calls("GetConfiguration")) == 2
    sent = [each["csChargingProfiles"] for each in station.calls("SetChargingProfile")]
    assert {each["stackLevel"] for each in sent} == {0}
    assert station.keys["MeterValuesSampledData"] == "Energy.Active.Import.Register,Voltage"


def test_every_frame_is_answered_or_logged_and_useless_meter_values_are_reported(
    new_station, server, charger
):
    with new_station(server, charger) as station:
        for frame in ("{", '[3, "never-asked", {}]', '[2, "no-action"]'):
            station.socket.send(frame)
        assert station._answers.get(timeout=10) == (4, station.format_error)
        for _ in range(20):
            station.read(0, {"value": "AP//", "format": "SignedData"})
    lines = [json.loads(line) for line in server.log.read_text().splitlines() if line[:1] == "{"]
    assert sum(line.get("station") == charger for line in lines) == 3
    until(lambda: "no-register" in alert_kinds(server, charger), "the alert", 10)


@pytest.mark.slow
@pytest.mark.parametrize("new_name", ["old", "new"])
def test_a_charger_that_was_renamed_still_delivers_its_final_register(
    new_station, tmp_path, new_name
):
    site = site_file(tmp_path, ["old"])
    with Server(tmp_path, "--site", site) as server, new_station(server, "old") as station:
        number = station.start(minutes_ago=60)
        station.read(number, {"value": "3000"}, minutes_ago=30)
        station.session(number, "promise")
    with Server(tmp_path, "--site", site_file(tmp_path, ["new"])) as server:
        station.web = server
        assert station.session(number, "receipt")["energy_wh"] == 2000
        with new_station(server, new_name) as renamed:
            renamed.stop(number, 6000)
        until(lambda: station.session(number, "receipt")["energy_wh"] == 5000, "it", 10)


def test_a_refused_card_leaves_no_session_plan_or_receipt(new_station, server, charger):
    with new_station(server, charger) as station:
        station.boot()
        number = station.start("LOST", minutes_ago=20)
        assert station.last_verdict() == "Blocked"
        station.stop(number, 1000, minutes_ago=19)
        station.status("Available")
        # The next car shows when the services have had all that the refused one caused.
        number = station.start("EVE", minutes_ago=10)
        station.stop(number, 1500)
        receipt = station.session(number, "receipt")
    listed = server.api.get("/sessions", params={"charger_id": charger}).json()["items"]
    assert listed == [receipt]


@pytest.mark.slow
def test_a_queue_of_nine_days_that_goes_on_from_the_last_register_is_billed(new_station, tmp_path):
    def stay(server, days_ago, start_wh):
        with new_station(server, "1") as station:
            station.boot()
            number = station.start("EVE", wh=start_wh, minutes_ago=days_ago * 1440 + 90)
            station.stop(number, start_wh + 3000, minutes_ago=days_ago * 1440 + 30)
            return station.session(number, "receipt")

    options = "--site", site_file(tmp_path, "1")
    with Server(tmp_path, *options, env=faketime_env(FAKETIME="-9d")) as server:
        stay(server, 9, 1000)
    # In two steps, so that the site has long got over each outage of its own.
    for offset in ("-5d", "-1d"):
        with Server(tmp_path, *options, env=faketime_env(FAKETIME=offset)) as server:
            server.post("/charger-status", charger_id="1", status="offline")
    with Server(tmp_path, *options) as server:
        receipt = stay(server, 8.5, 4000)
        assert (receipt["energy_wh"], receipt["arrival_at"] < ago(8 * 1440)) == (3000, True)
        assert server.api.get("/dead-letters").json()["items"] == []
