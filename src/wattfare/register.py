"""One session's energy, from a meter register that may glitch, reset or report late."""

from dataclasses import dataclass, field
from typing import NamedTuple

from wattfare.clock import HOUR_S, STEP_S, floor_step
from wattfare.load import MWH_PER_KWH, Span

# A charger rated 6.6 kW meters about 7 on a high mains voltage, and stamps jitter by seconds.
_OVER_RATING = 1.15
_JITTER_S = 20
_MOST_BASELINES = 4
_HOLLOW_SHARE = 0.01


class Gap(NamedTuple):
    """Two neighbouring readings, as session totals, between which a late one may still fall."""

    start_s: int
    start_mwh: int
    end_s: int
    end_mwh: int

    def span(self, sign: int = 1) -> Span:
        return Span(self.start_s, self.end_s, sign * (self.end_mwh - self.start_mwh))


def _possible(energy_mwh: int, duration_s: int, rating_kw: float) -> bool:
    most_mwh = rating_kw * _OVER_RATING * (duration_s + _JITTER_S) / HOUR_S * MWH_PER_KWH
    return 0 <= energy_mwh <= most_mwh


@dataclass(slots=True)
class Register:
    """Each method that takes a reading returns the spans to book, or None if it sets it aside.

    A baseline is what the register showed when the session's total was zero. There can be
    several, as when start and stop give the lifetime count while readings count from zero.
    """

    started_s: int
    read_s: int
    rose_s: int
    total_mwh: int = 0
    start_baseline_mwh: int | None = None
    baselines_mwh: list[int] = field(default_factory=list)
    suspect: tuple[int, int] | None = None
    gaps: list[Gap] = field(default_factory=list)
    last_rise: Gap | None = None
    first_read_s: int | None = None

    @classmethod
    def start(
        cls, time_s: int, register_mwh: int | None, before_mwh: int | None = None
    ) -> "Register":
        """A start that gives no register, or zero, may go on from the session's `before_mwh`."""
        register_mwh = before_mwh if register_mwh is None else register_mwh
        baselines_mwh = [] if register_mwh is None else [register_mwh]
        if register_mwh == 0 and before_mwh:
            baselines_mwh.append(before_mwh)
        return cls(time_s, time_s, time_s, 0, register_mwh, baselines_mwh)

    def read(self, time_s: int, register_mwh: int, rating_kw: float) -> list[Span] | None:
        if not self.baselines_mwh:
            self.baselines_mwh.append(register_mwh)
            self.first_read_s = self.read_s = self.rose_s = max(time_s, self.read_s)
            return []
        if time_s <= self.read_s:
            return self._fill_gap(time_s, register_mwh, rating_kw)
        spans = self._follow(time_s, register_mwh, rating_kw)
        if spans is None:
            spans = self._rebase(time_s, register_mwh, rating_kw)
        if spans is None and (self.suspect is None or time_s > self.suspect[0]):
            self.suspect = (time_s, register_mwh)
        return spans

    def stop(self, time_s: int, register_mwh: int, rating_kw: float) -> list[Span] | None:
        """Take the final register. Stop minus start wins over readings of another baseline."""
        if not self.baselines_mwh:
            return self.read(time_s, register_mwh, rating_kw)
        time_s = max(time_s, self.read_s)
        spans = self._follow(time_s, register_mwh, rating_kw)
        if spans is not None:
            return spans
        if self.start_baseline_mwh not in (None, self.baselines_mwh[0]):
            assert self.start_baseline_mwh is not None
            total_mwh = register_mwh - self.start_baseline_mwh
            # Some chargers send zero for both, or kWh. The readings then know better.
            is_hollow = total_mwh < self.total_mwh * _HOLLOW_SHARE
            if _possible(total_mwh, time_s - self.started_s, rating_kw) and not is_hollow:
                return self._correct(time_s, total_mwh)
        return self._rebase(time_s, register_mwh, rating_kw)

    def make_up(
        self, since_s: int, time_s: int, register_mwh: int, rating_kw: float
    ) -> list[Span] | None:
        """Book what stop minus start has above the total, where wrong stamps hid that energy."""
        total_mwh, time_s = register_mwh - (self.start_baseline_mwh or 0), max(time_s, self.read_s)
        if (
            self.start_baseline_mwh is None
            or total_mwh <= self.total_mwh
            or not _possible(total_mwh, time_s - since_s, rating_kw)
        ):
            return None
        span = Span(min(since_s, time_s - 1), time_s, total_mwh - self.total_mwh)
        self.read_s, self.total_mwh = time_s, total_mwh
        return [span]

    def backdate(self, time_s: int, register_mwh: int, rating_kw: float) -> list[Span]:
        """Take the start's register after readings have come without it."""
        if self.start_baseline_mwh is not None:
            return []
        self.start_baseline_mwh = register_mwh
        if not self.baselines_mwh:
            self.baselines_mwh.append(register_mwh)
        missed_mwh = self.baselines_mwh[-1] - register_mwh
        end_s = self.first_read_s or self.started_s
        if not missed_mwh or not _possible(missed_mwh, end_s - time_s, rating_kw):
            return []
        self.total_mwh += missed_mwh
        self.baselines_mwh = [baseline_mwh - missed_mwh for baseline_mwh in self.baselines_mwh]
        self.gaps = [
            Gap(a, a_mwh + missed_mwh, b, b_mwh + missed_mwh) for a, a_mwh, b, b_mwh in self.gaps
        ]
        return [Span(min(time_s, end_s), end_s, missed_mwh)]

    def _follow(self, time_s: int, register_mwh: int, rating_kw: float) -> list[Span] | None:
        # A coarse or stale register stands still and then jumps, so a rise that is too steep
        # may date from the rise before it. A quarter hour at most, or a spike would pass.
        for since_s in (self.read_s, max(self.rose_s, self.read_s - STEP_S)):
            for baseline_mwh in self.baselines_mwh:
                total_mwh = register_mwh - baseline_mwh
                if _possible(total_mwh - self.total_mwh, time_s - since_s, rating_kw):
                    self._prefer(baseline_mwh)
                    return self._advance(since_s, time_s, total_mwh)
        return None

    def _rebase(self, time_s: int, register_mwh: int, rating_kw: float) -> list[Span] | None:
        """Believe a new baseline once two readings rise along it."""
        if self.suspect is None:
            return None
        suspect_s, suspect_mwh = self.suspect
        rise_mwh = register_mwh - suspect_mwh
        if time_s <= suspect_s or not rise_mwh:
            return None
        if not _possible(rise_mwh, time_s - suspect_s, rating_kw):
            return None
        # A small first value is a count from zero, and so is itself energy drawn.
        from_zero = _possible(suspect_mwh, suspect_s - self.read_s, rating_kw)
        total_mwh = self.total_mwh + (suspect_mwh if from_zero else 0)
        self._prefer(suspect_mwh - total_mwh)
        spans = self._advance(self.read_s, suspect_s, total_mwh)
        return spans + self._advance(suspect_s, time_s, total_mwh + rise_mwh)

    def _prefer(self, baseline_mwh: int) -> None:
        if self.baselines_mwh[0] != baseline_mwh:
            others = [other for other in self.baselines_mwh if other != baseline_mwh]
            self.baselines_mwh = [baseline_mwh, *others][:_MOST_BASELINES]

    def _advance(self, since_s: int, time_s: int, total_mwh: int) -> list[Span]:
        # Energy seen at one instant was drawn just before it, which may be the window before.
        since_s = max(min(since_s, time_s - 1), self.started_s)
        rise = Gap(since_s, self.total_mwh, time_s, total_mwh)
        self.read_s, self.total_mwh, self.suspect = time_s, total_mwh, None
        if rise.start_mwh == rise.end_mwh:
            return []
        self.rose_s, self.last_rise = time_s, rise
        if time_s - since_s > STEP_S:
            self.gaps.append(rise)
        return [rise.span()]

    def _correct(self, time_s: int, total_mwh: int) -> list[Span]:
        """Book a difference whose time is unknown, where it cannot make a false peak."""
        difference_mwh = total_mwh - self.total_mwh
        start_s, end_s = self.started_s, time_s
        if difference_mwh < 0 and self.last_rise is not None:
            end_s = self.last_rise.end_s
            if -difference_mwh <= self.last_rise.span().energy_mwh:
                start_s = self.last_rise.start_s
        self.read_s, self.total_mwh, self.suspect = time_s, total_mwh, None
        return [Span(start_s, end_s, difference_mwh)]

    def _fill_gap(self, time_s: int, register_mwh: int, rating_kw: float) -> list[Span] | None:
        """Move energy that was spread over a silence into the windows where it was drawn."""
        gap = next((gap for gap in self.gaps if gap.start_s < time_s < gap.end_s), None)
        if gap is None:
            return []
        for baseline_mwh in self.baselines_mwh:
            total_mwh = register_mwh - baseline_mwh
            halves = (
                Gap(gap.start_s, gap.start_mwh, time_s, total_mwh),
                Gap(time_s, total_mwh, gap.end_s, gap.end_mwh),
            )
            if all(_possible(h.span().energy_mwh, h.end_s - h.start_s, rating_kw) for h in halves):
                self.gaps.remove(gap)
                self.gaps += [h for h in halves if floor_step(h.start_s) + STEP_S < h.end_s]
                return [gap.span(-1), *(half.span() for half in halves)]
        return None
