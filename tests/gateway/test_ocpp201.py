"""What stations do in OCPP 2.0.1 alone."""

import random
import time
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from ocpp.v16.enums import Action as Action16
from ocpp.v201.enums import Action

from tests.gateway.test_ocpp_mishaps import alert_kinds, state_shown
from tests.support import ROOT, until
from tests.support.server import Server, ago
from tests.support.serving import site_file
from tests.support.station import Station
from tests.support.station201 import Station201, meter_value, token

VERSIONS = ["2.0.1"]
EVSE = {"id": 1, "connectorId": 1}


def receipts(server, charger):
    return server.api.get("/sessions", params={"charger_id": charger}).json()["items"]


def billed(server, charger, *expected_wh):
    """Waits until the charger's receipts have these energies, and returns them."""

    def found():
        listed = receipts(server, charger)
        return [each["energy_wh"] for each in listed] == list(expected_wh) and listed

    return until(found, f"receipts of {expected_wh} Wh", 20)


def test_one_id_at_two_stations_and_again_at_one_is_three_sessions(server):
    one, other = next(server.free), next(server.free)
    with Station201(server, one) as first, Station201(server, other) as second:
        for station in (first, second):
            station.start(minutes_ago=120, key="001")
        first.stop("001", 2000, minutes_ago=90)
        first.start(wh=2000, minutes_ago=60, key="001")
        second.stop("001", 4000)
        first.stop("001", 7000)
    assert {each["reference"] for each in billed(server, one, 1000, 5000)} == {"001"}
    billed(server, other, 3000)


def test_a_card_before_the_plug_gives_one_session_on_the_evse_that_is_named_later(server):
    with Station201(server, "twin") as station:
        station.boot()
        card = {"idToken": token("ADA"), "triggerReason": "Authorized"}
        assert station.event("Started", "never", 50, **card)["idTokenInfo"]["status"] == "Accepted"
        station.event("Ended", "never", 49, triggerReason="EVConnectTimeout")
        station.event("Started", "t", 45, **card)
        begin = meter_value(500, ago(30), context="Transaction.Begin")
        station.event("Updated", "t", 30, evse={"id": 2, "connectorId": 1}, meterValue=begin)
        station.follows(server, "twin-2", 2)
        station.event("Updated", "t", 10, wh=1500)
        station.stop("t", 2500)
    (receipt,) = billed(server, "twin-2", 2000)
    assert (receipt["driver_id"], receipt["choice"]) == ("Ada", "scheduled")
    assert receipt["arrival_at"] > ago(31)
    assert receipts(server, "twin-1") == []


@pytest.mark.parametrize("has_offer", [False, True])
def test_a_card_after_the_plug_brings_its_driver_its_group_and_its_choice(
    server, charger, has_offer
):
    with Station201(server, charger) as station:
        station.boot()
        key = station.start(None, minutes_ago=30)
        if has_offer:
            server.post("/requests", session_id=station.session_id(key), energy_wh=4000)
        for tag, verdict in (("LOST", "Blocked"), ("VAN", "Accepted")):
            station.event("Updated", key, idToken=token(tag), triggerReason="Authorized")
            assert station.last_verdict() == verdict
        until(lambda: station.session(key, "promise")["choice"] == "scheduled", "the choice", 10)
        # What the driver has typed stands before the card's usual 9 kWh.
        assert station.session(key, "promise")["energy_wh"] == (4000 if has_offer else 9000)
        assert station.stop(key, 2000)["totalCost"] == 3.40
    (receipt,) = billed(server, charger, 1000)
    assert (receipt["driver_id"], receipt["group"]) == ("VAN", "fleet")


def test_a_transaction_that_begins_at_the_plug_gets_a_remote_start(server):
    with Station201(server, "auto") as station:
        station.boot()
        station.start(None)
        station.status("Occupied")
        (start,) = until(lambda: station.sent("RequestStartTransaction"), "a remote start", 10)
        assert (start["evseId"], start["idToken"]["type"]) == (1, "Central")


def queue(key, first_at, registers_wh):
    """An event each five minutes, as the arguments of `event`."""
    kinds = ["Started", *["Updated"] * (len(registers_wh) - 2), "Ended"]
    for number, (kind, wh) in enumerate(zip(kinds, registers_wh, strict=True)):
        at = (first_at + timedelta(minutes=5 * number)).isoformat()
        own = {"evse": EVSE, "idToken": token("EVE")} if kind == "Started" else {}
        yield {
            "kind": kind,
            "key": key,
            "at": at,
            "wh": wh,
            "seqNo": number,
            "offline": True,
            **own,
        }


@pytest.mark.slow
def test_a_shuffled_queue_puts_each_wh_once_into_its_own_quarter_hour(tmp_path):
    """The server is killed with half of the queue in, and some of that is sent again."""
    start = datetime.fromtimestamp(time.time() // 900 * 900 - 7200, UTC)
    with Server(tmp_path, "--site", site_file(tmp_path, "1")) as server:
        station = Station201(server, "1").connect()
        events = [
            *queue("a", start, [0, 500, 1000, 1000, 1000, 1100, 1200]),
            *queue("b", start + timedelta(minutes=40), [1200, 1700, 1700, 1700, 2000]),
        ]
        random.Random(4).shuffle(events)
        for each in events[:7]:
            station.event(**each)
        server.process.kill()
        server.process.wait()
        server.start()
        with station:
            for each in [*events[5:], *events[:3]]:
                station.event(**each)
            billed(server, "1", 1200, 800)
        days = {"from": f"{start - timedelta(days=1):%F}", "to": f"{start + timedelta(days=1):%F}"}

        def drawn_kw():
            load = server.api.get("/load", params=days | {"limit": 1000}).json()["items"]
            own = (each for each in load if datetime.fromisoformat(each["start"]) >= start)
            return [round(each["power_kw"], 3) for each in own][:4]

        until(lambda: drawn_kw() == [4.0, 0.8, 2.0, 1.2], "the load", 10)
        assert server.api.get("/dead-letters?limit=1000").json()["items"] == []


def test_a_queue_that_lacks_events_is_billed_and_a_late_start_loses_nothing(server, charger):
    with Station201(server, charger) as station:
        start = datetime.now(UTC) - timedelta(hours=1)
        first, second, _lost, last = queue("a", start, [1000, 1400, 1700, 2000])
        for each in (second, last):
            station.event(**each)
        billed(server, charger, 600)
        for _ in range(2):
            station.event(**first)
        # This is billed after all that came before it.
        for each in queue("b", start + timedelta(minutes=30), [2000, 2300]):
            station.event(**each)
        billed(server, charger, 1000, 300)


def test_readings_outside_the_events_are_enough(server, charger):
    with Station201(server, charger) as station:
        station.boot()
        station.call("MeterValues", evseId=0, meterValue=meter_value(900_000, ago(41)))
        station.read_outside(1000, minutes_ago=40)
        key = station.start(wh=None, minutes_ago=30)
        station.read_outside(2000, minutes_ago=15)
        station.event("Ended", key, minutes_ago=1)

        def is_asked():
            return "MeterValues" in str(station.sent("TriggerMessage"))

        until(is_asked, "the question for the register", 10)
        station.read_outside(3000)
        station.read_outside(3000)
    billed(server, charger, 2000)


def test_a_first_register_that_comes_only_with_the_end_counts(server, charger):
    with Station201(server, charger) as station:
        began = ago(30)
        key = station.start(wh=None, at=began)
        station.event("Updated", key, 15, wh=2000)
        until(lambda: station.session(key, "promise")["delivered_wh"] is not None, "it")
        kwh = {"unitOfMeasure": {"unit": "kWh", "multiplier": -1}}
        values = meter_value(10, began, context="Transaction.Begin", **kwh)
        station.event("Ended", key, meterValue=values + meter_value(30, ago(0), **kwh))
    billed(server, charger, 2000)


def test_two_plugs_on_one_evse_are_one_charger(server, charger):
    with Station201(server, charger) as station:
        station.boot()
        station.status("Available", plug=1)
        station.status("Faulted", plug=2)
        station.event("Started", "t", 30, wh=0, evse={"id": 1, "connectorId": 1})
        station.status("Available", plug=2)
        station.status("Occupied", plug=1)
        station.status("Unavailable", plug=2)
        station.follows(server, charger)
        station.stop("t", 1000)
        station.status("Available", plug=1)
        billed(server, charger, 1000)
        assert (state_shown(server, charger), alert_kinds(server, charger)) == ("Free", [])
        assert station.sent("ChangeAvailability") == []


def test_a_transaction_that_goes_on_after_a_reboot_is_not_ended(server, charger):
    with Station201(server, charger) as station:
        key = station.start(minutes_ago=30)
        station.boot(resumes=[key])
        station.status("Occupied")
        until(lambda: station.sent("GetTransactionStatus"), "the question", 10)
        # A lost one is ended after 10 s, at the next of the gateway's polls.
        time.sleep(12.5)
        assert receipts(server, charger) == []


def test_a_station_that_is_upgraded_is_the_same_charger(server, charger):
    for kind, minutes_ago, wh in ((Station, 120, 1000), (Station201, 60, 3000)):
        with kind(server, charger) as station:
            station.boot()
            key = station.start("EVE", wh=wh, minutes_ago=minutes_ago)
            station.follows(server, charger)
            station.stop(key, wh + 2000, minutes_ago - 30)
    billed(server, charger, 2000, 2000)


def test_the_device_model_is_read_within_its_limits_and_is_set(server, charger):
    keys = {
        "DeviceDataCtrlr.BytesPerMessage": "400",
        "GetConfigurationMaxKeys": "10",
        "SmartChargingCtrlr.Enabled": "false",
        "SampledDataCtrlr.TxEndedMeasurands": "",
        "MeterValueSampleInterval": "30",
        "TariffCostCtrlr.Currency": "EUR",
        "TariffCostCtrlr.Available": "false",
    }
    with Station201(server, charger, **keys) as station:
        station.boot()
        key = station.start()
        until(lambda: len(station.sent("SetVariables")) == 3, "its settings", 10)
        station.session(key, "cost")
        station.follows(server, charger)
    assert (
        max(len(str([2, "x" * 36, "GetVariables", p])) for p in station.sent("GetVariables")) < 400
    )
    assert dict(station.keys.items() - keys.items()) == {
        "SmartChargingCtrlr.Enabled": "true",
        "SampledDataCtrlr.TxEndedMeasurands": "Energy.Active.Import.Register",
        "TariffCostCtrlr.Currency": "USD",
    }
    assert station.sent("CostUpdated") == []


def test_the_running_and_the_final_cost_go_to_the_display(server, charger):
    with Station201(server, charger) as station:
        station.boot()
        key = station.start(minutes_ago=30)
        station.event("Updated", key, 5, wh=3000)
        # Ada's SCHEDULED costs 0.40 a kWh.
        running = {"totalCost": 0.8, "transactionId": key}
        until(lambda: running in station.sent("CostUpdated"), "the running cost", 10)
        assert station.stop(key, 3500)["totalCost"] == 1.0
    assert Decimal(station.session(key, "receipt")["amount"]) == 1


UNUSED = {
    "DataTransfer": {"vendorId": "acme"},
    "Get15118EVCertificate": {},
    "GetCertificateStatus": {},
    "SignCertificate": {"csr": "x"},
    "FirmwareStatusNotification": {"status": "Idle"},
    "LogStatusNotification": {"status": "Idle"},
    "NotifyCustomerInformation": {},
    "NotifyDisplayMessages": {},
    "NotifyEvent": {"eventData": [{"component": {"name": "Fan"}}]},
    "NotifyMonitoringReport": {},
    "NotifyReport": {},
    "PublishFirmwareStatusNotification": {},
    "ReservationStatusUpdate": {},
}
USED = (
    "Authorize BootNotification ClearedChargingLimit Heartbeat MeterValues NotifyChargingLimit "
    "NotifyEVChargingNeeds NotifyEVChargingSchedule ReportChargingProfiles "
    "SecurityEventNotification StatusNotification TransactionEvent"
)


def test_every_call_gets_a_valid_answer_even_with_no_fields(server, charger):
    """The station checks each answer against its schema."""
    with Station201(server, charger) as station:
        calls = UNUSED | {action: {} for action in USED.split()}
        answers = {action: station.call(action, **fields) for action, fields in calls.items()}
    assert [action for action, answer in answers.items() if not isinstance(answer, dict)] == []


def test_the_manual_lists_every_message():
    text = (ROOT / "docs/reference/ocpp-messages.md").read_text()
    assert [each.value for each in (*Action16, *Action) if f"`{each.value}`" not in text] == []


def test_a_reading_from_before_the_last_session_is_no_start_register(server, charger):
    with Station201(server, charger) as station:
        station.read_outside(1000, minutes_ago=200)
        station.stop(station.start(minutes_ago=180), 6000, minutes_ago=100)
        key = station.start("EVE", wh=None, minutes_ago=60)
        begin = meter_value(6000, ago(59), context="Transaction.Begin")
        station.event("Updated", key, 59, meterValue=begin)
        station.stop(key, 7000)
    billed(server, charger, 5000, 1000)


@pytest.mark.parametrize("minutes_ago", [0, 2])
def test_a_reading_that_overtakes_the_queue_is_not_the_earlier_car_s(server, charger, minutes_ago):
    with Station201(server, charger) as station:
        key = station.start(minutes_ago=180)
    with station:
        station.read_outside(9000, minutes_ago)
        station.event("Ended", key, 120, wh=4000, offline=True)
        station.event("Started", "b", 100, wh=4000, offline=True, evse=EVSE, idToken=token("EVE"))
        station.event("Ended", "b", 10, wh=9000, offline=True)
        station.start(wh=9000)
    billed(server, charger, 3000, 5000)


@pytest.mark.parametrize("boots", [False, True])
def test_a_transaction_that_is_started_again_is_one_session(server, charger, boots):
    with Station201(server, charger) as station:
        key = station.start(minutes_ago=60)
        station.event("Updated", key, 30, wh=3000)
        if boots:
            station.boot(resumes=[key])
        station.start(minutes_ago=29, key=key)
        station.stop(key, 5000)
    billed(server, charger, 4000)


def test_an_id_that_another_card_uses_after_a_reboot_is_a_new_session(server, charger):
    with Station201(server, charger) as station:
        station.start("EVE", wh=2, minutes_ago=180, key="1")
        station.event("Updated", "1", 130, wh=4002)
        station.boot()
        station.stop(station.start("VAN", wh=2, minutes_ago=100, key="1"), 6002)

    def by_driver():
        return {each["driver_id"]: each["energy_wh"] for each in receipts(server, charger)}

    until(lambda: by_driver() == {"=1+1": 4000, "VAN": 6000}, "a receipt for each", 20)


def test_an_end_that_follows_missing_events_keeps_its_time(server, charger):
    with Station201(server, charger) as station:
        key = station.start(minutes_ago=180)
        ended = ago(120)
        station.event("Ended", key, at=ended, wh=4000, offline=True, seqNo=5)
        for each in queue("b", datetime.now(UTC) - timedelta(hours=1), [4000, 4300]):
            station.event(**each)
        first, _ = billed(server, charger, 3000, 300)
        assert (first["departure_at"][:19], alert_kinds(server, charger)) == (ended[:19], [])


def test_neither_a_refused_card_nor_one_that_stops_the_car_pays(server, charger):
    with Station201(server, charger) as station:
        key = station.start("LOST", minutes_ago=120)
        station.event("Updated", key, 119, idToken=token("EVE"), triggerReason="Authorized")
        station.stop(key, 2000, minutes_ago=70)
        key = station.start(None, wh=2000, minutes_ago=60)
        station.event("Ended", key, wh=2500, idToken=token("ADA"), triggerReason="StopAuthorized")
    assert [each["driver_id"] for each in billed(server, charger, 1000, 500)] == ["=1+1", None]


def test_a_refused_card_pays_if_the_station_lets_its_car_charge(server, charger):
    with Station201(server, charger) as station:
        station.event("Started", "t", 60, wh=0, evse=EVSE, idToken=token("GUEST"))
        station.event("Updated", "t", 59, state="Charging")
        station.stop("t", 4000)
    assert billed(server, charger, 4000)[0]["driver_id"] == "GUEST"


@pytest.mark.parametrize("state", ["SuspendedEVSE", "Charging"])
def test_a_card_that_is_accepted_after_a_refused_one_pays(server, charger, state):
    with Station201(server, charger) as station:
        key = station.start("LOST", minutes_ago=60)
        station.event("Updated", key, 59, state=state)
        station.event("Updated", key, 58, idToken=token("VAN"), triggerReason="Authorized")
        station.stop(key, 5000)
    assert billed(server, charger, 4000)[0]["driver_id"] == "VAN"


def test_a_late_card_s_group_counts_under_the_driver_s_own_choice(server, charger):
    with Station201(server, charger) as station:
        key = station.start(None, minutes_ago=30)
        server.post("/choices", session_id=station.session_id(key), choice="regular")
        station.event("Updated", key, idToken=token("VAN"), triggerReason="Authorized")
        until(lambda: station.session(key, "promise")["revision"] == 2, "the change", 10)
        # 1 kWh as REGULAR, and the fleet's fee of 3.
        assert station.stop(key, 2000)["totalCost"] == 3.50


def test_a_car_that_has_finished_is_not_started_again_at_a_reconnection(server):
    with Station201(server, "auto-tag") as station:
        station.stop(station.start("FREE", minutes_ago=30), 2000)
    with station:
        station.status("Occupied")
        until(lambda: station.sent("TriggerMessage"), "the question", 10)
        for status in ("Occupied", "Available"):
            station.status(status)
            time.sleep(0.3)
        assert station.sent("RequestStartTransaction") == []
    station.frames.clear()
    with station:
        until(lambda: station.sent("TriggerMessage"), "the question", 10)
        station.status("Occupied")
        until(lambda: station.sent("RequestStartTransaction"), "the next car's start", 10)


def test_the_next_car_is_started_if_the_connector_was_free_before_the_queue(server):
    with Station201(server, "4") as station:
        station.status("Available")
        for each in queue("a", datetime.now(UTC) - timedelta(hours=1), [0, 300]):
            station.event(**each)
        station.status("Occupied")
        until(lambda: station.sent("RequestStartTransaction"), "the next car's start", 10)
