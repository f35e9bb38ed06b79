"""A charger's power limit over time, and the arithmetic on such schedules.

A schedule is a list of (start in seconds, limit in kW), and each limit lasts until the next start.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from wattfare.clock import HOUR_S
from wattfare.fields import Floats, Ints

Schedule = list[tuple[int, float]]

# Milliwatts: coarser limits would leave a promise some watt-hours short.
_PER_KW = 1e6
_SAME_KW = 1e-5
# A limit that was turned into amps and back may come out this much higher.
ROUNDING_KW = 2e-3


def schedule_from_power(edges_s: Ints, power_kw: Floats, end_s: int) -> Schedule:
    """Make a schedule from the power between each edge and the next, ending at `end_s`.

    Equal neighbours are merged. Limits are rounded down, so that their sum never passes a site's
    limit.
    """
    schedule: Schedule = []
    limits_kw = (np.floor(power_kw * _PER_KW + 0.01) / _PER_KW).tolist()
    for start_s, limit_kw in zip(edges_s.tolist(), limits_kw, strict=False):
        if start_s >= end_s:
            break
        if not schedule or not 0 <= limit_kw - schedule[-1][1] <= _SAME_KW:
            schedule.append((start_s, limit_kw))
    if not schedule:
        return [(int(edges_s[0]), 0.0)]
    return [*schedule, (end_s, 0.0)] if schedule[-1][1] else schedule


def power_at(schedule: Schedule, times_s: Ints) -> Floats:
    """The schedule's limit at each of the times, in kW. It is zero before the first period."""
    starts_s = np.array([start_s for start_s, _ in schedule], np.int64)
    limits_kw = np.array([0.0, *(limit_kw for _, limit_kw in schedule)])
    power_kw: Floats = limits_kw[starts_s.searchsorted(times_s, "right")]
    return power_kw


def max_power_kw(schedule: Schedule, edges_s: Ints) -> Floats:
    """The schedule's highest limit between each edge and the next."""
    times_s = np.union1d(edges_s, [start_s for start_s, _ in schedule]).astype(np.int64)
    times_s = times_s[(edges_s[0] <= times_s) & (times_s < edges_s[-1])]
    return np.maximum.reduceat(power_at(schedule, times_s), times_s.searchsorted(edges_s[:-1]))


def mean_power_kw(schedule: Schedule, edges_s: Ints) -> Floats:
    """The schedule's mean limit between each edge and the next."""
    times_s = [*(start_s for start_s, _ in schedule), max(schedule[-1][0], edges_s[-1]) + 1]
    energy_kws = (np.diff(times_s) * [limit_kw for _, limit_kw in schedule]).cumsum()
    mean_kw: Floats = np.diff(np.interp(edges_s, times_s, [0.0, *energy_kws])) / np.diff(edges_s)
    return mean_kw


def envelope(schedules: Iterable[Schedule], start_s: int) -> Schedule:
    """Combine schedules into the highest of them at each moment from `start_s` on."""
    parts = list(schedules)
    times_s = change_times_s(parts, start_s)
    return from_changes(times_s, np.max([power_at(part, times_s) for part in parts], axis=0))


def scaled(schedule: Schedule, factor: float) -> Schedule:
    """Multiply a schedule's limits."""
    return schedule if factor == 1 else [(s, round(kw * factor, 6)) for s, kw in schedule]


def change_times_s(schedules: Iterable[Schedule], start_s: int) -> Ints:
    """A start, and each later time at which any of some schedules changes."""
    later_s = {time_s for schedule in schedules for time_s, _ in schedule if time_s > start_s}
    return np.array([start_s, *sorted(later_s)])


def from_changes(times_s: Ints, power_kw: Floats) -> Schedule:
    """Make a schedule with no end, from the limit that begins at each time."""
    changes = np.diff(power_kw, prepend=-1.0) != 0
    return list(zip(times_s[changes].tolist(), power_kw[changes].tolist(), strict=True))


def exceeds(schedule: Schedule, other: Schedule, start_s: int) -> bool:
    """Whether a schedule is above another by more than rounding, at any moment from a start on."""
    times_s = change_times_s([schedule, other], start_s)
    return bool((power_at(schedule, times_s) > power_at(other, times_s) + ROUNDING_KW).any())


def lowest(schedules: Sequence[Schedule], start_s: int) -> Schedule:
    """Combine schedules into the lowest of them at each moment from `start_s` on."""
    times_s = change_times_s(schedules, start_s)
    return from_changes(times_s, np.min([power_at(each, times_s) for each in schedules], axis=0))


def total(schedules: Iterable[Schedule], start_s: int) -> Schedule:
    """Add schedules up, from `start_s` on."""
    changes_kw = defaultdict[int, float](float, {start_s: 0.0})
    for schedule in schedules:
        before_kw = 0.0
        for from_s, limit_kw in schedule:
            changes_kw[from_s] += limit_kw - before_kw
            before_kw = limit_kw
    times_s = sorted(changes_kw)
    sums_kw = np.array([changes_kw[time_s] for time_s in times_s]).cumsum().round(9)
    return schedule_from(list(zip(times_s, sums_kw.tolist(), strict=True)), start_s)


def schedule_from(schedule: Schedule, time_s: int) -> Schedule:
    """The part of a schedule from `time_s` on."""
    begun = _count_before(schedule, time_s + 1)
    return [(time_s, schedule[begun - 1][1]), *schedule[begun:]] if begun else schedule[:]


def _count_before(schedule: Schedule, time_s: int) -> int:
    """How many periods start before a time."""
    return bisect_left(schedule, (time_s, -math.inf))


def splice(schedule: Schedule, newer: Schedule) -> Schedule:
    """Follow `schedule` until `newer` starts, and `newer` from then on."""
    return schedule[: _count_before(schedule, newer[0][0])] + newer


def is_equivalent(current: Schedule, newer: Schedule) -> bool:
    """Whether `current` equals `newer` within rounding, and is nowhere higher."""
    return len(current) == len(newer) and all(
        a[0] == b[0] and 0 <= b[1] - a[1] <= _SAME_KW for a, b in zip(current, newer, strict=True)
    )


def allowed_wh(schedule: Schedule, start_s: int, end_s: int) -> float:
    """The energy that a schedule allows between two times."""
    total_kws = 0.0
    at = _count_before(schedule, end_s)
    while at and end_s > start_s:
        at -= 1
        from_s, limit_kw = schedule[at]
        total_kws += limit_kw * (end_s - (from_s if from_s > start_s else start_s))
        end_s = from_s
    return total_kws * 1000 / HOUR_S


def allowed_s(schedule: Schedule, start_s: int, end_s: int) -> int:
    """For how long a schedule allows any power between two times."""
    is_on = [(from_s, float(limit_kw > 0)) for from_s, limit_kw in schedule]
    return round(allowed_wh(is_on, start_s, end_s) * HOUR_S / 1000)


def cut_when_served(schedule: Schedule, energy_kwh: float) -> Schedule:
    """End a schedule at the first whole second by which it has allowed that energy, if any."""
    if energy_kwh == math.inf:
        return schedule
    rest_kws = energy_kwh * HOUR_S
    for at, (start_s, limit_kw) in enumerate(schedule):
        if rest_kws < 1e-3:
            return [*schedule[:at], (start_s, 0.0)]
        if limit_kw:
            end_s = start_s + max(math.ceil(rest_kws / limit_kw - 1e-4), 1)
            if at + 1 == len(schedule) or end_s < schedule[at + 1][0]:
                return [*schedule[: at + 1], (end_s, 0.0)]
            rest_kws -= limit_kw * (schedule[at + 1][0] - start_s)
    return schedule
