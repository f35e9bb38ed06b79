"""Market prices, caps, and the building's meter at a live site."""

from datetime import timedelta
from decimal import Decimal

import pytest

import wattfare_schemas as events
from tests.support.live import Live, at
from wattfare_schemas.schedules import limit_at
from wattfare_services.connectors.meters.count import ZERO_WH
from wattfare_services.connectors.meters.readings import Throttle
from wattfare_services.connectors.meters.sample import Sample

MARKET = {"energy": [{"price_per_kwh": 0}], "demand": [], "prices": {}}
FLAT = {"energy": [{"price_per_kwh": "0.1"}], "demand": []}


def send_prices(site, by_hour, when=None):
    starts = {at(hour): price for hour, price in by_hour.items()}
    prices = [
        {"start": start, "end": start + timedelta(hours=1), "price_per_kwh": str(price)}
        for start, price in starts.items()
    ]
    return site.send(events.Prices, when, prices=prices)


def cap(site, start, end, limit_kw, when=None, key="dr"):
    span = {"start": start and at(start), "end": end and at(end)}
    return site.send(events.Limit, when, limit_id=key, limit_kw=limit_kw, **span)


def limit_kw(site, when=None, charger="1"):
    """By the setpoint's periods, as if it were renewed in time."""
    periods = site.last(events.Setpoint, charger_id=charger).periods
    return [each.limit_kw for each in periods if each.start <= at(when or site.now)][-1]


def read_meter(site, when, power_kw, meter="building", wh=1e6, **fields):
    site.send(events.MeterReading, when, meter=meter, register_wh=wh, power_kw=power_kw, **fields)


@pytest.mark.parametrize("controller", ["benchmark", "lookahead"])
def test_a_car_takes_the_cheapest_hour_and_no_more_than_it_asked_for(controller):
    site = Live(controller=controller, tariff=MARKET)
    send_prices(site, {"08:00": 0.3, "09:00": -0.1, "10:00": -0.2, "11:00": 0.1})
    site.arrive("08:00")
    site.choose("08:00", "scheduled")
    assert [limit_kw(site, f"{hour:02}:30") for hour in range(8, 12)] == [0, 0, 6.6, 0]


def test_a_corrected_price_revises_the_bill_and_the_plan_but_no_offer():
    site = Live(tariff=MARKET, pricing={"fixed_menu": None})
    send_prices(site, {"08:00": 0.1, "09:00": 0.2, "10:00": 0.3, "11:00": 0.3})
    site.arrive("08:00", kwh=13.2)
    site.choose("08:00", "scheduled")
    site.read("09:00", 6600)
    site.tick("09:00")
    before = site.last(events.Peak)
    send_prices(site, {"08:00": 0.5, "11:00": 0.05})
    after = site.last(events.Peak)
    assert (before.energy_cost, after.energy_cost) == (Decimal("0.66"), Decimal("3.30"))
    assert after.revision > before.revision
    assert (len(site.all(events.PriceOffer)), limit_kw(site, "11:30")) == (1, 6.6)


def test_past_the_known_prices_plans_use_yesterday_s_and_the_operator_is_told():
    site = Live(tariff=MARKET)
    send_prices(site, {f"2023-09-05 {hour:02}:00": abs(hour - 11) for hour in range(24)})
    site.tick("08:30")
    site.arrive("08:30", until="15:00")
    site.choose("08:30", "scheduled")
    assert [limit_kw(site, f"{hour}:30") for hour in (10, 11, 12)] == [0, 6.6, 0]
    site.read("12:00", 6600)
    site.tick("12:00")
    assert site.alerts().count("prices-missing") == 1
    assert site.last(events.Peak).unpriced_kwh == 6.6
    send_prices(site, {f"{hour:02}:00": 1 for hour in range(8, 14)})
    assert (site.last(events.Peak).unpriced_kwh, site.last(events.Peak).bill) == (0, Decimal("6.6"))
    states = [each.state for each in site.all(events.AlertState) if each.kind == "prices-missing"]
    assert states == ["open", "resolved"]


@pytest.mark.parametrize("controller", ["benchmark", "lookahead"])
def test_a_plan_gets_ahead_of_a_cap_and_the_fallbacks_keep_it(controller):
    site = Live(controller=controller, tariff=MARKET, chargers=[{"id": "1"}, {"id": "2"}])
    send_prices(site, {"08:00": 0.2, "09:00": 0.3, "10:00": 0.1, "11:00": 0.1})
    site.arrive("08:00")
    site.choose("08:00", "scheduled")
    assert limit_kw(site, "08:30") == 0
    cap(site, "10:00", "12:00", 0)
    assert [limit_kw(site, f"{hour:02}:30") for hour in range(8, 12)] == [6.6, 0, 0, 0]
    assert not site.promise("a").at_risk
    assert [site.last(events.Setpoint, charger_id=key).fallback_kw for key in "12"] == [0, 0]
    site.send(events.LimitRemoved, limit_id="dr")
    assert site.last(events.LimitReport).state == "cancelled"
    assert (limit_kw(site, "08:30"), site.last(events.Setpoint).fallback_kw) == (0, 6.6)


def test_a_cap_outranks_a_promise_and_is_reported_afterwards():
    site = Live(tariff=FLAT)
    site.arrive("08:00", kwh=19.8, until="11:00")
    site.choose("08:00", "regular")
    site.read("09:00", 6600)
    cap(site, None, "10:00", 3)
    assert (limit_kw(site), limit_kw(site, "10:01")) == (pytest.approx(3, abs=0.01), 6.6)
    assert "promise-at-risk" in site.alerts()
    site.arrive("09:00", "b", until="10:00", charger="2")
    assert site.last(events.PriceOffer).energy_wh == 0
    site.read("09:45", 6600 + 2250)
    site.read("10:00", 6600 + 2250 + 1250)
    site.tick("10:00")
    report = site.last(events.LimitReport)
    assert (report.state, report.highest_kw, report.over_kwh, report.kept) == (
        "over",
        5,
        0.5,
        False,
    )


def test_a_cap_that_is_over_or_unknown_is_refused():
    site = Live()
    cap(site, "06:00", "07:00", 3)
    site.send(events.LimitRemoved, limit_id="never")
    assert site.codes() == ["too-old", "unknown-limit"]


def sunny_site(**building):
    building = {"max_kw": 10, "solar_kw": 10, "margin_share": 0} | building
    site = Live(tariff=FLAT, chargers=[{"id": "1", "power_kw": 11}], building=building)
    cap(site, None, None, 10)
    read_meter(site, "08:00", -6 if building.get("includes_chargers") else 2)
    read_meter(site, "08:00", 8, "solar")
    site.arrive("08:00", kwh=40, until="18:00")
    site.choose("08:00", "regular")
    return site


@pytest.mark.parametrize("at_grid", [False, True])
def test_with_fresh_readings_the_limit_is_on_net_import(at_grid):
    assert limit_kw(sunny_site(includes_chargers=at_grid)) == pytest.approx(8, abs=0.01)
    site = sunny_site(count_solar=True, includes_chargers=at_grid)
    assert limit_kw(site) == 11
    read_meter(site, "08:00:30", 12 if at_grid else 2)
    read_meter(site, "08:00:30", 1, "solar")
    assert limit_kw(site) == pytest.approx(9, abs=0.01)


def test_solar_stops_counting_when_its_readings_do():
    site = sunny_site(count_solar=True)
    read_meter(site, "08:03", 2)
    assert limit_kw(site) == pytest.approx(8, abs=0.01)


def test_a_meter_at_the_grid_bills_the_cars_once_and_settles_after_a_jump():
    building = {"max_kw": 18, "margin_share": 0, "includes_chargers": True}
    site = Live(tariff=FLAT, limit_kw=20, chargers=[{"id": "1", "power_kw": 11}], building=building)
    read_meter(site, "08:00", 4, wh=0)
    site.arrive("08:00", kwh=40, until="18:00")
    site.choose("08:00", "regular")
    grid_wh = car_wh = 0
    limits_kw = []
    for number in range(1, 60):
        building_kw, car_kw = 4 if number < 20 else 15, limit_kw(site)
        car_wh += car_kw * 15 / 3.6
        grid_wh += (building_kw + car_kw) * 15 / 3.6
        when = at("08:00") + timedelta(seconds=15 * number)
        read_meter(site, when, building_kw + car_kw, wh=grid_wh)
        site.read(when, car_wh)
        limits_kw.append(limit_kw(site))
    assert limits_kw == pytest.approx([11] * 19 + [5] * 40, abs=0.05)
    site.tick("08:15")
    assert site.last(events.Peak).energy_kwh == pytest.approx(grid_wh / 1000, abs=0.001)


def test_a_loaded_phase_cuts_the_car_on_it_and_no_other():
    chargers = [{"id": key, "power_kw": 7.36, "phases": [f"L{key}"]} for key in "12"]
    building = {"max_kw": 15, "margin_share": 0}
    site = Live(tariff=FLAT, volts=230, limit_a=40, chargers=chargers, building=building)
    read_meter(site, "08:00", 0, phases_kw=(0, 0, 0))
    for key in "12":
        site.arrive("08:00", key, kwh=30, until="18:00", charger=key)
        site.choose("08:00", "regular", key)
    read_meter(site, "08:00:10", 4.6, phases_kw=(4.6, 0, 0))
    # 20 A of the building leave 20 A on L1. On L2 only its mean of 6.7 A is kept free.
    assert [limit_kw(site, charger=key) for key in "12"] == pytest.approx([4.6, 7.36], abs=0.01)


def follow_grid_meter(building_kw, is_awake, duration_s):
    """A car follows in 3 s under a cap of 20 kW. Returns each second's import and limit."""
    building = {"max_kw": 19, "includes_chargers": True}
    site = Live(tariff=FLAT, chargers=[{"id": "1", "power_kw": 11}], building=building)
    cap(site, None, None, 20)
    read_meter(site, "08:00", building_kw(0), wh=ZERO_WH)
    site.arrive("08:00", kwh=40, until="18:00")
    site.choose("08:00", "regular")
    throttle, car_wh = Throttle(1, 0.475), 0
    imports_kw, limits_kw = [], [limit_kw(site)] * 3
    for second in range(1, duration_s):
        when = at("08:00") + timedelta(seconds=second)
        car_kw = limits_kw[-3] * is_awake(second)
        car_wh += car_kw / 3.6
        if second % 300 == 0:
            site.read(when, car_wh)
        imports_kw.append(building_kw(second) + car_kw)
        throttle.take(Sample(imports_kw[-1], None, None, None, False), second, limits_kw[-1])
        if throttle.due_s() <= second:
            site.send(events.MeterReading, when, meter="building", **throttle.reading(second))
        limits_kw.append(limit_kw(site, when))
    return imports_kw, limits_kw


def test_a_second_jump_is_not_hidden_by_the_cut_after_the_first():
    def building_kw(second):
        return 4 if second < 60 else 13 if second < 66 else 18

    imports_kw, _ = follow_grid_meter(building_kw, lambda _second: True, 150)
    over = [second for second, power_kw in enumerate(imports_kw, 1) if power_kw > 20]
    assert over == [60, 61, 62, 66, 67, 68]
    assert imports_kw[-1] == pytest.approx(19, abs=0.1)


def test_a_car_that_wakes_is_not_taken_for_the_building():
    imports_kw, limits_kw = follow_grid_meter(lambda _second: 12, lambda s: s > 320, 590)
    assert max(imports_kw) <= 20
    assert min(limits_kw[320:]) == pytest.approx(20 - 12 - 0.95, abs=0.01)


def test_a_cap_at_a_site_with_the_paper_s_search_still_gets_offers():
    site = Live(pricing={"fixed_menu": None, "search": "paper"})
    cap(site, None, None, 1)
    site.arrive("08:00")
    assert site.last(events.PriceOffer).energy_wh == pytest.approx(4000, abs=5)


def test_a_far_cap_holds_no_charger_back_until_it_is_near():
    site = Live()
    cap(site, "2023-10-20 08:00", None, 1)
    assert limit_at(site.last(events.Setpoint), site.now) == 6.6
    site.tick("2023-09-20 08:00")
    assert limit_at(site.last(events.Setpoint), site.now) == 0


def test_market_prices_reach_no_cycle_that_closed_without_them_and_go_with_their_section():
    site = Live("2023-08-31 08:00", tariff=FLAT)
    site.arrive("2023-08-31 08:00", until="2023-08-31 12:00")
    site.depart("2023-08-31 09:00", 6600)
    site.tick("08:00")
    site.send(events.SiteConfigured, site=site.site.changed(tariff=FLAT | {"prices": {}}))
    send_prices(site, {"2023-08-31 08:00": 0.5, "08:00": 0.5})
    site.arrive("08:00", "b", wh=6600)
    site.depart("09:00", 7600, "b")
    site.tick("09:00")
    assert site.last(events.Peak).energy_cost == Decimal("0.60")
    site.send(events.SiteConfigured, site=site.site)
    site.tick()
    assert site.last(events.Peak).energy_cost == Decimal("0.10")
    assert [each.energy_cost for each in site.all(events.Statement)] == [Decimal("0.66")]


@pytest.mark.parametrize("controller", ["benchmark", "lookahead"])
def test_a_cap_on_some_chargers_and_one_on_the_import_hold_together(controller):
    site = Live(controller=controller, tariff=FLAT)
    site.send(events.Limit, limit_id="box", limit_kw=4, charger_ids=["2", "1"], end=at("10:00"))
    cap(site, None, None, 9)
    for key in "123":
        site.arrive("08:00", key, kwh=30, charger=key)
        site.choose("08:00", "regular", key)
    # The first has 4 kW and then 6.6, the second only what that leaves of 9, and the third 5 kW.
    promised_wh = [site.promise(key).energy_wh for key in "123"]
    assert promised_wh == pytest.approx([21_200, 4_800, 10_000], abs=5)
    fallbacks_kw = [site.last(events.Setpoint, charger_id=key).fallback_kw for key in "12"]
    assert sum(fallbacks_kw) <= 4
    report = site.last(events.LimitReport, limit_id="box")
    assert (report.charger_ids, report.kept) == (("1", "2"), None)


def test_a_cap_on_a_charger_that_the_site_lacks_is_refused():
    site = Live()
    site.send(events.Limit, limit_kw=4, charger_ids=["1", "nowhere"])
    assert site.last(events.DeadLetter).code == "unknown-charger"


def test_a_car_s_own_limits_count_even_after_its_offer():
    site = Live(tariff={"energy": [{"price_per_kwh": "0.1"}], "demand": [{"price_per_kw": 20}]})
    site.arrive("08:00", kwh=4)
    site.choose("08:00", "scheduled")
    assert 0 < limit_kw(site) < 2
    site.arrive("08:00", kwh=None, until=None, min_kw=2.5, max_kw=3)
    limits_kw = {each.limit_kw for each in site.last(events.Setpoint, charger_id="1").periods}
    assert all(2.5 <= each <= 3 for each in limits_kw - {0})
    assert not site.promise("a").at_risk
