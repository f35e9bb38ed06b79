"""What a car's expectation does to its plan."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tests.support.cases import MIDNIGHT_S
from wattfare import CONTROLLERS, Car, Site, Situation
from wattfare.control.expected import as_request, chance_too_late, worth_per_kwh
from wattfare.optimization.expectation import Expectation
from wattfare.optimization.situation import Outlook, PeakOutlook

NINE_S = MIDNIGHT_S + 9 * 3600
# Energy is 0.10 dearer before 09:30.
RATES = [{"price_per_kwh": "0.3", "hours": ["09:00-09:30"]}, {"price_per_kwh": "0.2"}]
# A forecast by which no later day needs any power.
QUIET = Outlook(NINE_S, np.zeros(64), {"demand": PeakOutlook(0, (0,) * 7, (0,) * 7)})


def expect(*outcomes):
    """Each outcome is the hours from 09:00 to the departure, the need and the chance."""
    hours, need_kwh, chance = np.array(outcomes, float).T
    return Expectation(NINE_S + 3600 * hours, need_kwh, chance)


def silent(name, *outcomes, power_kw=6):
    return Car(
        name, 0, NINE_S, power_kw, extra_kwh=math.inf, expectation=expect(*outcomes), drawn_kwh=12
    )


def plan(*cars, worth=8, paid_kw=0, outlook=QUIET, energy=RATES[1:], per_kw=20, **settings):
    tariff = {"energy": energy, "demand": [{"price_per_kw": per_kw}]}
    site = Site().changed(tariff=tariff, control={"worth_per_kwh": str(worth)}, **settings)
    situation = Situation(site, NINE_S, cars, {"demand": paid_kw}, outlook=outlook)
    return CONTROLLERS["lookahead"].plan(situation)


def test_a_kwh_is_too_late_once_the_rest_of_a_larger_need_no_longer_fits():
    car = silent("a", (7, 6, 0.5), (7, 18, 0.5))
    times_s = NINE_S + 3600 * np.array([1, 4.9, 5.1, 6.9, 7.1])
    assert chance_too_late(car.expectation, 6, car, NINE_S, times_s).tolist() == [0, 0, 0.5, 0.5, 1]


@pytest.mark.parametrize(
    ("worth", "expected_kwh"),
    # The car has gone with a chance of 0, 1/8, 2/8 and 3/8 in the four quarter hours.
    [(0.2, [0, 0, 3, 3]), (0.35, [3, 0, 3, 0]), (1, [3, 3, 0, 0])],
)
def test_a_promised_kwh_costs_its_worth_times_the_chance_that_the_car_has_gone(worth, expected_kwh):
    outcomes = (0.25, 6, 1 / 8), (0.5, 6, 1 / 8), (0.75, 6, 1 / 8), (1, 6, 5 / 8)
    car = Car("a", 6, NINE_S + 3600, 12, expectation=expect(*outcomes), drawn_kwh=12)
    found = plan(car, worth=worth, paid_kw=12, energy=RATES)
    assert found.energy_kwh[0] == pytest.approx(expected_kwh)


@pytest.mark.parametrize(("worth", "expected_kw"), [(9, 2), (11, 6)])
def test_the_peak_is_raised_for_unpromised_energy_only_if_that_is_worth_more(worth, expected_kw):
    # In a stay of two hours, a kW more gives 2 kWh and costs 20.
    found = plan(silent("a", (2, 12, 1)), worth=worth, paid_kw=2)
    assert found.power_kw[0] == pytest.approx([expected_kw] * 8)


def test_the_car_that_is_likelier_to_leave_goes_first():
    early = silent("early", (1, 6, 0.2), (4, 6, 0.8))
    late = silent("late", (1, 6, 0.1), (4, 6, 0.9))
    found = plan(late, early, paid_kw=6)
    assert found.power_kw[:, :8] == pytest.approx(np.array([[6] * 4 + [0] * 4, [0] * 4 + [6] * 4]))


def test_a_small_need_goes_before_an_equally_risky_large_one():
    large = silent("a", (1, 3, 0.1), (4, 3, 0.9))
    small = replace(large, id="b", drawn_kwh=0)
    assert plan(large, small, paid_kw=3).energy_kwh[:, :4].sum(axis=1) == pytest.approx([0, 3])


def test_under_a_limit_the_higher_priority_goes_first():
    urgent = replace(silent("a", (1, 6, 1)), charger_id="1")
    van = replace(silent("van", (1, 6, 0.5), (3, 6, 0.5)), charger_id="2", priority=5)
    found = plan(urgent, van, paid_kw=6, limit_kw=6)
    assert found.energy_kwh[:, :4].sum(axis=1) == pytest.approx([0, 6])


def test_a_promise_is_kept_in_time_whatever_is_expected_beyond_it():
    # At no worth and no paid peak, only the promise is planned.
    car = replace(silent("a", (6, 20, 1)), energy_kwh=3, departure_s=NINE_S + 3600)
    found = plan(car, worth=0)
    assert found.energy_kwh[0, :4] == pytest.approx([0.75] * 4)
    assert found.power_kw.max() == pytest.approx(3)


def test_with_no_forecast_or_no_past_a_car_is_served_by_its_early_departure_at_any_cost():
    car = silent("a", (2, 6, 0.2), (8, 6, 0.8))
    unknown = replace(car, expectation=replace(car.expectation, is_learnt=False))
    for found in (plan(car, worth=0, outlook=None), plan(unknown, worth=0)):
        assert found.energy_kwh[0, :8] == pytest.approx([0.75] * 8)


def test_a_controller_that_needs_a_request_gets_the_mean_need_and_the_early_departure():
    car = as_request(silent("a", (1, 9, 0.05), (3, 12, 0.45), (8, 20, 0.5)), NINE_S)
    # An hour holds only 6 kWh of the first need.
    assert car.energy_kwh == pytest.approx(0.05 * 6 + 0.45 * 12 + 0.5 * 20)
    assert (car.departure_s, car.extra_kwh) == (NINE_S + 3 * 3600, 0)


def test_a_kwh_has_a_worth_where_energy_costs_nothing():
    tariff = {"energy": [{"price_per_kwh": 0}], "demand": [{"price_per_kw": 30}]}
    assert worth_per_kwh(Site().changed(tariff=tariff), NINE_S) == pytest.approx(10)
