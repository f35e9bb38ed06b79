"""An operator's own export, limits and building, replayed and audited from the files."""

import json
import re
import shlex
from collections import defaultdict
from datetime import datetime, timedelta
from decimal import Decimal

import numpy as np
import pytest
from typer.testing import CliRunner

from tests.support import ROOT, audit, wattfare
from wattfare import Site
from wattfare_services import api
from wattfare_services.cli.app import app

JPL = "acn/jpl_2019-09-01_2019-12-31.csv.gz"


def check_promises(folder):
    for row in audit.table(folder, "sessions.csv"):
        assert row["delivered_kwh"] == row["requested_kwh"] or row["left_early"] == "true", row


def instants(folder):
    """Every charger's limit, at each instant at which any changes."""
    limits_kw, by_start = {}, defaultdict(list)
    for row in audit.table(folder, "limits.csv"):
        by_start[datetime.fromisoformat(row["start"])].append(row)
    for start in sorted(by_start):
        limits_kw |= {row["charger_id"]: Decimal(row["limit_kw"]) for row in by_start[start]}
        yield limits_kw


@pytest.mark.slow
@pytest.mark.parametrize(("limit_kw", "is_tight"), [(150, False), (60, True)])
def test_jpl_keeps_its_limit_and_its_promises(data, limit_kw, is_tight, tmp_path):
    days = {"first_day": "2019-11-02", "last_day": "2019-11-04", "stated_departures": True}
    result = api.replay(data / JPL, controller="benchmark", limit_kw=limit_kw, **days)
    result.write(tmp_path)
    assert max(sum(limits.values()) for limits in instants(tmp_path)) <= limit_kw
    assert max(Decimal(row["power_kw"]) for row in audit.table(tmp_path, "load.csv")) <= limit_kw
    check_promises(tmp_path)
    promises = result.summary()["promises"]
    assert (promises["not_promised_kwh"] > 100) == is_tight
    assert (promises["broken"], promises["left_early"] > 0) == (0, True)


def export(path, seed, count=30):
    random, rows = np.random.default_rng(seed), []
    for number in range(count):
        start = datetime(2024, 5, 14 + number % 2, 7) + timedelta(
            seconds=int(random.integers(14_400))
        )
        rows.append(f"={number}+1,{start},{random.uniform(1, 9):.2f},{random.uniform(1, 30):.3f}\n")
    path.write_text("Session ID,Start,Duration (h),Energy (kWh)\n" + "".join(rows))
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "controller"), list(enumerate(["benchmark", "unmanaged", "softplus", "mpc-naive"]))
)
def test_overlapping_circuits_and_minimum_currents_hold_at_every_instant(
    seed, controller, tmp_path
):
    phases = {str(n): [f"L{n % 4}"] if n % 4 else ["L1", "L2", "L3"] for n in range(16)}
    site = Site().changed(
        volts=230,
        limit_a=63,
        chargers=[
            {"id": k, "power_kw": 11 if len(p) == 3 else 7.36, "phases": p}
            for k, p in phases.items()
        ],
        circuits=[
            {"id": "a", "chargers": list("012345"), "limit_a": 32},
            {"id": "b", "chargers": list("456789"), "limit_kw": 12},
        ],
        control={"never_pause": seed == 3},
    )
    result = api.replay(
        export(tmp_path / "e.csv", seed), site=site, controller=controller, answer_share=1
    )
    result.write(tmp_path)
    for limits_kw in instants(tmp_path):
        amps = {key: float(kw) / 0.23 / len(phases[key]) for key, kw in limits_kw.items()}
        assert all(a == 0 or a > 5.9999 for a in amps.values())
        assert sum(limits_kw.get(key, 0) for key in "456789") <= 12
        for phase in ("L1", "L2", "L3"):
            on = {key: a for key, a in amps.items() if phase in phases[key]}
            assert sum(on.values()) <= 63 + 1e-6
            assert sum(on.get(key, 0) for key in "012345") <= 32 + 1e-6
    check_promises(tmp_path)
    assert result.summary()["promises"]["counter_offers"] > 0
    assert all(row["session_id"].startswith("'=") for row in audit.table(tmp_path, "power.csv"))


def test_slow_and_tapering_cars_are_served_by_planning_again(tmp_path):
    (path := tmp_path / "e.csv").write_text(
        "Start,Hours,kWh\n2024-05-14 08:00,8,15\n2024-05-14 09:00,6,10\n"
    )
    site = Site().changed(
        control={"margin_s": 1800}, replay={"cars": {"draw_share": 0.7, "taper_share": 0.1}}
    )
    options = {"menu": "free", "controller": "benchmark", "answer_share": 1}
    sessions = api.replay(path, site=site, **options).sessions
    assert [(s.choice, s.delivered_kwh, s.paid) for s in sessions] == [
        ("scheduled", 15, 0),
        ("scheduled", 10, 0),
    ]


def test_the_building_and_its_solar_count_in_all_three_bills(tmp_path):
    (tmp_path / "e.csv").write_text("Start,Hours,kWh\n2024-05-15 09:00,5,13.2\n")
    hours = [f"2024-05-{day} {hour:02}:00" for day in (14, 15) for hour in range(24)]
    (tmp_path / "b.csv").write_text(
        "time,kW\n" + "".join(f"{t},{50 if ' 09' in t else 40}\n" for t in hours)
    )
    (tmp_path / "s.csv").write_text(
        "time,kWh\n" + "".join(f"{t},{10 * (' 12' in t)}\n" for t in hours)
    )
    files = {"building": tmp_path / "b.csv", "solar": tmp_path / "s.csv"}
    result = api.replay(
        tmp_path / "e.csv",
        **files,
        menu="0.30",
        limit_kw=54,
        controller="benchmark",
        answer_share=1,
    )
    result.write(tmp_path)
    summary = result.summary()
    (cycle,) = summary["cycles"]
    assert (cycle["peak_kw"], cycle["hindsight_peak_kw"], cycle["unmanaged_peak_kw"]) == (
        50,
        50,
        56.6,
    )
    assert cycle["energy_kwh"] == pytest.approx(24 * 40 + 10 - 10 + 13.2)
    savings = summary["savings"]
    assert (savings["planning_saves"], savings["pricing_earns"], savings["drivers_paid"]) == (
        132,
        0,
        Decimal("3.96"),
    )
    assert summary["limits"][0]["highest"] <= 54
    assert api.bill(tmp_path / "load.csv", site=Site())["cycles"][0]["total"] == savings["bill"]


@pytest.mark.slow
def test_the_guide_s_commands_lead_to_both_reports(data, tmp_path):
    export(tmp_path / "sessions.csv", 0, count=6)
    (tmp_path / "rate.json").write_bytes((data / "tariffs/sce_tou8_d.json").read_bytes())
    hours = (f"2024-05-{day} {hour:02}:00,40\n" for day in (14, 15) for hour in range(24))
    (tmp_path / "building.csv").write_text("DateTime,RealPower\n" + "".join(hours))
    block = re.findall(
        r"```sh\n(.*?)```", (ROOT / "docs/how-to/estimate-savings.md").read_text(), re.S
    )[0]
    commands = [shlex.split(line, comments=True)[1:] for line in block.splitlines()]
    done = [wattfare(*command, cwd=tmp_path) for command in commands]
    assert [each.returncode for each in done] == [0, 0, 0, 0], done
    assert len(json.loads((tmp_path / "out/size.json").read_text())["sizes"]) == 2
    assert "demandreactivepowercharge" in done[1].stdout
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["cycles"][0]["fixed_charge"] == 447.44
    assert (
        f"{summary['savings']['planning_saves']:,.2f}" in (tmp_path / "out/report.html").read_text()
    )
    assert "exists" in wattfare(*commands[1], cwd=tmp_path).stderr


@pytest.mark.parametrize(
    ("text", "code", "said"),
    [
        ("limit_a = 63", 2, "needs the site's volts"),
        ("limit_kW = 63", 2, "did you mean limit_kw"),
        ("[tariff]\nenergy = [{price_per_kwh = 1}]\nlimit_kw = 3", 2, "belongs in another section"),
        ("circuits = [{id = 'a', chargers = [9], limit_kw = 5}]", 2, "'9', which is no charger"),
        ("volts = 230\nlimit_kw = 1", 0, "can never charge"),
        ("limit_kw = 20\n[building]\nmost_kw = 30", 0, "fills the site's limit"),
    ],
)
def test_site_check_explains_what_is_wrong(text, code, said, tmp_path):
    (path := tmp_path / "site.toml").write_text(f"version = 1\n{text}")
    done = CliRunner().invoke(app, ["site", "check", str(path)])
    assert (2 if done.exception else 0, said in f"{done.stdout}{done.exception}") == (code, True)


def test_hindsight_leaves_an_overnight_stay_to_the_cycle_whose_peak_is_coming(tmp_path):
    (path := tmp_path / "e.csv").write_text(
        "Start,Hours,kWh\n2024-05-31 22:00,4,8\n2024-06-03 10:00,1,6\n"
    )
    cycles = api.replay(path, menu="free", controller="benchmark").cycles
    # June pays for 6 kW anyway, and its first two hours have room for all 8 kWh.
    assert [round(cycle.hindsight_peak_kw, 3) for cycle in cycles] == [0, 6]


def test_a_limit_that_is_reached_is_not_reported_as_passed(tmp_path):
    (path := tmp_path / "e.csv").write_text("Start,Hours,kWh\n2024-05-14 08:00,1,6\n")
    (limit,) = api.replay(path, limit_kw=3.14159, choices="regular").summary()["limits"]
    assert limit["highest"] == 3.1415
