import csv
import io
import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support import until
from tests.support.journeys import a_card_and_an_ocpp_charger
from tests.support.server import ago


def charging(server, station, charger, connector=1):
    """Ada's 9 kWh in five hours, with the first half hour gone."""
    number = station.start(connector=connector, minutes_ago=30)
    until(lambda: station.session(number, "promise")["choice"], "the card's choice")
    station.follows(server, charger, connector)
    return number


def test_a_charger_boots_takes_a_card_follows_its_profile_and_is_billed(new_station, server):
    a_card_and_an_ocpp_charger(server, new_station(server, "2", "charger-two"))


def unit(profile):
    return profile["chargingSchedule"]["chargingRateUnit"]


def periods(profile):
    return len(profile["chargingSchedule"]["chargingSchedulePeriod"])


MAKES = {
    "says watts": (
        lambda p: unit(p) == "W",
        {"ChargingScheduleAllowedChargingRateUnit": "Power"},
        "in watts",
    ),
    "will not say watts": (lambda p: unit(p) == "W", {}, "in watts"),
    "amps at level 0": (lambda p: unit(p) == "A" and not p["stackLevel"], {}, "in amps"),
    "relative only": (lambda p: p["chargingProfileKind"] == "Relative", {}, "Relative TxProfile"),
    "no TxProfile": (lambda p: p["chargingProfilePurpose"] != "TxProfile", {}, "TxDefaultProfile"),
    "no default": (lambda p: p["chargingProfilePurpose"] == "TxProfile", {}, "Refused"),
    "connector 0 only": (
        lambda p: (p["connector"], p["chargingProfilePurpose"]) == (0, "TxDefaultProfile"),
        {},
        "TxDefaultProfile",
    ),
    "says one period": (
        lambda p: periods(p) == 1,
        {"ChargingScheduleMaxPeriods": "1"},
        "up to 1 period",
    ),
    "will not say one period": (lambda p: periods(p) == 1, {}, "TxProfile"),
}


@pytest.mark.parametrize("make", MAKES)
def test_each_make_gets_a_profile_that_it_takes(new_station, server, charger, make):
    takes, keys, shown = MAKES[make]
    with new_station(server, charger, takes=takes, **keys) as station:
        station.boot()
        number = charging(server, station, charger)
        assert station.limit_kw(after_s=7200) == pytest.approx(2, abs=0.021)

        def row():
            text = server.operator().get("/operator/commissioning").text
            return text.partition(f'"row">{charger}<')[2].partition("</tr>")[0]

        until(lambda: shown in row() and '"Obeys">Yes<' in row(), "the commissioning row", 10)
        station.stop(number, 1500)


def test_a_first_connection_is_answered_before_anything_is_asked_and_is_then_set_up(
    new_station, server, charger
):
    station = new_station(
        server, charger, MeterValueSampleInterval="900", MeterValuesSampledData="Voltage"
    )
    station.profiles = {
        9: {"connector": 1, "stackLevel": 8, "chargingProfilePurpose": "TxDefaultProfile"}
    }
    with station:
        time.sleep(0.3)
        station.boot()
        until(lambda: len(station.calls("ChangeConfiguration")) == 2, "its settings", 10)
        assert (station.heard[0][0], 9 in station.profiles) == ("answer", False)
        assert station.keys == {
            "MeterValueSampleInterval": "60",
            "MeterValuesSampledData": "Energy.Active.Import.Register,Voltage",
        }
        number = charging(server, station, charger)
        answers = [at for at, (action, _) in enumerate(station.heard) if action == "answer"]
        naming = [
            at for at, (_, payload) in enumerate(station.heard) if str(number) in str(payload)
        ]
        assert naming[0] >= answers[1]
        station.profiles = {}
        station.boot(resumes=[number])
        station.follows(server, charger)
        assert until(lambda: len(station.profiles) == 2 and sorted(station.profiles), "both") == [
            101,
            201,
        ]


def test_settings_choose_the_unit_the_kind_the_zone_and_a_start_with_no_card(new_station, server):
    with new_station(server, "3") as station:
        station.boot()
        charging(server, station, "3")
        assert {(unit(p), p["chargingProfileKind"]) for p in station.profiles.values()} == {
            ("W", "Relative")
        }
    with new_station(server, "4") as station:
        station.boot()
        station.status("Preparing")
        (start,) = until(lambda: station.calls("RemoteStartTransaction"), "a remote start")
        began = (datetime.now(UTC) - timedelta(hours=1)).replace(microsecond=0)
        number = station.start(
            start["idTag"], at=f"{began.astimezone(ZoneInfo('Asia/Tokyo')):%FT%T}"
        )
        station.stop(number, 2000)
    assert datetime.fromisoformat(station.session(number, "receipt")["arrival_at"]) == began


def test_two_sockets_are_two_sessions_and_retries_are_none(new_station, server):
    with new_station(server, "twin") as station:
        station.boot()
        began, ended = ago(30), ago(0)
        first = station.start("EVE", 1, at=began)
        assert station.start("EVE", 1, at=began, key=first) == first
        second = station.start("EVE", 2, at=began)
        station.follows(server, "twin-2", 2)
        assert station.stop(first, 2000, at=ended) == station.stop(first, 2000, at=ended)
        station.stop(second, 4000, at=ended)
    receipts = [station.session(number, "receipt") for number in (first, second)]
    assert [(r["charger_id"], r["energy_wh"]) for r in receipts] == [
        ("twin-1", 1000),
        ("twin-2", 3000),
    ]
    rows = csv.DictReader(io.StringIO(server.operator().get("/operator/statements.csv").text))
    assert [
        (r["sessions"], r["delivered_kwh"], r["paid"]) for r in rows if r["driver_id"] == "'=1+1"
    ] == [("2", "4", "2.00")]


def test_transactions_made_offline_are_billed_even_with_a_refused_card(
    new_station, server, charger
):
    with new_station(server, charger) as station:
        station.boot()
        first = station.start("LOST", minutes_ago=300)
        assert station.last_verdict() == "Blocked"
        data = [{"timestamp": ago(270), "sampledValue": [{"value": "3.5", "unit": "kWh"}]}]
        station.stop(first, 5000, minutes_ago=240, transactionData=data)
        second = station.start("stranger", wh=5000, minutes_ago=120)
        station.stop(second, 7000, minutes_ago=60)
    assert [station.session(n, "receipt")["energy_wh"] for n in (first, second)] == [4000, 2000]


def test_a_transaction_that_began_elsewhere_is_taken_over(new_station, server, charger):
    with new_station(server, charger) as station:
        station.boot()
        station.read(77, {"value": "1000"}, minutes_ago=30)
        until(lambda: str(station.profiles.get(201, {}).get("transactionId")) == "77", "it", 15)
        session_id = server.api.get(f"/setpoints/{charger}").json()["setpoint"]["session_id"]
        station.stop(77, 2200)
    assert server.session(session_id, "receipt")["energy_wh"] == 1200


def test_a_rejection_a_fault_and_a_lost_connection_are_reported(new_station, server, charger):
    def kinds():
        return {
            a["kind"]
            for a in server.api.get("/alerts?limit=1000").json()["items"]
            if a["charger_id"] == charger
        }

    with new_station(server, charger, takes=lambda _profile: False) as station:
        station.boot()
        station.start()
        until(lambda: "charger-schedule-rejected" in kinds(), "the rejection", 10)
        until(
            lambda: server.api.get(f"/setpoints/{charger}").json()["limit_kw"] == 6.6,
            "its rating",
            10,
        )
        station.status("Faulted", connector=0)
    until(lambda: kinds() >= {"charger-faulted", "charger-offline"}, "both", 10)


def test_a_stream_of_small_changes_does_not_wear_the_flash(new_station, server, charger):
    def cap_at(limit_kw):
        def is_set():
            return server.api.get(f"/setpoints/{charger}").json()["limit_kw"] > limit_kw - 0.01

        server.post("/limits", id=f"flash-{charger}", limit_kw=limit_kw, charger_ids=[charger])
        until(is_set, "another setpoint", 10)

    with new_station(server, charger) as station:
        station.boot()
        number = station.start("EVE")
        server.post("/choices", session_id=station.session_id(number), choice="regular")
        until(lambda: station.session(number, "promise")["choice"], "the choice")
        cap_at(2.5)
        station.follows(server, charger, is_shared=True)
        before = len(station.calls("SetChargingProfile"))
        for step in range(1, 13):
            cap_at(2.5 + 0.25 * step)
            time.sleep(0.2)
        assert 1 <= len(station.calls("SetChargingProfile")) - before <= 5
        station.stop(number, 1000)
    server.api.delete(f"/limits/flash-{charger}")


def test_nonsense_gets_an_error_or_nothing_and_the_connection_lives(new_station, server, charger):
    with new_station(server, charger) as station:
        for frame in ("{", "[]", '[3, "x", {}]', "[" * 5000, b"\xff", "[2, null, 5]"):
            station.socket.send(frame)
        assert station.call("Dance") == "NotImplemented"
        assert (
            station.call(
                "MeterValues", connectorId="one", meterValue=[None, {"sampledValue": 3}], self=1
            )
            == {}
        )
        assert "currentTime" in station.call("Heartbeat", extra=True)
        with pytest.raises(ConnectionClosed):  # noqa: PT012
            station.socket.send(" " * 1_100_000)
            until(lambda: station.socket.send("[]"), "the close", 10)


@pytest.mark.parametrize(("name", "password"), [("nobody", None), ("2", "charger-one")])
def test_an_unknown_charger_or_a_wrong_password_is_refused(new_station, server, name, password):
    with pytest.raises(InvalidStatus, match="404" if name == "nobody" else "403"):
        new_station(server, name, password).connect()


def test_a_card_brings_its_group(new_station, server, charger):
    with new_station(server, charger) as station:
        station.boot()
        number = station.start("VAN", minutes_ago=30)
        station.session(number, "offer")
        station.stop(number, 2000)
    receipt = station.session(number, "receipt")
    assert (receipt["group"], receipt["amount"]) == ("fleet", "3.40")
