import json
from datetime import date
from decimal import Decimal
from types import SimpleNamespace

import pytest

from tests.simulation.replay.test_replay import write_sessions
from tests.support import audit, wattfare
from wattfare import InputError, Site
from wattfare_services.api import replay, study
from wattfare_services.simulation.study.statistics import paired_change

SPAN = {"first_day": "2022-02-24", "last_day": "2022-03-03"}
NAMES = ["mpc-naive", "benchmark-flat", "mpc-linear"]


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    span = ("--from", SPAN["first_day"], "--to", SPAN["last_day"])
    done = wattfare(
        "study", "sample", "--controllers", ",".join(NAMES), "--runs", 2, *span, "--out", folder
    )
    assert done.returncode == 0, done.stderr
    assert "15/15 replays" in done.stderr
    return folder


def test_every_cycle_is_run_under_every_controller_and_none_beats_hindsight(studied):
    rows = audit.table(studied, "runs.csv")
    assert sorted((row["controller"], row["run"], row["cycle"]) for row in rows) == sorted(
        (name, run, cycle)
        for name in NAMES
        for run in "01"
        for cycle in ("2022-02-01", "2022-03-01")
    )
    for row in rows:
        cost = Decimal(row["demand_charge"]) + Decimal(row["energy_cost"])
        assert cost == Decimal(row["revenue"]) - Decimal(row["profit"])
        assert cost >= Decimal(row["hindsight_cost"]) - Decimal("0.01")
        assert row["shortfall_kwh"] == "0"
    assert json.loads((studied / "summary.json").read_text())["baseline"] == "benchmark-flat"


def test_the_report_has_the_paper_s_tables_and_figures(studied, page):
    page.goto((studied / "report.html").as_uri())
    text = page.inner_text("main")
    assert all(
        part in text for part in ("Table I:", "Table II:", "16.9", "25.93", "±", "generated")
    )
    assert page.locator("figure svg").count() == 3


@pytest.mark.slow
def test_a_run_is_the_replay_of_its_cycle_with_the_next_seed(rawdata):
    days = {"first_day": "2023-09-01", "last_day": "2023-09-08"}
    _, run = study(rawdata, controllers=["benchmark"], runs=2, jobs=1, seed=5, **days).runs
    (cycle,) = replay(rawdata, controller="benchmark", seed=6, **days).cycles
    assert (run.peak_kw, run.profit) == (cycle.peak_kw, cycle.profit)


@pytest.mark.slow
def test_hindsight_for_september_has_the_independently_measured_figures(rawdata):
    month = {"first_day": "2023-09-01", "last_day": "2023-09-30", "choices": "scheduled"}
    (run,) = study(rawdata, controllers=["unmanaged"], runs=1, jobs=1, **month).runs
    assert round(run.hindsight_peak_kw, 2) == 17.23
    assert float(run.hindsight_cost) - 20 * run.hindsight_peak_kw == pytest.approx(364.90, abs=0.02)


def test_a_stay_belongs_wholly_to_its_arrival_s_cycle(tmp_path):
    path = write_sessions(tmp_path, ("2023-09-30 22:00:00", 4, 8000))
    site = Site().changed(replay={"paper_sessions": False, "need": "recorded"})
    (run,) = study(
        path, site=site, controllers=["benchmark"], runs=1, jobs=1, choices="scheduled"
    ).runs
    assert (run.cycle, run.energy_kwh, run.demand_charge) == (date(2023, 9, 1), 8, 40)


def test_drivers_may_follow_another_model_than_the_controller_assumes():
    hurried = Site().changed(replay={"drivers": {"regular_bias": 50}})
    runs = study("sample", site=hurried, controllers=["benchmark"], runs=1, jobs=1, **SPAN).runs
    assert {run.scheduled_share for run in runs} == {0}


def test_an_interval_is_student_s_on_each_cycle_s_mean_difference():
    def results(profits):
        return [
            SimpleNamespace(cycle=at // 2, run=at % 2, profit=p) for at, p in enumerate(profits)
        ]

    # The cycles differ by 1, 2 and 6: mean 3, deviation 7 ** 0.5, and t is 4.303 for two degrees.
    change = paired_change(
        results([10, 12, 22, 22, 35, 37]), results([10, 10, 20, 20, 30, 30]), "profit"
    )
    assert change == pytest.approx((3, 4.303 * (7 / 3) ** 0.5), abs=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"controllers": ["benchmark", "best"]}, "unknown controller 'best'"),
        ({"controllers": ["benchmark"] * 2}, "each only once"),
        ({"runs": 0}, "between 1 and"),
    ],
)
def test_a_bad_study_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        study("sample", **options)
