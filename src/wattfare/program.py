"""Equations 2 to 9 as a sparse linear program, over steps or over blocks of like steps.

Columns: each car's energy in each block of its stay; then the pieces of each peak above its free
level. Rows: each car's need; then, for each peak and block, the load under that peak.
"""

from collections.abc import Sequence

import numpy as np

from wattfare.clock import STEP_H
from wattfare.fields import Floats, Ints
from wattfare.problem import PeakTerm
from wattfare.solver import Program


def piece_widths_kw(peaks: Sequence[PeakTerm]) -> Floats:
    """How far each peak may rise along each of its pieces."""
    widths_kw = []
    for term in peaks:
        room_kw = term.most_kw - term.free_kw
        for width_kw in term.widths_kw:
            widths_kw.append(max(min(width_kw, room_kw), 0.0))
            room_kw -= min(width_kw, 1e30)
    return np.array(widths_kw)


def row_bounds(
    peaks: Sequence[PeakTerm], need_kwh: Floats, fixed_kwh: Floats, firsts: Ints, steps: Ints
) -> tuple[Floats, Floats]:
    """Block b has `steps[b]` like steps from `firsts[b]` on. `fixed_kwh` is by step."""
    headroom_kwh = [
        ((term.free_kw * STEP_H - fixed_kwh[firsts]) * steps)[term.covers[firsts]] for term in peaks
    ]
    upper = np.concatenate([need_kwh, *headroom_kwh])
    lower = upper.copy()
    lower[len(need_kwh) :] = -np.inf
    return lower, upper


def build(
    peaks: Sequence[PeakTerm],
    cars: Ints,
    blocks: Ints,
    cost_per_kwh: Floats,
    room_kwh: Floats,
    rows: tuple[Floats, Floats],
    firsts: Ints,
    steps: Ints,
    scale: float = 1.0,
) -> Program:
    """`cars`, `blocks`, `cost_per_kwh` and `room_kwh` have one entry for each energy column."""
    entries = np.empty((len(cars), 1 + len(peaks)), np.int64)
    entries[:, 0] = cars
    covered = [term.covers[firsts] for term in peaks]
    row = len(rows[0]) - sum(int(np.count_nonzero(covers)) for covers in covered)
    slopes, counts, piece_rows, values = [], [], [], []
    for number, (term, covers) in enumerate(zip(peaks, covered, strict=True), 1):
        entries[:, number] = np.where(covers, covers.cumsum() + (row - 1), -1)[blocks]
        hours = steps[covers] * -STEP_H
        slopes += [slope * scale for slope in term.slopes_per_kw]
        counts += [len(hours)] * len(term.slopes_per_kw)
        piece_rows += [np.arange(row, row + len(hours))] * len(term.slopes_per_kw)
        values += [hours] * len(term.slopes_per_kw)
        row += len(hours)
    present = entries >= 0
    car_rows = entries[present]
    return Program(
        np.concatenate([cost_per_kwh, slopes]),
        np.concatenate([room_kwh, piece_widths_kw(peaks)]),
        *rows,
        np.concatenate([present.sum(axis=1), np.array(counts, np.int64)]),
        np.concatenate([car_rows, *piece_rows]),
        np.concatenate([np.ones(len(car_rows)), *values]),
    )
