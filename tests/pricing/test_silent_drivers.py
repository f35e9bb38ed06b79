"""The car of a driver who says nothing, and any other that would wait while power is free."""

from datetime import timedelta
from decimal import Decimal

import pytest

import wattfare_schemas as events
from tests.pricing.test_changes import FREE
from tests.support.garage import Garage
from tests.support.live import Live, at
from wattfare import Site

BOTH = pytest.mark.parametrize("controller", ["benchmark", "lookahead"])
PREMIUM = {"fixed_menu": None, "scheduled_per_kwh": "0.35"}


def teach(site, hours, kwh, driver=None, days=45):
    """Each of the last days, a car came at 08:00."""
    arrivals = [at("08:00") - timedelta(day) for day in range(days, 0, -1)]
    sessions = [
        {"arrival_at": each, "departure_at": each + timedelta(hours=hours), "driver_id": driver}
        | {"energy_wh": kwh * 1000, "power_kw": 6.6}
        for each in arrivals
    ]
    site.send(events.History, start=arrivals[0], end=at("00:00"), sessions=sessions)


@BOTH
@pytest.mark.parametrize("settings", [{}, {"limit_kw": 12, "volts": 208}], ids=len)
def test_a_silent_driver_has_no_promise_and_is_not_stopped_at_the_guess(controller, settings):
    site = Garage("08:00", controller, pricing=FREE, **settings)
    teach(site, 8, 10)
    site.plug_in("1")
    site.wanted_wh["1"] = 16_000
    site.run("08:30")
    offer = site.last(events.PriceOffer)
    promise = site.promise("1")
    assert (offer.requested_wh, offer.energy_wh, promise.energy_wh) == (0, 0, 0)
    assert (promise.expected_wh, promise.departure_at) == (10_000, at("16:00"))
    site.run("22:00")
    receipt = site.leave("1")
    assert (receipt.energy_wh, receipt.promised_wh, receipt.left_early) == (16_000, 0, False)
    assert site.alerts() == []


@BOTH
def test_a_site_with_no_history_charges_at_once(controller):
    site = Garage("08:00", controller, pricing=FREE)
    site.plug_in("1")
    site.run("10:00")
    assert site.meters_wh["1"] == pytest.approx(2 * 6600, rel=0.02)


@BOTH
@pytest.mark.parametrize("until", [None, "18:00"])
def test_stating_only_a_departure_gets_a_car_no_less(controller, until):
    site = Garage("08:00", controller, pricing=FREE)
    site.plug_in("1", None, until)
    site.wanted_wh["1"] = 40_000
    site.run("18:00", 15)
    assert site.meters_wh["1"] == 40_000


def test_a_card_s_past_need_counts_when_its_driver_states_only_a_departure():
    site = Garage("08:00", "lookahead", pricing=FREE)
    teach(site, 10, 40, "ada")
    site.plug_in("1", None, "18:00", driver_id="ada")
    assert site.promise("1").expected_wh == 40_000


@BOTH
@pytest.mark.parametrize("pricing", [{}, FREE], ids=["regular", "scheduled"])
@pytest.mark.parametrize("every_min", [5, 1440], ids=["readings", "no readings"])
def test_silent_cars_take_turns_under_a_limit(controller, pricing, every_min):
    site = Garage("08:00", controller, pricing=pricing, limit_kw=6.6)
    for car, wanted_wh, until in (("1", 60_000, "09:00"), ("2", 10_000, "13:00")):
        site.plug_in(car)
        site.wanted_wh[car] = wanted_wh
        site.run(until, every_min)
    assert site.meters_wh["2"] == 10_000
    assert site.meters_wh["1"] > 5 * 6600 / 2


@pytest.mark.parametrize("settings", [{"pricing": FREE}, {"limit_kw": 20}], ids=str)
def test_a_car_that_pauses_after_a_little_goes_on_though_that_raises_the_peak(settings):
    site = Garage("2023-09-30 18:00", "lookahead", **settings)
    site.plug_in("1")
    site.wanted_wh["1"] = 1500
    site.run("2023-10-01 00:30")
    site.wanted_wh["1"] = 30_000
    site.run("2023-10-01 07:00")
    assert site.meters_wh["1"] == 30_000


@BOTH
@pytest.mark.parametrize("pricing", [{}, FREE], ids=["regular", "scheduled"])
@pytest.mark.parametrize("first_wh", [0, 1500])
def test_a_car_that_has_paused_wakes_though_another_fills_the_limit(controller, pricing, first_wh):
    site = Garage("08:00", controller, pricing=pricing, limit_kw=6.6)
    site.plug_in("1")
    site.wanted_wh["1"] = first_wh
    site.run("09:15")
    site.plug_in("2")
    site.run("11:30")
    # It is tried at 10:00 and at 11:00, with 1.4 kW for a quarter hour.
    assert site.meters_wh["2"] >= 2.25 * 6600 - 2 * 350 - 10
    site.wanted_wh["1"] = 10_000
    site.run("15:00")
    assert site.meters_wh["1"] == 10_000
    assert site.highest_kw() <= 6.6 + 1e-6


def test_a_site_with_no_history_promises_the_energy_that_its_file_states():
    site = Garage("08:00", "lookahead", pricing={"default_energy_wh": 20_000})
    site.plug_in("1")
    site.run("08:30")
    offer = site.last(events.PriceOffer)
    assert (offer.energy_wh, offer.departure_at - offer.timestamp) == (20_000, timedelta(hours=4))


@pytest.mark.parametrize(("worth", "is_at_once"), [(None, True), (0, False)])
def test_a_young_site_distrusts_departures_after_an_early_one_unless_at_no_worth(worth, is_at_once):
    site = Garage("08:00", "lookahead", pricing=FREE, control={"worth_per_kwh": worth})
    site.come("1", 10, "14:00")
    site.run("08:30")
    site.leave("1")
    site.come("2", 10, "14:30")
    site.run("08:45")
    assert (site.meters_wh["2"] > 1600) == is_at_once


def test_a_silent_driver_pays_no_more_for_regular_if_the_limits_leave_it_no_better():
    site = Garage("09:00", "lookahead", limit_kw=8.6)
    site.come("1", 33, "14:00", "regular")
    site.plug_in("2")
    site.run("10:00")
    assert site.last(events.PriceOffer).regular_power_kw == pytest.approx(2, abs=0.01)
    assert [line.price_per_kwh for line in site.leave("2").lines] == [Decimal("0.40")]


def test_an_energy_with_no_departure_is_promised_for_when_the_limits_have_room():
    site = Garage("08:00", "lookahead", pricing=FREE, limit_kw=6.6)
    site.come("1", 13.2, "10:00")
    site.plug_in("2")
    offer = site.ask("2", kwh=6.6)
    assert offer.energy_wh == 6600
    assert at("11:00") <= offer.departure_at < at("11:01")


def test_a_guessed_departure_cuts_nothing_off_an_energy_that_was_asked_for():
    site = Garage("08:00", "lookahead", pricing=FREE)
    site.plug_in("1")
    site.send(events.Request, session_id="1", energy_wh=19_800)
    offer = site.last(events.PriceOffer)
    assert offer.energy_wh == 19_800
    assert at("11:00") <= offer.departure_at < at("11:01")


def test_a_card_s_own_past_puts_its_car_first():
    site = Garage("08:00", "lookahead", pricing=FREE, limit_kw=6.6)
    sessions = [
        {"arrival_at": start, "departure_at": start + timedelta(hours=hours), "driver_id": driver}
        | {"energy_wh": 12_000 + 10 * start.day, "power_kw": 6.6}
        for start in (at("08:00") - timedelta(day) for day in range(30, 0, -1))
        for driver, hours in (("ada", 2), ("bob", 8))
    ]
    site.send(events.History, start=at("08:00") - timedelta(30), end=at("00:00"), sessions=sessions)
    for car, driver in (("1", "bob"), ("2", "ada")):
        site.plug_in(car, driver_id=driver)
        site.wanted_wh[car] = 12_000
    site.run("10:00")
    assert site.leave("2").energy_wh == 12_000
    site.run("16:00")
    assert (site.leave("1").energy_wh, site.highest_kw()) == (12_000, pytest.approx(6.6))


def test_a_full_car_leaves_the_power_to_another():
    site = Garage(pricing=FREE | {"request_wait_s": 0, "default_energy_wh": 8000}, limit_kw=6)
    for car, wanted_wh in (("1", 8500), ("2", 60_000)):
        site.plug_in(car)
        site.wanted_wh[car] = wanted_wh
    site.run("13:15", 15)
    before_wh = site.meters_wh["2"]
    site.run("15:15", 15)
    assert site.meters_wh["2"] - before_wh == pytest.approx(2 * 6000, rel=0.01)


def offer_after_past_sessions(kwh=None, **pricing):
    site = Live("08:00", pricing=pricing)
    teach(site, 5, 12)
    site.arrive("08:00", kwh=kwh, until=None)
    site.tick("08:16")
    offer = site.last(events.PriceOffer)
    return offer.energy_wh, offer.departure_at


def test_what_a_site_file_or_a_card_states_is_promised_and_the_rest_is_learnt():
    assert offer_after_past_sessions() == (0, at("13:00"))
    assert offer_after_past_sessions(kwh=9) == (9000, at("13:00"))
    assert offer_after_past_sessions(default_energy_wh=20_000) == (20_000, at("13:00"))
    assert offer_after_past_sessions(default_stay_s=14_400) == (0, at("12:16"))


@BOTH
def test_a_promise_with_a_learnt_departure_is_kept_by_then_and_is_void_before(controller):
    site = Garage("08:00", controller, pricing=FREE)
    teach(site, 5, 12)
    for car in "12":
        site.plug_in(car, 9)
    site.run("08:45")
    assert site.leave("2").left_early
    site.run("13:00")
    receipt = site.leave("1")
    assert (receipt.promised_wh, receipt.energy_wh, receipt.left_early) == (9000, 9000, False)


def test_what_is_learnt_survives_the_way_to_the_services():
    for given, learnt in (({}, ("energy", "stay")), ({"default_stay_s": 14_400}, ("energy",))):
        site = Site.model_validate({"pricing": given})
        assert Site.model_validate_json(site.model_dump_json()).pricing.learn_defaults == learnt


def test_everyone_pays_today_s_price_unless_they_ask_for_regular():
    site = Garage("08:00", "lookahead", pricing=PREMIUM)
    site.plug_in("1")
    hurried = site.come("2", 2, "16:00", "regular")
    site.plug_in("3", 10, "09:45")
    site.run("08:04", 1)
    site.choose(site.now, "leave", "3")
    site.run("09:00")
    prices = {car: [line.price_per_kwh for line in site.leave(car).lines] for car in "123"}
    assert prices["1"] == prices["3"] == [hurried.price_scheduled_per_kwh] == [Decimal("0.35")]
    assert prices["2"] == [hurried.price_regular_per_kwh]
    assert Decimal("0.40") <= hurried.price_regular_per_kwh <= Decimal("0.65")


def test_only_one_way_of_pricing_may_be_given():
    with pytest.raises(ValueError, match="either scheduled_per_kwh or regular_per_kwh"):
        Site().changed(pricing={"scheduled_per_kwh": "0.3", "regular_per_kwh": "0.4"})


@BOTH
@pytest.mark.parametrize("choice", [None, "scheduled", "regular"])
def test_a_car_that_had_no_room_charges_at_its_price_once_another_leaves(controller, choice):
    site = Garage("09:00", controller, limit_kw=6.6)
    site.come("1", 33, "14:00")
    # As a driver's page asks.
    site.plug_in("2")
    offer = site.ask("2", kwh=10, until="14:00", stop_at_energy=True)
    assert (offer.energy_wh, offer.top_up_wh) == (0, 10_000)
    if choice:
        site.choose(site.now, choice, "2")
    site.run("10:02")
    site.leave("1")
    assert site.limit_kw("2") == 6.6
    site.run("14:00")
    receipt = site.leave("2")
    assert receipt.energy_wh == pytest.approx(10_000, abs=5)
    assert [line.price_per_kwh for line in receipt.lines] == [Decimal("0.40")]


@BOTH
@pytest.mark.parametrize(
    "settings",
    [{"pricing": FREE}, {"pricing": FREE, "limit_kw": 10, "volts": 208}, {"limit_kw": 10}],
    ids=["scheduled", "scheduled under a limit", "regular under a limit"],
)
def test_a_car_that_was_full_may_warm_its_cabin_and_raises_no_peak(controller, settings):
    site = Garage("08:00", controller, **settings)
    teach(site, 0.75, 4.9)
    site.plug_in("1")
    site.wanted_wh["1"] = 5000
    site.run("11:00")
    peak_kw = site.last(events.Peak).peak_kw
    assert site.promise("1").is_full
    site.wanted_wh["1"] = 8000
    site.run("12:00")
    assert site.meters_wh["1"] == 8000
    assert site.last(events.Peak).peak_kw <= peak_kw + 0.01
    assert site.alerts() == []


def test_a_full_car_gets_no_power_that_another_car_needs_under_the_paid_peak():
    site = Garage("08:00", "lookahead", pricing=FREE)
    teach(site, 0.75, 4.9)
    site.plug_in("1")
    site.wanted_wh["1"] = 5000
    site.run("11:00")
    site.come("2", 6.6, "12:00")
    site.wanted_wh["1"] = 8000
    site.run("11:55")
    assert (site.meters_wh["1"], site.highest_kw()) == (5000, pytest.approx(6.6))


@BOTH
@pytest.mark.parametrize("every_min", [1, 5])
@pytest.mark.parametrize("other", [{}, {"kwh": 12, "until": "10:00"}], ids=["card", "request"])
def test_a_slow_van_keeps_its_power_and_is_reported_in_five_minutes(controller, every_min, other):
    site = Garage(
        "09:00",
        controller,
        chargers=[{"id": key, "power_kw": 22} for key in "12"],
        limit_kw=22,
        pricing={"groups": [{"id": "fleet", "priority": 10}]},
    )
    site.plug_in("1", 40, "11:40", group="fleet")
    site.choose(site.now, "regular", "1")
    site.draws["1"] = lambda limit_kw: min(limit_kw, 11)
    site.run("09:05", every_min)
    assert site.alerts() == ["promise-at-risk"]
    site.plug_in("2", **other)
    site.run("11:40", every_min)
    assert min(limits["1"] for limits in site.allowed) >= 11
    assert site.meters_wh["2"] > 0
    assert site.highest_kw() <= 22 + 1e-6


@BOTH
@pytest.mark.parametrize("every_min", [1, 5])
def test_so_does_a_scheduled_van_at_a_site_with_no_history(controller, every_min):
    site = Garage(
        "09:00",
        controller,
        chargers=[{"id": key, "power_kw": 22} for key in "12"],
        limit_kw=22,
        pricing=FREE | {"groups": [{"id": "fleet", "priority": 10}]},
        control={"margin_s": 900},
    )
    site.plug_in("1", 40, "11:40", group="fleet")
    site.draws["1"] = lambda limit_kw: min(limit_kw, 11)
    site.run("09:05", every_min)
    site.plug_in("2")
    site.run("09:10", every_min)
    assert site.alerts() == ["promise-at-risk"]
    site.run("11:40", every_min)
    assert min(limits["1"] for limits in site.allowed) >= 11
