"""The cheapest power plan for a problem, and the least costs of a quote's branches."""

from collections.abc import Sequence

import numpy as np

from wattfare.fields import Floats
from wattfare.problem import Problem, fill_in_order
from wattfare.program import build, piece_widths_kw, row_bounds
from wattfare.solver import Solver

# Equally cheap plans differ by several percent in the peak that they lead to, so ties are broken
# on purpose, toward the earliest. Across the whole horizon, delay costs this share of the dearest
# energy price: too little to outweigh any real difference between prices.
_DELAY_SHARE = 1e-4
# Scales the objective so that one step's delay stands well above the solver's tolerance of 1e-7.
_DEAREST_COST = 1e3


def _in_cheapest_steps(problem: Problem) -> Floats:
    """Each SCHEDULED car's energy, if no peak mattered."""
    order = problem.price_per_kwh.argsort(kind="stable")
    sorted_kwh = fill_in_order(problem.room_kwh[:, order], problem.need_kwh)
    return sorted_kwh[:, order.argsort()]


def _is_free(problem: Problem, load_kwh: Floats) -> bool:
    reached = zip(problem.peaks, problem.peaks_kw(load_kwh), strict=True)
    return all(peak_kw <= term.free_kw for term, peak_kw in reached)


def cheapest_energy(problem: Problem) -> Floats:
    """Each car's energy in each step, in kWh."""
    free = problem.scheduled & (problem.need_kwh > 0)
    if not np.count_nonzero(free):
        return problem.at_once_kwh
    energy_kwh = np.where(free[:, None], _in_cheapest_steps(problem), problem.at_once_kwh)
    if _is_free(problem, energy_kwh.sum(axis=0)):
        return energy_kwh

    room_kwh, need_kwh = problem.room_kwh[free], problem.need_kwh[free]
    cars, steps = room_kwh.nonzero()
    horizon = len(problem.price_per_kwh)
    scale = _DEAREST_COST / (float(np.abs(problem.price_per_kwh).max()) or 1.0)
    # Among cars, early power goes to those with the least slack, which leaves most room to move.
    urgency = 1 + need_kwh / room_kwh.sum(axis=1)
    delay = _DEAREST_COST * _DELAY_SHARE / (2 * horizon) * steps * urgency[cars]
    fixed_kwh = ~free @ problem.at_once_kwh + problem.other_kwh
    each_step = np.arange(horizon), np.ones(horizon, np.int64)
    program = build(
        problem.peaks,
        cars,
        steps,
        problem.price_per_kwh[steps] * scale + delay,
        room_kwh[cars, steps],
        row_bounds(problem.peaks, need_kwh, fixed_kwh, *each_step),
        *each_step,
        scale,
    )
    solved_kwh = Solver(program).solution()[: len(cars)]
    energy_kwh[free] = 0.0
    energy_kwh[free.nonzero()[0][cars], steps] = solved_kwh.clip(0.0, room_kwh[cars, steps])
    return energy_kwh


def least_costs(branches: Sequence[Problem]) -> list[float]:
    """The cost of each branch's cheapest plan, with no tie-break.

    The first branch must leave at least as many cars free as any other, and all must share their
    steps and the shape of their peak terms. They then differ in bounds alone, so each solve starts
    where the last one ended. Only costs are wanted, so steps that are alike share one column.
    """
    first = branches[0]
    free = first.scheduled & (first.need_kwh > 0)
    scheduled = np.array([branch.scheduled for branch in branches])
    needs_kwh = np.array([branch.need_kwh for branch in branches]) * scheduled
    regular_kwh = ~scheduled @ first.at_once_kwh
    loads_kwh = (needs_kwh > 0) @ _in_cheapest_steps(first) + regular_kwh
    costs = (loads_kwh @ first.price_per_kwh).tolist()
    unsettled = [n for n, branch in enumerate(branches) if not _is_free(branch, loads_kwh[n])]
    if not unsettled:
        return costs  # type: ignore[no-any-return]

    room_kwh, needs_kwh = first.room_kwh[free], needs_kwh[:, free]
    fixed_kwh = regular_kwh + [branch.other_kwh for branch in branches]
    traits = np.concatenate(
        [room_kwh, fixed_kwh, [first.price_per_kwh, *(t.covers for t in first.peaks)]]
    )
    is_edge = np.ones(traits.shape[1] + 1, np.bool_)
    is_edge[1:-1] = (traits[:, 1:] != traits[:, :-1]).any(axis=0)
    edges = is_edge.nonzero()[0]
    firsts, steps = edges[:-1], edges[1:] - edges[:-1]
    room_kwh = room_kwh[:, firsts] * steps
    cars, blocks = room_kwh.nonzero()
    regular_costs = (regular_kwh @ first.price_per_kwh).tolist()

    # Each car's energy is fixed, so a rebate on all of it changes no plan. With every column then
    # worth filling, the dual simplex starts from full power, and ends a sixth sooner at 200 cars.
    rebate_per_kwh = 1.25 * float(np.abs(first.price_per_kwh).max())
    rebates = (rebate_per_kwh * needs_kwh.sum(axis=1)).tolist()

    solver, peaks = None, first.peaks
    for number in unsettled:
        before, peaks = peaks, branches[number].peaks
        rows = row_bounds(peaks, needs_kwh[number], fixed_kwh[number], firsts, steps)
        if solver is None:
            price_per_kwh = first.price_per_kwh[firsts][blocks] - rebate_per_kwh
            solver = Solver(
                build(
                    peaks, cars, blocks, price_per_kwh, room_kwh[cars, blocks], rows, firsts, steps
                )
            )
        else:
            solver.change_rows(*rows)
            if peaks is not before:
                solver.change_last_columns(piece_widths_kw(peaks))
        costs[number] = solver.least_cost() + rebates[number] + regular_costs[number]
    return costs  # type: ignore[no-any-return]
