"""Sparse linear programs, handed straight to HiGHS."""

import threading
from dataclasses import dataclass

import highspy
import numpy as np

from wattfare.errors import SolverError
from wattfare.fields import Floats, Ints

_local = threading.local()


@dataclass(frozen=True, slots=True)
class Program:
    """Minimise `cost @ x` with `lower <= x <= upper` and `row_lower <= A @ x <= row_upper`.

    A is given by columns: column j has `counts[j]` entries, in order in `rows` and `values`.
    """

    cost: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    counts: Ints
    rows: Ints
    values: Floats


def _highs() -> highspy.Highs:
    """One solver for each thread: making one costs as much as a small solve."""
    if not hasattr(_local, "highs"):
        _local.highs = highspy.Highs()  # type: ignore[no-untyped-call]
        _local.highs.setOptionValue("output_flag", False)
        _local.highs.setOptionValue("presolve", "off")
        _local.highs.setOptionValue("solver", "simplex")
    highs: highspy.Highs = _local.highs
    return highs


def minimise(program: Program) -> Floats:
    """The optimal x. Loading a model drops the last basis, so no answer depends on an earlier."""
    highs = _highs()
    columns = len(program.cost)
    starts = np.zeros(columns + 1, np.int32)
    np.cumsum(program.counts, out=starts[1:])
    highs.passModel(
        columns,
        len(program.row_lower),
        len(program.rows),
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        program.cost,
        program.lower,
        program.upper,
        program.row_lower,
        program.row_upper,
        starts,
        program.rows.astype(np.int32),
        program.values,
        np.zeros(columns, np.int32),
    )
    highs.run()
    status = highs.getModelStatus()
    if status != highspy.HighsModelStatus.kOptimal:
        raise SolverError(f"HiGHS found no optimal plan: {highs.modelStatusToString(status)}")
    return np.array(highs.getSolution().col_value)
