"""The site's load in the times in which a meter at the grid connection did not count.

Only the building's part of it is an estimate. The chargers' own meters give the rest.

Example: the meter gives 7 kW while a car draws 6 kW, and is then away for three hours, in which the
car takes 10 kWh more. The site has drawn 13 kWh, of which 3 kWh are unmetered.
"""

from collections.abc import Iterable, Iterator

from wattfare.clock import STEP_H, STEP_S, ceil_step, floor_step
from wattfare.metering.load import MWH_PER_KWH, EnergySpan
from wattfare_services.state.site import SiteState

Gap = tuple[int, int]


def find_gaps(site_state: SiteState) -> set[Gap]:
    """The start and the end of each recent time in which the grid's meter did not count."""
    if not site_state.meters_at_grid or (building := site_state.meters.get("building")) is None:
        return set()
    return {span[:2] for each in building.meter.vacancies for span in each.stretch.estimated}


def without_chargers_kw(site_state: SiteState, grid_kw: float, time_s: int) -> float:
    """The power at the grid connection, less what the chargers' meters have just shown."""
    # A reading from exactly a quarter hour ago still counts.
    chargers_kw = site_state.metered_kw(time_s - STEP_S - 1)
    return max(grid_kw - chargers_kw, min(grid_kw, 0))


def part_in(gaps: set[Gap], spans: Iterable[EnergySpan]) -> Iterator[EnergySpan]:
    """The part of some spans that lies in gaps, if each quarter hour's energy is drawn evenly."""
    for step_s, energy_mwh in (step for span in spans if gaps for step in span.by_step()):
        for from_s, until_s in sorted(gaps):
            start_s, end_s = max(from_s, step_s), min(until_s, step_s + STEP_S)
            if energy_mwh and start_s < end_s:
                yield EnergySpan(start_s, end_s, round(energy_mwh * (end_s - start_s) / STEP_S))


def chargers_in(site_state: SiteState, gaps: set[Gap]) -> Iterator[EnergySpan]:
    """What the chargers have metered in some gaps."""
    for gap in sorted(gaps):
        start_s, end_s = floor_step(gap[0]), ceil_step(gap[1])
        steps = zip(
            range(start_s, end_s, STEP_S), site_state.cars_kw(start_s, end_s).tolist(), strict=True
        )
        spans = (EnergySpan(s, s + STEP_S, round(kw * STEP_H * MWH_PER_KWH)) for s, kw in steps)
        yield from part_in({gap}, spans)
