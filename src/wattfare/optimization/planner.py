"""Solves charging problems: the cheapest plan, the earliest one, and a quote's three costs."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from wattfare.fields import Flags, Floats, Ints
from wattfare.optimization.blocks import EnergyColumns, RightHandSide, by_column, energy_cost
from wattfare.optimization.problem import Problem, WantedEnergy, fill_in_order
from wattfare.optimization.program import ProgramBuilder
from wattfare.optimization.situation import PROMISED, UNPROMISED
from wattfare.optimization.solver import Program, Solver

# Equally cheap plans differ by several percent in the peak that they lead to, so ties are broken
# on purpose, toward the earliest. Across the whole horizon, delay costs this share of the dearest
# energy price: too little to outweigh any real difference between prices.
_DELAY_SHARE = 1e-4
_USUAL_REST_H = 3
# Scales the objective so that one step's delay stands well above the solver's tolerance of 1e-7.
_DEAREST_COST = 1e3
# What a kWh is worth by its car's rank, where the limits cannot serve all. These lie far apart,
# and far above the cost of delay, which is 2 at most.
_WORTH_PER_KWH = np.array([1e5, 3e3, 1e2])


def _in_cheapest_steps(problem: Problem) -> Floats:
    """Each car's energy in each step, if no peak and no limit mattered."""
    if problem.risk_per_kwh is not None:
        orders = (problem.price_per_kwh + problem.risk_per_kwh).argsort(kind="stable")
        cars = np.arange(len(orders))[:, None]
        sorted_kwh = fill_in_order(problem.room_kwh[cars, orders], problem.need_kwh)
        return sorted_kwh[cars, orders.argsort()]
    order = problem.price_per_kwh.argsort(kind="stable")
    sorted_kwh = fill_in_order(problem.room_kwh[:, order], problem.need_kwh)
    return sorted_kwh[:, order.argsort()]


def _is_free(problem: Problem, load_kwh: Floats) -> bool:
    """Whether a load raises no peak above what is free, so that only its energy costs anything."""
    reached = zip(problem.peaks, problem.peaks_kw(load_kwh), strict=True)
    return problem.surplus is None and all(peak_kw <= term.free_kw for term, peak_kw in reached)


def _right_hand_side(problem: Problem, in_program: Flags) -> RightHandSide:
    """The bounds of a program that has columns for some of the cars. The others charge at once."""
    is_fixed = ~(in_program & problem.scheduled)
    regular_kwh = is_fixed @ problem.at_once_kwh
    spare = None
    if (limits := problem.limits) is not None:
        spare = limits.spare - (limits.weights * is_fixed) @ problem.power_kw(problem.at_once_kwh)
    need_kwh = (problem.need_kwh * ~is_fixed)[in_program]
    fixed_kwh = regular_kwh + problem.other_kwh
    return RightHandSide(need_kwh, fixed_kwh, problem.peaks, spare, problem.surplus, regular_kwh)


def _energy_columns(
    problem: Problem, in_program: Flags, edges: Ints | None = None
) -> EnergyColumns:
    """A column for each car and each step of its stay, or each interval between `edges`."""
    room_kwh = problem.room_kwh[in_program]
    edges = np.arange(room_kwh.shape[1] + 1) if edges is None else edges
    step_counts = edges[1:] - edges[:-1]
    room_kwh = room_kwh[:, edges[:-1]] * step_counts
    cars, intervals = room_kwh.nonzero()
    room_kwh = room_kwh[cars, intervals]
    weights = None
    if problem.limits is not None:
        kw_per_kwh = problem.rating_kw[in_program][cars] / room_kwh
        weights = problem.limits.weights[:, in_program][:, cars] * kw_per_kwh
    return EnergyColumns(cars, intervals, room_kwh, edges[:-1], step_counts, weights)


def _solve_energy(
    problem: Problem, in_program: Flags, columns: EnergyColumns, program: Program
) -> Floats:
    """Each car's energy in each step: the solution's, or at once for a car with no columns."""
    solved_kwh = Solver(program, has_fine_costs=True).solution()[: len(columns.cars)]
    energy_kwh = problem.at_once_kwh * ~in_program[:, None]
    cars = in_program.nonzero()[0][columns.cars]
    energy_kwh[cars, columns.intervals] = solved_kwh.clip(0.0, columns.room_kwh)
    return energy_kwh


def plan_earliest(problem: Problem) -> Floats:
    """Plan as much of each need as the limits allow, by rank, with REGULAR cars served earliest.

    It returns each car's energy in each step, in kWh, and takes no account of the tariff.
    """
    if (limits := problem.limits) is None or problem.allows(problem.at_once_kwh):
        return problem.at_once_kwh
    is_owed = problem.need_kwh > 0
    need_kwh = problem.need_kwh[is_owed]
    rhs = RightHandSide(need_kwh, problem.other_kwh, (), limits.spare, allows_shortfall=True)
    columns = _energy_columns(problem, is_owed)
    ranks = limits.ranks[is_owed].clip(PROMISED, UNPROMISED)
    step_delay = ~problem.scheduled[is_owed] * (1 + (ranks == PROMISED)) / len(columns.first_steps)
    delay_per_kwh = step_delay[columns.cars] * columns.intervals
    cost_per_kwh = delay_per_kwh - _WORTH_PER_KWH[ranks][columns.cars]
    # Promises of one priority are served in the order in which they are due, or each new plan would
    # swap them. The other cars take turns, which last at least a kWh for the same reason.
    drawn_kwh = limits.drawn_kwh * (limits.ranks == UNPROMISED)
    keys = np.array([problem.hours.sum(axis=1), -drawn_kwh, drawn_kwh // 1, -limits.priorities])
    order = np.lexsort(keys[:, is_owed]).argsort()
    cost_per_kwh *= (1.1 - 0.1 * order / len(order))[columns.cars]
    program = ProgramBuilder(columns, rhs).build(cost_per_kwh)
    return _solve_energy(problem, is_owed, columns, program)


def fit_to_limits(problem: Problem) -> Problem:
    """Make a problem feasible: slow the REGULAR cars, and then cut needs, as the limits demand."""
    if problem.limits is None:
        return problem
    shares = problem.need_kwh / np.maximum(problem.room_kwh.sum(axis=1), 1e-12)
    even_kwh = problem.room_kwh * shares[:, None]
    if problem.allows(np.where(problem.scheduled[:, None], even_kwh, problem.at_once_kwh)):
        return problem
    # A hair less, so that the solver's tolerance cannot make the next program infeasible.
    energy_kwh = plan_earliest(problem) * (1 - 1e-7)
    return problem._replace(at_once_kwh=energy_kwh, need_kwh=energy_kwh.sum(axis=1))


def _rebate_per_kwh(problem: Problem) -> float:
    """A discount on all energy that makes every column worth filling.

    Each car's energy is fixed, so it changes no plan. But the dual simplex then starts from full
    power, and ends a sixth sooner at 200 cars.
    """
    return 1.25 * float(np.abs(problem.price_per_kwh).max())


def plan_cheapest(problem: Problem) -> Floats:
    """Plan each car's energy in each step, in kWh, at the least cost.

    The problem must have passed through `fit_to_limits`.
    """
    if not np.count_nonzero(movable := problem.movable):
        return problem.at_once_kwh
    energy_kwh = np.where(movable[:, None], _in_cheapest_steps(problem), problem.at_once_kwh)
    is_on_time = problem.wanted is None or problem.wanted.is_on_time(energy_kwh)
    if is_on_time and _is_free(problem, energy_kwh.sum(axis=0)) and problem.allows(energy_kwh):
        return energy_kwh

    rebate_per_kwh = _rebate_per_kwh(problem)
    columns = _energy_columns(problem, movable)
    scale = _DEAREST_COST / (float(np.abs(problem.price_per_kwh).max()) or 1.0)
    cost_per_kwh = energy_cost(columns, problem.price_per_kwh - rebate_per_kwh) * scale
    if problem.risk_per_kwh is not None:
        cost_per_kwh += by_column(columns, problem.risk_per_kwh[movable]) * scale
    # Among cars, early power goes to those that leave first, which leaves most room to move.
    urgency = 1 + 1 / (1 + problem.hours[movable].sum(axis=1) / _USUAL_REST_H)
    step_delay = _DEAREST_COST * _DELAY_SHARE / (2 * len(problem.price_per_kwh))
    cost_per_kwh += step_delay * columns.intervals * urgency[columns.cars]
    rhs = _right_hand_side(problem, movable)
    if problem.wanted is not None:
        wanted = WantedEnergy._make(each[movable] for each in problem.wanted)
        rhs = rhs._replace(
            wanted=wanted._replace(cost_per_kwh=wanted.cost_per_kwh - rebate_per_kwh)
        )
    program = ProgramBuilder(columns, rhs).build(cost_per_kwh, scale)
    return _solve_energy(problem, movable, columns, program)


def _interval_edges(problem: Problem, in_program: Flags, sides: Collection[RightHandSide]) -> Ints:
    """The steps that differ from the one before in anything that a block reads, and the end."""
    by_step: list[Any] = [problem.room_kwh[in_program], [problem.price_per_kwh]]
    for term in problem.peaks:
        by_step.append([term.covers] if term.windows is None else [term.covers, term.windows])
    for rhs in sides:
        by_step += [[rhs.fixed_kwh]] if rhs.spare is None else [[rhs.fixed_kwh], rhs.spare]
        if rhs.surplus is not None:
            by_step.append([*rhs.surplus, rhs.regular_kwh])
    table: Floats = np.concatenate(by_step)
    is_edge = np.ones(table.shape[1] + 1, np.bool_)
    is_edge[1:-1] = (table[:, 1:] != table[:, :-1]).any(axis=0)
    return is_edge.nonzero()[0]


def solve_branch_costs(branches: Sequence[Problem]) -> list[float]:
    """Find the cost of each branch's cheapest plan, in the site's currency.

    The first branch must have every car movable that any other has, and all must share their steps
    and the pieces of their peak terms. They then differ only in their right-hand sides, so each
    solve starts where the last one ended. Only costs are wanted, so like steps share one column.
    """
    first = branches[0]
    cheapest_kwh = _in_cheapest_steps(first)
    costs = []
    unsolved = {}
    for number, branch in enumerate(branches):
        movable = branch.movable
        load_kwh = movable @ cheapest_kwh + ~movable @ branch.at_once_kwh
        costs.append(float(load_kwh @ first.price_per_kwh))
        if not _is_free(branch, load_kwh) or (
            branch.limits is not None
            and not branch.allows(np.where(movable[:, None], cheapest_kwh, branch.at_once_kwh))
        ):
            unsolved[number] = _right_hand_side(branch, first.movable)
    if not unsolved:
        return costs
    if not np.count_nonzero(movable := first.movable):
        return [branch.cost(branch.at_once_kwh.sum(axis=0)) for branch in branches]

    rebate_per_kwh = _rebate_per_kwh(first)
    columns = _energy_columns(first, movable, _interval_edges(first, movable, unsolved.values()))
    builder = ProgramBuilder(columns, unsolved[min(unsolved)])
    solver = Solver(builder.build(energy_cost(columns, first.price_per_kwh) - rebate_per_kwh))
    for number, rhs in unsolved.items():
        if number != min(unsolved):
            builder.rebound(solver, rhs)
        assert rhs.regular_kwh is not None
        outside = rebate_per_kwh * rhs.need_kwh.sum() + rhs.regular_kwh @ first.price_per_kwh
        costs[number] = solver.solve() + float(outside)
    return costs
