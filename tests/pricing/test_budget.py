"""Every limit is budgeted on the most that each connector can draw under what it holds."""

from datetime import timedelta

import pytest

import wattfare_schemas as events
from tests.support.garage import Garage
from tests.support.live import Live, at
from wattfare_schemas.alerts import AlertState
from wattfare_schemas.outbound import SetpointRemoved
from wattfare_schemas.schedules import limit_at


def chargers(ids, **fields):
    return [{"id": key, **fields} for key in ids]


def setpoint(site, key):
    return site.last(events.Setpoint, charger_id=key)


def limit_kw(site, key, when=None):
    return round(limit_at(setpoint(site, key), at(when or site.now)), 3)


def answer(site, key, present_kw, next_kw=0, status="schedule-accepted"):
    """As a gateway answers a charger's newest setpoint."""
    holds = {
        name: [{"start": site.now, "limit_kw": kw}]
        for name, kw in (("present", present_kw), ("next_car", next_kw))
    }
    said = {"charger_id": key, "status": status, "revision": setpoint(site, key).revision}
    site.send(events.ChargerStatus, **said, holds=holds)


def charge(site, key, when=None, kwh=40, **fields):
    site.arrive(when or site.now, key, kwh, "18:00", key, **fields)
    site.choose(site.now, "regular", key)


def open_alerts(site, kind):
    newest = {each.alert_id: each for each in site.all(AlertState) if each.kind == kind}
    return [each.message for each in newest.values() if each.state == "open"]


def test_a_charger_that_overdraws_is_reserved_at_its_rating_and_still_told_its_limit():
    site = Garage("09:00", chargers=chargers("12", power_kw=11))
    site.send(events.Limit, limit_id="dr", limit_kw=5)
    site.plug_in("1", 5, "12:00")
    site.choose(site.now, "scheduled", "1", stop_at_energy=True)
    site.draws["1"] = lambda _kw: 11
    site.run("09:10", every_min=1)
    assert open_alerts(site, "limit-at-risk") == [
        "A cap is at risk: charger 1 may draw 11.0 kW, and cannot be turned down."
    ]
    del site.draws["1"]
    site.come("2", 20, "17:00", "regular")
    site.run("12:00", every_min=1)
    assert site.highest_kw() <= 5
    assert (site.meters_wh["1"], site.meters_wh["2"]) == (pytest.approx(5000, abs=15), 0)
    site.leave("1")
    assert (open_alerts(site, "limit-at-risk"), limit_kw(site, "2")) == ([], 5)


def test_a_fine_meter_shows_a_small_overdraw_within_minutes():
    site = Garage("09:00", limit_kw=4)
    site.come("1", 20, "17:00", "regular")
    # 1.5 kW over the limit add up to half a kWh only after 20 minutes.
    site.draws["1"] = lambda _kw: 5.5
    site.run("09:04", every_min=1)
    assert "The breaker 'site' of 4 kW" in open_alerts(site, "limit-at-risk")[0]


def test_a_raise_waits_for_the_cut_that_makes_room_for_it():
    site = Live(limit_kw=10, chargers=chargers("12"))
    answer(site, "1", 0)
    answer(site, "2", 0)
    site.arrive("08:00", "1", None, None, "1")
    assert limit_kw(site, "1") == 6.6
    answer(site, "1", 6.6)
    charge(site, "2")
    assert (limit_kw(site, "1"), limit_kw(site, "2")) == (3.4, 0)
    assert setpoint(site, "2").planned[0].limit_kw == pytest.approx(6.6, abs=1e-5)
    answer(site, "1", 3.4)
    assert (limit_kw(site, "2"), setpoint(site, "2").planned) == (6.6, ())


def test_a_cut_that_is_never_answered_is_planned_around_and_names_its_breaker():
    circuits = [{"id": "garage", "chargers": ["1", "2"], "limit_kw": 10}]
    site = Live(circuits=circuits)
    charge(site, "1")
    answer(site, "1", 6.6)
    site.send(
        events.SiteConfigured, site=site.site.changed(circuits=[circuits[0] | {"limit_kw": 5}])
    )
    follower = site.runtime.followers["pricing"]
    tracked = follower.sites[site.site.id]
    due_s = [
        after_s
        for after_s in (119, 121)
        if follower.handler.is_due(
            tracked.service_state, tracked.site_state, int(site.now.timestamp()) + after_s
        )
    ]
    assert (due_s, open_alerts(site, "limit-at-risk")) == ([121], [])
    site.send(events.Tick, "08:02:01")
    assert "The breaker 'garage' of 5 kW is at risk" in open_alerts(site, "limit-at-risk")[0]


def test_what_an_idle_charger_holds_is_kept_free_now_and_in_an_outage():
    site = Live(limit_kw=10, chargers=chargers("123"))
    answer(site, "1", 6.6, 6.6, "schedule-rejected")
    charge(site, "2")
    assert limit_kw(site, "2") == 3.4
    assert [setpoint(site, key).fallback_kw for key in "23"] == pytest.approx([1.7, 1.7])
    answer(site, "1", 0, 0)
    assert limit_kw(site, "2") == 6.6


@pytest.mark.parametrize("ends_by", ["departure", "operator"])
def test_a_renamed_charger_s_car_stays_in_the_budget(ends_by):
    site = Live(limit_kw=7, chargers=chargers("12"))
    charge(site, "1")
    site.send(events.SiteConfigured, site=site.site.changed(chargers=chargers("A2")))
    charge(site, "2")
    assert limit_kw(site, "2") == 0.4
    assert len(open_alerts(site, "removed-charger-live")) == 1
    if ends_by == "departure":
        site.depart("08:05", 500, "1", "A")
    else:
        site.send(events.ChargerStatus, "08:05", charger_id="1", status="out-of-service")
    assert (limit_kw(site, "2"), open_alerts(site, "removed-charger-live")) == (6.6, [])
    assert (site.codes(), len(site.all(SetpointRemoved))) == ([], 1)


def test_a_limit_that_only_a_removed_charger_can_reach_still_holds():
    site = Live(limit_kw=7, chargers=chargers("12"))
    charge(site, "1")
    site.send(events.SiteConfigured, site=site.site.changed(chargers=chargers("2")))
    charge(site, "2")
    assert limit_kw(site, "2") == 0.4


def test_a_removed_charger_that_answers_is_told_its_last_schedule_and_then_zero():
    site = Live(limit_kw=7, chargers=chargers("12"))
    charge(site, "1")
    answer(site, "1", 6.6)
    site.send(events.SiteConfigured, site=site.site.changed(chargers=chargers("2")))
    assert (limit_kw(site, "1"), setpoint(site, "1").fallback_kw) == (6.6, 0)
    site.send(events.Limit, limit_id="dr", limit_kw=3)
    assert limit_kw(site, "1") == 3
    site.depart("08:01", 100, "1")
    assert (limit_kw(site, "1"), site.all(SetpointRemoved)) == (0, [])
    answer(site, "1", 0)
    assert len(site.all(SetpointRemoved)) == 1


def test_a_cap_and_being_out_of_service_follow_a_new_name():
    site = Live(chargers=chargers("12"))
    site.send(events.Limit, limit_id="box", limit_kw=2, charger_ids=["1"])
    site.send(events.ChargerStatus, charger_id="2", status="out-of-service")
    site.send(events.SiteConfigured, site=site.site.changed(chargers=chargers("AB")))
    charge(site, "A")
    assert (limit_kw(site, "A"), setpoint(site, "B").in_service) == (2, False)
    assert "A" in site.last(events.LimitReport).charger_ids


@pytest.mark.slow
def test_a_cap_that_changes_every_five_minutes_can_still_be_cut_after_a_week():
    site = Live(chargers=chargers("1"))
    for number in range(2100):
        site.send(
            events.Limit, site.now + timedelta(minutes=5), limit_id="dr", limit_kw=4 + number % 2
        )
    site.send(events.Limit, limit_id="dr", limit_kw=1)
    assert (site.codes(), setpoint(site, "1").fallback_kw) == ([], 1)


def test_a_car_on_one_phase_loads_that_phase_as_a_car_on_three_would():
    three = chargers("12", power_kw=11.04, phases=["L1", "L2", "L3"])
    site = Live(volts=230, limit_a=22, chargers=three)
    one_phase = {"max_kw": 3.68, "min_kw": 1.38, "phase_share": 1 / 3}
    site.arrive("08:00", "1", 20, "10:00", "1", **one_phase)
    site.choose("08:00", "regular", "1")
    charge(site, "2")
    # 16 A on one phase for two hours. That leaves 6 A.
    assert site.promise("1").energy_wh == pytest.approx(7360, abs=2)
    assert (limit_kw(site, "1"), limit_kw(site, "2")) == (11.04, 4.14)


def beside_a_full_car():
    """Car 2 has 6.6 of 7 kW, and car 1 draws 6.6 too, whatever it is told."""
    site = Garage("09:00", limit_kw=7, chargers=chargers("12"))
    site.come("2", 40, "17:00", "regular")
    site.plug_in("1", 20, "17:00")
    site.draws["1"] = lambda _kw: 6.6
    return site


@pytest.mark.parametrize("problem", ["faulted", "schedule-rejected"])
def test_an_overdraw_is_found_while_its_charger_has_another_problem(problem):
    site = beside_a_full_car()
    for minute in range(1, 7):
        site.status("1", problem) if problem == "faulted" else answer(site, "1", 0, 0, problem)
        site.run(f"09:0{minute}", every_min=1)
    assert limit_kw(site, "2") <= 0.4


def test_an_overdraw_counts_until_the_car_leaves_though_its_session_is_closed():
    site = beside_a_full_car()
    site.run("09:10", every_min=1)
    register_wh = site.meters_wh.pop("1")
    site.depart(site.now, register_wh, "1", "1", still_plugged_in=True)
    site.run("10:10")
    assert limit_kw(site, "2") <= 0.4
    site.depart(site.now, register_wh, "1", "1")
    assert limit_kw(site, "2") == 6.6


def test_an_overdraw_counts_after_a_rename_though_its_charger_says_that_it_holds_zero():
    site = beside_a_full_car()
    site.run("09:10", every_min=1)
    answer(site, "1", 0)
    site.send(events.SiteConfigured, site=site.site.changed(chargers=chargers("A2")))
    answer(site, "1", 0)
    assert limit_kw(site, "2") <= 0.4
    site.depart(site.now, site.meters_wh.pop("1"), "1", "1")
    assert (limit_kw(site, "2"), open_alerts(site, "removed-charger-live")) == (6.6, [])


def test_a_car_that_draws_with_no_session_counts_for_as_long_as_its_meter_shows_it():
    site = Garage("09:00", limit_kw=7, chargers=chargers("12"))
    site.come("2", 40, "17:00", "regular")
    for minute in range(1, 4):
        site.run(f"09:0{minute}", every_min=1)
        site.send(events.MeterReading, charger_id="1", register_wh=5000 + 110 * minute)
    assert limit_kw(site, "2") <= 0.4
    site.run("09:50")
    assert limit_kw(site, "2") == 6.6


def test_a_charger_that_was_removed_under_no_limit_counts_under_a_later_cap():
    site = Live(chargers=chargers("12"))
    charge(site, "1")
    answer(site, "1", 6.6, 6.6)
    site.send(events.SiteConfigured, site=site.site.changed(chargers=chargers("2")))
    site.send(events.Limit, limit_id="dr", limit_kw=7)
    charge(site, "2")
    assert limit_kw(site, "2") <= 0.4


def test_a_rejection_outlasts_a_fault_and_a_new_car():
    site = Live(limit_kw=5, chargers=chargers("12"))
    answer(site, "1", 6.6, 6.6, "schedule-rejected")
    for status in ("faulted", "online"):
        site.send(events.ChargerStatus, charger_id="1", status=status)
    charge(site, "1")
    risks = [each.state for each in site.all(AlertState) if each.kind == "limit-at-risk"]
    assert (set(risks), open_alerts(site, "limit-unwatched")) == ({"open"}, [])
    answer(site, "1", 5, 6.6)
    assert open_alerts(site, "limit-at-risk") == []


@pytest.mark.parametrize("renamed", [False, True], ids=["closed", "renamed"])
@pytest.mark.parametrize("obeys", [False, True])
def test_an_overdraw_that_begins_after_its_session_has_ended_is_found(renamed, obeys):
    site = Garage("09:00", limit_kw=7, chargers=chargers("12"))
    for key in "21" if renamed else "12":
        site.come(key, 40, "23:00", "regular")
    site.run("09:05", every_min=1)
    register_wh = site.meters_wh.pop("1")
    answer(site, "1", limit_kw(site, "1"))
    if renamed:
        site.send(events.SiteConfigured, site=site.site.changed(chargers=chargers("A2")))
    else:
        site.depart(site.now, None, "1", "1", still_plugged_in=True)
    answer(site, "1", limit_kw(site, "1"))
    for minute in range(6, 9):
        site.run(f"09:0{minute}", every_min=1)
        # One that obeys still draws for some seconds.
        register_wh += 110 if not obeys else 30 * (minute == 6 and not renamed)
        site.read(site.now, register_wh, "1", "A" if renamed else "1")
    assert limit_kw(site, "2") == (6.6 if obeys else 0.4)


def test_an_overdrawing_charger_counts_at_its_corrected_rating_at_once():
    site = beside_a_full_car()
    site.run("09:10", every_min=1)
    stronger = [{"id": "1", "power_kw": 11}, {"id": "2"}]
    site.send(events.SiteConfigured, site=site.site.changed(limit_kw=13, chargers=stronger))
    assert limit_kw(site, "2") == 2


def test_a_building_above_its_highest_keeps_its_room_past_the_quarter_hour_and_is_an_alert():
    site = Live(limit_kw=22, chargers=chargers("1", power_kw=11), building={"max_kw": 15})
    charge(site, "1", kwh=100)
    site.send(events.MeterReading, "08:14", meter="building", register_wh=1234, power_kw=20)
    assert [limit_kw(site, "1", when) for when in ("08:14", "08:16")] == [2, 2]
    assert "more of it than its max_kw" in open_alerts(site, "limit-unwatched")[0]
    site.send(events.MeterReading, "08:15", meter="building", register_wh=1500, power_kw=12)
    assert open_alerts(site, "limit-unwatched") == []


def test_a_fault_of_an_unknown_charger_is_refused_whatever_it_holds():
    site = Live(chargers=chargers("1"))
    zero = [{"start": site.now, "limit_kw": 0}]
    holds = {"present": zero, "next_car": zero}
    site.send(events.ChargerStatus, charger_id="typo", status="faulted", holds=holds)
    assert site.codes() == ["unknown-charger"]


def test_a_removed_charger_that_has_yet_to_answer_counts_after_its_car_has_left():
    site = Live(limit_kw=7, chargers=chargers("12"))
    site.send(events.ChargerStatus, charger_id="1", status="online", about={"reports_limits": True})
    charge(site, "1")
    site.send(events.SiteConfigured, site=site.site.changed(chargers=chargers("2")))
    site.depart(site.now, 0, "1", "1")
    answer(site, "1", 6.6, 6.6, "schedule-rejected")
    charge(site, "2")
    assert limit_kw(site, "2") <= 0.4


def test_a_new_car_counts_at_its_charger_s_default_until_that_has_answered():
    site = Live(limit_kw=7, chargers=chargers("12"))
    charge(site, "1")
    site.choose(site.now, "leave", "1")
    answer(site, "1", 0, 6.6)
    site.arrive(site.now, "next", 0.001, "18:00", "1")
    site.choose(site.now, "leave", "next")
    charge(site, "2")
    assert limit_kw(site, "2") <= 0.4
    answer(site, "1", 0, 6.6)
    assert limit_kw(site, "2") == 6.6


def test_a_station_that_connects_and_never_answers_counts_at_its_rating():
    site = Live(limit_kw=7, chargers=chargers("12"))
    site.send(events.ChargerStatus, charger_id="1", status="online", about={"reports_limits": True})
    charge(site, "2")
    site.tick("08:03")
    assert limit_kw(site, "2") <= 0.4
    answer(site, "1", 0)
    assert limit_kw(site, "2") == 6.6


def test_a_removed_charger_is_cut_by_the_building_and_by_a_circuit_that_left_with_it():
    garage = {"id": "garage", "limit_kw": 5, "chargers": ["1"]}
    building = {"max_kw": 8, "margin_share": 0}
    site = Live(limit_kw=10, chargers=chargers("12"), circuits=[garage], building=building)
    site.send(events.MeterReading, meter="building", register_wh=1001, power_kw=2)
    charge(site, "1")
    answer(site, "1", 5)
    site.send(events.SiteConfigured, site=site.site.changed(chargers=chargers("2"), circuits=[]))
    site.send(events.MeterReading, "08:01", meter="building", register_wh=1101, power_kw=7)
    assert limit_kw(site, "1") == 3
    answer(site, "1", 6.6, 6.6, "schedule-rejected")
    assert "'garage' of 5 kW" in open_alerts(site, "limit-at-risk")[0]


def test_a_risk_outlasts_the_arrival_in_a_station_s_queue():
    site = Live(chargers=chargers("1"), limit_kw=7)
    answer(site, "1", 6.6, 6.6)
    site.send(events.ChargerStatus, charger_id="1", status="offline")
    site.send(events.Limit, limit_id="dr", limit_kw=2)
    charge(site, "1")
    assert len(open_alerts(site, "limit-at-risk")) == 1
    answer(site, "1", 2, 6.6)
    assert open_alerts(site, "limit-at-risk") == []


def test_a_charger_that_once_overdrew_makes_up_for_a_small_shortfall():
    site = Garage("09:00", limit_kw=4)
    site.plug_in("1", 3, "12:00")
    site.choose(site.now, "scheduled", "1", stop_at_energy=True)
    site.draws["1"] = lambda _kw: 6.6
    site.run("09:09", every_min=1)
    assert "limit-ignored" in site.alerts()
    del site.draws["1"]
    site.run("10:30", every_min=1)
    # It misses a quarter of 1 kW for a minute, which is 4 Wh.
    site.draws["1"] = lambda limit_kw: 0.75 * limit_kw
    site.run("10:31", every_min=1)
    del site.draws["1"]
    site.run("12:00", every_min=1)
    assert site.meters_wh["1"] == pytest.approx(3000, abs=1.5)
