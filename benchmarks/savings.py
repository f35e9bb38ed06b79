"""The bill against unmanaged charging at real sites, and the time that sizing takes."""

import sys
import time
from typing import Any

from benchmarks.measure import machine
from benchmarks.own_site import JPL
from benchmarks.silent import DRIVERS
from benchmarks.silent import JPL as JPL_DRIVERS
from tests.support import DATA
from wattfare_services import api

OCTOBER: dict[str, Any] = {"first_day": "2019-10-01", "last_day": "2019-10-31", "menu": "free"}


def withheld(saved: dict[str, float]) -> float:
    return saved["withheld_kwh"] / (saved["delivered_kwh"] + saved["withheld_kwh"])


def bills() -> None:
    cases = {
        "JPL, October 2019": (JPL_DRIVERS, OCTOBER),
        "Caltech, July 2021": (DATA / "acn/caltech_2021-07.json", {"first_day": "2021-07-01"}),
    }
    for title, (sessions, own) in cases.items():
        options = {"menu": "free", "tariff": DATA / "tariffs/sce_tou8_d.json", **own}
        for drivers in ("silent", "stated", "true, lookahead"):
            summary = api.replay(sessions, **options, **DRIVERS[drivers]).summary()
            saved = summary["savings"]
            fixed = summary["fixed_limit"]
            share = saved["planning_saves"] / saved["unmanaged_bill"]
            print(
                f"{title}, {drivers}: {saved['bill']} against "
                f"{saved['unmanaged_bill']}, {share:.1%} less; {withheld(saved):.1%} withheld; "
                f"{fixed['bill']} under a fixed {fixed['limit_kw']} kW",
                flush=True,
            )


def sizing() -> None:
    """In processor time on one core, so that playing two replays at once does not flatter it."""
    began_s = time.process_time()
    (size,) = api.size(JPL, jobs=1, answer_share=1, **OCTOBER).sizes
    sized_s = time.process_time()
    assert size.limit_kw is not None
    less = api.replay(JPL, limit_kw=0.9 * size.limit_kw, answer_share=1, **OCTOBER).summary()[
        "savings"
    ]
    limited_s = time.process_time()
    api.replay(JPL, answer_share=1, **OCTOBER)
    took_s = sized_s - began_s
    ratios = took_s / (limited_s - sized_s), took_s / (time.process_time() - limited_s)
    print(
        f"JPL, October 2019: {size.limit_kw:g} kW serve {size.served_share:.2%}, against "
        f"{size.unmanaged_peak_kw:.0f} unmanaged and {size.hindsight_kw:.1f} with hindsight. "
        f"A tenth less serves {1 - withheld(less):.2%}.\n"
        f"{len(size.trials)} replays in {took_s:.0f} s: {ratios[0]:.1f} times one under a limit, "
        f"and {ratios[1]:.1f} times one with none"
    )


if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or ("bills", "sizing"):
        {"bills": bills, "sizing": sizing}[part]()
