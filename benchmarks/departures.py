"""What each worth withholds and costs, large requests, and the peak forecast's coverage."""

import tempfile
from pathlib import Path
from typing import Any

import wattfare_schemas as events
from benchmarks.lookahead import joined_jpl
from benchmarks.measure import machine
from benchmarks.own_site import JPL
from benchmarks.silent import JPL as JPL_DRIVERS
from tests.support.runtime import InMemory
from wattfare import Site
from wattfare.clock import to_datetime
from wattfare.site.replay_settings import ExportFormat
from wattfare_services import api
from wattfare_services.io.sessions.history import recorded_history
from wattfare_services.io.sessions.reader import read_sessions

OCTOBER: dict[str, Any] = {"first_day": "2019-10-01", "last_day": "2019-10-31", "menu": "free"}
NEW_YEAR_S = 1_577_865_600


def show_worths(title: str, sessions: Path, **options: Any) -> None:
    summary = api.replay(sessions, runs=2, **options).summary()
    print(f"{title}; stayed under each quantile: {summary['calibration']}")
    for trial in summary["worths"]:
        print(
            "  worth {worth_per_kwh:5.2f}: {withheld_share:.2%} withheld, {lost_over_quarter} lose "
            "a quarter, {cost_per_kwh:.4f} a kWh".format(**trial),
            flush=True,
        )


def show_large_requests() -> None:
    week: dict[str, Any] = OCTOBER | {"last_day": "2019-10-11"}
    summary = api.replay(JPL, stated_energy=True, limit_kw=120, **week).summary()
    print(
        f"JPL under 120 kW, stated energy: {summary['sessions']} sessions, "
        f"{summary['withheld_kwh']:.0f} kWh withheld, {summary['promises']}"
    )


def show_coverage(sessions: Path) -> None:
    """Every day's forecast is scored on the rest of its month, before that is learnt."""
    site = Site()
    header = {"site_id": site.id, "timestamp": to_datetime(NEW_YEAR_S)}
    runtime = InMemory()
    runtime.send([events.SiteConfigured(id="site", site=site, **header)])
    recording = read_sessions(sessions, None, ExportFormat())
    for number, part in enumerate(recorded_history(site, recording, NEW_YEAR_S)):
        said = runtime.send([events.History(id=str(number), **header, **part)])
    (forecast,) = (each for each in said if isinstance(each, events.PeakForecast))
    print(f"JPL, all months, stayed under {forecast.chances}: {forecast.calibration}")


def main(folder: Path) -> None:
    print(machine())
    show_coverage(joined_jpl(folder))
    show_worths("JPL's October, silent", JPL_DRIVERS, **OCTOBER)
    show_large_requests()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
