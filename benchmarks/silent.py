"""Real drivers who say nothing, or say what they really said. Name some parts to run only those."""

import sys
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed

from benchmarks.measure import machine
from tests.support import DATA
from wattfare_services import api

JPL = DATA / "acn" / "jpl_drivers_2019-05_2019-11.csv.gz"
Case = tuple[str, Path, dict[str, Any]]
AUTUMN: Case = "JPL, September to November", JPL, {"first_day": "2019-09-01"}
SUMMER: Case = "JPL, July and August", JPL, {"first_day": "2019-07-01", "last_day": "2019-08-31"}
NEW_SITES: list[Case] = [
    ("Caltech", DATA / "acn" / "caltech_2021-07.json", {}),
    ("Mougins", DATA / "exports" / "mougins_2019-10.csv", {"timezone": "Europe/Paris"}),
    ("Norway", DATA / "exports" / "norway_2019-10.csv", {"timezone": "Europe/Oslo"}),
]
COLD_JPL: Case = "JPL, May", JPL, {"last_day": "2019-05-31"}
DRIVERS: dict[str, dict[str, Any]] = {
    "silent": {"answer_share": 0},
    "stated": {"stated_departures": True},
    "no ids": {"answer_share": 0, "columns": {"driver": ""}},
    "true, lookahead": {"answer_share": 1},
    "true, benchmark": {"answer_share": 1, "controller": "benchmark"},
}
PARTS: dict[str, tuple[list[Case], tuple[str, ...]]] = {
    "tuning": ([SUMMER], ("silent", "stated", "no ids")),
    "jpl": ([AUTUMN], ("silent", "stated", "no ids")),
    "new": (NEW_SITES, ("silent", "stated")),
    "true": ([AUTUMN, COLD_JPL, *NEW_SITES], ("true, lookahead", "true, benchmark")),
}


def play(case: Case, drivers: str) -> str:
    title, sessions, options = case
    summary = api.replay(sessions, menu="free", **options, **DRIVERS[drivers]).summary()
    saved = summary["savings"]
    fixed = summary["fixed_limit"]
    withheld_share = saved["withheld_kwh"] / (saved["withheld_kwh"] + saved["delivered_kwh"])
    cost_per_kwh = float(saved["bill"]) / saved["delivered_kwh"]
    return (
        f"{title}, {drivers}: {withheld_share:.2%} withheld; {saved['lost_over_quarter']} of "
        f"{summary['sessions']} lose a quarter; {cost_per_kwh:.4f} "
        f"a kWh; bill {saved['bill']}, unmanaged {saved['unmanaged_bill']}, and {fixed['bill']} "
        f"under a fixed {fixed['limit_kw']} kW; {summary['promises']['broken']} promises broken; "
        f"alerts {summary['alerts']}"
    )


if __name__ == "__main__":
    print(machine())
    parts = [PARTS[name] for name in sys.argv[1:] or PARTS]
    runs = [(case, each) for cases, drivers in parts for case in cases for each in drivers]
    for line in Parallel(-1, return_as="generator")(delayed(play)(*run) for run in runs):
        print(line, flush=True)
