"""JPL's sessions under limits, and the reading of a large export."""

import csv
import gzip
import json
import random
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.measure import machine, measured
from tests.support import DATA

JPL = DATA / "acn" / "jpl_2019-09-01_2019-12-31.csv.gz"
SESSIONS = 200_000


def replay(folder: Path, title: str, *options: object) -> None:
    usual = "--controller", "benchmark", "--answer-share", 1
    usage = measured("replay", JPL, *usual, "--out", folder, *options)
    summary = json.loads((folder / "summary.json").read_text())
    print(f"{title}: {usage.wall_s:.1f} s, {usage.memory_mb:.0f} MB", flush=True)
    print(f"  {summary['limits']} {summary['promises']}", flush=True)


def read(folder: Path) -> None:
    rng = random.Random(0)
    first = datetime(2020, 1, 1, tzinfo=UTC)
    header = ["Session ID", "Station", "Start", "End", "Energy (kWh)", "Driver", "Cost"]
    rows = []
    for number in range(SESSIONS):
        start = first + timedelta(seconds=rng.randrange(10**8))
        times = (start, start + timedelta(seconds=rng.randrange(600, 40_000)))
        spelled = (f"{each:%m/%d/%Y %I:%M:%S %p}" for each in times)
        rows.append([number, f"S{number % 900}", *spelled, rng.randrange(60_000) / 1000, "D", 1.5])
    with (folder / "a.csv").open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    (folder / "a.json").write_text(
        json.dumps([dict(zip(header, row, strict=True)) for row in rows])
    )
    (folder / "a.csv.gz").write_bytes(gzip.compress((folder / "a.csv").read_bytes(), 1))
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in (header, *rows):
        sheet.append(row)
    book.save(folder / "a.xlsx")
    for name in ("a.csv", "a.csv.gz", "a.json", "a.xlsx"):
        usage = measured("inspect", folder / name, "--json")
        print(
            f"{SESSIONS:,} sessions, {name}: {usage.wall_s:.1f} s, {usage.memory_mb:.0f} MB",
            flush=True,
        )


def main(folder: Path) -> None:
    print(machine())
    read(folder)
    replay(
        folder, "October, 150 kW", "--limit-kw", 150, "--from", "2019-10-01", "--to", "2019-10-31"
    )
    for limit_kw in (150, 70):
        replay(folder, f"September to December, {limit_kw} kW", "--limit-kw", limit_kw)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
