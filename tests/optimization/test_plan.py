from dataclasses import replace

import numpy as np
import pytest

from tests.support.cases import random_case
from tests.support.live import at
from wattfare import CONTROLLERS, Car, Site, Situation
from wattfare.clock import to_seconds
from wattfare.optimization.situation import LoadForecast

BENCHMARK = CONTROLLERS["benchmark"]


def situation(now, *cars, peak_kw=0.0, **rest):
    made = [
        Car(f"car{number}", kwh, to_seconds(at(until)), scheduled=scheduled)
        for number, (kwh, until, scheduled) in enumerate(cars)
    ]
    return Situation(Site(), to_seconds(at(now)), tuple(made), {"demand": peak_kw}, **rest)


def test_with_no_peak_yet_a_car_is_spread_over_its_stay():
    plan = BENCHMARK.plan(situation("09:00", (8, "13:00", True)))
    assert plan.power_kw[0] == pytest.approx([2] * 16)
    assert plan.cost == pytest.approx(8 * 0.163 + 2 * 20)


def test_under_the_running_peak_a_car_takes_the_earliest_cheap_steps():
    plan = BENCHMARK.plan(situation("08:30", (4, "10:30", True), peak_kw=30))
    assert plan.power_kw[0] == pytest.approx([0, 0, 6.6, 6.6, 2.8, 0, 0, 0])


def test_ties_go_to_the_earliest_plan_when_the_peak_binds():
    plan = BENCHMARK.plan(situation("09:00", (3, "11:00", True), peak_kw=4))
    assert plan.power_kw[0] == pytest.approx([4, 4, 4, 0, 0, 0, 0, 0])


def test_scheduled_makes_way_for_regular_whose_last_step_is_the_remainder():
    plan = BENCHMARK.plan(situation("09:00", (2, "10:00", False), (3, "10:00", True), peak_kw=6.6))
    assert plan.power_kw == pytest.approx(np.array([[6.6, 1.4, 0, 0], [0, 5.2, 6.6, 0.2]]))
    assert plan.cost == pytest.approx(5 * 0.163)


def test_energy_used_in_the_open_quarter_counts_toward_its_peak():
    # 1 kWh is used and the peak allows 1.5, so 0.5 kWh fits in the last 6 minutes: 5 kW.
    plan = BENCHMARK.plan(situation("10:09", (2, "11:00", True), peak_kw=6, used_kwh=1))
    assert plan.power_kw[0] == pytest.approx([5, 6, 0, 0])


def test_the_next_cycle_s_peak_starts_from_zero():
    late = situation("2023-09-30 23:00", (8, "2023-10-01 01:00", True), peak_kw=20)
    plan = BENCHMARK.plan(late)
    assert plan.power_kw[0] == pytest.approx([6.6] * 4 + [1.4] * 4)
    assert plan.cost == pytest.approx(8 * 0.186 + 1.4 * 20)


def test_only_the_newcomer_s_added_cost_separates_the_branches():
    present = situation("09:00", (6.6, "10:00", False), peak_kw=6.6)
    costs = BENCHMARK._branch_costs(present, Car("new", 6.6, to_seconds(at("11:00"))))
    assert costs == pytest.approx((13.2 * 0.163, 13.2 * 0.163 + 132, 6.6 * 0.163))


def test_mpc_keeps_room_for_the_load_that_the_forecast_adds_to_the_plan():
    # 4 kW more is expected from 09:30. A forecast below the plan is clipped, and frees nothing.
    forecast = LoadForecast(to_seconds(at("09:00")), np.array([0, 0, 5, 5.0]), np.ones(4))
    plan = CONTROLLERS["mpc-online"].plan(situation("09:00", (3, "10:00", True), forecast=forecast))
    assert plan.power_kw[0] == pytest.approx([5, 5, 1, 1])


def test_planned_load_still_counts_past_the_forecast():
    forecast = LoadForecast(to_seconds(at("09:00")), np.zeros(2), np.zeros(2))
    plan = CONTROLLERS["mpc-online"].plan(situation("09:00", (3, "10:00", True), forecast=forecast))
    assert plan.power_kw[0] == pytest.approx([3] * 4)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_every_controller_keeps_the_physical_invariants(name):
    for seed in range(40):
        present, newcomer = random_case(seed)
        case = present.with_car(newcomer, scheduled=True)
        plan = CONTROLLERS[name].plan(case)
        for car in case.cars:
            power_kw = plan.power_kw[plan.car_ids.index(car.id)]
            hours = np.diff(np.minimum(plan.edges_s, car.departure_s)) / 3600
            possible_kwh = car.power_kw * (car.departure_s - case.now_s) / 3600
            assert power_kw @ hours == pytest.approx(min(car.energy_kwh, possible_kwh), abs=1e-6)
            assert 0 <= power_kw.min() <= power_kw.max() <= car.power_kw
            assert not power_kw[hours == 0].any()
            if not car.scheduled:
                assert power_kw[power_kw > 1e-9][:-1] == pytest.approx(car.power_kw)
        shuffled = CONTROLLERS[name].plan(replace(case, cars=case.cars[::-1]))
        assert np.array_equal(shuffled.power_kw, plan.power_kw), seed
