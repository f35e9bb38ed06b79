"""What a car says by ISO 15118, and the limits that others set on a station."""

import time

import pytest

from tests.gateway.test_ocpp_mishaps import alert_kinds
from tests.support import until
from tests.support.journeys import a_car_that_speaks_for_its_driver
from tests.support.server import Server, ago
from tests.support.station201 import Station201, schedule

VERSIONS = ["2.0.1"]


def test_a_car_a_late_card_an_outside_limit_and_a_test(server):
    a_car_that_speaks_for_its_driver(server, Station201(server, "2", "charger-two"))


@pytest.mark.parametrize("speaks_first", [False, True])
def test_the_offer_is_ready_before_anyone_scans(server, charger, speaks_first):
    with Station201(server, charger) as station:
        station.boot()
        key = None if speaks_first else station.start("EVE")
        answer = station.tell_needs(8000, hours=4, amps=(0, 16))
        assert answer == ("Processing" if speaks_first else "Accepted")
        offer = station.session(key or station.start("EVE"), "offer")
        # 16 A at 208 V.
        assert (offer["energy_wh"], offer["regular_power_kw"]) == (8000, 3.328)
        phone = server.browser()
        assert 'name="energy"' not in phone.get(server.code(charger)).text
        assert "SCHEDULED" in phone.post(server.code(charger), data={"action": "claim"}).text


def test_a_car_s_needs_replace_its_card_s_and_a_repeat_changes_nothing(server, charger):
    with Station201(server, charger) as station:
        station.boot()
        key = station.start("ADA", minutes_ago=30)
        station.tell_needs(15_000, hours=8)
        until(lambda: station.session(key, "promise")["energy_wh"] == 15_000, "the change", 10)
        station.event("Updated", key, wh=4000)
        until(lambda: station.session(key, "cost")["energy_wh"] == 3000, "the reading", 10)
        sent = len(station.sent("SetChargingProfile"))
        station.tell_needs(12_100, hours=8)
        until(lambda: len(station.sent("SetChargingProfile")) > sent, "its schedule", 40)
        promise = station.session(key, "promise")
    assert (promise["choice"], promise["revision"]) == ("scheduled", 2)
    assert station.session(key, "offer")["revision"] == 2


@pytest.mark.parametrize("card", ["EVE", "ADA"])
def test_a_car_does_not_undo_its_driver_s_choice(server, charger, card):
    with Station201(server, charger) as station:
        key = station.start(card)
        station.session(key, "promise")
        server.post("/requests", session_id=station.session_id(key), energy_wh=8000)
        server.post("/choices", session_id=station.session_id(key), choice="scheduled")
        station.tell_needs(20_000, hours=4)
        assert station.session(key, "offer")["requested_wh"] == 20_000
        assert station.session(key, "promise")["energy_wh"] == 8000


def test_a_car_s_currents_and_its_number_of_periods_are_kept(server, charger):
    with Station201(server, charger) as station:
        station.boot()
        key = station.start("EVE")
        station.tell_needs(1000, hours=9, amps=(12, 20), maxScheduleTuples=2)
        server.post("/choices", session_id=station.session_id(key), choice="scheduled")
        station.follows(server, charger)
        limits_kw = {each["limit_kw"] for each in station.session(key, "setpoint")["periods"]}
        # 12 and 20 A at 208 V.
        assert all(2.496 <= limit_kw <= 4.16 for limit_kw in limits_kw - {0})
        assert len(station.profiles[201]["chargingSchedule"]["chargingSchedulePeriod"]) <= 2


def test_a_car_on_dc_asks_for_what_its_battery_lacks(server, charger):
    dc = {"evMaxCurrent": 10, "evMaxVoltage": 400, "evEnergyCapacity": 50_000, "fullSoC": 80}
    needs = {"requestedEnergyTransfer": "DC", "departureTime": ago(-600)}
    needs["dcChargingParameters"] = dc | {"stateOfCharge": 60}
    with Station201(server, charger) as station:
        key = station.start("EVE")
        station.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=needs)
        offer = station.session(key, "offer")
    assert (offer["energy_wh"], offer["regular_power_kw"]) == (10_000, 4)


@pytest.mark.slow
def test_a_single_phase_car_at_a_three_phase_charger_gets_its_amps(tmp_path):
    chargers = '[{ id = "1", power_kw = 11.04, phases = ["L1", "L2", "L3"] }]'
    (tmp_path / "site.toml").write_text(f"version = 1\nvolts = 230\nchargers = {chargers}")
    with Server(tmp_path, "--site", "site.toml") as server, Station201(server, "1") as station:
        station.boot()
        key = station.start("EVE")
        station.tell_needs(30_000, hours=5, amps=(6, 32))
        # The charger gives 16 A, and so 3.68 kW on one phase.
        assert station.session(key, "offer")["energy_wh"] == pytest.approx(5 * 3680, abs=10)
        server.post("/choices", session_id=station.session_id(key), choice="regular")
        until(lambda: station.session(key, "setpoint")["periods"][0]["limit_kw"] == 3.68, "it", 10)
        until(lambda: station.limit_kw() == pytest.approx(16 * 0.208), "16 A", 10)
        station.takes = lambda profile: profile["chargingSchedule"]["chargingRateUnit"] == "W"
        station.tell_needs(30_000, hours=5, amps=(6, 32))
        in_watts = {"startPeriod": 0, "limit": 3680, "numberPhases": 1}
        until(
            lambda: in_watts in station.profiles[201]["chargingSchedule"]["chargingSchedulePeriod"],
            "W",
            40,
        )
        limit = schedule([(0, 10)], "A")
        limit["chargingSchedulePeriod"][0]["numberPhases"] = 1
        station.call("NotifyChargingLimit", chargingLimit={}, chargingSchedule=[limit])
        until(lambda: caps(server, "1") == [2.3], "the cap of 10 A on one phase", 10)


def test_a_car_s_schedule_is_accepted_only_within_its_limit(server, charger):
    def answer(power_w):
        own = {"timeBase": ago(0), "chargingSchedule": schedule([(0, power_w)], duration=600)}
        return station.call("NotifyEVChargingSchedule", evseId=1, **own)["status"]

    with Station201(server, charger) as station:
        station.boot()
        key = station.start("EVE")
        station.tell_needs(8000, hours=4, amps=(0, 16))
        server.post("/choices", session_id=station.session_id(key), choice="regular")
        until(lambda: station.limit_kw() == pytest.approx(3.328), "its limit", 10)
        assert answer(3328) == "Accepted"
        sent = len(station.sent("SetChargingProfile"))
        assert answer(5000) == "Rejected"
        until(lambda: len(station.sent("SetChargingProfile")) > sent, "its schedule again", 10)


def caps(server, charger):
    listed = server.api.get("/limits").json()["items"]
    ahead = (each for each in listed if each["state"] in ("planned", "running"))
    return [each["limit_kw"] for each in ahead if charger in each["charger_ids"]]


def test_offers_and_plans_count_on_a_whole_station_s_outside_limit(server, charger):
    with Station201(server, "twin") as station:
        station.boot()
        # 20 A at 208 V for two hours, and then nothing.
        station.notify_limit([(0, 20), (7200, 0)], unit="A")
        until(lambda: caps(server, "twin-2") == [4.16, 0], "the caps", 10)
        offers_wh = []
        for evse in (1, 2):
            session_id = station.session_id(station.start("EVE", evse))
            asked = server.post(
                "/requests", session_id=session_id, energy_wh=5000, departure_at=ago(-300)
            )
            server.post("/choices", session_id=session_id, choice="regular")
            offers_wh.append(asked["offer"]["energy_wh"])
        assert offers_wh == [5000, pytest.approx(2 * 4160 - 5000, abs=40)]
        limits_kw = [
            station.follows(server, f"twin-{evse}", evse, is_shared=True) for evse in (1, 2)
        ]
        assert 4 < sum(limits_kw) <= 4.16 + 1e-9
        elsewhere = server.plug_in(charger, energy_wh=20_000, departure_at=ago(-300))
        assert server.session(elsewhere["session_id"], "offer")["regular_power_kw"] == 6.6
        assert "on chargers twin-1, twin-2" in server.operator().get("/").text
        station.notify_limit([(0, 5000)])
        until(lambda: caps(server, "twin-2") == [5], "the new cap", 10)
        station.call("ClearedChargingLimit", chargingLimitSource="EMS")
        until(lambda: caps(server, "twin-2") == [], "the end of the cap", 10)


def test_a_limit_with_no_schedule_is_asked_for_and_one_that_has_gone_is_ended(server, charger):
    day_ago = {"startSchedule": ago(24 * 60 + 1), "duration": 3600}
    profile = {
        "id": 1,
        "stackLevel": 0,
        "chargingProfileKind": "Recurring",
        "recurrencyKind": "Daily",
    }
    profile["chargingProfilePurpose"] = "ChargingStationExternalConstraints"
    limit = {"chargingLimitSource": "SO"}
    with Station201(server, charger) as station:
        station.boot()
        until(lambda: station.sent("GetChargingProfiles"), "the first question", 10)
        time.sleep(0.2)
        station.outside = [profile | {"chargingSchedule": [schedule([(0, 4200)], **day_ago)]}]
        over = {"validTo": ago(5), "chargingSchedule": [schedule([(0, 0)])]}
        station.outside.append(profile | over)
        station.call("NotifyChargingLimit", chargingLimit=limit)
        until(lambda: caps(server, charger) == [4.2, 4.2], "today's cap and tomorrow's", 10)
    with Station201(server, charger) as station:
        station.boot()
        until(lambda: caps(server, charger) == [], "the end of the caps", 10)
        station.call("NotifyChargingLimit", chargingLimit=limit)
        until(lambda: "outside-limit-unknown" in alert_kinds(server, charger), "the alert", 10)


def test_a_limit_that_is_cleared_at_once_does_not_stay(server, charger):
    with Station201(server, charger) as station:
        for limit_w in (2000, 0):
            station.notify_limit([(0, limit_w)])
            station.call("ClearedChargingLimit", chargingLimitSource="EMS")

            def newest(limit_kw=limit_w / 1000):
                listed = server.api.get("/limits").json()["items"]
                own = [
                    c for c in listed if c["charger_ids"] == [charger] and c["limit_kw"] == limit_kw
                ]
                return own and own[0]["state"] in ("over", "cancelled")

            until(newest, "the end of the cap", 10)
