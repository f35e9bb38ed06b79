"""Estimates what a car really draws of what it is allowed, from its meter."""

from dataclasses import dataclass

from wattfare.clock import HOUR_S, STEP_S

# Less than this says more of the meter's resolution than of the car.
_WINDOW_S = STEP_S - 60
_WINDOW_WH = 100
_KEEPS_UP = 0.98
_FALLS_BEHIND = 0.85
_NO_DRAW = 0.02
# A lowered limit stays a little above the draw, so that a car which could take more shows it.
_ALLOWANCE = 1.1
_RECLAIM_S = HOUR_S
# Enough to wake a car: 6 A at 230 V.
_TRICKLE_KW = 1.4
# A car that has never drawn this share of what was expected is judged this soon, since a promise
# may have no time to spare for a whole window.
_CLEARLY_SLOW = 0.8
_CLEAR_AFTER_S = 210


def trickle_kw(min_kw: float, rating_kw: float) -> float:
    """The least power that wakes a car."""
    return min(max(min_kw, _TRICKLE_KW), rating_kw)


@dataclass(slots=True)
class DrawEstimate:
    """How one car follows its limit, as its readings have shown.

    Attributes:
        share: The share of its limit that the car is expected to draw.
        cap_kw: A lowered limit that frees the power which the car leaves unused. It ends at
            `cap_until_s`, to see whether the car then takes more.
        uncapped_share: The share that it drew before it was capped.
        is_asleep: Whether it is allowed power and draws none.
        counts_finely: Whether its meter has shown steps of under 100 Wh.
        allowed_wh: With `drawn_wh` and `allowed_s`, the sums since the estimate was last updated.
        is_still: Whether the newest reading showed no energy, although some was allowed.
        highest_kw: The most that it has drawn over any of the spans that those sums covered.
        drops: In how many of them it has fallen well under both that and its limit.
        has_dropped: Whether the last of them was the first such span.
    """

    share: float = 1.0
    cap_kw: float | None = None
    cap_until_s: int = 0
    uncapped_share: float = 1.0
    is_asleep: bool = False
    counts_finely: bool = False
    allowed_wh: float = 0.0
    drawn_wh: float = 0.0
    allowed_s: int = 0
    is_still: bool = False
    highest_kw: float = 0.0
    drops: int = 0
    has_dropped: bool = False

    @property
    def is_trickling(self) -> bool:
        """Whether the car has slept so long that it is left only enough power to wake it."""
        return self.is_asleep and self.cap_kw is not None

    @property
    def falls_behind(self) -> bool:
        """Whether the car draws clearly less than it may."""
        return self.share < _FALLS_BEHIND

    def max_kw(self, rating_kw: float) -> float:
        """The highest limit that the car is to be given."""
        return min(self.cap_kw or rating_kw, rating_kw)

    def add(self, drawn_wh: float, allowed_wh: float, allowed_s: int) -> None:
        """Add a reading: what the car drew, what it might have, and for how long it had power."""
        if drawn_wh or allowed_wh:
            # A car that has just stopped is not a slow one, so it is judged from here on. A slow
            # one's meter also stands still at times, but only over a little energy.
            has_kept_up = self.drawn_wh >= max(_FALLS_BEHIND * self.allowed_wh, _WINDOW_WH)
            if (has_kept_up or allowed_wh > 3 * _WINDOW_WH) and not (drawn_wh or self.is_still):
                self._reset_sums()
            self.is_still = not drawn_wh
        self.drawn_wh += drawn_wh
        self.allowed_wh += allowed_wh
        self.allowed_s += allowed_s

    def _reset_sums(self) -> None:
        self.allowed_wh = 0.0
        self.drawn_wh = 0.0
        self.allowed_s = 0

    def is_clearly_slow(self, highest_kw: float) -> bool:
        """Whether a car that goes on drawing has shown in a few minutes that it is a slow one."""
        if self.allowed_s < _CLEAR_AFTER_S or self.is_still or self.drawn_wh < _WINDOW_WH:
            return False
        allowed_kw = self.allowed_wh / 1000 * HOUR_S / self.allowed_s
        return highest_kw < _CLEARLY_SLOW * self.share * allowed_kw

    def update(self, now_s: int, rating_kw: float, min_kw: float, *, is_clear: bool) -> bool:
        """Update the estimate if enough has been read, and return whether the plan must change."""
        if self.is_asleep and self.drawn_wh > _WINDOW_WH / 2:
            self.is_asleep = False
            self.cap_kw = None
            self.share = 1.0
            self._reset_sums()
            return True
        if not is_clear and (self.allowed_s < _WINDOW_S or self.allowed_wh < _WINDOW_WH):
            return False
        before = self.share, self.cap_kw, self.is_asleep
        ratio = self.drawn_wh / self.allowed_wh
        allowed_kw = self.allowed_wh / 1000 * HOUR_S / self.allowed_s
        self._reset_sums()
        self._note_drop(ratio * allowed_kw, allowed_kw)
        if ratio < _NO_DRAW:
            # The second time, all but a trickle goes to other cars.
            self.cap_kw = trickle_kw(min_kw, rating_kw) if self.is_asleep else None
            self.is_asleep = True
            self.share = 1.0
        else:
            self.is_asleep = False
            self._learn(now_s, ratio, allowed_kw, rating_kw, min_kw)
        return before != (self.share, self.cap_kw, self.is_asleep)

    def _note_drop(self, drawn_kw: float, allowed_kw: float) -> None:
        is_drop = (
            _NO_DRAW * allowed_kw <= drawn_kw < _FALLS_BEHIND * min(allowed_kw, self.highest_kw)
        )
        self.has_dropped = is_drop and not self.drops
        self.drops += is_drop
        self.highest_kw = max(self.highest_kw, drawn_kw)

    def _learn(
        self, now_s: int, ratio: float, allowed_kw: float, rating_kw: float, min_kw: float
    ) -> None:
        """Update the share and the cap of a car that draws power.

        A slow car may have a maximum power of its own, or take a share of any limit. Only a lowered
        limit tells which. In either case, the plan counts on no more than was seen.
        """
        limit_kw = self.cap_kw or rating_kw
        drawn_kw = ratio * allowed_kw
        is_at_limit = allowed_kw >= 0.95 * limit_kw
        if ratio >= _KEEPS_UP:
            if is_at_limit:
                self.share = 1.0
                self.cap_kw = None
                self.cap_until_s = 0
            else:
                self.share = max(self.share, round(min(drawn_kw / limit_kw, 1.0), 2))
        elif self.cap_kw is None:
            self.share = round(ratio, 3)
            self.uncapped_share = self.share
            if is_at_limit and ratio < _FALLS_BEHIND and now_s >= self.cap_until_s:
                self.cap_until_s = now_s + _RECLAIM_S
                self._cap(drawn_kw, min_kw)
        elif ratio < _FALLS_BEHIND and abs(ratio - self.uncapped_share) < 0.03:
            self.share = round(ratio, 3)
            self.cap_kw = None
            self.cap_until_s = now_s + 24 * _RECLAIM_S
        elif ratio < _FALLS_BEHIND:
            self._cap(drawn_kw, min_kw)
        if self.cap_kw is not None and now_s >= self.cap_until_s:
            self.share = round(self.share * self.cap_kw / rating_kw, 3)
            self.cap_kw = None

    def _cap(self, drawn_kw: float, min_kw: float) -> None:
        self.cap_kw = round(max(drawn_kw * _ALLOWANCE, min_kw, 0.1), 3)
        self.share = round(min(drawn_kw / self.cap_kw, 1.0), 3)
