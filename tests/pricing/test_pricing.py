from datetime import timedelta

import pytest

import wattfare_schemas as events
from tests.support.live import Live, at
from wattfare.errors import SolverError


def test_a_car_at_seven_past_is_quoted_and_starts_at_once():
    site = Live(pricing={"fixed_menu": None})
    site.arrive("10:07", kwh=10, until="15:00")
    offer = site.last(events.PriceOffer)
    assert offer.price_scheduled_per_kwh < offer.price_regular_per_kwh
    assert (offer.energy_wh, offer.regular_power_kw, offer.expires_at) == (10_000, 6.6, at("10:12"))
    assert site.periods() == [("10:07", 6.6)]


def test_scheduled_is_spread_and_regular_is_never_cut_off():
    site = Live()
    site.arrive("09:00", kwh=6, until="12:00")
    site.choose("09:00", "scheduled")
    assert site.periods() == [("09:00", 2.0), ("12:00", 0.0)]
    site.arrive("09:00", car="b", charger="2", kwh=6.6)
    site.choose("09:00", "regular", car="b")
    assert site.periods("2") == [("09:00", 6.6)]
    assert site.periods("1") == [("09:00", 0.0), ("10:00", 6.6), ("10:45", 4.2), ("11:00", 0.0)]


def test_more_than_the_stay_allows_gets_a_counter_offer():
    site = Live()
    site.arrive("09:00", kwh=40, until="11:00")
    offer = site.last(events.PriceOffer)
    assert (offer.requested_wh, offer.energy_wh) == (40_000, 13_200)


def test_efficiency_raises_the_energy_promised_at_the_meter():
    site = Live(control={"efficiency": 0.9})
    site.arrive("09:00", kwh=9)
    assert site.last(events.PriceOffer).energy_wh == 10_000


def test_energy_and_departure_may_follow_the_arrival():
    site = Live()
    site.arrive("09:00", kwh=None, until=None)
    assert not site.all(events.PriceOffer)
    assert site.periods() == [("09:00", 6.6)]
    site.arrive("09:03", kwh=5)
    assert [offer.energy_wh for offer in site.all(events.PriceOffer)] == [5000]


def test_a_driver_who_says_nothing_gets_the_site_s_defaults():
    site = Live(pricing={"default_choice": "scheduled", "learn_defaults": ()})
    site.arrive("09:01", kwh=None, until=None)
    site.tick("09:30")
    offer = site.last(events.PriceOffer)
    assert (offer.energy_wh, offer.departure_at) == (20_000, at("13:30"))
    site.tick("09:45")
    assert site.last(events.PowerPlan).promises[0].choice == "scheduled"


def test_a_reading_on_plan_changes_nothing_and_one_off_plan_brings_a_new_plan():
    site = Live()
    site.arrive("09:00", kwh=6, until="12:00")
    site.choose("09:00", "scheduled")
    assert [each.type for each in site.read("09:30", 1000)] == ["session"]
    site.read("10:00", 1000)
    assert site.periods() == [("10:00", 2.5), ("12:00", 0.0)]


def test_a_car_that_is_short_at_its_deadline_goes_on_charging():
    site = Live()
    site.arrive("09:00", kwh=6, until="10:00")
    site.choose("09:00", "scheduled")
    site.read("10:00", 3000)
    assert site.periods() == [("10:00", 6.6)]
    site.tick("10:15")
    assert site.alerts() == ["promise-at-risk", "promise-overdue"]


def test_ticks_renew_a_setpoint_long_before_it_expires():
    site = Live(control={"fallback_kw": 2})
    site.arrive("08:00", kwh=20, until="18:00")
    for _ in range(12):
        site.tick()
        setpoint = site.last(events.Setpoint, charger_id="1")
        assert setpoint.expires_at - site.now > timedelta(minutes=20)
    revisions = [each.revision for each in site.all(events.Setpoint, charger_id="1")]
    assert revisions == sorted(set(revisions))
    assert setpoint.fallback_kw == 2


def test_a_departure_frees_the_charger_and_closing_removes_its_key():
    site = Live()
    site.arrive("09:00")
    site.depart("10:00", 6600)
    idle = site.last(events.Setpoint, charger_id="1")
    assert (idle.session_id, idle.periods) == (None, ())
    said = site.send(events.SiteClosed)
    assert sum(output.type == "setpoint-removed" for output in said) == 8
    assert not any(follower.sites for follower in site.runtime.followers.values())


def test_a_site_changes_with_no_restart():
    site = Live()
    site.arrive("09:00", charger="9")
    site.send(events.SiteConfigured, site=site.site.changed(chargers=[{"id": "9", "power_kw": 11}]))
    site.arrive("09:01", charger="9")
    assert site.codes() == ["unknown-charger"]
    assert site.periods("9") == [("09:01", 11)]


def test_cars_still_charge_when_the_solver_fails(monkeypatch):
    def fail(*_):
        raise SolverError("no")

    monkeypatch.setattr("wattfare.optimization.solver.Solver.solve", fail)
    site = Live()
    site.arrive("09:00")
    site.choose("09:00", "scheduled")
    assert set(site.alerts()) == {"solver-failed"}
    assert len(site.all(events.PriceOffer)) == 1
    assert site.periods()[0] == ("09:00", 6.6)


@pytest.mark.parametrize(("arrival", "alerts"), [("08:10", []), ("10:00", ["forecast-missing"])])
def test_a_stale_forecast_gives_way_to_the_naive_one(arrival, alerts):
    site = Live(controller="mpc-online")
    site.arrive(arrival)
    site.choose(arrival, "scheduled")
    assert site.alerts() == alerts


def test_a_live_plan_keeps_a_margin_so_that_a_slow_car_still_gets_its_energy():
    site = Live(control={"margin_s": 900})
    site.arrive("09:00", kwh=3, until="10:00")
    site.choose("09:00", "scheduled")
    assert site.periods() == [("09:00", 4.0), ("09:45", 0.0)]
    site.read("09:45", 2890)
    site.tick("09:45")
    assert site.periods()[0][1] > 6
    assert site.periods()[1] == ("09:46", 0.0)


def test_a_standing_plan_is_repeated_for_clients_that_start_later():
    site = Live()
    site.arrive("09:00", kwh=1, until="20:00")
    site.choose("09:00", "regular")
    site.read("09:15", 1000)
    site.tick("13:00")
    plan = site.last(events.PowerPlan)
    assert (plan.timestamp, plan.promises[0].choice) == (at("13:00"), "regular")
