"""How many real drivers would leave before their default departure, if none of them answered."""

import heapq
from pathlib import Path
from statistics import fmean

from wattfare_services.state.defaults import RecentStays

from tests.support import DATA
from wattfare import Site
from wattfare.metering.stay import Stay
from wattfare.site.replay_settings import ExportFormat
from wattfare_services.io.sessions.reader import read_sessions

EXPORTS = {
    "SlrpEV": ("slrpev/rawdata.json", "America/Los_Angeles"),
    "JPL": ("acn/jpl_2019-09-01_2019-12-31.csv.gz", "America/Los_Angeles"),
    "Caltech": ("acn/caltech_2021-07.json", "America/Los_Angeles"),
    "Mougins": ("exports/mougins_2019-10.csv", "Europe/Paris"),
    "Norway": ("exports/norway_2019-10.csv", "Europe/Oslo"),
}


def early_shares(data: Path, name: str, skipped: int = 0) -> tuple[float, float]:
    """The share under the fixed default and under the learnt one, which starts from nothing.

    It counts the drivers who stay until the defaults are taken, but for the first `skipped`.
    """
    file, timezone = EXPORTS[name]
    site = Site().changed(timezone=timezone)
    recent = RecentStays()
    present: list[tuple[int, Stay]] = []
    fixed, learnt = [], []
    for session in read_sessions(data / file, timezone, ExportFormat()).sessions:
        while present and present[0][0] <= session.arrival_s:
            recent.add(site, heapq.heappop(present)[1])
        taken_s = session.arrival_s + site.pricing.request_wait_s
        if session.departure_s > taken_s:
            fixed.append(session.departure_s < taken_s + site.pricing.default_stay_s)
            learnt.append(
                session.departure_s < recent.default_departure_s(site, session.arrival_s, taken_s)
            )
        stay = Stay(session.arrival_s, session.departure_s, session.delivered_wh / 1000, 0)
        heapq.heappush(present, (session.departure_s, stay))
    return fmean(fixed[skipped:]), fmean(learnt[skipped:])


if __name__ == "__main__":
    for each in EXPORTS:
        with_fixed, from_nothing = early_shares(DATA, each)
        later = early_shares(DATA, each, 100)[1]
        print(f"{each}: fixed {with_fixed:.1%}, learnt {from_nothing:.1%}, after 100 {later:.1%}")
