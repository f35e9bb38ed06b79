"""What is learnt from a stay, and what is then expected of a car."""

from datetime import timedelta

import numpy as np
import pytest

import wattfare_schemas as events
from tests.pricing.test_changes import FREE
from tests.support.garage import Garage
from tests.support.live import at
from wattfare import Site
from wattfare.forecasting.stays import Newcomer, PastStay, StayMemory
from wattfare_services.forecaster.distribution import Distribution

EIGHT_S = int(at("08:00").timestamp())


def memory_of(*stays):
    memory = StayMemory()
    for stay in stays:
        memory.learn(stay)
    return memory


def stay(hours, kwh, driver=None, hour=8, rating_kw=6.6, **fields):
    return PastStay(driver, hour, True, rating_kw, round(hours * 3600), kwh * 1000, **fields)


def expect(memory, driver=None, rating_kw=6.6, **stated):
    return memory.expect(Site(), Newcomer(EIGHT_S, rating_kw, driver, **stated))


def test_an_expectation_starts_from_the_site_and_moves_to_the_driver():
    site = [stay(8, 10)] * 40
    assert expect(memory_of(*site), "ada").likely_wh == 10_000
    # Her own stay weighs 4, against 1 for the site's 40, of which it is also one.
    once = memory_of(*site, stay(4, 30, "ada"))
    assert expect(once, "ada").likely_wh == (4 * 30_000 + 10_500) / 5
    assert expect(once, "ada").likely_departure_s == EIGHT_S + 4 * 3600
    assert expect(once, "bob").likely_departure_s == EIGHT_S + 8 * 3600


def test_only_stays_at_a_like_hour_and_charger_count():
    evenings = [stay(1, 3, hour=19)] * 40
    fast = [stay(0.5, 25, rating_kw=50)] * 40
    memory = memory_of(*[stay(8, 10)] * 40, *evenings, *fast)
    assert (expect(memory).likely_wh, expect(memory, rating_kw=50).likely_wh) == (10_000, 25_000)


def test_what_a_car_has_shown_rules_outcomes_out_and_never_all_of_them():
    prospect = expect(memory_of(*[stay(3, 12), stay(8, 6), stay(9, 14), stay(9, 14)] * 10))
    noon = prospect.given(EIGHT_S + 4 * 3600, 8, 6.6, 6.6)
    assert (noon.departure_by_s(0.1), noon.need_kwh[-1]) == (EIGHT_S + 9 * 3600, 6)
    night = prospect.given(EIGHT_S + 12 * 3600, 40, 6.6, 6.6)
    assert night.mean_kwh(EIGHT_S + 12 * 3600, 6.6) == pytest.approx(6.6)


def test_a_slow_car_has_less_time_to_spare_until_it_shows_more_power():
    prospect = expect(memory_of(*[stay(8, 12, power_kw=3)] * 40))
    # 12 kWh take four hours at 3 kW, and two at 6.
    departures_s = [prospect.given(EIGHT_S, 0, kw, 6).departure_by_s(0.5) for kw in (0, 6)]
    assert departures_s == [EIGHT_S + 6 * 3600, EIGHT_S + 8 * 3600]


@pytest.mark.parametrize(
    ("real_h", "expected_h", "within_h"),
    [(lambda h: h, 4, 0), (lambda h: h / 2, 2, 0), (lambda _: 6, 6, 0.3)],
    ids=["true", "twice too long", "no guide"],
)
def test_a_stated_departure_counts_as_far_as_such_statements_have_held(
    real_h, expected_h, within_h
):
    stated_h = [1, 2, 4, 8, 16] * 20
    memory = memory_of(*(stay(real_h(h), 5, stated_stay_s=h * 3600) for h in stated_h))
    found_s = expect(memory, stated_departure_s=EIGHT_S + 4 * 3600).likely_departure_s
    assert (found_s - EIGHT_S) / 3600 == pytest.approx(expected_h, abs=within_h)


def learnt(site):
    return [stay for each in site.all(events.StayForecast) for stay in each.stays]


def test_a_full_car_shows_its_need_and_its_power_and_a_declined_offer_nothing():
    site = Garage("09:00", "lookahead", pricing=FREE)
    site.plug_in("1", driver_id="ada")
    site.draws["1"] = lambda limit_kw: min(limit_kw, 3.3)
    site.wanted_wh["1"] = 5000
    site.come("2", 5, "17:00", "leave")
    site.run("13:00")
    site.send(events.Departure, session_id="1", charger_id="1")
    for car in "12":
        site.leave(car)
    (only,) = learnt(site)
    assert (only.driver_id, only.stay_s, only.need_wh, only.power_kw) == ("ada", 14_400, 5000, 3.3)
    assert site.last(events.StayForecast).cut_short_cars == 0


def test_a_driver_who_is_cut_short_every_day_is_not_expected_to_need_less():
    site = Garage("2023-09-04 08:00", "lookahead", pricing=FREE, limit_kw=2)
    for day in range(6):
        start = at("2023-09-04 08:00") + timedelta(day)
        site.arrive(start, f"s{day}", None, None, wh=4000 * day, driver_id="ada")
        site.depart(start + timedelta(hours=2), 4000 * (day + 1), f"s{day}")
    # She gets 4 kWh, and the site's starting value is 20.
    assert all(stay.need_wh > 19_000 for stay in learnt(site))
    forecast = site.last(events.StayForecast)
    assert (forecast.cut_short_cars, forecast.recent_cars) == (6, 6)
    assert site.alerts().count("cars-cut-short") == 1
    for day in range(6, 31):
        start = at("2023-09-04 08:00") + timedelta(day)
        site.arrive(start, f"s{day}", None, None, wh=4000 * day)
        site.depart(start + timedelta(hours=2), 4000 * day + 500, f"s{day}")
    states = [each.state for each in site.all(events.AlertState) if each.kind == "cars-cut-short"]
    assert states[-1] == "resolved"


def test_history_is_learnt_once():
    site = Garage("09:00", "benchmark")
    arrival = at("2023-09-04 06:00")
    past = {"arrival_at": arrival, "departure_at": arrival + timedelta(hours=4), "power_kw": 6.6}
    past |= {"energy_wh": 5000, "driver_id": "ada", "stated_energy_wh": 9000}
    for _ in range(2):
        site.send(events.History, start=arrival, end=at("2023-09-05 00:00"), sessions=[past])
    assert [(s.driver_id, s.need_wh, s.stated_wh) for s in learnt(site)] == [("ada", 5000, 9000)]


def test_a_day_may_be_busier_than_any_so_far():
    days = Distribution()
    for value in (10, 20):
        days.learn(value)
    # The highest day stands at 2.47 / 2.97, and the standard deviation is 5.
    expected = 20 + 5 * np.log((0.5 / 2.97) / 0.05)
    assert days.quantiles(np.array([0.95]))[0] == pytest.approx(expected, abs=0.01)
