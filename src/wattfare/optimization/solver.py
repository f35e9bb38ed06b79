"""Sparse linear programs, handed straight to HiGHS."""

import threading
from typing import Any, NamedTuple

import highspy
import numpy as np

from wattfare.errors import SolverError
from wattfare.fields import Floats, Ints

_OPTIONS: dict[str, bool | int | str] = {
    "output_flag": False,
    "solver": "simplex",
    # These programs are small and well scaled, and preparing them would take longer than solving.
    "presolve": "off",
    "simplex_scale_strategy": 0,
    # Steepest edge, priced by rows, was the quickest at every size from 8 to 1,000 cars.
    "simplex_dual_edge_weight_strategy": 2,
    "simplex_price_strategy": 1,
}
_CAREFUL: dict[str, int | str] = {"presolve": "on", "simplex_scale_strategy": 2}
_local = threading.local()


class Program(NamedTuple):
    """A linear program in the form that HiGHS takes.

    It minimises `cost @ x`, with `0 <= x <= upper` and `row_lower <= A @ x <= row_upper`. The
    matrix A is stored by columns: column j has the next `counts[j]` entries of `rows` and `values`.
    """

    cost: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    counts: Ints
    rows: Ints
    values: Floats


class Solver:
    """Solves one program in this thread's instance of HiGHS.

    Loading a program drops all that was there before, so no answer depends on an earlier one.

    `has_fine_costs` says that tiny differences in cost break ties. HiGHS's usual perturbation would
    swamp them, and undoing that takes longer than the solve.
    """

    def __init__(self, program: Program, *, has_fine_costs: bool = False) -> None:
        if not hasattr(_local, "highs"):
            # Making one costs as much as a small solve.
            _local.highs = highspy.Highs()  # type: ignore[no-untyped-call]
            for name, value in _OPTIONS.items():
                _local.highs.setOptionValue(name, value)
        self._highs: Any = _local.highs
        perturbation = 0.01 if has_fine_costs else 1.0
        self._highs.setOptionValue("dual_simplex_cost_perturbation_multiplier", perturbation)
        columns = len(program.cost)
        starts = np.zeros(columns + 1, np.int32)
        program.counts.cumsum(out=starts[1:])
        self._highs.passModel(
            columns,
            len(program.row_lower),
            len(program.rows),
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            program.cost,
            np.zeros(columns),
            program.upper,
            program.row_lower,
            program.row_upper,
            starts,
            program.rows.astype(np.int32),
            program.values,
            np.zeros(columns, np.int32),
        )

    def change_rows(self, lower: Floats, upper: Floats) -> None:
        """Give all rows new bounds. The next solve starts from the last one's basis."""
        rows = np.arange(len(lower), dtype=np.int32)
        self._highs.changeRowsBounds(len(rows), rows, lower, upper)

    def change_last_columns(self, upper: Floats) -> None:
        """Give the last columns new upper bounds."""
        columns = self._highs.getNumCol()
        last = np.arange(columns - len(upper), columns, dtype=np.int32)
        self._highs.changeColsBounds(len(upper), last, np.zeros(len(upper)), upper)

    def solve(self) -> float:
        """Solve the program, and return its least cost. Raises `SolverError` if there is none."""
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            # One program in some ten thousand stalls unless it is prepared and scaled.
            self._highs.clearSolver()
            for name, value in _CAREFUL.items():
                self._highs.setOptionValue(name, value)
            self._highs.run()
            for name in _CAREFUL:
                self._highs.setOptionValue(name, _OPTIONS[name])
        status = self._highs.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal:
            cause = self._highs.modelStatusToString(status)
            raise SolverError(f"HiGHS found no optimal plan: {cause}")
        return float(self._highs.getObjectiveValue())

    def solution(self) -> Floats:
        """Solve the program, and return the value of each column."""
        self.solve()
        return np.array(self._highs.getSolution().col_value)
