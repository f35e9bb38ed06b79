"""Today's speed beside that of release fd014fb. Name some cases to run only those."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import machine, rawdata
from benchmarks.own_site import JPL
from tests.support import ROOT

RELEASE = "fd014fb"
OCTOBER = {"first_day": "2019-10-01", "last_day": "2019-10-31", "menu": "free"}
YEAR = {"first_day": "2023-01-01", "last_day": "2023-12-31", "choices": "scheduled"}
CASES = {
    "fill-20": ("fill", "20"),
    "fill-50": ("fill", "50"),
    "fill-100": ("fill", "100"),
    "arrival-500": ("arrival", "500"),
    "jpl": ("replay", str(JPL), json.dumps(OCTOBER | {"stated_departures": True})),
    "jpl-true": ("replay", str(JPL), json.dumps(OCTOBER | {"choices": "scheduled"})),
    # The release plays true departures here, as it has no silent drivers.
    "jpl-silent": ("replay", str(JPL), json.dumps(OCTOBER)),
    "slrpev": ("replay", str(rawdata()), json.dumps(YEAR)),
}


def export_release(folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    (tree := folder / RELEASE).mkdir()
    subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
    return tree


def import_path(tree: Path) -> dict[str, str]:
    """The variable by which Python finds a tree's code ahead of the installed one."""
    return {"PYTHONPATH": os.pathsep.join(str(tree / p) for p in ("src", "schemas", "services"))}


def run_side_by_side(case: str, trees: list[Path]) -> list[dict[str, float]]:
    """All at once and on one core, since a shared machine's cores each drift in speed."""
    command = [sys.executable, str(Path(__file__).with_name("speed_cases.py")), *CASES[case]]
    started = [
        subprocess.Popen(command, env=os.environ | import_path(tree), stdout=subprocess.PIPE)
        for tree in trees
    ]
    return [json.loads(process.communicate()[0]) for process in started]


def main(folder: Path, cases: list[str]) -> None:
    print(machine())
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    release = export_release(folder)
    for case in cases:
        before, now = run_side_by_side(case, [release, ROOT])
        figures = [f"{key} {before[key]:,.2f} to {now[key]:,.2f}" for key in now]
        time_key = next(iter(now))
        print(f"{case}: {before[time_key] / now[time_key]:.2f} times as fast;", "; ".join(figures))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), sys.argv[1:] or list(CASES))
