"""The least that a site could have paid, had it known every arrival and choice in advance."""

from collections.abc import Sequence

import numpy as np

from wattfare.clock import HOUR_S, STEP_H, STEP_S, ceil_step, floor_step
from wattfare.features import Stay, full_power_kw
from wattfare.load import MWH_PER_KWH, Load
from wattfare.problem import tariff_over
from wattfare.program import build, row_bounds
from wattfare.site import Site
from wattfare.solver import Solver


def hindsight_load(site: Site, scheduled: Sequence[Stay], regular: Sequence[Stay]) -> Load:
    """The load with the least energy cost plus demand charge. REGULAR cars cannot be moved."""
    stays = [*scheduled, *regular]
    if not stays:
        return Load()
    start_s = floor_step(min(stay.arrival_s for stay in stays))
    end_s = ceil_step(max(stay.departure_s for stay in stays) + 1)
    price_per_kwh, peaks = tariff_over(site, {}, start_s, end_s)
    load_kwh = np.zeros(len(price_per_kwh))
    for stay in regular:
        first, power_kw = (stay.arrival_s - start_s) // STEP_S, full_power_kw(stay)
        load_kwh[first : first + len(power_kw)] += power_kw * STEP_H

    if scheduled:
        rooms_kwh = [full_power_kw(stay._replace(energy_kwh=np.inf)) * STEP_H for stay in scheduled]
        counts = [len(room_kwh) for room_kwh in rooms_kwh]
        firsts = [(stay.arrival_s - start_s) // STEP_S for stay in scheduled]
        steps = np.concatenate(
            [first + np.arange(n) for first, n in zip(firsts, counts, strict=True)]
        )
        need_kwh = np.array(
            [
                min(s.energy_kwh, s.power_kw * (s.departure_s - s.arrival_s) / HOUR_S)
                for s in scheduled
            ]
        )
        # Steps in which no car is present need no row.
        used = np.union1d(steps, load_kwh.nonzero()[0])
        ones = np.ones(len(used), np.int64)
        program = build(
            peaks,
            np.repeat(np.arange(len(scheduled)), counts),
            used.searchsorted(steps),
            price_per_kwh[steps],
            np.concatenate(rooms_kwh),
            row_bounds(peaks, need_kwh, load_kwh, used, ones),
            used,
            ones,
        )
        np.add.at(load_kwh, steps, Solver(program).solution()[: len(steps)])
    return Load(start_s, (load_kwh * MWH_PER_KWH).round().astype(np.int64))
