"""The blocks of the linear program, with one function for each equation.

The main variables are the energy columns: the kWh that one car takes in one interval. A block adds
costs on them, rows over them, or variables of its own. A new cost or asset is a new block in
`CONSTRAINT_BLOCKS`. CONTRIBUTING.md says where its data must be added.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from wattfare.clock import STEP_H
from wattfare.fields import Floats, Ints
from wattfare.optimization.problem import PeakTerm, SolarSurplus, WantedEnergy

NO_ROW = -1


class EnergyColumns(NamedTuple):
    """The program's energy variables. An interval is one step, or a run of steps that are alike.

    Attributes:
        cars: The car of each column.
        intervals: The interval of each column.
        room_kwh: The most that each column may hold, which is the car's power times the time.
        first_steps: The first step of each interval.
        step_counts: The number of steps in each interval.
        limit_weights: By site limit and column, how much of the limit one kWh takes.
    """

    cars: Ints
    intervals: Ints
    room_kwh: Floats
    first_steps: Ints
    step_counts: Ints
    limit_weights: Floats | None = None

    def per_interval(self, by_step: Floats) -> Floats:
        """Add up, for each interval, a quantity that is the same in each of its steps."""
        return by_step[self.first_steps] * self.step_counts


class RightHandSide(NamedTuple):
    """The bounds of a program, which are all that differs between the branches of a quote.

    Attributes:
        need_kwh: The energy that each car must get.
        fixed_kwh: The energy in each step that counts toward the peaks and cannot be moved.
        spare: By site limit and step, what the columns may take.
        regular_kwh: The part of `fixed_kwh` that REGULAR cars take.
        allows_shortfall: Whether a car may get less than its need.
        wanted: How far the needs are only expected.
    """

    need_kwh: Floats
    fixed_kwh: Floats
    peaks: Sequence[PeakTerm]
    spare: Floats | None = None
    surplus: SolarSurplus | None = None
    regular_kwh: Floats | None = None
    allows_shortfall: bool = False
    wanted: WantedEnergy | None = None


class Variables(NamedTuple):
    """A block's own variables. Variable j has the next `counts[j]` of `rows` and `values`.

    Among the branches of a quote, `upper` may depend only on the peak terms, since it is asked
    again only when those change.
    """

    cost: Floats
    upper: Callable[[RightHandSide], Floats]
    counts: Ints
    rows: Ints
    values: Floats


class Block(NamedTuple):
    """Some rows of the program, numbered from zero, and any variables that they need.

    Attributes:
        entries: Pairs of each energy column's row, or `NO_ROW`, and its coefficient there.
        row_upper: Gives the rows' upper bounds.
        is_equality: Whether the rows must reach those bounds.
    """

    row_count: int
    entries: Sequence[tuple[Ints, Floats | float]]
    row_upper: Callable[[RightHandSide], Floats]
    variables: Variables | None = None
    is_equality: bool = False


def energy_cost(columns: EnergyColumns, price_per_kwh: Floats) -> Floats:
    """The cost of a kWh in each column, given the price in each step (equations 5 and 6)."""
    return price_per_kwh[columns.first_steps][columns.intervals]


def by_column(columns: EnergyColumns, by_car_and_step: Floats) -> Floats:
    """Give each column its entry of a table, such as the risk that a kWh comes too late."""
    return by_car_and_step[columns.cars, columns.first_steps[columns.intervals]]


def car_needs(columns: EnergyColumns, rhs: RightHandSide) -> Block:
    """Each car's columns add up to its need (equations 8 and 9), less any that is left out."""
    left_out = None
    if (wanted := rhs.wanted) is not None:
        optional_kwh = rhs.need_kwh - wanted.promised_kwh
        rows = optional_kwh.nonzero()[0]
        matrix = np.ones_like(rows), rows, np.ones(len(rows))
        left_out = Variables(wanted.cost_per_kwh[rows], lambda _rhs: optional_kwh[rows], *matrix)
    is_exact = not rhs.allows_shortfall
    entries = [(columns.cars, 1.0)]
    return Block(len(rhs.need_kwh), entries, lambda rhs: rhs.need_kwh, left_out, is_exact)


def promises_in_time(columns: EnergyColumns, rhs: RightHandSide) -> Block | None:
    """A car that may charge past its promised time has its promise by then."""
    if (wanted := rhs.wanted) is None or not (has_row := wanted.has_deadline).any():
        return None
    share = by_column(columns, wanted.due_share)
    row_of = np.where(has_row, has_row.cumsum() - 1, NO_ROW)
    entry = np.where(share > 0, row_of[columns.cars], NO_ROW), -share
    return Block(int(has_row.sum()), [entry], lambda _rhs: -wanted.promised_kwh[has_row])


def demand_charges(columns: EnergyColumns, rhs: RightHandSide) -> Block | None:
    """The load in each demand window stays under a peak, whose rise is paid for (equations 2 to 6).

    For each charge and window: energy + fixed energy <= (free power + sum of rises) x hours. There
    is one rise, in kW, for each piece of the charge's cost.
    """
    if not (terms := _plain_terms(rhs)):
        return None
    windows = [_demand_windows(term, columns) for term in terms]
    entries = []
    rows = []
    values = []
    row_count = 0
    for term, (window_of, hours) in zip(terms, windows, strict=True):
        row_of = np.where(window_of < 0, NO_ROW, window_of + row_count)
        entries.append((row_of[columns.intervals], 1.0))
        rows += [np.arange(row_count, row_count + len(hours))] * len(term.slopes_per_kw)
        values += [-hours] * len(term.slopes_per_kw)
        row_count += len(hours)

    def free_kwh(rhs: RightHandSide) -> Floats:
        fixed_kwh = columns.per_interval(rhs.fixed_kwh)
        used_kwh = [np.bincount(window_of + 1, fixed_kwh)[1:] for window_of, _ in windows]
        pairs = zip(_plain_terms(rhs), windows, strict=True)
        paid_kwh = [term.free_kw * hours for term, (_, hours) in pairs]
        return np.subtract(np.concatenate(paid_kwh), np.concatenate(used_kwh), dtype=np.float64)

    slopes_per_kw = np.array([slope for term in terms for slope in term.slopes_per_kw])
    matrix = np.array([len(each) for each in rows]), np.concatenate(rows), np.concatenate(values)
    return Block(row_count, entries, free_kwh, Variables(slopes_per_kw, _max_rises_kw, *matrix))


def _plain_terms(rhs: RightHandSide) -> list[PeakTerm]:
    return [term for term in rhs.peaks if term.days is None]


def mean_of_days(columns: EnergyColumns, rhs: RightHandSide) -> Block | None:
    """The mean of the n highest days' peaks stays under a level, whose rise is paid for.

    That mean is the least of: a base + the days' excesses over it / n. So each window's load stays
    under the base plus its day's excess, and a last row bounds that sum by the level.
    """
    if not (terms := [term for term in rhs.peaks if term.days is not None]):
        return None
    entries = []
    limits: list[float] = []
    own: list[tuple[float, float, Ints, Floats]] = []
    for term in terms:
        assert term.days is not None
        window_of, hours = _demand_windows(term, columns)
        rows = np.arange(len(hours)) + len(limits)
        entries.append(
            (np.where(window_of < 0, NO_ROW, window_of + len(limits))[columns.intervals], 1.0)
        )
        fixed_kwh = np.bincount(window_of + 1, columns.per_interval(rhs.fixed_kwh), len(hours) + 1)
        limits += [*-fixed_kwh[1:], term.free_kw]
        day_of = np.zeros(len(hours), np.int64)
        day_of[window_of[window_of >= 0]] = term.days[columns.first_steps][window_of >= 0]
        last = len(limits) - 1
        own.append((0.0, np.inf, np.append(rows, last), np.append(-hours, 1.0)))
        for is_its in day_of == np.unique(day_of)[:, None]:
            weights = np.append(-hours[is_its], 1 / term.mean_of_days)
            own.append((0.0, np.inf, np.append(rows[is_its], last), weights))
        rises_kw = _max_rises_kw(rhs._replace(peaks=[term._replace(days=None)]))
        for slope_per_kw, rise_kw in zip(term.slopes_per_kw, rises_kw, strict=True):
            own.append((slope_per_kw, rise_kw, np.array([last]), np.array([-1.0])))
    costs, uppers, in_rows, values = zip(*own, strict=True)
    matrix = np.array(list(map(len, in_rows))), np.concatenate(in_rows), np.concatenate(values)
    variables = Variables(np.array(costs), lambda _rhs: np.array(uppers), *matrix)
    return Block(len(limits), entries, lambda _rhs: np.array(limits), variables)


def _demand_windows(term: PeakTerm, columns: EnergyColumns) -> tuple[Ints, Floats]:
    """The window of each interval, or `NO_ROW` outside the charge's hours; and each one's hours."""
    covers = term.covers[columns.first_steps]
    if term.windows is None:
        return covers * covers.cumsum() - 1, STEP_H * columns.step_counts[covers].astype(float)
    windows, numbers = np.unique(term.windows[columns.first_steps][covers], return_inverse=True)
    window_of = np.full(len(covers), NO_ROW)
    window_of[covers] = numbers
    return window_of, np.full(len(windows), term.window_h)


def _max_rises_kw(rhs: RightHandSide) -> Floats:
    """How far each peak may rise along each piece of its cost, within its hard limit."""
    rises_kw = []
    for term in _plain_terms(rhs):
        room_kw = term.max_kw - term.free_kw
        for width_kw in term.widths_kw:
            rises_kw.append(max(min(width_kw, room_kw), 0.0))
            room_kw -= min(width_kw, 1e30)
    return np.array(rises_kw)


def site_limits(columns: EnergyColumns, _rhs: RightHandSide) -> Block | None:
    """In each interval, the cars' weighted power stays within what each site limit has spare."""
    if columns.limit_weights is None:
        return None
    intervals = len(columns.first_steps)
    entries = [
        (np.where(weights > 0, columns.intervals + number * intervals, NO_ROW), weights)
        for number, weights in enumerate(columns.limit_weights)
    ]

    def spare(rhs: RightHandSide) -> Floats:
        assert rhs.spare is not None
        return np.maximum(rhs.spare[:, columns.first_steps], 0.0).ravel()

    return Block(len(entries) * intervals, entries, spare)


def solar_surplus(columns: EnergyColumns, rhs: RightHandSide) -> Block | None:
    """Solar energy earns a saving as far as the cars use it: used <= energy + REGULAR energy."""
    if (surplus := rhs.surplus) is None:
        return None
    sunny = surplus.energy_kwh[columns.first_steps].nonzero()[0]
    rows = np.arange(len(sunny))
    row_of = np.full(len(columns.first_steps), NO_ROW)
    row_of[sunny] = rows

    def regular_kwh(rhs: RightHandSide) -> Floats:
        assert rhs.regular_kwh is not None
        return columns.per_interval(rhs.regular_kwh)[sunny]

    used = Variables(
        cost=-surplus.saving_per_kwh[columns.first_steps[sunny]],
        upper=lambda _rhs: columns.per_interval(surplus.energy_kwh)[sunny],
        counts=np.ones_like(rows),
        rows=rows,
        values=np.ones(len(rows)),
    )
    return Block(len(rows), [(row_of[columns.intervals], -1.0)], regular_kwh, used)


# A function returns None if the problem has nothing for its block.
CONSTRAINT_BLOCKS = (
    car_needs,
    demand_charges,
    mean_of_days,
    site_limits,
    solar_surplus,
    promises_in_time,
)
