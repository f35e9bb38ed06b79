"""The headline of a replay, against hand calculations. Energy costs 0.10, and a kW 10."""

import csv
import gzip
from collections import Counter
from datetime import datetime, timedelta
from decimal import Decimal

import pytest

from tests.support import audit
from wattfare import InputError, Site
from wattfare_services import api

TARIFF = {"energy": [{"price_per_kwh": "0.10"}], "demand": [{"price_per_kw": 10}]}
SITE = Site().changed(tariff=TARIFF | {"fixed_per_cycle": 100}, control={"controller": "benchmark"})
HEADER = "Start,Hours,kWh\n"
# Each car needs 6.6 kW unmanaged, and 1.1 kW when it is spread over its stay.
JUNE = "2024-06-03 08:00,6,6.6\n2024-06-28 08:00,6,6.6\n"


def play(tmp_path, text, **options):
    (tmp_path / "e.csv").write_text(text)
    return api.replay(
        tmp_path / "e.csv", **{"site": SITE, "menu": "free", "answer_share": 1} | options
    )


def test_energy_that_an_early_leaver_never_got_is_withheld(tmp_path):
    rows = (
        "Start,End,Estimated departure,kWh\n"
        "2024-06-03 08:00,2024-06-03 10:00,2024-06-03 16:00,8\n"
        "2024-06-28 08:00,2024-06-28 15:00,2024-06-28 16:00,1\n"
    )
    summary = play(tmp_path, rows, stated_departures=True, runs=2).summary()
    # The first car gets 1 kW for two hours of the eight, and the second all of its energy.
    assert (summary["withheld_kwh"], summary["savings"]["lost_over_quarter"]) == (6, 1)
    assert (summary["promises"]["left_early"], summary["promises"]["left_early_short"]) == (2, 1)
    # Knowing the departure, the peak is 4 kW against 6.6. Otherwise it is 1 kW.
    year = summary["per_year"]
    assert (year["true_departures"], year["stated_departures"]) == (12 * 26, 12 * 56)
    assert (year["low"], year["high"], year["runs"]) == (12 * 26, 12 * 56, 2)


@pytest.mark.slow
def test_jpl_s_withheld_energy_is_what_the_unmanaged_controller_delivers_more(data, tmp_path):
    path = data / "acn/jpl_2019-09-01_2019-12-31.csv.gz"
    day = {"first_day": "2019-09-04", "last_day": "2019-09-04", "menu": "free"}
    planned = api.replay(path, controller="benchmark", stated_departures=True, **day)
    at_once = api.replay(path, controller="unmanaged", answer_share=1, **day)
    planned.write(tmp_path)
    kwh = [sum(each.delivered_kwh for each in run.sessions) for run in (planned, at_once)]
    # Even that controller spreads a car's last energy over the rest of its quarter hour.
    assert planned.summary()["withheld_kwh"] == pytest.approx(kwh[1] - kwh[0], abs=0.5)
    assert at_once.summary()["withheld_kwh"] < 0.5 < 10 < planned.summary()["withheld_kwh"]
    recorded = csv.DictReader(gzip.decompress(path.read_bytes()).decode().splitlines())
    early = sum(
        row["arrival"].startswith("2019-09-04") and row["departure"] < row["estimated_departure"]
        for row in recorded
    )
    in_table = sum(row["left_early"] == "true" for row in audit.table(tmp_path, "sessions.csv"))
    assert planned.summary()["promises"]["left_early"] == in_table == early


def building_file(tmp_path):
    hours = (datetime(2024, 6, 1) + timedelta(hours=hour) for hour in range(32 * 24))
    (tmp_path / "b.csv").write_text("time,kW\n" + "".join(f"{hour},50\n" for hour in hours))
    return tmp_path / "b.csv"


@pytest.mark.slow
def test_a_late_departure_adds_no_cycle_to_the_totals_and_the_profit_is_the_chargers_own(tmp_path):
    rows = HEADER + "2024-06-03 08:00,6,6.6\n2024-06-30 23:00,2,0.5\n"
    days = {"first_day": "2024-06-01", "last_day": "2024-06-30"}
    result = play(tmp_path, rows, building=building_file(tmp_path), menu="0.30", **days)
    june, july = result.cycles
    assert [(c.partial, c.asked) for c in (june, july)] == [(False, True), (True, False)]
    # The building takes 36,000 kWh and the cars 7.1, at a peak of 51.1 kW.
    assert result.summary()["savings"]["bill"] == Decimal("3600.71") + 511 + 100
    assert june.profit == Decimal("2.13") - Decimal("0.71") - 11


def test_energy_that_is_moved_past_the_last_day_is_no_saving(tmp_path):
    result = play(tmp_path, HEADER + "2024-06-03 08:00,6,6.6\n2024-06-30 22:00,12,12\n")
    summary = result.summary()
    # Unmanaged, all 12 kWh come in June. Planned, only two hours of the 1.1 kW that are paid for.
    assert summary["savings"]["moved_beyond"] == Decimal("0.98")
    assert (summary["savings"]["planning_saves"], summary["per_year"]["mean"]) == (
        Decimal("55.98"),
        660,
    )
    assert "moved past the last day" in summary["warnings"][0]


def test_a_seasonal_tariff_gets_a_warning_on_the_yearly_figure(tmp_path):
    site = SITE.changed(tariff={"demand": [{"price_per_kw": 10, "months": [6, 7, 8]}]})
    assert (
        "change with the season"
        in play(tmp_path, HEADER + JUNE, site=site).summary()["warnings"][0]
    )


def test_partial_cycles_are_marked_and_stay_out_of_the_year(tmp_path):
    rows = HEADER + "2024-05-20 08:00,12,6.6\n" + JUNE + "2024-07-03 08:00,12,6.6\n"
    summary = play(tmp_path, rows).summary()
    assert [cycle["partial"] for cycle in summary["cycles"]] == [True, False, True]
    assert (summary["per_year"]["mean"], summary["per_year"]["whole_cycles"]) == (12 * 55, 1)
    summary = play(tmp_path, rows, first_day="2024-06-20", last_day="2024-07-03").summary()
    assert ([cycle["partial"] for cycle in summary["cycles"]], summary["per_year"]) == (
        [True] * 2,
        None,
    )
    assert "2024-06-01, 2024-07-01" in summary["warnings"][0]


def test_discounts_come_off_the_yearly_saving(tmp_path):
    year = play(tmp_path, HEADER + JUNE, menu="0.25/0.35", choices="scheduled").summary()[
        "per_year"
    ]
    assert (year["discounts"], year["mean"]) == (Decimal("15.84"), 660 - Decimal("15.84"))


def test_no_headline_counts_drivers_who_would_have_left(tmp_path):
    site = SITE.changed(
        pricing={"grid": {"scheduled_min_per_kwh": 3, "regular_min_per_kwh": 4, "max_per_kwh": 4}}
    )
    options = {"site": site, "menu": None, "choices": "scheduled"}
    summary = play(tmp_path, HEADER + JUNE, **options).summary()
    assert (summary["per_year"], "100% of them would leave" in summary["warnings"][0]) == (
        None,
        True,
    )
    assert play(tmp_path, HEADER + JUNE, runs=2, **options).summary()["per_year"]["high"] == 0


@pytest.mark.parametrize(
    ("name", "cell"),
    [("Idle time (min)", "240"), ("Charging time (h)", "2"), ("Charging end", "2024-06-03 10:00")],
)
def test_each_car_has_the_power_that_its_time_of_charging_shows(tmp_path, name, cell):
    rows = f"Plug in,Plug out,{name},kWh\n2024-06-03 08:00,2024-06-03 14:00,{cell},7.4\n"
    result = play(tmp_path, rows)
    assert (result.cycles[0].unmanaged_peak_kw, result.sessions[0].delivered_kwh) == (3.7, 7.4)


def test_a_time_of_charging_that_is_always_the_whole_stay_says_nothing_of_the_car(tmp_path):
    rows = "Plug in,Plug out,Charging time (h),kWh\n2024-06-03 08:00,2024-06-03 14:00,6,7.4\n"
    assert play(tmp_path, rows).cycles[0].unmanaged_peak_kw == 6.6


@pytest.mark.slow
def test_the_french_export_s_unmanaged_peak_follows_from_its_idle_times(data):
    path = data / "exports/mougins_2019-10.csv"
    load_kw = Counter()
    for row in csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines(), delimiter=";"):
        if row["Date demarrage"].startswith("2019-10-15"):
            start_s = datetime.fromisoformat(row["Date demarrage"]).timestamp()
            charging_s = float(row["Duree totale (s)"]) - float(row["Duree inactivite totale (s)"])
            for second_s in range(int(start_s), int(start_s + charging_s)):
                load_kw[second_s // 900] += (
                    float(row["Consommation totale (Wh)"]) / charging_s / 250
                )
    day = {"first_day": "2019-10-15", "last_day": "2019-10-15"}
    result = api.replay(path, menu="free", controller="benchmark", answer_share=1, **day)
    assert result.cycles[0].unmanaged_peak_kw == pytest.approx(max(load_kw.values()), rel=0.02)
    assert result.summary()["promises"]["broken"] == 0


def test_a_metered_baseline_stands_in_for_unmanaged_charging(tmp_path):
    times = ("2024-06-03 08:00,3.3", "2024-06-03 09:00,3.3", "2024-06-03 10:00,0")
    (tmp_path / "m.csv").write_text("time,kW\n" + "\n".join(times))
    summary = play(tmp_path, HEADER + JUNE, baseline=tmp_path / "m.csv").summary()
    assert summary["savings"]["unmanaged_bill"] == Decimal("0.66") + 33 + 100
    # It lacks the second car's energy.
    assert (summary["adds_up"], "is for 6.6 kWh" in summary["warnings"][0]) == (False, True)
    assert summary["per_year"] is None
    with pytest.raises(InputError, match="cannot go with --growth"):
        play(tmp_path, HEADER + JUNE, baseline=tmp_path / "m.csv", growth=2)


def test_prices_under_the_cost_of_energy_get_a_warning(tmp_path):
    assert play(tmp_path, HEADER + JUNE, menu="0.05").summary()["warnings"] == [
        "The highest price, 0.05, is under the cheapest energy, which costs 0.10.",
        "Drivers paid 0.66, which is under the 1.32 that their energy cost.",
    ]


def test_the_first_screen_has_the_assumed_rate_beside_the_saving(tmp_path, page):
    # From 09:00 to 14:00 the example's energy has one price, so only the peak saves: 5.28 kW.
    rows = HEADER + "2024-06-03 09:00,5,6.6\n2024-06-28 09:00,5,6.6\n"
    (tmp_path / "e.csv").write_text(rows)
    api.replay(tmp_path / "e.csv", controller="benchmark", menu="free", answer_share=1).write(
        tmp_path
    )
    page.goto((tmp_path / "report.html").as_uri())
    first = page.inner_text("main").partition("Bill and peak by cycle")[0]
    for part in ("1,267 USD", "1.91 USD a kW", "about 121 a year", "0.399 USD from 16:00 to 21:00"):
        assert part in first
    assert [
        w for w in ("paper", "lookahead", "as-run", "seed", "earns") if w in first.lower()
    ] == []
    assert "The figures add up" in page.inner_text("main")
