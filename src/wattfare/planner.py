"""The cheapest power plan for a problem, and the least costs of a quote's branches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wattfare.fields import Flags, Floats, Ints
from wattfare.problem import Problem, fill_in_order
from wattfare.program import Columns, Shape, Side, piece_widths_kw
from wattfare.solver import Solver

# Equally cheap plans differ by several percent in the peak that they lead to, so ties are broken
# on purpose, toward the earliest. Across the whole horizon, delay costs this share of the dearest
# energy price: too little to outweigh any real difference between prices.
_DELAY_SHARE = 1e-4
_USUAL_REST_H = 3
# Scales the objective so that one step's delay stands well above the solver's tolerance of 1e-7.
_DEAREST_COST = 1e3
# What a kWh is worth by its car's rank, where the limits cannot serve all. Delay costs up to 2.
_WORTH_PER_KWH = np.array([1e5, 3e3, 1e2])


def _in_cheapest_steps(problem: Problem) -> Floats:
    """Each SCHEDULED car's energy, if no peak mattered."""
    order = problem.price_per_kwh.argsort(kind="stable")
    sorted_kwh = fill_in_order(problem.room_kwh[:, order], problem.need_kwh)
    return sorted_kwh[:, order.argsort()]


def _is_free(problem: Problem, load_kwh: Floats) -> bool:
    reached = zip(problem.peaks, problem.peaks_kw(load_kwh), strict=True)
    return problem.surplus is None and all(peak_kw <= term.free_kw for term, peak_kw in reached)


def _side(problem: Problem, free: Flags) -> Side:
    """Of the program in which the `free` cars have columns."""
    fixed = ~(free & problem.scheduled)
    regular_kwh, spare = fixed @ problem.at_once_kwh, None
    if (limits := problem.limits) is not None:
        spare = limits.spare - (limits.weights * fixed) @ problem.power_kw(problem.at_once_kwh)
    need_kwh = (problem.need_kwh * ~fixed)[free]
    return Side(
        need_kwh,
        regular_kwh + problem.other_kwh,
        problem.peaks,
        spare,
        problem.surplus,
        regular_kwh,
    )


def _shape(
    problem: Problem, free: Flags, side: Side, edges: Ints | None = None
) -> tuple[Shape, Columns]:
    """Over single steps, or over the blocks between `edges`."""
    room_kwh = problem.room_kwh[free]
    firsts, steps = np.arange(room_kwh.shape[1]), np.ones(room_kwh.shape[1], np.int64)
    if edges is not None:
        firsts, steps = edges[:-1], edges[1:] - edges[:-1]
        room_kwh = room_kwh[:, firsts] * steps
    cars, blocks = room_kwh.nonzero()
    columns, loads = Columns(cars, blocks, room_kwh[cars, blocks], firsts, steps), None
    if problem.limits is not None:
        kw_per_kwh = problem.rating_kw[free][cars] / columns.room_kwh
        loads = problem.limits.weights[:, free][:, cars] * kw_per_kwh
    return Shape(columns, side, loads), columns


def _with_solved(energy_kwh: Floats, free: Flags, columns: Columns, solver: Solver) -> Floats:
    solved_kwh = solver.solution()[: len(columns.cars)].clip(0.0, columns.room_kwh)
    energy_kwh = energy_kwh * ~free[:, None]
    energy_kwh[free.nonzero()[0][columns.cars], columns.blocks] = solved_kwh
    return energy_kwh


def earliest_energy(problem: Problem) -> Floats:
    """As much of each need as the limits allow, by rank; and for REGULAR cars, as early."""
    if (limits := problem.limits) is None or problem.allows(problem.at_once_kwh):
        return problem.at_once_kwh
    free = problem.need_kwh > 0
    side = Side(problem.need_kwh[free], problem.other_kwh, (), limits.spare)
    shape, columns = _shape(problem, free, side)
    ranks = limits.ranks[free].clip(0, len(_WORTH_PER_KWH) - 1)
    haste = ~problem.scheduled[free] * (1 + (ranks == 0)) / len(columns.firsts)
    # Like cars are served in the order in which they leave, or each new plan would swap them.
    order = problem.hours[free].sum(axis=1).argsort(kind="stable").argsort()
    cost_per_kwh = haste[columns.cars] * columns.blocks - _WORTH_PER_KWH[ranks][columns.cars]
    cost_per_kwh *= (1.1 - 0.1 * order / len(order))[columns.cars]
    program = shape.program(side, cost_per_kwh)
    program.row_lower[:] = -np.inf
    return _with_solved(problem.at_once_kwh, free, columns, Solver(program, has_fine_costs=True))


def within_limits(problem: Problem) -> Problem:
    """The problem with REGULAR cars slowed, and then needs cut, as far as the limits demand."""
    if problem.limits is None:
        return problem
    shares = problem.need_kwh / np.maximum(problem.room_kwh.sum(axis=1), 1e-12)
    even_kwh = problem.room_kwh * shares[:, None]
    if problem.allows(np.where(problem.scheduled[:, None], even_kwh, problem.at_once_kwh)):
        return problem
    # A hair less, so that the solver's tolerance cannot make the next program infeasible.
    energy_kwh = earliest_energy(problem) * (1 - 1e-7)
    return problem._replace(at_once_kwh=energy_kwh, need_kwh=energy_kwh.sum(axis=1))


def _rebate_per_kwh(problem: Problem) -> float:
    """Each car's energy is fixed, so a rebate on all of it changes no plan. With every column then
    worth filling, the dual simplex starts from full power, and ends a sixth sooner at 200 cars.
    """
    return 1.25 * float(np.abs(problem.price_per_kwh).max())


def cheapest_energy(problem: Problem) -> Floats:
    """Each car's energy in each step, in kWh. The problem must be within its limits."""
    free = problem.scheduled & (problem.need_kwh > 0)
    if not np.count_nonzero(free):
        return problem.at_once_kwh
    energy_kwh = np.where(free[:, None], _in_cheapest_steps(problem), problem.at_once_kwh)
    if _is_free(problem, energy_kwh.sum(axis=0)) and problem.allows(energy_kwh):
        return energy_kwh

    side = _side(problem, free)
    shape, columns = _shape(problem, free, side)
    horizon = len(problem.price_per_kwh)
    scale = _DEAREST_COST / (float(np.abs(problem.price_per_kwh).max()) or 1.0)
    # Among cars, early power goes to those that leave first, which leaves most room to move.
    urgency = 1 + 1 / (1 + problem.hours[free].sum(axis=1) / _USUAL_REST_H)
    delay = _DEAREST_COST * _DELAY_SHARE / (2 * horizon) * columns.blocks * urgency[columns.cars]
    cost_per_kwh = (problem.price_per_kwh - _rebate_per_kwh(problem))[columns.blocks] * scale
    solver = Solver(shape.program(side, cost_per_kwh + delay, scale), has_fine_costs=True)
    return _with_solved(energy_kwh, free, columns, solver)


def _block_edges(problem: Problem, free: Flags, sides: Sequence[Side]) -> Ints:
    """Where a step differs from the one before in anything that the programs hold."""
    traits: list[Any] = [
        problem.room_kwh[free],
        [problem.price_per_kwh, *(s.fixed_kwh for s in sides)],
    ]
    for term in problem.peaks:
        traits.append([term.covers] if term.windows is None else [term.covers, term.windows])
    for side in sides:
        traits += [] if side.spare is None else [side.spare]
        if side.surplus is not None and side.regular_kwh is not None:
            traits.append([*side.surplus, side.regular_kwh])
    table: Floats = np.concatenate(traits)
    is_edge = np.ones(table.shape[1] + 1, np.bool_)
    is_edge[1:-1] = (table[:, 1:] != table[:, :-1]).any(axis=0)
    return is_edge.nonzero()[0]


def least_costs(branches: Sequence[Problem]) -> list[float]:
    """The cost of each branch's cheapest plan, with no tie-break.

    The first branch must leave at least as many cars free as any other, and all must share their
    steps and the shape of their peak terms. They then differ in bounds alone, so each solve starts
    where the last one ended. Only costs are wanted, so steps that are alike share one column.
    """
    first = branches[0]
    free = first.scheduled & (first.need_kwh > 0)
    cheapest_kwh, costs, sides = _in_cheapest_steps(first), [], {}
    for number, branch in enumerate(branches):
        moves = branch.scheduled & (branch.need_kwh > 0)
        load_kwh = moves @ cheapest_kwh + ~moves @ branch.at_once_kwh
        is_settled = _is_free(branch, load_kwh) and (
            branch.limits is None
            or branch.allows(np.where(moves[:, None], cheapest_kwh, branch.at_once_kwh))
        )
        costs.append(float(load_kwh @ first.price_per_kwh))
        if not is_settled:
            sides[number] = _side(branch, free)
    if not sides:
        return costs
    if not np.count_nonzero(free):
        return [branch.cost(branch.at_once_kwh.sum(axis=0)) for branch in branches]

    solver, peaks, rebate_per_kwh = None, None, _rebate_per_kwh(first)
    for number, side in sides.items():
        if solver is None:
            shape, columns = _shape(first, free, side, _block_edges(first, free, [*sides.values()]))
            price_per_kwh = first.price_per_kwh[columns.firsts][columns.blocks] - rebate_per_kwh
            solver = Solver(shape.program(side, price_per_kwh))
        else:
            solver.change_rows(*shape.rows(side))
            if side.peaks is not peaks:
                solver.change_last_columns(piece_widths_kw(side.peaks))
        peaks = side.peaks
        assert side.regular_kwh is not None
        rest = rebate_per_kwh * side.need_kwh.sum() + side.regular_kwh @ first.price_per_kwh
        costs[number] = solver.least_cost() + float(rest)
    return costs
