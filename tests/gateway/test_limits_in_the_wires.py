"""What the stations really hold adds up to no more than the limit."""

import contextlib
import time

import pytest
from websockets.exceptions import InvalidStatus

from tests.gateway.test_ocpp_mishaps import alert_kinds
from tests.support import until
from tests.support.server import Server
from tests.support.serving import MENU, site_file
from tests.support.station import Station
from tests.support.station201 import Station201

pytestmark = pytest.mark.slow


def limited(folder, limit_kw, ids="12", *options):
    return Server(
        folder, "--site", site_file(folder, ids, top=f"limit_kw = {limit_kw}\n"), *options
    )


def has(station, limit_kw):
    """Waits for a limit, but for the rounding to 0.1 A."""
    until(
        lambda: limit_kw - 0.03 < (station.limit_kw() or 0) <= limit_kw + 1e-6, f"{limit_kw} kW", 20
    )


def is_open(server, kind):
    return bool(server.api.get(f"/alerts?state=open&kind={kind}").json()["items"])


def reconnect(station):
    """It is refused while only one of two edited files is in force, and tries again."""

    def try_once():
        time.sleep(1)
        with contextlib.suppress(InvalidStatus):
            return station.connect()

    until(try_once, "the station to be let in", 20)


def charge(server, station):
    number = station.start("EVE")
    session_id = station.session_id(number)
    server.post("/choices", session_id=session_id, choice="regular")
    return number


def test_a_second_car_gets_nothing_until_there_is_room_and_its_fallback_in_an_outage(
    new_station, tmp_path
):
    with (
        limited(tmp_path, 10) as server,
        new_station(server, "1") as one,
        new_station(server, "2") as two,
    ):
        one.boot()
        two.boot()
        charge(server, one)
        has(one, 6.6)
        until(lambda: two.limit_kw(after_s=3700), "the default")
        assert (two.limit_kw(), two.limit_kw(after_s=3700)) == (0, pytest.approx(5, abs=0.03))
        two.start("EVE")
        until_s = time.monotonic() + 3
        while time.monotonic() < until_s:
            # The one that is raised is read first, so that a cut in between cannot look like a sum.
            assert two.limit_kw() + one.limit_kw() <= 10 + 1e-6
        assert two.limit_kw() + one.limit_kw() > 9.9


def test_a_lone_car_has_its_full_power_in_seconds_among_many_idle_chargers(new_station, tmp_path):
    ids = list(map(str, range(1, 13)))
    with limited(tmp_path, 7, ids) as server:
        stations = [new_station(server, key).connect() for key in ids]
        for each in stations:
            each.boot()
        until(lambda: all(each.limit_kw() == 0 for each in stations), "the defaults")
        charge(server, stations[-1])
        until(lambda: stations[-1].limit_kw() > 6.5, "full power", 5)
        for each in stations:
            each.socket.close()


def test_an_idle_charger_that_refuses_its_fallback_is_reserved_with_an_alert(new_station, tmp_path):
    def takes(profile):
        return profile["chargingProfilePurpose"] == "TxProfile"

    with (
        limited(tmp_path, 9) as server,
        new_station(server, "1") as one,
        new_station(server, "2", takes=takes) as two,
    ):
        one.boot()
        two.boot()
        until(lambda: "charger-schedule-rejected" in alert_kinds(server, "2"), "the alert", 20)
        charge(server, one)
        has(one, 2.4)


def test_a_station_of_one_period_holds_zero_while_it_is_idle(new_station, tmp_path):
    with (
        limited(tmp_path, 7) as server,
        new_station(server, "1", ChargingScheduleMaxPeriods="1") as one,
    ):
        one.boot()
        until(lambda: one.profiles, "the default")
        charge(server, one)
        has(one, 6.6)
        assert one.limit_kw(after_s=3700) == 0


def test_a_renamed_charger_s_car_goes_on_and_the_next_waits_for_it(new_station, tmp_path):
    access = tmp_path / "access.toml"
    access.write_text("version = 1")
    with limited(tmp_path, 7, "12", "--access", access) as server:
        one, two = new_station(server, "1").connect(), new_station(server, "2").connect()
        one.boot()
        two.boot()
        number = charge(server, one)
        has(one, 6.6)
        site_file(tmp_path, ["north", "2"], top="limit_kw = 7\n")
        access.write_text('version = 1\nstations = [{ id = "1", connectors = ["north"] }]')
        until(lambda: one.socket.close_code, "the new name", 20)
        reconnect(one)
        charge(server, two)
        until(
            lambda: any(p["chargingProfilePurpose"] == "TxProfile" for p in two.profiles.values()),
            "it",
        )
        assert (one.limit_kw() > 6.5, two.limit_kw()) == (True, 0)
        one.stop(number, 1010)
        has(two, 6.6)
        until(lambda: not is_open(server, "removed-charger-live"), "its release")
        assert server.api.get("/dead-letters").json()["items"] == []
        one.socket.close()
        two.socket.close()


def test_the_operator_frees_the_power_of_a_removed_charger_that_is_away(new_station, tmp_path):
    with limited(tmp_path, 7) as server:
        with new_station(server, "1") as one:
            one.boot()
            charge(server, one)
            has(one, 6.6)
        site_file(tmp_path, "2", top="limit_kw = 7\n")
        until(lambda: "It is switched off" in server.operator().get("/").text, "the button", 20)
        with new_station(server, "2") as two:
            two.boot()
            charge(server, two)
            until(lambda: len(two.profiles) == 2, "its profile")
            assert two.limit_kw() == 0
            form = {"charger": "1", "action": "out-of-service"}
            assert (
                "It is switched off"
                not in server.operator().post("/operator/chargers", data=form).text
            )
            has(two, 6.6)


@pytest.mark.parametrize(
    ("units", "unit", "limit"), [("Current,Power", "W", 40_000), ("Current", "A", 57.9)]
)
def test_a_dc_charger_gets_watts_or_else_amps_on_three_phases(
    new_station, tmp_path, units, unit, limit
):
    def takes(profile):
        return not any(
            "numberPhases" in p for p in profile["chargingSchedule"]["chargingSchedulePeriod"]
        )

    site = 'version = 1\nvolts = 208\nlimit_kw = 40\nchargers = [{ id = "1", power_kw = 50 }]\n'
    (tmp_path / "site.toml").write_text(site + MENU)
    if new_station is Station201:
        units = units.replace("Current", "A").replace("Power", "W")
    keys = {"ChargingScheduleAllowedChargingRateUnit": units}
    with (
        Server(tmp_path, "--site", "site.toml") as server,
        new_station(server, "1", takes=takes, **keys) as one,
    ):
        one.boot()
        charge(server, one)

        def sent():
            own = one.profiles.get(201, {}).get("chargingSchedule")
            return own and (own["chargingRateUnit"], own["chargingSchedulePeriod"][0]["limit"])

        # 40 kW over three phases of 230 V are 57.97 A.
        until(lambda: sent() == (unit, pytest.approx(limit, rel=1e-5)), "the limit", 20)


def test_a_cut_holds_after_a_station_has_come_to_take_only_default_profiles(new_station, tmp_path):
    refused = set()

    def takes(profile):
        return profile["chargingProfilePurpose"] not in refused

    with limited(tmp_path, 10) as server, new_station(server, "1", takes=takes) as station:
        station.boot()
        charge(server, station)
        has(station, 6.6)
        refused.add("TxProfile")
        server.post("/limits", id="dr", limit_kw=4)
        has(station, 4)


def test_a_connector_that_is_no_charger_any_more_stays_at_zero_after_a_boot(tmp_path):
    with limited(tmp_path, 7, ["S-1", "S-2"]) as server:
        station = Station(server, "S").connect()
        station.boot()
        until(lambda: len(station.profiles) == 2, "the defaults")
        site_file(tmp_path, ["S-1"], top="limit_kw = 7\n")
        until(lambda: station.socket.close_code, "the change", 20)
        station.connect()
        until(lambda: server.api.get("/setpoints/S-1").json()["setpoint"]["fallback_kw"] > 6, "it")
        until(lambda: not is_open(server, "removed-charger-live"), "its release", 20)
        station.socket.close()
        station.profiles.clear()
        station.connect().boot()
        until(lambda: len(station.profiles) == 2, "the defaults")
        assert station.limit_kw(2, after_s=7200) == 0
        station.socket.close()


def test_a_renamed_station_that_takes_no_default_goes_by_its_new_name(new_station, tmp_path):
    def takes(profile):
        return profile["chargingProfilePurpose"] == "TxProfile"

    access = tmp_path / "access.toml"
    access.write_text("version = 1")
    with limited(tmp_path, 10, "12", "--access", access) as server:
        station = new_station(server, "1", takes=takes).connect()
        station.boot()
        until(lambda: is_open(server, "charger-schedule-rejected"), "its answer")
        site_file(tmp_path, ["north", "2"], top="limit_kw = 10\n")
        access.write_text('version = 1\nstations = [{ id = "1", connectors = ["north"] }]')
        until(lambda: station.socket.close_code and is_open(server, "removed-charger-live"), "it")
        reconnect(station)
        until(lambda: not is_open(server, "removed-charger-live"), "the new name", 20)
        station.start("EVE")
        has(station, 6.6)
        station.socket.close()
