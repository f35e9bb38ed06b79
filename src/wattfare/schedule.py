"""A charger's limit over time, as (start, kW) pairs in which each limit lasts until the next."""

import math
from collections.abc import Iterable

import numpy as np

from wattfare.clock import HOUR_S
from wattfare.fields import Floats, Ints

Schedule = list[tuple[int, float]]

# Milliwatts: coarser limits would leave a promise some watt-hours short.
_PER_KW = 1e6
_SAME_KW = 1e-5


def from_power(edges_s: Ints, power_kw: Floats, end_s: int) -> Schedule:
    """With equal neighbours merged. Limits are rounded down, so that their sum passes no bound."""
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
    """Zero before the first period."""
    starts_s, limits_kw = zip((-1, 0.0), *schedule, strict=True)
    power_kw: Floats = np.array(limits_kw)[np.array(starts_s).searchsorted(times_s, "right") - 1]
    return power_kw


def highest_between(schedule: Schedule, edges_s: Ints) -> Floats:
    """The highest limit between each edge and the next."""
    times_s = np.union1d(edges_s, [start_s for start_s, _ in schedule]).astype(np.int64)
    times_s = times_s[(edges_s[0] <= times_s) & (times_s < edges_s[-1])]
    return np.maximum.reduceat(power_at(schedule, times_s), times_s.searchsorted(edges_s[:-1]))


def envelope(schedules: Iterable[Schedule], start_s: int) -> Schedule:
    """The highest of them at each moment from `start_s` on."""
    parts = [onward(schedule, start_s) for schedule in schedules]
    times_s = np.array(sorted({start_s, *(time_s for part in parts for time_s, _ in part)}))
    power_kw = np.max([power_at(part, times_s) for part in parts], axis=0)
    changes = np.diff(power_kw, prepend=-1.0) != 0
    return list(zip(times_s[changes].tolist(), power_kw[changes].tolist(), strict=True))


def onward(schedule: Schedule, time_s: int) -> Schedule:
    """The part from `time_s` on."""
    past = [limit_kw for start_s, limit_kw in schedule if start_s <= time_s]
    later = [period for period in schedule if period[0] > time_s]
    return [(time_s, past[-1]), *later] if past else later


def replaced(schedule: Schedule, newer: Schedule) -> Schedule:
    return [period for period in schedule if period[0] < newer[0][0]] + newer


def may_stand(standing: Schedule, newer: Schedule) -> bool:
    """Whether the standing one is as good. It is never higher, since that might pass a bound."""
    return len(standing) == len(newer) and all(
        a[0] == b[0] and 0 <= b[1] - a[1] <= _SAME_KW for a, b in zip(standing, newer, strict=True)
    )


def allowed_wh(schedule: Schedule, start_s: int, end_s: int) -> float:
    total_kws = 0.0
    for from_s, limit_kw in reversed(schedule):
        if from_s < end_s:
            total_kws += limit_kw * max(end_s - max(from_s, start_s), 0)
            end_s = from_s
    return total_kws * 1000 / HOUR_S


def open_s(schedule: Schedule, start_s: int, end_s: int) -> int:
    """For how long within a span any power is allowed."""
    opens = [(from_s, float(limit_kw > 0)) for from_s, limit_kw in schedule]
    return round(allowed_wh(opens, start_s, end_s) * HOUR_S / 1000)


def until_served(schedule: Schedule, energy_kwh: float) -> Schedule:
    """The schedule, ended at the first whole second by which it has allowed that energy."""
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
