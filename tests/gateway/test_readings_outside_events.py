"""Stations of OCPP 2.0.1 that give their register only in MeterValues, through outages."""

from tests.gateway.test_ocpp201 import EVSE, billed
from tests.support.server import ago
from tests.support.station201 import Station201, meter_value, token

VERSIONS = ["2.0.1"]


def start_at_1000_wh(station):
    station.read_outside(1000, 200)
    key = station.start(wh=None, minutes_ago=180)
    station.read_outside(2000, 165)
    return key


def queue_a_session_to_7000_wh(station):
    station.event("Started", "b", 100, offline=True, evse=EVSE, idToken=token("EVE"))
    station.read_outside(6000, 60)
    station.event("Ended", "b", 30, offline=True)
    station.read_outside(7000, 29)


def test_the_reading_after_a_queued_end_is_its_final_register(server, charger):
    with Station201(server, charger) as station:
        key = start_at_1000_wh(station)
    with station:
        station.event("Ended", key, 30, offline=True)
        station.read_outside(5000)
    with station:
        station.start("EVE", wh=None)
        billed(server, charger, 4000)


def test_a_reading_between_two_queued_sessions_ends_one_and_starts_the_other(server, charger):
    with Station201(server, charger) as station:
        key = start_at_1000_wh(station)
    with station:
        station.event("Ended", key, 120, offline=True, seqNo=5)
        station.read_outside(4000, 119)
        queue_a_session_to_7000_wh(station)
        billed(server, charger, 3000, 3000)


def test_a_session_after_one_that_was_lost_has_its_start_register(server, charger):
    with Station201(server, charger) as station:
        start_at_1000_wh(station)
        station.boot()
        station.status("Available")
        billed(server, charger, 1000)
        station.read_outside(3000, 120)
        queue_a_session_to_7000_wh(station)
        # The reading is from before the lost session was known to have ended.
        lost, _ = billed(server, charger, 2000, 4000)
    assert lost["disputed_wh"] == 0


def test_the_final_register_is_the_first_after_the_end(server, charger):
    with Station201(server, charger) as station:
        station.event("Ended", start_at_1000_wh(station), 120)
        values = meter_value(3000, ago(140)) + meter_value(4000, ago(119))
        station.call("MeterValues", evseId=1, meterValue=values)
        billed(server, charger, 3000)
