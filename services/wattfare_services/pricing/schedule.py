"""A charger's limit over time, as (start, kW) pairs in which each limit lasts until the next."""

from wattfare.clock import HOUR_S
from wattfare.fields import Floats, Ints

Schedule = list[tuple[int, float]]

# Milliwatts: coarser limits would leave a promise some watt-hours short.
_DIGITS = 6
_SAME_KW = 1e-5
_MOST_PERIODS = 41


def from_plan(edges_s: Ints, power_kw: Floats, departure_s: int) -> Schedule:
    """One car's row of a plan, with equal neighbours merged."""
    schedule: Schedule = []
    for start_s, limit_kw in zip(edges_s.tolist(), power_kw.round(_DIGITS).tolist(), strict=False):
        if start_s >= departure_s:
            break
        if not schedule or abs(limit_kw - schedule[-1][1]) > _SAME_KW:
            schedule.append((start_s, limit_kw + 0.0))
    if len(schedule) > _MOST_PERIODS:
        # The rest is planned again at the next tick, ten hours or more before it is due.
        schedule[_MOST_PERIODS:] = [(schedule[_MOST_PERIODS][0], 0.0)]
    if not schedule:
        return [(int(edges_s[0]), 0.0)]
    return [*schedule, (departure_s, 0.0)] if schedule[-1][1] else schedule


def onward(schedule: Schedule, time_s: int) -> Schedule:
    """The part from `time_s` on."""
    past = [limit_kw for start_s, limit_kw in schedule if start_s <= time_s]
    later = [period for period in schedule if period[0] > time_s]
    return [(time_s, past[-1]), *later] if past else later


def replaced(schedule: Schedule, newer: Schedule) -> Schedule:
    return [period for period in schedule if period[0] < newer[0][0]] + newer


def are_same(one: Schedule, other: Schedule) -> bool:
    return len(one) == len(other) and all(
        a[0] == b[0] and abs(a[1] - b[1]) <= _SAME_KW for a, b in zip(one, other, strict=True)
    )


def allowed_wh(schedule: Schedule, start_s: int, end_s: int) -> float:
    total_kws = 0.0
    for from_s, limit_kw in reversed(schedule):
        if from_s < end_s:
            total_kws += limit_kw * max(end_s - max(from_s, start_s), 0)
            end_s = from_s
    return total_kws * 1000 / HOUR_S
