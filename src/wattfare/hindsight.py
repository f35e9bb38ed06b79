"""The least that a site could have paid, had it known every arrival and choice in advance."""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from wattfare.bill import Books
from wattfare.clock import HOUR_S, STEP_H, STEP_S, ceil_step, floor_step
from wattfare.features import Stay, full_power_kw
from wattfare.fields import Floats
from wattfare.load import MWH_PER_KWH, Load
from wattfare.problem import surplus_of, tariff_over
from wattfare.program import Columns, Shape, Side
from wattfare.site import Site
from wattfare.solver import Solver

# For some stays and a span: what each of the site's bounds leaves them in each step.
Spare = Callable[[Sequence[Stay], int, int], Floats]


def hindsight_load(
    site: Site, movable: Sequence[Stay], fixed: Load, spare: Spare | None = None
) -> Load:
    """The fixed load, plus the stays' at the least energy cost and demand charge.

    Each cycle's arrivals are placed in turn, together with the next cycle's if a stay reaches into
    that. Limits hold for each quarter hour's mean.
    """
    load, calendar = fixed.copy(), site.calendar
    stays = sorted(s for s in movable if s.energy_kwh and s.departure_s > s.arrival_s)
    cycles = groupby(stays, lambda stay: calendar.cycle_at(stay.arrival_s).end_s)
    groups = [(end_s, list(found)) for end_s, found in cycles]
    for at, (end_s, own) in enumerate(groups):
        reaches_on = at + 1 < len(groups) and max(stay.departure_s for stay in own) > end_s
        together = own + groups[at + 1][1] if reaches_on else own
        load.merge(_cheapest(site, together, len(own), load, spare))
    return load


def _cheapest(
    site: Site, stays: Sequence[Stay], kept: int, load: Load, spare: Spare | None
) -> Load:
    """The load of the first `kept` stays."""
    calendar, books = site.calendar, Books(site.calendar, load)
    start_s = calendar.cycle_at(stays[0].arrival_s).window_start_s(floor_step(stays[0].arrival_s))
    last_s = max(stay.departure_s for stay in stays) - 1
    end_s = calendar.cycle_at(last_s).window_start_s(last_s) + site.tariff.window_minutes * 60
    paid_kw = [books.paid_kw(cycle, cycle.end_s) for cycle in calendar.cycles(start_s, end_s)]
    price_per_kwh, peaks = tariff_over(site, paid_kw, start_s, ceil_step(end_s))
    fixed_kwh = load.between(start_s, ceil_step(end_s)) / MWH_PER_KWH

    rooms_kwh = [full_power_kw(stay._replace(energy_kwh=np.inf)) * STEP_H for stay in stays]
    counts = [len(room_kwh) for room_kwh in rooms_kwh]
    firsts = [(stay.arrival_s - start_s) // STEP_S for stay in stays]
    steps = np.concatenate([first + np.arange(n) for first, n in zip(firsts, counts, strict=True)])
    need_kwh = np.array(
        [min(s.energy_kwh, s.power_kw * (s.departure_s - s.arrival_s) / HOUR_S) for s in stays]
    )
    # Steps in which nothing is drawn need no row.
    used = np.union1d(steps, fixed_kwh.nonzero()[0])
    cars = np.repeat(np.arange(len(stays)), counts)
    columns = Columns(
        cars, used.searchsorted(steps), np.concatenate(rooms_kwh), used, np.ones_like(used)
    )
    left = loads = None
    if spare is not None and site.wiring.names:
        left = spare(stays, start_s, ceil_step(end_s))
        loads = np.array([site.wiring.weights_of(s.charger_id) for s in stays]).T[:, cars] / STEP_H
    surplus = surplus_of(site, fixed_kwh, price_per_kwh)
    side = Side(need_kwh, fixed_kwh, peaks, left, surplus, np.zeros(len(fixed_kwh)))
    solver = Solver(Shape(columns, side, loads).program(side, price_per_kwh[steps]))
    load_kwh = np.bincount(steps, solver.solution()[: len(steps)] * (cars < kept), len(fixed_kwh))
    return Load(start_s, (load_kwh * MWH_PER_KWH).round().astype(np.int64))
