"""Decides which of a meter's counts are believed."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from wattfare.clock import HOUR_S, STEP_S
from wattfare.metering.load import MWH_PER_KWH, EnergySpan, to_mwh
from wattfare.metering.observations import Observation
from wattfare.metering.tolerance import MAX_OVER_RATING, OTHER_UNIT_SHARE, counts_anew, is_plausible

# Registers roll over at a power of ten, or when 32 bits or fewer are full.
_ROLL_OVERS_WH = sorted([*(10**power for power in range(4, 11)), 2**16, 2**24, 2**31, 2**32])
_MAX_RUNS_TO_RETURN_TO = 3


class Rise(NamedTuple):
    """A believed observation, and the energy that was drawn since the one before it."""

    observation: Observation
    span: EnergySpan


@dataclass(slots=True)
class Run:
    """Observations in which the count rises believably.

    Attributes:
        rose_s: When the count last changed.
        counts_from_zero: Whether the meter was at zero when the run began.
        is_repeat: Whether it began with a fall to counts that may have been passed already.
    """

    rises: list[Rise]
    rose_s: int
    counts_from_zero: bool = False
    is_repeat: bool = False

    @classmethod
    def begin(cls, first: Observation) -> "Run":
        """Begin a run at a count, with no energy before it."""
        return cls([Rise(first, EnergySpan(first.time_s, first.time_s, 0))], first.time_s)

    @property
    def first(self) -> Observation:
        """The observation with which it began."""
        return self.rises[0].observation

    @property
    def last(self) -> Observation:
        """Its newest observation."""
        return self.rises[-1].observation

    def span_to(self, observation: Observation, max_kw: float) -> EnergySpan | None:
        """The energy up to an observation, or None if that does not follow on from this run."""
        return find_span(self.last, self.rose_s, observation, max_kw)

    def add(self, observation: Observation, span: EnergySpan) -> None:
        """Believe an observation."""
        self.rises.append(Rise(observation, span))
        if span.energy_mwh:
            self.rose_s = observation.time_s


def find_span(
    last: Observation, rose_s: int, observation: Observation, max_kw: float
) -> EnergySpan | None:
    """The energy between a believed observation and a later one, or None if it is unbelievable.

    A coarse register stands still and then jumps. So a rise that is too steep may date from
    `rose_s`, when the count last changed, but from no more than a quarter hour before the last
    reading, or a spike would pass. A count may fall only beside a negative power.

    Example: at 6.6 kW, 1 kWh in the minute to 09:10 is believed if the count has stood still since
    09:00, and is spread over those ten minutes.
    """
    time_s = observation.time_s
    energy_mwh = observation.count_mwh - last.count_mwh
    may_fall = energy_mwh < 0 and min(last.power_kw or 0, observation.power_kw or 0) < 0
    for since_s in (last.time_s, max(rose_s, last.time_s - STEP_S)):
        if is_plausible(-energy_mwh if may_fall else energy_mwh, time_s - since_s, max_kw):
            # Energy seen at one instant was drawn just before it, which may be the window before.
            return EnergySpan(min(since_s, time_s - 1), time_s, energy_mwh)
    return None


@dataclass(slots=True)
class Runs:
    """A meter's observations, taken in the order of their times and split into runs.

    A count that fits no run is set aside, and begins a new run only if the next count rises on from
    it. So one glitch is dropped, and a replaced meter is believed from its first reading. A
    session's start begins a run at once. If the count then returns to an earlier run, it never left
    that run, and the counts between are dropped.

    Example: the counts 100, 101, 0, 102 kWh give one run of 100, 101, 102. The counts 100, 101,
    0, 1 give two runs. The counts 100, 101, 900, 901, 102 give one run again.

    Attributes:
        set_aside: The observations since the last one that was believed.
    """

    max_kw: float
    runs: list[Run] = field(default_factory=list)
    set_aside: list[Observation] = field(default_factory=list)

    @property
    def rises(self) -> list[Rise]:
        """Every believed observation."""
        return [rise for run in self.runs for rise in run.rises]

    def take(self, observation: Observation) -> None:
        """Take the next observation."""
        if not self.runs or observation.kind == "resumed":
            self.runs.append(Run.begin(observation))
            self.set_aside = []
        elif observation.kind == "start":
            self._take_start(observation)
        elif not (self.follow(observation) or self._confirm_run(observation)):
            self.set_aside.append(observation)

    def follow(self, observation: Observation) -> bool:
        """Believe an observation if it follows on from a run, and return whether it does."""
        run = self.runs[-1]
        span = run.span_to(observation, self.max_kw)
        if (span is None or run.is_repeat) and self._return(observation):
            return True
        if span is not None:
            self.believe(observation, span)
        return span is not None

    def believe(self, observation: Observation, span: EnergySpan) -> None:
        """Add an observation to the newest run, with the energy that leads up to it."""
        self.runs[-1].add(observation, span)
        self.set_aside = []

    def _take_start(self, start: Observation) -> None:
        """Begin a run at a session's first count, unless the meter stands there already.

        A start of zero is a charger that counts each session anew. Any other start below the
        meter's count is probably a stale one, and gives way as soon as a count follows on from
        the run before.

        Example: one session ends at 105 kWh. The next reports a start of 100 and a stop of 108,
        and has drawn 3 kWh.
        """
        last_mwh = self.runs[-1].last.count_mwh
        run = Run.begin(start)
        if start.count_mwh == last_mwh:
            self.runs.pop()
        elif start.count_mwh < last_mwh:
            run.counts_from_zero = counts_anew(start.count_mwh)
            run.is_repeat = not run.counts_from_zero
        self.runs.append(run)

    def _confirm_run(self, observation: Observation) -> bool:
        """Begin a run at the count that was last set aside, if an observation rises on from it."""
        if not self.set_aside:
            return False
        first = self.set_aside[-1]
        run = Run.begin(first)
        span = run.span_to(observation, self.max_kw)
        if span is None or not span.energy_mwh or observation.time_s <= first.time_s:
            return False
        last = self.runs[-1].last
        fall_mwh = last.count_mwh - first.count_mwh
        run.is_repeat = fall_mwh < first.count_mwh and is_plausible(fall_mwh, STEP_S, self.max_kw)
        if fall_mwh > 0 and not run.is_repeat and self._is_from_zero(last, first):
            run.counts_from_zero = True
            run.rises = [Rise(first, EnergySpan(last.time_s, first.time_s, first.count_mwh))]
        self.runs.append(run)
        self.believe(observation, span)
        return True

    def _is_from_zero(self, last: Observation, observation: Observation) -> bool:
        """Whether a count is so small that all of it may have been drawn since another."""
        return is_plausible(observation.count_mwh, observation.time_s - last.time_s, self.max_kw)

    def _return(self, observation: Observation) -> bool:
        """Go back to an earlier run if an observation follows on from it, and return whether so.

        Readings that have counted from zero meanwhile still show when the energy was drawn.

        Example: a start of 4,076 kWh, readings of 1 and 3, and a stop of 4,080 give one run of
        4,076, 4,077, 4,079 and 4,080.
        """
        for at in reversed(range(len(self.runs) - 1)[-_MAX_RUNS_TO_RETURN_TO:]):
            run = self.runs[at]
            if (whole := run.span_to(observation, self.max_kw)) is None:
                continue
            left = self.runs[at + 1]
            del self.runs[at + 1 :]
            for seen, span in left.rises if left.counts_from_zero and whole.energy_mwh > 0 else ():
                count_mwh = min(run.last.count_mwh + span.energy_mwh, observation.count_mwh)
                moved = span._replace(energy_mwh=count_mwh - run.last.count_mwh)
                run.add(seen._replace(count_mwh=count_mwh), moved)
            rest = whole._replace(energy_mwh=observation.count_mwh - run.last.count_mwh)
            self.believe(observation, run.span_to(observation, self.max_kw) or rest)
            return True
        return False

    def skipped_mwh(self, until_s: int) -> int:
        """The energy that may lie between one run and the next, up to a time.

        A jump counts as it was shown. Before a fall to a small count, the register may have rolled
        over. Nothing lies before a session's start, or after one that is in another unit.

        Example: 6, 907 and 908 kWh skip 901 kWh. The counts 999.5, 0.4 and 1.4 kWh skip 0.5 kWh.
        """
        skipped_mwh = 0
        for before, run in pairwise(self.runs):
            last = before.last
            first = run.first
            jump_mwh = first.count_mwh - last.count_mwh
            duration_s = first.time_s - last.time_s
            is_other_unit = (
                last.kind == "start"
                and last.count_mwh <= OTHER_UNIT_SHARE * first.count_mwh
                and not is_plausible(jump_mwh, duration_s, MAX_OVER_RATING * self.max_kw)
            )
            if first.kind == "start" or first.time_s > until_s or is_other_unit:
                continue
            skipped_mwh += (
                self._to_roll_over_mwh(last, first) if run.counts_from_zero else max(jump_mwh, 0)
            )
        return skipped_mwh

    def hidden_mwh(self, observation: Observation) -> int:
        """The energy that may lie between the last believed count and one that was set aside.

        A rise counts as it was shown, and a step back within the run as nothing. A fall to a small
        count is a reset or a roll-over. Any other fall says nothing, and counts as all that the
        charger can have given in the time.

        Example: ten minutes after 51 kWh, a count of 0.7 hides 0.7 kWh. At 6.6 kW, a count of zero
        hides 1.1 kWh.
        """
        run = self.runs[-1]
        last = run.last
        if observation.count_mwh > run.first.count_mwh or observation.count_mwh >= last.count_mwh:
            return max(observation.count_mwh - last.count_mwh, 0)
        if observation.count_mwh and self._is_from_zero(last, observation):
            return observation.count_mwh + self._to_roll_over_mwh(last, observation)
        return round(self.max_kw * max(observation.time_s - last.time_s, 0) / HOUR_S * MWH_PER_KWH)

    def _to_roll_over_mwh(self, last: Observation, observation: Observation) -> int:
        """The energy from a count up to the next roll-over, or zero if that was out of reach."""
        duration_s = observation.time_s - last.time_s
        rests_mwh = (to_mwh(top_wh) - last.count_mwh for top_wh in _ROLL_OVERS_WH)
        return next((mwh for mwh in rests_mwh if is_plausible(mwh, duration_s, self.max_kw)), 0)

    def estimates(self) -> list[EnergySpan]:
        """The energy in the time between one run and the next, by the power on both sides of it.

        Example: a building's meter gives 10 kW, is away for three hours without counting, and then
        gives 20 kW. The estimate is 45 kWh.
        """
        found = []
        for before, run in pairwise(self.runs):
            ends = before.last, run.first
            powers_kw = [each.power_kw for each in ends if each.power_kw is not None]
            powers_kw = [power_kw for power_kw in powers_kw if abs(power_kw) <= self.max_kw]
            if powers_kw and not run.counts_from_zero:
                hours = (run.first.time_s - before.last.time_s) / HOUR_S
                energy_mwh = round(sum(powers_kw) / len(powers_kw) * hours * MWH_PER_KWH)
                found.append(EnergySpan(before.last.time_s, run.first.time_s, energy_mwh))
        return found
