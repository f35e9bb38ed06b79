"""The cheapest power plan for a problem: equations 2 to 9 as one linear program."""

import numpy as np

from wattfare.clock import STEP_H
from wattfare.fields import Floats
from wattfare.problem import Problem, fill_in_order
from wattfare.solver import Program, minimise

# Equally cheap plans differ by several percent in the peak that they lead to, so ties are broken
# on purpose, toward the earliest. Across the whole horizon, delay costs this share of the dearest
# energy price: too little to outweigh any real difference between prices.
_DELAY_SHARE = 1e-4
# Scales the objective so that one step's delay stands well above the solver's tolerance of 1e-7.
_DEAREST_COST = 1e3


def cheapest_energy(problem: Problem) -> Floats:
    """Each car's energy in each step, in kWh."""
    room_kwh = problem.room_kwh
    energy_kwh = fill_in_order(room_kwh, problem.need_kwh)
    free = problem.scheduled & (problem.need_kwh > 0) & (problem.need_kwh < room_kwh.sum(axis=1))
    if not free.any():
        return energy_kwh
    room_kwh, need_kwh = room_kwh[free], problem.need_kwh[free]

    # If every car can have its cheapest steps at no cost in peak, there is nothing to trade off.
    order = problem.price_per_kwh.argsort(kind="stable")
    energy_kwh[np.ix_(free, order)] = fill_in_order(room_kwh[:, order], need_kwh)
    reached = zip(problem.peaks, problem.peaks_kw(energy_kwh), strict=True)
    if all(peak_kw <= min(term.knots_kw[0], term.most_kw) for term, peak_kw in reached):
        return energy_kwh

    fixed_kwh = energy_kwh[~free].sum(axis=0) + problem.other_kwh
    cars, steps = room_kwh.nonzero()
    solved_kwh = np.zeros_like(room_kwh)
    solution = minimise(_program(problem, room_kwh, need_kwh, fixed_kwh))
    solved_kwh[cars, steps] = solution[: len(cars)]
    energy_kwh[free] = np.clip(solved_kwh, 0.0, room_kwh)
    return energy_kwh


def _program(problem: Problem, room_kwh: Floats, need_kwh: Floats, fixed_kwh: Floats) -> Program:
    """Columns: each car's energy in each step of its stay, then each term's peak and its pieces.

    Rows: each car's need; then for each term, each covered step's load under the peak, and the
    peak under the sum of its pieces.
    """
    cars, steps = room_kwh.nonzero()
    dearest = float(np.abs(problem.price_per_kwh).max()) or 1.0
    scale = _DEAREST_COST / dearest
    # Among cars, early power goes to those with the least slack, which leaves most room to move.
    urgency = 1 + need_kwh / room_kwh.sum(axis=1)
    delay = _DEAREST_COST * _DELAY_SHARE / (2 * room_kwh.shape[1]) * steps * urgency[cars]

    cost = [problem.price_per_kwh[steps] * scale + delay]
    lower, upper = [np.zeros(len(cars))], [room_kwh[cars, steps]]
    row_upper = [need_kwh]
    car_rows, counts, rows, values = [cars], [], [], []
    first_row = len(need_kwh)
    for term in problem.peaks:
        covered, pieces = int(term.covers.sum()), len(term.knots_kw)
        car_rows.append(np.where(term.covers, first_row + term.covers.cumsum() - 1, -1)[steps])
        row_upper += [-fixed_kwh[term.covers], term.knots_kw[:1]]
        cost += [np.zeros(1), term.slopes_per_kw * scale]
        lower += [np.full(1, -np.inf), np.zeros(pieces)]
        upper += [np.full(1, term.most_kw), term.widths_kw]
        counts += [np.full(1, covered + 1), np.ones(pieces, np.int64)]
        rows += [first_row + np.arange(covered + 1), np.full(pieces, first_row + covered)]
        values += [np.full(covered, -STEP_H), np.ones(1), np.full(pieces, -1.0)]
        first_row += covered + 1

    entries = np.stack(car_rows, axis=1)
    present = entries >= 0
    return Program(
        cost=np.concatenate(cost),
        lower=np.concatenate(lower),
        upper=np.concatenate(upper),
        row_lower=np.concatenate([need_kwh, np.full(first_row - len(need_kwh), -np.inf)]),
        row_upper=np.concatenate(row_upper),
        counts=np.concatenate([present.sum(axis=1), *counts]),
        rows=np.concatenate([entries[present], *rows]),
        values=np.concatenate([np.ones(int(present.sum())), *values]),
    )
