"""Demand charges as utilities have them: each is billed, and planned for, as it is written."""

from decimal import Decimal

import pytest

from tests.tariffs.test_tariff import bill, seconds
from wattfare import CONTROLLERS, Car, Site, Situation
from wattfare.metering.load import EnergySpan, Load
from wattfare.tariffs.bill import BillCalculator

FLAT = [{"price_per_kwh": "0.10"}]


def site(**tariff):
    return Site.model_validate({"tariff": {"energy": FLAT} | tariff})


def planned_kw(site, now, until, kwh, *spans):
    """One car's power in each step, after the load in `spans`."""
    load = Load()
    for start, end, span_kwh in spans:
        load.add(EnergySpan(seconds(start), seconds(end), round(span_kwh * 1e6)))
    paid_kw = BillCalculator(site.calendar, load).paid_kw(
        site.calendar.cycle_at(seconds(now)), seconds(now)
    )
    situation = Situation(site, seconds(now), (Car("a", kwh, seconds(until), 100),), paid_kw)
    return CONTROLLERS["benchmark"].plan(situation).power_kw[0].round(4).tolist()


@pytest.mark.parametrize(("minutes", "peak_kw"), [(15, 20), (30, 10), (60, 5)])
def test_sixty_kw_for_five_minutes_is_averaged_over_the_window(minutes, peak_kw):
    tariff = site(window_minutes=minutes, demand=[{"price_per_kw": 1}])
    assert bill(tariff, ("10:00", "10:05", 5)).demand_charge == peak_kw


def test_a_plan_uses_the_whole_of_a_long_window():
    tariff = site(window_minutes=60, demand=[{"price_per_kw": 10}])
    # 5 kWh in each of the two hours, though the car has only a quarter of the first.
    assert planned_kw(tariff, "10:45", "12:00", 10) == [20, 20, 0, 0, 0]


def test_components_have_their_own_hours_and_peaks_and_may_overlap():
    summer = {"months": [6, 7, 8, 9]}
    b19 = site(
        demand=[
            {"name": "any", "price_per_kw": "37.37"},
            {"name": "peak", "price_per_kw": "46.16", "hours": ["16:00-21:00"], **summer},
            {
                "name": "part",
                "price_per_kw": "10.52",
                "hours": ["14:00-16:00", "21:00-23:00"],
                **summer,
            },
        ]
    )
    result = bill(b19, ("09:00", "10:00", 100), ("15:00", "16:00", 50), ("17:00", "18:00", 10))
    assert [line.charge for line in result.demands] == [3737, Decimal("461.6"), 526]
    # Power is free up to 100 kW before 14:00, to 50 until 16:00, and to 10 after.
    before = [
        ("2023-09-05 09:00", "2023-09-05 10:00", 100),
        ("2023-09-05 15:00", "2023-09-05 16:00", 50),
    ]
    assert planned_kw(b19, "15:30", "16:30", 25, *before) == [50, 50, 0, 0]


def test_power_under_a_subscription_is_free():
    plan = {"power_kw": 100, "block_kw": 50, "price_per_block": "95.56"}
    bev = site(demand=[{"price_per_kw": "3.82", "subscription": plan}])
    assert bill(bev, ("09:00", "10:00", 80)).demand_charge == Decimal("191.12")
    assert bill(bev, ("09:00", "10:00", 110)).demand_charge == Decimal("229.32")
    assert planned_kw(bev, "09:00", "10:00", 25) == [100, 0, 0, 0]


@pytest.mark.parametrize("is_metered", [True, False])
def test_a_ratchet_bills_its_floor_and_nothing_is_shaved_below_it(is_metered):
    demand = [{"price_per_kw": 10, "ratchet": {"share": "0.75", "cycles": 3}}]
    known = [] if is_metered else [{"date": "2023-06-10", "peak_kw": 100}]
    past = [("2023-06-10 09:00", "2023-06-10 10:00", 100)] * is_metered
    ratcheted = site(demand=demand, known_peaks=known)
    (line,) = bill(ratcheted, ("09:00", "10:00", 60), *past).demands
    assert (line.peak_kw, line.billed_kw, line.charge) == (60, 75, 750)
    assert planned_kw(ratcheted, "09:00", "10:00", 25, *past) == [75, 25, 0, 0]
    assert bill(ratcheted, ("2023-10-02 09:00", "2023-10-02 10:00", 60), *past).demand_charge == 600


def test_the_peak_so_far_can_be_given():
    installed = site(
        demand=[{"price_per_kw": 10}], known_peaks=[{"date": "2023-09-02", "peak_kw": 40}]
    )
    assert bill(installed, ("09:00", "10:00", 5)).demand_charge == 400
    assert planned_kw(installed, "09:00", "10:00", 15) == [40, 20, 0, 0]


def test_with_no_demand_charge_only_energy_prices_steer():
    cheap = site(energy=[{"price_per_kwh": "0.05", "hours": ["09:30-09:45"]}, *FLAT])
    assert planned_kw(cheap, "09:00", "10:00", 20) == [0, 0, 80, 0]


@pytest.mark.parametrize(
    ("day", "price"),
    [("07-03", "0.30"), ("07-04", "0.10"), ("08-15", "0.10"), ("10-13", "0.30"), ("10-16", "0.10")],
)
def test_seasons_may_change_in_mid_month_and_holidays_are_sundays(day, price):
    peak = {"price_per_kwh": "0.30", "dates": ["05-15..10-14"], "days": ["Monday", "tue", "fri"]}
    seasonal = site(energy=[peak, *FLAT], holidays=["US", "08-15"])
    assert bill(seasonal, (f"2023-{day} 09:00", f"2023-{day} 10:00", 1)).energy_cost == Decimal(
        price
    )


def test_a_cycle_across_two_seasons_pays_each_for_its_days():
    demand = [
        {"name": "s", "price_per_kw": 30, "months": [9]},
        {"name": "w", "price_per_kw": 9, "months": [10]},
    ]
    tariff = site(demand=demand, read_dates=["2023-09-21", "2023-10-21"], fixed_per_day=2)
    result = bill(
        tariff,
        ("2023-09-25 09:00", "2023-09-25 10:00", 10),
        ("2023-10-05 09:00", "2023-10-05 10:00", 10),
    )
    assert (result.demand_charge, result.fixed_charge) == (300 // 3 + 90 * 2 // 3, 60)


def test_a_currency_with_no_decimals_and_a_price_for_exports():
    yen = site(energy=[{"price_per_kwh": 25}], currency="JPY", currency_digits=0, export_per_kwh=8)
    assert str(bill(yen, ("09:00", "10:00", 10.1), ("12:00", "13:00", -5)).total) == "213"
