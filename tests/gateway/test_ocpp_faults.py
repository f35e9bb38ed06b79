"""Wrong clocks, lost ids and slow answers."""

import time

import pytest

from tests.support import until
from tests.support.server import Server, ago
from tests.support.serving import site_file

# The stamps of a start, a reading and a stop, as text or as minutes ago.
CLOCKS = {
    "unset": ("1970-01-01T00:05:00Z", "1970-01-01T00:35:00Z", "1970-01-01T01:05:00Z"),
    "years behind": ("2013-01-01T00:05:00Z", "2013-01-01T00:35:00Z", "2013-01-01T01:05:00Z"),
    "lost in a reboot": (60, 30, "2013-01-01T00:00:10Z"),
    "ahead": (-1, -31, -61),
    "set back": (60, 90, 60.5),
    "garbled": ("", "noon", "soon"),
}


def energy_wh(station, number):
    return station.session(number, "receipt")["energy_wh"]


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_wrong_clock_loses_no_energy(new_station, server, charger, clock):
    start, reading, stop = (at if isinstance(at, str) else ago(at) for at in CLOCKS[clock])
    with new_station(server, charger) as station:
        number = station.start(at=start or " ")
        station.read(number, {"value": "4000"}, at=reading)
        station.stop(number, 7000, at=stop)
    assert energy_wh(station, number) == 6000


def test_a_clock_that_stands_still_or_goes_back_still_gives_steered_sessions(
    new_station, server, charger
):
    with new_station(server, charger) as station:
        station.boot()
        numbers = []
        for at, stop_wh in (
            ("1970-01-01T00:00:00Z", 10),
            ("1970-01-01T00:00:00Z", 20),
            (ago(5), 30),
        ):
            numbers.append(station.start(wh=0, at=at))
            until(
                lambda: station.profiles.get(201, {}).get("transactionId") == numbers[-1], "it", 10
            )
            assert station.profiles[201]["chargingProfileKind"] == "Relative"
            station.stop(numbers[-1], stop_wh, at=at)
    assert [energy_wh(station, number) for number in numbers] == [10, 20, 30]


def test_a_clock_that_is_hours_behind_gets_profiles_that_have_begun(new_station, server, charger):
    with new_station(server, charger) as station:
        station.boot()
        station.start(minutes_ago=120)
        limit_kw = station.follows(server, charger)
        assert station.limit_kw(after_s=-7200) == limit_kw


def test_a_transaction_lost_in_a_reboot_ends_and_a_late_stop_corrects_it(
    new_station, server, charger
):
    with new_station(server, charger) as station:
        number = station.start(minutes_ago=60)
        station.read(number, {"value": "3000"}, minutes_ago=30)
        station.status("Available")
        assert energy_wh(station, number) == 2000
        station.stop(number, 4000, minutes_ago=10)
    until(lambda: energy_wh(station, number) == 3000, "the correction", 10)


@pytest.mark.slow
def test_a_raise_waits_for_the_cut_that_makes_room_for_it(new_station, tmp_path):
    def takes_slowly(_profile):
        time.sleep(delay_s)
        return True

    delay_s = 0
    with Server(tmp_path, "--site", site_file(tmp_path, "12", top="limit_kw = 6.6\n")) as server:
        with (
            new_station(server, "1", takes=takes_slowly) as slow,
            new_station(server, "2") as other,
        ):
            for station in (slow, other):
                station.boot()
            number = slow.start("EVE")
            assert slow.follows(server, "1", is_shared=True) > 6.5
            other.start("EVE")
            assert other.follows(server, "2", is_shared=True) == 0
            delay_s, totals_kw = 1.5, []
            server.post("/choices", session_id=slow.session_id(number), choice="leave")
            until(
                lambda: totals_kw.append(other.limit_kw() + slow.limit_kw()) or other.limit_kw(),
                "the raise",
                10,
            )
        assert max(totals_kw) <= 6.6


def test_a_charger_that_takes_only_a_ceiling_in_whole_amps_is_steered_and_falls_back(
    new_station, server, charger
):
    def takes(profile):
        periods = profile["chargingSchedule"]["chargingSchedulePeriod"]
        is_whole = all(type(period["limit"]) is int for period in periods)
        return is_whole and profile["chargingProfilePurpose"] == "ChargePointMaxProfile"

    with new_station(server, charger, takes=takes) as station:
        station.boot()
        number = station.start("EVE")
        # 6.6 kW is 31.7 A at 208 V, and the fallback of 2 kW is 9.6 A.
        assert station.follows(server, charger, step_a=1) == pytest.approx(31 * 0.208)
        station.stop(number, 1000)
        until(lambda: station.limit_kw() == pytest.approx(9 * 0.208), "the fallback", 10)
        assert len(station.profiles) == 1


def test_a_start_that_is_stamped_anew_at_each_try_is_one_session(new_station, server, charger):
    with new_station(server, charger) as station:
        number = station.start(minutes_ago=31)
        assert station.start(minutes_ago=30, key=number) == number
        station.stop(number, 3000)
    assert energy_wh(station, number) == 2000


def test_readings_in_kwh_that_say_wh_are_followed(new_station, server, charger):
    with new_station(server, charger) as station:
        number = station.start(wh=361_000, minutes_ago=40)
        for minutes_ago, kwh in ((30, "362"), (20, "362.9")):
            station.read(number, {"value": kwh, "unit": "Wh"}, minutes_ago=minutes_ago)
        server.post("/departures", session_id=station.session_id(number), charger_id=charger)
    assert energy_wh(station, number) == 1900


def test_a_setting_corrects_a_meter_that_is_all_in_kwh(new_station, server):
    with new_station(server, "kwh") as station:
        station.boot()
        number = station.start(wh=361, minutes_ago=60)
        station.follows(server, "kwh")
        assert {p["chargingProfilePurpose"] for p in station.profiles.values()} == {
            "TxDefaultProfile"
        }
        station.stop(number, 365)
    assert energy_wh(station, number) == 4000


def test_a_socket_that_the_site_lacks_is_blocked_and_reported(new_station, server, charger):
    with new_station(server, charger) as station:
        station.start(connector=2)
        assert station.last_verdict() == "Blocked"
    until(
        lambda: f"{charger}-2" in str(server.api.get("/dead-letters?limit=1000").json()["items"]),
        "it",
        10,
    )
