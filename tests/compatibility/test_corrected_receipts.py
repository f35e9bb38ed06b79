"""Disputes and corrections of fd014fb go on to right receipts. The fixtures' README has them."""

import base64
import json
from pathlib import Path

import wattfare_schemas as events
from tests.support.live import Live

FIXTURE = Path(__file__).parents[1] / "fixtures" / "fd014fb" / "corrected.json"
DAY = "2023-09-18"


def test_no_energy_from_before_the_upgrade_counts_twice():
    stored = json.loads(FIXTURE.read_text())
    checkpoints = {name: base64.b64decode(data) for name, data in stored["checkpoints"].items()}
    site = Live(f"{DAY} 12:15")
    site.runtime.resume(checkpoints, stored["offset"], stored["inputs"])
    site.arrive(f"{DAY} 12:20", car="new", wh=28_000, until=None)
    site.depart(f"{DAY} 13:00", 29_500, car="new")
    site.send(events.Correction, session_id="old")
    site.send(events.Correction, session_id="typed", energy_wh=5000)
    site.arrive(None, car="lost", charger="3", wh=4000, stamp=f"{DAY} 09:30", until=None)
    site.depart(None, 9000, car="lost", charger="3", stamp=f"{DAY} 10:30")
    for hour, register_wh in (("09", 10_000), ("13", 50_000)):
        site.send(
            events.MeterReading, stamp=f"{DAY} {hour}:00", meter="building", register_wh=register_wh
        )
    site.tick()
    billed = {each.session_id: each.energy_wh for each in site.all(events.Receipt)}
    assert billed == {"new": 1500, "old": 5000, "typed": 5000, "accepted": 3000, "lost": 5000}
    peak = site.last(events.Peak)
    assert (peak.energy_kwh, peak.unassigned_kwh, site.codes()) == (19.5 + 22 + 1 + 50, 0, [])
    # The building's 10 kW, and 5 and 6 kW on two chargers, from 08:00 to 08:30.
    assert peak.peak_kw == 21
