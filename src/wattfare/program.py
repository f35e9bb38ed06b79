"""Equations 2 to 9 and the site's limits as a sparse linear program, over blocks of like steps.

Columns: each car's energy in each block of its stay; the solar surplus that is used in each block;
then the pieces of each peak above its free level. Rows: each car's need; for each peak and window,
the load under that peak; for each bound and block, the power under it; and the surplus used.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattfare.clock import STEP_H
from wattfare.fields import Floats, Ints
from wattfare.problem import PeakTerm, Surplus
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


class Columns(NamedTuple):
    """One entry for each energy column. Block b has `steps[b]` like steps from `firsts[b]` on."""

    cars: Ints
    blocks: Ints
    room_kwh: Floats
    firsts: Ints
    steps: Ints


class Side(NamedTuple):
    """What may differ between programs of one shape. All but `need_kwh` is by step.

    `fixed_kwh` counts toward the peaks, and `spare` is what each bound has left for the columns.
    """

    need_kwh: Floats
    fixed_kwh: Floats
    peaks: Sequence[PeakTerm]
    spare: Floats | None = None
    surplus: Surplus | None = None
    regular_kwh: Floats | None = None


class _PeakRows(NamedTuple):
    """Each block's row, or -1; and the hours that each row spans."""

    of_block: Ints
    hours: Floats


def _peak_rows(term: PeakTerm, columns: Columns) -> _PeakRows:
    covers = term.covers[columns.firsts]
    if term.windows is None:
        return _PeakRows(covers * covers.cumsum() - 1, STEP_H * columns.steps[covers].astype(float))
    windows, rows = np.unique(term.windows[columns.firsts][covers], return_inverse=True)
    of_block = np.full(len(covers), -1)
    of_block[covers] = rows
    return _PeakRows(of_block, np.full(len(windows), term.window_h))


class Shape:
    """`loads` has, for each bound, what a kWh in each column weighs on it."""

    def __init__(self, columns: Columns, side: Side, loads: Floats | None = None) -> None:
        self._columns, self._loads = columns, loads
        self._peak_rows = [_peak_rows(term, columns) for term in side.peaks]
        surplus = side.surplus
        self._sunny = None if surplus is None else surplus.energy_kwh[columns.firsts].nonzero()[0]

    def rows(self, side: Side) -> tuple[Floats, Floats]:
        firsts, steps = self._columns.firsts, self._columns.steps
        uppers, fixed_kwh = [side.need_kwh], side.fixed_kwh[firsts] * steps
        for term, (of_block, hours) in zip(side.peaks, self._peak_rows, strict=True):
            uppers.append(term.free_kw * hours - np.bincount(of_block + 1, fixed_kwh)[1:])
        if side.spare is not None:
            uppers.append(np.maximum(side.spare[:, firsts], 0.0).ravel())
        if self._sunny is not None and side.regular_kwh is not None:
            uppers.append((side.regular_kwh[firsts] * steps)[self._sunny])
        upper = np.concatenate(uppers)
        lower = upper.copy()
        lower[len(side.need_kwh) :] = -np.inf
        return lower, upper

    def program(self, side: Side, cost_per_kwh: Floats, scale: float = 1.0) -> Program:
        """`scale` applies to every cost but the energy columns'."""
        cars, blocks, room_kwh, firsts, steps = self._columns
        entries, row = [cars], len(side.need_kwh)
        slopes, counts, piece_rows, piece_values = [], [], [], []
        for term, (of_block, hours) in zip(side.peaks, self._peak_rows, strict=True):
            entries.append(np.where(of_block < 0, -1, of_block + row)[blocks])
            pieces = len(term.slopes_per_kw)
            slopes += [slope * scale for slope in term.slopes_per_kw]
            counts += [len(hours)] * pieces
            piece_rows += [np.arange(row, row + len(hours))] * pieces
            piece_values += [-hours] * pieces
            row += len(hours)
        first_bound = len(entries)
        for load in () if self._loads is None else self._loads:
            entries.append(np.where(load > 0, blocks + row, -1))
            row += len(firsts)
        costs, uppers = [cost_per_kwh], [room_kwh]
        if (sunny := self._sunny) is not None and side.surplus is not None:
            of_block = np.full(len(firsts), -1)
            of_block[sunny] = row + np.arange(len(sunny))
            entries.append(of_block[blocks])
            costs.append(side.surplus.saving_per_kwh[firsts[sunny]] * -scale)
            uppers.append(side.surplus.energy_kwh[firsts[sunny]] * steps[sunny])
            counts = [1] * len(sunny) + counts
            piece_rows.insert(0, of_block[sunny])
            piece_values.insert(0, np.ones(len(sunny)))
        rows = np.stack(entries, axis=1)
        values, present = np.ones(rows.shape), rows >= 0
        if self._loads is not None:
            values[:, first_bound : first_bound + len(self._loads)] = self._loads.T
        if sunny is not None:
            values[:, -1] = -1.0
        return Program(
            np.concatenate([*costs, slopes]),
            np.concatenate([*uppers, piece_widths_kw(side.peaks)]),
            *self.rows(side),
            np.concatenate([present.sum(axis=1), np.array(counts, np.int64)]),
            np.concatenate([rows[present], *piece_rows]),
            np.concatenate([values[present], *piece_values]),
        )
