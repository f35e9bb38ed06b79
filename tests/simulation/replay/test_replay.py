import json
import time
from decimal import Decimal

import pytest

from tests.support import audit
from wattfare import CONTROLLERS, Site
from wattfare_services.api import replay

SEPTEMBER = {"first_day": "2023-09-01", "last_day": "2023-09-30"}
WEEK = {"first_day": "2023-02-26", "last_day": "2023-03-04", "controller": "benchmark"}


def write_sessions(folder, *rows):
    columns = (
        "startChargeTime",
        "DurationHrs",
        "cumEnergy_Wh",
        "energyReq_Wh",
        "Deadline",
        "choice",
    )
    path = folder / "sessions.json"
    path.write_text(json.dumps([dict(zip(columns, row, strict=False)) for row in rows]))
    return path


@pytest.mark.slow
def test_unmanaged_september_has_the_independently_measured_figures(rawdata):
    result = replay(rawdata, controller="unmanaged", **SEPTEMBER)
    (cycle,) = result.cycles
    assert (len(result.sessions), round(cycle.energy_kwh, 1)) == (128, 1789.2)
    assert (round(cycle.peak_kw, 2), cycle.energy_cost) == (38.39, Decimal("366.10"))
    assert (cycle.unmanaged_peak_kw, cycle.unmanaged_energy_cost) == (
        cycle.peak_kw,
        cycle.energy_cost,
    )


@pytest.mark.slow
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_september_keeps_every_promise_and_its_bill_can_be_recomputed(
    controller, rawdata, tmp_path
):
    brief = Site().changed(forecast={"training": {"max_days": 60}})
    replay(rawdata, controller=controller, site=brief, **SEPTEMBER).write(tmp_path)
    audit.check_physics(tmp_path)
    audit.check_bill(tmp_path)


@pytest.mark.slow
def test_the_online_forecast_beats_the_naive_one_on_real_sessions(rawdata):
    score = replay(rawdata, first_day="2023-09-01", last_day="2023-09-14").summary()["forecast"]
    assert score["rmse_kw"] < 0.9 * score["naive_rmse_kw"]


@pytest.mark.slow
def test_the_paper_s_full_table_replays(data, tmp_path):
    result = replay(data / "slrpev/sessions3-layout.csv", controller="mpc-naive")
    result.write(tmp_path)
    audit.check_bill(tmp_path)
    assert [cycle.start.month for cycle in result.cycles] == [3, 8]
    assert len(result.sessions) == 24


def test_true_times_and_overnight_stays_cross_a_cycle_and_a_clock_change(tmp_path):
    path = write_sessions(
        tmp_path,
        ("2023-10-31 21:07:11", 9.3, 30_000),
        ("2023-10-31 21:09:00", 0.05, 300),
        ("2023-11-04 23:50:00", 5, 25_000),
    )
    site = Site().changed(replay={"paper_sessions": False, "need": "recorded"})
    result = replay(path, site=site, controller="benchmark", choices="scheduled")
    result.write(tmp_path)
    audit.check_physics(tmp_path)
    audit.check_bill(tmp_path)
    assert [session.delivered_kwh for session in result.sessions] == [30, 0.3, 25]


def test_the_paper_s_rules_round_cap_and_count_what_they_drop(tmp_path):
    path = write_sessions(
        tmp_path,
        ("2023-09-06 08:01:00", 1.2, 9000, 20_000),
        ("2023-09-06 09:00:00", 0.5, 3000),
        ("2023-09-06 10:00:00", 2, 0),
        ("2023-09-06 22:00:00", 3, 9000),
    )
    result = replay(path, controller="benchmark")
    (kept,) = result.sessions
    assert (f"{kept.arrival:%H:%M}", f"{kept.departure:%H:%M}") == ("08:15", "09:00")
    assert kept.requested_kwh == 4.95
    assert sum(result.summary()["dropped"].values()) == 3


@pytest.mark.parametrize(
    ("rule", "choices", "needs_kwh"),
    [
        ("as-run", "regular", [5.7, 8]),
        ("as-printed", "regular", [10, 8]),
        ("as-printed", "scheduled", [5.7, 8]),
        ("recorded", "scheduled", [10, 6]),
    ],
)
def test_the_three_rules_for_energy_need(rule, choices, needs_kwh, tmp_path):
    rows = [("2023-09-06 08:00:00", 4, 10_000), ("2023-09-06 09:00:00", 4, 6000, 8000)]
    site = Site().changed(replay={"need": rule}, control={"controller": "benchmark"})
    result = replay(write_sessions(tmp_path, *rows), site=site, choices=choices)
    assert [session.delivered_kwh for session in result.sessions] == needs_kwh


def test_a_driver_may_leave_before_the_stated_departure(tmp_path):
    row = ("2023-09-06 09:00:00", 2, 1, 8000, "2023-09-06 13:00:00", "SCHEDULED")
    options = {"controller": "benchmark", "choices": "recorded", "stated_departures": True}
    (session,) = replay(write_sessions(tmp_path, row), **options).sessions
    assert (session.choice, session.delivered_kwh, session.shortfall_kwh) == ("scheduled", 4, 0)


def test_a_ninth_car_finds_no_charger(tmp_path):
    path = write_sessions(tmp_path, *[("2023-09-06 09:00:00", 2, 5000)] * 9)
    summary = replay(path, controller="benchmark").summary()
    assert (summary["sessions"], summary["dropped"]) == (8, {"found no free charger": 1})


@pytest.mark.slow
def test_a_seed_gives_the_same_drivers_in_any_span_and_under_any_controller(rawdata):
    def choices(**options):
        result = replay(rawdata, menu="0.40/0.45", **WEEK | options)
        return {session.session_id: session.choice for session in result.sessions}

    whole, part = choices(), choices(first_day="2023-03-01", controller="unmanaged")
    assert part.items() < whole.items()
    assert choices(seed=1) != whole


@pytest.mark.slow
def test_drivers_leave_only_at_prices_above_the_reference(tmp_path):
    def share_left(menu):
        result = replay("sample", menu=menu, drivers_leave=True, controller="unmanaged")
        result.write(tmp_path)
        audit.check_bill(tmp_path)
        return sum(s.choice == "leave" for s in result.sessions) / len(result.sessions)

    assert share_left("0.20/0.25") == 0
    # One stays with chance 0.309 at 40/45, against 0.626 at 20/25.
    assert share_left("0.40/0.45") == pytest.approx(1 - 0.309 / 0.626, abs=0.12)


def test_speed_paces_simulated_time_with_the_idle_hours(tmp_path, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(time, "sleep", lambda wait_s: clock.append(clock.pop() + wait_s))
    path = write_sessions(
        tmp_path, ("2023-09-06 08:00:00", 1, 900), ("2023-09-06 17:00:00", 1, 900)
    )
    replay(path, controller="benchmark", speed=3600)
    assert clock == [pytest.approx(10)]
