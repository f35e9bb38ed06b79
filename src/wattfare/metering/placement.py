"""Decides in which session's stretch each of a meter's observations lies."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from operator import attrgetter

from wattfare.metering.observations import Observation
from wattfare.metering.occupancy import Occupancy
from wattfare.metering.tolerance import OTHER_UNIT_SHARE, STAMP_SLACK_S, counts_anew

_TIME = attrgetter("time_s")


def observations_in(
    occupancies: Sequence[Occupancy], at: int, unnamed: Sequence[Observation]
) -> list[Observation]:
    """The observations in the stretch of one of a meter's sessions, in order."""
    occupancy = occupancies[at]
    from_s = occupancy.started_s
    found = _named(occupancy)
    until_s = 2**62
    if at + 1 < len(occupancies):
        following = occupancies[at + 1]
        until_s = following.started_s
        if occupancy.last_s > until_s:
            found = [each for each in found if not _is_passed_on(each, occupancy, following)]
            if not counts_anew(following.start_mwh or 0):
                found = [each._replace(time_s=min(each.time_s, until_s)) for each in found]
    first, end = (bisect_right(unnamed, time_s, key=_TIME) for time_s in (from_s, until_s))
    found += unnamed[first:end]
    for earlier, following in pairwise(occupancies[: at + 1]):
        if earlier.last_s > from_s and not earlier.is_sealed:
            found += (
                each._replace(kind="unnamed")
                for each in _named(earlier)
                if from_s < each.time_s <= until_s and _is_passed_on(each, earlier, following)
            )
    found.sort(key=Observation.order)
    if occupancy.start_mwh is not None:
        found.insert(0, Observation(from_s, occupancy.start_mwh, "start"))
    return found


def _named(occupancy: Occupancy) -> list[Observation]:
    """A session's readings and its final count. None is dated before its start."""
    found = list(occupancy.readings)
    if occupancy.stop_mwh is not None and not _has_blank_stop(occupancy):
        found.append(Observation(occupancy.left_s or 0, occupancy.stop_mwh, "stop"))
    from_s = occupancy.started_s
    return [each if each.time_s >= from_s else each._replace(time_s=from_s) for each in found]


def _has_blank_stop(occupancy: Occupancy) -> bool:
    """Whether a charger sends zero, or kWh, for its start and its stop, so that readings count.

    Example: a start of 70, readings of 70,000 and 72,000, and a stop of 72 are 2,000 Wh.
    """
    stop_mwh = occupancy.stop_mwh or 0
    if occupancy.start_mwh is None or occupancy.start_mwh > stop_mwh:
        return False
    counts_mwh = {each.count_mwh for each in occupancy.readings if each.count_mwh}
    # One count alone may be a spike.
    is_shown = len(counts_mwh) > (1 if stop_mwh else 0)
    return is_shown and stop_mwh <= OTHER_UNIT_SHARE * min(counts_mwh)


def _is_passed_on(observation: Observation, occupancy: Occupancy, following: Occupancy) -> bool:
    """Whether a count that names a session lies in a later session's stretch.

    A charger has one car, so the meter's movement after a start belongs to that start's session.
    Only sessions that each count from zero have meters of their own, unless they are one stay.

    Example: one stay from 100 to 105 kWh is sent under two ids. The second has all of its counts,
    and the first has none but its start.
    """
    has_same_start = following.start_mwh == occupancy.start_mwh
    slack_s = STAMP_SLACK_S if observation.kind == "stop" and not has_same_start else 0
    if observation.time_s <= following.started_s + slack_s:
        return False
    if following.start_mwh is not None and counts_anew(following.start_mwh):
        is_at_once = following.started_s <= occupancy.started_s + STAMP_SLACK_S
        has_same_stop = bool(occupancy.stop_mwh) and following.stop_mwh == occupancy.stop_mwh
        return has_same_start and (is_at_once or has_same_stop)
    return observation.count_mwh > (following.start_mwh or 0)
