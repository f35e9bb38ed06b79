"""The smallest connection, and growth."""

import json
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import wattfare
from wattfare import InputError, Site
from wattfare.clock import to_datetime
from wattfare.metering.load import EnergySpan, Load
from wattfare.metering.stay import Stay
from wattfare.optimization.connection import min_limit_kw
from wattfare_services import api
from wattfare_services.io.sessions.sample import generate_sample
from wattfare_services.simulation.replay.growth import grow
from wattfare_services.simulation.sizing.search import find_smallest

H = 3600
# Four cars that take 10 kWh each in the same five hours need 8 kW together.
CARS = "Start,Hours,kWh\n" + "".join(f"2024-06-0{day} 08:00,5,10\n" * 4 for day in (3, 4))
QUICK = {"menu": "free", "controller": "benchmark", "answer_share": 1}


def test_the_bound_is_the_tightest_span_s_energy_over_its_hours():
    stays = [Stay(0, 4 * H, 8, 7), Stay(H, 2 * H, 5, 7)]
    assert min_limit_kw(stays, Load(), 1) == pytest.approx(5)
    assert min_limit_kw(stays, Load(), 12 / 13) == pytest.approx(4)
    building = Load()
    building.add(EnergySpan(0, 4 * H, 40_000_000))
    assert min_limit_kw(stays, building, 1) == pytest.approx(15)


@given(st.floats(1, 150))
def test_the_search_ends_just_above_the_smallest_value_that_passes(needed):
    found = find_smallest(lambda values: [value >= needed for value in values], 1, 100)
    assert found is None if needed > 100 else needed <= found <= 1.0601 * needed


def test_growth_adds_drivers_from_like_days_and_keeps_those_of_less_growth():
    site = Site()
    sample = generate_sample(site, 0)
    half, more, double = (grow(site, sample, growth, 0).sessions for growth in (0.5, 1.5, 2))
    assert set(half) < set(sample.sessions) < set(more) < set(double)
    assert len(more) == pytest.approx(1.5 * len(sample.sessions), rel=0.02)

    def by_day(sessions):
        return Counter(to_datetime(each.arrival_s, site.zone).date() for each in sessions)

    assert by_day(double) == by_day(sample.sessions * 2)

    def kinds(sessions):
        local = ((to_datetime(each.arrival_s, site.zone), each) for each in sessions)
        return {(site.works_on(at.date()), at.time(), each.delivered_wh) for at, each in local}

    assert kinds(double) == kinds(sample.sessions)


@pytest.mark.slow
def test_the_command_sizes_each_growth_and_finds_the_growth_that_fits(tmp_path):
    (tmp_path / "e.csv").write_text(CARS)
    options = "--menu", "free", "--controller", "benchmark", "--growth", "1,2", "--limit-kw", "25"
    options += "--answer-share", "1"
    done = wattfare(
        "size", "e.csv", *options, "--json", "--out", "out", "--jobs", "1", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    for size, cars in zip(found["sizes"], (4, 8), strict=True):
        assert (size["chargers"], size["unmanaged_peak_kw"]) == (cars, pytest.approx(6.6 * cars))
        assert 0.99 * 2 * cars <= size["limit_kw"] <= 1.07 * 2 * cars
        assert size["served_share"] >= 0.99
    # Twelve cars fit, and thirteen do not.
    assert 2.8 <= found["max_growth"] <= 3.25
    assert "<svg" in (tmp_path / "out/size.html").read_text()


@pytest.mark.slow
def test_a_replay_at_that_limit_serves_the_share_and_one_at_a_tenth_less_does_not(data):
    path = data / "acn/jpl_2019-09-01_2019-12-31.csv.gz"
    day = {"first_day": "2019-09-01", "last_day": "2019-09-02", **QUICK}
    (size,) = api.size(path, growths=[2], jobs=1, **day).sizes

    def delivered_kwh(**limit):
        return sum(
            each.delivered_kwh for each in api.replay(path, growth=2, **day, **limit).sessions
        )

    shares = [delivered_kwh(limit_kw=size.limit_kw * by) / delivered_kwh() for by in (1, 0.9)]
    assert shares[1] < 0.99 <= shares[0]


def test_a_share_that_no_limit_serves_is_said_to_be_so(tmp_path):
    rows = "Start,End,Estimated departure,kWh\n2024-06-03 08:00,2024-06-03 10:00,2024-06-03 16:00,8"
    (tmp_path / "e.csv").write_text(rows)
    tariff = {"energy": [{"price_per_kwh": 0.1}]}
    options = {"site": Site().changed(tariff=tariff, chargers=[{"id": "1"}]), "jobs": 1, **QUICK}
    (size,) = api.size(tmp_path / "e.csv", stated_departures=True, **options).sizes
    assert (size.limit_kw, size.served_share) == (None, pytest.approx(0.25))


@pytest.mark.parametrize("wrong", [{"growths": [1, 0]}, {"growths": []}, {"serve_share": 99}])
def test_a_request_out_of_range_is_refused_at_once(wrong):
    with pytest.raises(InputError, match="must"):
        api.size("no such file", **wrong)


@pytest.mark.slow
def test_solar_does_not_count_and_a_building_s_busier_days_are_named(tmp_path):
    (tmp_path / "e.csv").write_text("Start,Hours,kWh\n2024-06-04 08:00,5,10\n")
    for name, kws in (("b", (90, 10, 10)), ("s", (9, 9, 9))):
        rows = (
            f"2024-06-0{day} {h:02}:00,{kw}\n"
            for day, kw in zip((2, 3, 4), kws, strict=True)
            for h in range(24)
        )
        (tmp_path / f"{name}.csv").write_text("time,kW\n" + "".join(rows))
    files = {"building": tmp_path / "b.csv", "solar": tmp_path / "s.csv"}
    found = api.size(tmp_path / "e.csv", jobs=1, **files, **QUICK).summary()
    assert found["sizes"][0]["unmanaged_peak_kw"] == pytest.approx(16.6)
    assert "takes up to 90 kW on others" in found["warnings"][0]
