"""Joins the blocks into one sparse linear program."""

from itertools import accumulate

import numpy as np

from wattfare.fields import Floats
from wattfare.optimization.blocks import CONSTRAINT_BLOCKS, NO_ROW, EnergyColumns, RightHandSide
from wattfare.optimization.solver import Program, Solver


class ProgramBuilder:
    """Builds the sparse constraint matrix of a charging problem.

    A quote solves three problems that differ only in their right-hand sides, so the matrix is built
    once, and `rebound` moves a solver from one problem to the next.
    """

    def __init__(self, columns: EnergyColumns, rhs: RightHandSide) -> None:
        self._columns = columns
        self._rhs = rhs
        self._blocks = [block for make in CONSTRAINT_BLOCKS if (block := make(columns, rhs))]
        first_rows = accumulate((block.row_count for block in self._blocks), initial=0)
        self._placed = list(zip(first_rows, self._blocks, strict=False))
        # The order of the columns decides which of two equally cheap plans the solver returns.
        self._variables = [(row, b.variables) for row, b in reversed(self._placed) if b.variables]

    def build(self, cost_per_kwh: Floats, scale: float = 1.0) -> Program:
        """Make the program, given the energy columns' costs. `scale` multiplies all other costs."""
        entries = [(row, *entry) for row, block in self._placed for entry in block.entries]
        rows = np.empty((len(cost_per_kwh), len(entries)), np.int64)
        values = np.empty(rows.shape)
        for at, (_, own_rows, coefficients) in enumerate(entries):
            rows[:, at] = own_rows
            values[:, at] = coefficients
        has_entry = rows != NO_ROW
        rows += [first_row for first_row, *_ in entries]
        others = self._variables
        return Program(
            np.concatenate([cost_per_kwh, *(each.cost * scale for _, each in others)]),
            np.concatenate([self._columns.room_kwh, *(v.upper(self._rhs) for _, v in others)]),
            *self._row_bounds(self._rhs),
            np.concatenate([has_entry.sum(axis=1), *(each.counts for _, each in others)]),
            np.concatenate([rows[has_entry], *(each.rows + row for row, each in others)]),
            np.concatenate([values[has_entry], *(each.values for _, each in others)]),
        )

    def rebound(self, solver: Solver, rhs: RightHandSide) -> None:
        """Give a solver that holds this program another right-hand side."""
        solver.change_rows(*self._row_bounds(rhs))
        if rhs.peaks is not self._rhs.peaks and self._variables:
            solver.change_last_columns(np.concatenate([v.upper(rhs) for _, v in self._variables]))
        self._rhs = rhs

    def _row_bounds(self, rhs: RightHandSide) -> tuple[Floats, Floats]:
        upper = np.concatenate([block.row_upper(rhs) for block in self._blocks])
        lower = upper.copy()
        for first_row, block in self._placed:
            if not block.is_equality:
                lower[first_row : first_row + block.row_count] = -np.inf
        return lower, upper
