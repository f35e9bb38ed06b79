"""`lookahead` on the data that it was not tuned on. Name some parts to run only those."""

import csv
import gzip
import sys
import tempfile
from collections.abc import Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from benchmarks.measure import machine, rawdata
from benchmarks.own_site import JPL
from tests.support import DATA
from wattfare import CONTROLLERS, Controller, Site
from wattfare.clock import to_datetime
from wattfare.control.controllers import LookaheadController
from wattfare.site.replay_settings import ExportFormat
from wattfare_services import api
from wattfare_services.io.sessions.reader import read_sessions
from wattfare_services.simulation.replay.drivers import draw_uniforms
from wattfare_services.simulation.report.results import RunResult
from wattfare_services.simulation.study.statistics import compute_changes, compute_means

# The drivers follow the site's own model, which all the controllers then share.
YEAR: dict[str, Any] = {
    "first_day": "2023-01-01",
    "last_day": "2023-12-31",
    "site": Site().changed(pricing={"choice": {"learn": False}}),
}
FIXED: dict[str, Any] = {"menu": "0.40/0.45"}
PAIR = ("benchmark", "lookahead")


def show(title: str, runs: tuple[RunResult, ...] | list[RunResult]) -> None:
    """Changes are from the first controller, and the last column is lookahead's lead in profit."""
    by_name: dict[str, list[RunResult]] = {}
    for run in runs:
        by_name.setdefault(run.controller, []).append(run)
    print(title)
    for name, own in by_name.items():
        means = compute_means(own)
        changes = compute_changes(own, next(iter(by_name.values())))
        changes["lead"] = compute_changes(by_name["lookahead"], own)["profit"]
        print(
            f"  {name:16} peak {means['peak_kw']:6.2f}  cost {means['cost']:8.2f}  hindsight "
            f"{means['hindsight_cost']:8.2f}  profit {means['profit']:8.2f}  "
            + "  ".join(
                f"{key} {changes[key].mean:+.2f} ± {changes[key].margin or 0:.2f}"
                for key in ("demand_charge", "cost", "lead")
            ),
            flush=True,
        )


def study(title: str, sessions: Path, controllers: Any, runs: int, **options: Any) -> None:
    show(title, api.study(sessions, controllers=controllers, runs=runs, **options).runs)


def joined_jpl(folder: Path) -> Path:
    """Both of JPL's files, so that September has its history."""
    earlier, later = (
        gzip.decompress(p.read_bytes()) for p in sorted((DATA / "acn").glob("jpl_2019*"))
    )
    (path := folder / "jpl.csv").write_bytes(earlier + later.partition(b"\n")[2])
    return path


def shifted(folder: Path, kind: str) -> None:
    """Each month of 2023 alone: with no history, or with half or twice its history's drivers."""
    site = Site().changed(replay={"need": "as-run", "paper_sessions": True})
    sessions = read_sessions(rawdata(), None, ExportFormat()).sessions
    runs = list[RunResult]()
    changes = list[float]()
    for month in range(1, 13):
        first = datetime(2023, month, 1, tzinfo=site.zone)
        last = (first + timedelta(days=31)).replace(day=1) - timedelta(days=1)
        with (path := folder / "shifted.csv").open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["id", "start", "end", "kWh", "requested kWh"])
            for each in sessions:
                is_past = each.arrival_s < first.timestamp()
                is_kept = draw_uniforms(0, each.id)[0] < 0.5
                if {"none": not is_past, "half": is_past or is_kept}.get(
                    kind, is_kept or not is_past
                ):
                    times = (to_datetime(s, site.zone) for s in (each.arrival_s, each.departure_s))
                    energies = (each.delivered_wh / 1000, (each.requested_wh or 0) / 1000)
                    writer.writerow([each.id, *times, *energies])
        days: dict[str, Any] = {"first_day": first.date(), "last_day": last.date()}
        own = api.study(path, controllers=PAIR, runs=2, site=site, **FIXED | days).runs
        before, after = ([run for run in own if run.controller == name] for name in PAIR)
        changes.append(compute_changes(after, before)["cost"].mean)
        runs += own
    show(f"SlrpEV 2023, menu fixed; history or demand: {kind}", runs)
    print(f"  worst month: cost {max(changes):+.2f}", flush=True)


def main(folder: Path, parts: list[str]) -> None:
    print(machine())
    if "fixed" in parts:
        study("SlrpEV 2023, menu fixed", rawdata(), PAIR, 10, **YEAR, **FIXED)
        study("SlrpEV 2023, all SCHEDULED", rawdata(), PAIR, 1, **YEAR, menu="0.40")
    if "prices" in parts:
        # Of the paper's controllers, `make paper` finds `softplus` to earn the most.
        everyone = ("benchmark-flat", "softplus", "lookahead")
        study("SlrpEV 2023, prices optimised", rawdata(), everyone, 10, **YEAR)
        study("SlrpEV 2023, drivers leave", rawdata(), everyone, 10, **YEAR, drivers_leave=True)
    if "jpl" in parts:
        study("JPL, menu fixed", joined_jpl(folder), PAIR, 1, first_day="2019-09-01", **FIXED)
        october: dict[str, Any] = {"first_day": "2019-10-01", "last_day": "2019-10-31"}
        study("JPL October, all SCHEDULED", JPL, PAIR, 1, menu="0.40", **october)
    for kind in ("none", "half", "double") if "shifts" in parts else ():
        shifted(folder, kind)
    if "parts" in parts:
        variants: Mapping[str, Controller] = {
            "benchmark": CONTROLLERS["benchmark"],
            "peak": LookaheadController(crowd=False, flexibility=False),
            "peak, crowd": LookaheadController(flexibility=False),
            "lookahead": CONTROLLERS["lookahead"],
            "mpc-online": CONTROLLERS["mpc-online"],
        }
        study("SlrpEV 2023, what each part adds", rawdata(), variants, 2, **YEAR)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), sys.argv[1:] or ["fixed", "prices", "jpl", "shifts", "parts"])
