"""Cuts a meter's believed energy at the end of a session, and at the start of the next."""

from collections.abc import Sequence
from typing import NamedTuple

from wattfare.clock import HOUR_S
from wattfare.metering.load import MWH_PER_KWH, EnergySpan
from wattfare.metering.observations import Observation
from wattfare.metering.occupancy import Occupancy, Stretch
from wattfare.metering.runs import Rise, Run, Runs
from wattfare.metering.steady_power import SteadyPower
from wattfare.metering.tolerance import counts_anew, is_plausible

# About as long as one car charges at full power.
_MAX_LAG_S = 10 * HOUR_S


class NextSession(NamedTuple):
    """When the next session on the meter started, and its first two observations."""

    started_s: int
    observations: Sequence[Observation]


def work_out_stretch(
    occupancy: Occupancy,
    entry: Observation | None,
    observations: Sequence[Observation],
    following: NextSession | None,
    shown_kw: float,
) -> tuple[Stretch, list[Observation]]:
    """Work a stretch out, and also return the observations that it does not believe.

    `entry` is where the stretch before it ended. Each stretch begins there, and that is why no
    range of the count is in two stretches, or in none. `shown_kw` is any power above the rating
    that the meter has shown.
    """
    steady = SteadyPower(shown_kw)
    for each in observations:
        steady.add(each.time_s, each.count_mwh, occupancy.rating_kw)
    runs = Runs(steady.max_kw(occupancy.rating_kw))
    is_session = occupancy.session_id is not None
    if entry and is_session and not _has_own_count(entry, observations, runs.max_kw):
        runs.take(Observation(occupancy.started_s, entry.count_mwh, "unnamed"))
    for each in observations:
        runs.take(each)
        if each.kind == "stop":
            _recover_stop(occupancy, runs, each)
    stop = next((each for each in observations if each.kind == "stop"), None)
    if stop and stop is not observations[-1] and _find_stop(runs.rises) is None:
        # Its stamp may be too early for its count.
        runs.take(stop._replace(time_s=observations[-1].time_s))
    stretch = Stretch(occupancy.started_s, occupancy.started_s, steady=steady)
    if occupancy.left_s is not None or following is not None:
        stretch.ended_s = following.started_s if following else 0
        if occupancy.left_s is not None:
            stretch.ended_s = max(occupancy.left_s, occupancy.started_s)
    if not runs.runs:
        return stretch, []
    believed = {rise.observation for rise in runs.rises}
    _cut(stretch, occupancy, runs, stop, following)
    is_plain = len(observations) > 1 and not (runs.set_aside or runs.runs[-1].is_repeat)
    is_over = occupancy.left_s is not None and is_session
    stretch.is_open_ended = is_plain and following is None and not is_over
    times_s = {each.time_s for each in believed if each.kind != "start"}
    aside = [each for each in observations if each.time_s not in times_s and each not in believed]
    return stretch, [*aside, *runs.set_aside]


def _has_own_count(entry: Observation, observations: Sequence[Observation], max_kw: float) -> bool:
    """Whether a session counts up from its own low start, and so passes `entry` only by chance.

    That is so if more of its counts rise on from its start than from the count before it. A stop at
    exactly that count is the last session again.

    Example: a session ends at 5 kWh. The next starts at 0.1, reads 2, 4 and 6, and stops at 8. It
    has drawn 7.9 kWh. Without those readings its start would be a stale one, and it has drawn 3.
    """
    if not observations or (start := observations[0]).kind != "start":
        return False
    last = observations[-1]
    is_low = 2 * start.count_mwh < entry.count_mwh
    is_repeat = last.kind == "stop" and last.count_mwh == entry.count_mwh
    if (
        not is_low
        or is_repeat
        or not _follows(last._replace(count_mwh=entry.count_mwh), start, max_kw)
    ):
        return False
    before = start._replace(count_mwh=entry.count_mwh)
    return _count_rises(start, observations, max_kw) > _count_rises(before, observations, max_kw)


def _count_rises(first: Observation, observations: Sequence[Observation], max_kw: float) -> int:
    """How many of some observations rise on believably from a first one."""
    run = Run.begin(first)
    for each in observations:
        if (span := run.span_to(each, max_kw)) is not None:
            run.add(each, span)
    return sum(1 for rise in run.rises if rise.span.energy_mwh)


def _recover_stop(occupancy: Occupancy, runs: Runs, stop: Observation) -> None:
    """Believe stop minus start where wrong stamps hide energy, if `drawn_since_s` allows that."""
    since_s = occupancy.drawn_since_s
    if since_s is None or occupancy.start_mwh is None:
        return
    entry_mwh = runs.runs[0].first.count_mwh
    is_stale = (
        not counts_anew(occupancy.start_mwh) and occupancy.start_mwh < entry_mwh <= stop.count_mwh
    )
    total_mwh = stop.count_mwh - (entry_mwh if is_stale else occupancy.start_mwh)
    rises = runs.rises
    missing_mwh = total_mwh - sum(rise.span.energy_mwh for rise in rises)
    if missing_mwh > 0 and is_plausible(total_mwh, stop.time_s - since_s, runs.max_kw):
        del runs.runs[1:]
        runs.runs[0].rises = rises
        runs.believe(stop, EnergySpan(min(since_s, stop.time_s - 1), stop.time_s, missing_mwh))


def _find_stop(rises: Sequence[Rise]) -> int | None:
    """The place of the session's final count among the believed ones, if it is believed."""
    places = (at for at in reversed(range(len(rises))) if rises[at].observation.kind == "stop")
    return next(places, None)


def _find_end(occupancy: Occupancy, rises: Sequence[Rise]) -> tuple[int, bool]:
    """How many believed counts are the session's own, and whether the last of them is final.

    A session ends at its final count. Without one, it has every reading that names it, and ends at
    an unnamed reading from the hour after its departure.

    Example: a session departs at 4,300 Wh. Readings of 4,700 and 5,200 Wh that name it are stamped
    later, and are not its own, in whatever order they came.
    """
    if occupancy.session_id is None:
        return 0, True
    if (at := _find_stop(rises)) is not None:
        return at + 1, True
    if (left_s := occupancy.left_s) is None:
        return len(rises), False
    own = (
        at + 1
        for at, (each, _) in enumerate(rises)
        if each.kind != "unnamed" or each.time_s <= max(left_s, occupancy.started_s)
    )
    count = max(own, default=0)
    if count < len(rises) and rises[count].observation.time_s <= left_s + HOUR_S:
        return count + 1, True
    return count, False


def _cut(
    stretch: Stretch,
    occupancy: Occupancy,
    runs: Runs,
    stop: Observation | None,
    following: NextSession | None,
) -> None:
    """Fill a stretch in from its runs, which it leads on to the next session's first count."""
    rises = runs.rises
    count, is_final = _find_end(occupancy, rises)
    run = runs.runs[-1]
    # A final count a little under the last reading ends the session all the same.
    is_final |= stop is not None and run.first.count_mwh < stop.count_mwh <= run.last.count_mwh
    is_settled = is_final or count < len(rises) or _was_read_between(occupancy, run.last, following)
    if following is not None and _lead_to_next(following, occupancy, runs, is_settled=is_settled):
        rises = runs.rises
        count = _find_end(occupancy, rises[:-1])[0]
        # A car that never departed was there until the next one came.
        has_stayed = occupancy.left_s is None or (
            stop is None and _stops_after(occupancy, rises[-1])
        )
        if has_stayed and not is_final and rises[-1].observation.kind == "start":
            count = len(rises)
            is_final = True
    own = rises[:count]
    stretch.is_final = is_final
    stretch.own = [_within_stay(occupancy, span) for _, span in own if span.energy_mwh]
    stretch.own_mwh = sum(span.energy_mwh for span in stretch.own)
    stretch.later = [span for _, span in rises[count:] if span.energy_mwh]
    stretch.last = rises[-1].observation
    if occupancy.session_id is None:
        stretch.estimated = runs.estimates()
        stretch.read_s = stretch.last.time_s
        stretch.rose_s = runs.runs[-1].rose_s
        return
    if own:
        stretch.read_s, stretch.count_mwh, *_ = own[-1].observation
        stretch.rose_s = max(runs.runs[-1].rose_s if count == len(rises) else 0, _rose_s(stretch))
    if stretch.ended_s is not None:
        named_s = (each.time_s for each, _ in own if each.kind != "unnamed")
        stretch.ended_s = max([stretch.ended_s, *named_s])
    stretch.doubtful_mwh = runs.skipped_mwh(stretch.read_s if is_final else 2**62)
    if runs.set_aside and not is_final:
        # Some chargers always stop at zero, so a zero refutes no reading before it.
        newest = max(runs.set_aside, key=lambda each: (each.count_mwh > 0, each.time_s))
        stretch.doubtful_mwh += runs.hidden_mwh(newest)
        stretch.last = max(stretch.last, newest, key=lambda each: each.count_mwh)


def _was_read_between(
    occupancy: Occupancy, last: Observation, following: NextSession | None
) -> bool:
    """Whether a lost session's last count is an unnamed reading from just before the next start."""
    next_s = following.started_s if following else 0
    is_lost = occupancy.left_s is None or occupancy.left_s > next_s
    return is_lost and last.kind == "unnamed" and last.time_s >= next_s - HOUR_S


def _rose_s(stretch: Stretch) -> int:
    return stretch.own[-1].end_s if stretch.own else stretch.rose_s


def _within_stay(occupancy: Occupancy, span: EnergySpan) -> EnergySpan:
    """A span that begins with the session. One at its first instant is dated a second earlier."""
    is_rounded = span.start_s == occupancy.started_s - 1
    return span._replace(start_s=occupancy.started_s) if is_rounded else span


def _stops_after(occupancy: Occupancy, rise: Rise) -> bool:
    """Whether a session's final count has reached the next one's start, so it drew up to there."""
    return (occupancy.stop_mwh or 0) >= rise.observation.count_mwh > 0


def _lead_to_next(
    following: NextSession, occupancy: Occupancy, runs: Runs, *, is_settled: bool
) -> bool:
    """Lead the runs on to the next session's first count, and return whether that is believed.

    If that session has no believable start, its first reading serves. But if the meter's count
    is known from after this session, the rise up to that reading is the next session's own.

    Example: a session's last reading is 3 kWh, and the next one has no start and reads 9 kWh. The
    6 kWh between may be either's, and are disputed. Had the first one stopped at 3 kWh, they would
    be the second's.
    """
    last = runs.runs[-1].last
    start = next((each for each in following.observations if each.kind == "start"), None)
    reading = next((each for each in following.observations if each is not start), None)
    if start is not None:
        is_anew = counts_anew(start.count_mwh) and start.count_mwh < last.count_mwh
        if not is_anew and (runs.follow(start) or _catch_up(occupancy, runs, start)):
            return True
        is_stale = not is_anew and start.count_mwh < last.count_mwh
        if reading is None:
            return False
        if not is_stale and _follows(reading, start, runs.max_kw):
            return _take_jump(runs, start)
    entry = last._replace(time_s=following.started_s)
    if reading is None or (is_settled and _follows(reading, entry, runs.max_kw)):
        return False
    return runs.follow(reading._replace(kind="unnamed"))


def _follows(observation: Observation, before: Observation, max_kw: float) -> bool:
    rise_mwh = observation.count_mwh - before.count_mwh
    return is_plausible(rise_mwh, observation.time_s - before.time_s, max_kw)


def _catch_up(occupancy: Occupancy, runs: Runs, start: Observation) -> bool:
    """Believe a start that is too high for the time since the last count, if that count lagged.

    Example: a session draws 3 kWh in two hours, and a minute later the next starts 2 kWh higher.
    At 6.6 kW those are spread over the 19 minutes before that start.
    """
    run = runs.runs[-1]
    rise_mwh = start.count_mwh - run.last.count_mwh
    if rise_mwh <= 0 or occupancy.session_id is None or not _follows(start, run.first, runs.max_kw):
        return False
    needed_s = int(rise_mwh / MWH_PER_KWH / runs.max_kw * HOUR_S) + 1
    since_s = max(start.time_s - needed_s, run.first.time_s)
    runs.believe(start, EnergySpan(since_s, start.time_s, rise_mwh))
    return True


def _take_jump(runs: Runs, start: Observation) -> bool:
    """Believe a start that is too high for any stamp, once a reading has confirmed it.

    Up to one car's energy too much comes from a wrong stamp or rating, and is spread over hours,
    so that it makes no false peak. More than that is another meter.

    Example: a session ends at 3 kWh, and five minutes later the next counts on from 9 kWh. The 6
    kWh between are unassigned. From 900 kWh, nothing would lie between the two.
    """
    last = runs.runs[-1].last
    span = EnergySpan(last.time_s - _MAX_LAG_S, start.time_s, start.count_mwh - last.count_mwh)
    if is_believed := 0 < span.power_kw <= runs.max_kw:
        runs.believe(start._replace(kind="unnamed"), span)
    return is_believed
