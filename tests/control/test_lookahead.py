from datetime import date, timedelta

import cvxpy as cp
import numpy as np
import pytest

import wattfare_schemas as events
from tests.support.cases import MIDNIGHT_S, random_case
from tests.support.garage import Garage
from tests.support.live import at
from wattfare import CONTROLLERS, Car, Site, Situation
from wattfare.forecasting.daily_peak import find_daily_peaks
from wattfare.metering.stay import Stay
from wattfare.optimization.situation import QUANTILE_LEVELS, Outlook, PeakOutlook
from wattfare_services import api
from wattfare_services.forecaster.demand import DemandModel

LOOKAHEAD, NINE_S = CONTROLLERS["lookahead"], MIDNIGHT_S + 9 * 3600
FLAT = Site().changed(tariff={"energy": [{"price_per_kwh": "0.2"}]})


def test_a_day_s_need_in_all_hours_counts_on_the_least_in_the_dear_ones():
    late = {"name": "late", "price_per_kw": 30, "hours": ["16:00-21:00"]}
    site = FLAT.changed(tariff={"demand": [{"price_per_kw": 20}, late]})
    stays = [
        Stay(MIDNIGHT_S + 3600 * start_h, MIDNIGHT_S + 3600 * 18, kwh, 6.6)
        for start_h, kwh in ((12, 16), (16, 2))
    ]
    needs = find_daily_peaks(site, MIDNIGHT_S, stays, np.zeros(96))
    # The second car takes 1 kW from 16:00. So the first has four hours, and not six, for 16 kWh.
    assert (needs["late"].min_kw, needs["demand"].min_kw) == pytest.approx((1, 4))


def outlook(arriving_kw=0.0):
    levels_kw = (8, 10, 12, 14, 16, 18, 20)
    return Outlook(
        NINE_S, np.full(64, arriving_kw), {"demand": PeakOutlook(10, levels_kw, levels_kw)}
    )


@pytest.mark.parametrize(("peak_kw", "demand_cost"), [(9, 0), (12, 11), (14, 28), (22, 155)])
def test_a_kw_costs_the_rate_times_the_chance_of_staying_under_it(peak_kw, demand_cost):
    # Each piece of 2 kW above 10 costs 40 times its middle chance: .275, .425, .575, .725, .875.
    car = Car("a", peak_kw, NINE_S + 3600, peak_kw)
    cost = LOOKAHEAD.plan(Situation(FLAT, NINE_S, (car,), outlook=outlook())).cost
    assert cost == pytest.approx(0.2 * peak_kw + demand_cost)


@pytest.mark.parametrize(
    ("arriving_kw", "expected_kw"),
    [
        # 6.6 kWh in four hours need 1.65 kW.
        (0, [1.65] * 16),
        # With the later cars the day needs 3.65 kW.
        (2, [3.65] * 7 + [0.85] + [0] * 8),
        # This day could use 10.65 kW, as could the car, but only 10 kW are free.
        (9, [10, 10, 6.4] + [0] * 13),
    ],
)
def test_power_that_is_coming_anyway_is_used_as_far_as_the_day_needs_it(arriving_kw, expected_kw):
    cars = (Car("a", 6.6, NINE_S + 4 * 3600, power_kw=22),)
    situation = Situation(FLAT, NINE_S, cars, outlook=outlook(arriving_kw))
    assert LOOKAHEAD.plan(situation).power_kw[0] == pytest.approx(expected_kw, abs=1e-6)
    assert CONTROLLERS["benchmark"].plan(situation).power_kw[0] == pytest.approx([1.65] * 16)


def test_the_discount_grows_with_the_crowd_that_is_to_come():
    def discount(arriving_kw):
        situation = Situation(FLAT, NINE_S, outlook=outlook(arriving_kw))
        menu = LOOKAHEAD.quote(situation, Car("a", 10, NINE_S + 8 * 3600)).menu
        return menu.regular_per_kwh - menu.scheduled_per_kwh

    assert discount(12) > discount(0)


@pytest.mark.parametrize("seed", range(10))
def test_with_no_forecast_it_is_the_benchmark(seed):
    situation, newcomer = random_case(seed)
    assert LOOKAHEAD.quote(situation, newcomer) == CONTROLLERS["benchmark"].quote(
        situation, newcomer
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_day_s_least_peak_is_close_under_what_cvxpy_finds(seed):
    random = np.random.default_rng(seed)
    firsts, lengths = random.integers(28, 56, 12), random.integers(4, 36, 12)
    needs_kwh, other_kw = random.random(12) * lengths * 1.65, 5 + 5 * np.sin(np.arange(96) / 15)
    stays = [
        Stay(MIDNIGHT_S + 900 * int(a), MIDNIGHT_S + 900 * int(a + n), kwh, 6.6)
        for a, n, kwh in zip(firsts, lengths, needs_kwh, strict=True)
    ]
    since, power = np.arange(96) - firsts[:, None], cp.Variable((12, 96), nonneg=True)
    limits = [
        power <= 6.6 * ((since >= 0) & (since < lengths[:, None])),
        cp.sum(power, 1) == 4 * needs_kwh,
    ]
    min_kw = cp.Problem(cp.Minimize(cp.max(cp.sum(power, 0) + other_kw)), limits).solve(cp.HIGHS)
    found_kw = find_daily_peaks(Site(), MIDNIGHT_S, stays, other_kw)["demand"].min_kw
    assert 0.97 * min_kw <= found_kw <= min_kw + 1e-6


def test_the_cycle_s_peak_is_distributed_as_the_highest_of_the_days_that_are_left():
    site, demand, random = FLAT.changed(holidays=""), DemandModel(), np.random.default_rng(0)
    for day in (date(2023, 1, 2) + timedelta(n) for n in range(240)):
        kw, start_s = random.uniform(10, 30), site.midnight_s(day) + 9 * 3600
        demand.learn_day(
            site, day, [Stay(start_s, start_s + 3600, kw, kw)] * site.works_on(day), np.zeros(1)
        )
    # Three workdays follow Tuesday 26 September. The highest of three uniform draws has the cube.
    cycle_kw = demand.peaks(site, date(2023, 9, 26), 1.0)["demand"].cycle_kw
    assert cycle_kw == pytest.approx(
        [10 + 20 * chance ** (1 / 3) for chance in QUANTILE_LEVELS], abs=2.5
    )


def test_power_is_free_up_to_the_peak_that_six_cycles_in_seven_reach():
    cars, chance = 10, 0.15
    site, demand = FLAT.changed(holidays=""), DemandModel()
    for n, day in enumerate(date(2023, 1, 2) + timedelta(n) for n in range(267)):
        # Needs cover 10 to 30 kW evenly.
        count, start_s = cars, site.midnight_s(day) + 9 * 3600
        kw = (10 + 20 * (n * 0.618 % 1)) / count
        stays = [Stay(start_s, start_s + 3600, kw, kw)] * count * site.works_on(day)
        demand.learn_day(site, day, stays, np.zeros(1))
    free_kw = demand.peaks(site, date(2023, 9, 26), 1.0)["demand"].free_kw
    assert free_kw == pytest.approx(10 + 20 * chance ** (1 / 3), abs=1.5)


def busy_days(site):
    for day in ("06", "07"):
        site.run(f"2023-09-{day} 09:00", 15)
        for car in "12":
            site.arrive(site.now, day + car, 9, f"2023-09-{day} 12:00", charger=car)
            site.choose(site.now, "scheduled" if site.site.name else "regular", day + car)
    site.tick("2023-09-08 08:00")
    return site.last(events.PeakForecast)


def test_it_learns_from_what_was_asked_and_not_from_what_was_drawn():
    # Two requests of 9 kWh in three hours need 6 kW, though no meter ever moved.
    for name in ("", "scheduled"):
        site = Garage("08:45", "lookahead", name=name, checkpoint_records=20)
        site.run = lambda when, _minutes, own=site: own.tick(when)
        forecast = busy_days(site)
        # Two cars came on each day, as expected. With the first day fading to 0.85, that is 3.7 of
        # 3.7, and the prior adds 15 of 16. The peak scales with the root of that share.
        assert forecast.activity == round(18.7 / 19.7, 3)
        assert forecast.peaks[0].day_kw == pytest.approx([5.846] * 7, abs=1e-3)
        site.runtime.restart("forecaster")
        site.tick("2023-09-08 08:15")
        assert site.last(events.PeakForecast).peaks == forecast.peaks


def test_it_plans_again_on_the_hour():
    site = Garage("09:00", "lookahead")
    site.come("1", 10, "13:00")
    site.run("10:15", 15)
    assert site.last(events.PowerPlan).timestamp == at("10:00")


def test_changing_the_sessions_after_a_moment_changes_no_decision_before_it(tmp_path):
    random, cut = np.random.default_rng(0), at("2023-09-06 11:00")
    stays = [
        (
            at("2023-07-25 07:00") + timedelta(days=day, minutes=int(random.integers(420))),
            *random.uniform((2, 3), (8, 20)),
        )
        for day in range(45)
        for _ in range(5)
    ]

    def decisions(stays):
        rows = "".join(
            f"{start.isoformat()},{hours:.2f},{kwh:.2f}\n" for start, hours, kwh in stays
        )
        (path := tmp_path / "e.csv").write_text(f"Start,Hours,kWh\n{rows}")
        result = api.replay(path, site=Site(chargers=Site().chargers), first_day="2023-09-05")
        assert result.summary()["calibration"]["forecasts"] > 20
        return [
            (
                s.session_id,
                s.price_scheduled,
                s.price_regular,
                s.choice,
                [x for x in s.limits_kw if x[0] < cut],
            )
            for s in result.sessions
            if s.arrival < cut
        ]

    changed = [(start, hours, kwh * (1 if start < cut else 2)) for start, hours, kwh in stays]
    changed += [(cut + timedelta(minutes=n), 3, 15) for n in range(3)]
    assert decisions(stays) == decisions(changed) != []


def test_it_serves_limits_long_windows_and_several_charges(tmp_path):
    demand = [
        {"price_per_kw": 9, "ratchet": {"share": 0.5}},
        {"name": "b", "price_per_kw": 5, "hours": ["12:00-18:00"]},
    ]
    site = Site().changed(volts=208, limit_kw=15, tariff={"demand": demand, "window_minutes": 30})
    summary = api.replay(
        "sample", site=site, first_day="2023-08-30", last_day="2023-09-01"
    ).summary()
    assert (summary["promises"]["broken"], summary["alerts"]) == (0, {})
    assert summary["limits"][0]["highest"] <= 15
