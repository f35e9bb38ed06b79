"""What a car really draws of what it is allowed, as its meter shows."""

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
# A charger may run 15% over at a high mains voltage, and a coarse register jumps by a kWh.
_OVER = 1.15
_EXCESS_WH = 500
_CREDIT_WH = 1_000


@dataclass(slots=True)
class Draw:
    """`share` is what the car is expected to take of its limit, and `cap_kw` a lowered limit that
    frees what it leaves unused. The cap ends after a while, to see whether the car takes more.
    """

    share: float = 1.0
    cap_kw: float | None = None
    cap_until_s: int = 0
    uncapped_share: float = 1.0
    is_asleep: bool = False
    disobeys: bool = False
    excess_wh: float = 0.0
    excess_readings: int = 0
    allowed_wh: float = 0.0
    drawn_wh: float = 0.0
    open_s: int = 0

    @property
    def is_trickling(self) -> bool:
        return self.is_asleep and self.cap_kw is not None

    @property
    def falls_behind(self) -> bool:
        return self.share < _FALLS_BEHIND

    def check_obedience(self, drawn_wh: float, allowed_wh: float) -> bool:
        """Whether this reading shows, for the first time, that the charger ignores its limit."""
        added_wh = drawn_wh - _OVER * allowed_wh
        self.excess_wh = max(self.excess_wh + added_wh, -_CREDIT_WH)
        self.excess_readings = self.excess_readings + 1 if added_wh > 0 else 0
        if self.disobeys or self.excess_wh < _EXCESS_WH or self.excess_readings < 2:
            return False
        self.disobeys = True
        return True

    def add(self, drawn_wh: float, allowed_wh: float, open_s: int) -> None:
        self.drawn_wh += drawn_wh
        self.allowed_wh += allowed_wh
        self.open_s += open_s

    def judge(self, now_s: int, rating_kw: float, least_kw: float) -> bool:
        """Close the window if it is long enough. Returns whether the plan must change."""
        if self.is_asleep and self.drawn_wh > _WINDOW_WH / 2:
            self.is_asleep, self.cap_kw, self.share = False, None, 1.0
            self.allowed_wh, self.drawn_wh, self.open_s = 0.0, 0.0, 0
            return True
        if self.open_s < _WINDOW_S or self.allowed_wh < _WINDOW_WH:
            return False
        before = self.share, self.cap_kw, self.is_asleep
        ratio = self.drawn_wh / self.allowed_wh
        allowed_kw = self.allowed_wh / 1000 * HOUR_S / self.open_s
        self.allowed_wh, self.drawn_wh, self.open_s = 0.0, 0.0, 0
        if ratio < _NO_DRAW:
            # The second time, all but a trickle goes to other cars.
            trickle_kw = min(max(least_kw, _TRICKLE_KW), rating_kw)
            self.cap_kw = trickle_kw if self.is_asleep else None
            self.is_asleep, self.share = True, 1.0
        else:
            self.is_asleep = False
            self._learn(now_s, ratio, allowed_kw, rating_kw, least_kw)
        return before != (self.share, self.cap_kw, self.is_asleep)

    def _learn(
        self, now_s: int, ratio: float, allowed_kw: float, rating_kw: float, least_kw: float
    ) -> None:
        """A car may have a power of its own, or take a share of any limit. Only a lowered limit
        tells which, and under either reading the plan counts on no more than was seen.
        """
        limit_kw, drawn_kw = self.cap_kw or rating_kw, ratio * allowed_kw
        is_at_limit = allowed_kw >= 0.95 * limit_kw
        if ratio >= _KEEPS_UP:
            if is_at_limit:
                self.share, self.cap_kw, self.cap_until_s = 1.0, None, 0
            else:
                self.share = max(self.share, round(min(drawn_kw / limit_kw, 1.0), 2))
        elif self.cap_kw is None:
            self.share = self.uncapped_share = round(ratio, 3)
            if is_at_limit and ratio < _FALLS_BEHIND and now_s >= self.cap_until_s:
                self.cap_until_s = now_s + _RECLAIM_S
                self._cap(drawn_kw, least_kw)
        elif ratio < _FALLS_BEHIND and abs(ratio - self.uncapped_share) < 0.03:
            self.share, self.cap_kw = round(ratio, 3), None
            self.cap_until_s = now_s + 24 * _RECLAIM_S
        elif ratio < _FALLS_BEHIND:
            self._cap(drawn_kw, least_kw)
        if self.cap_kw is not None and now_s >= self.cap_until_s:
            self.share, self.cap_kw = round(self.share * self.cap_kw / rating_kw, 3), None

    def _cap(self, drawn_kw: float, least_kw: float) -> None:
        self.cap_kw = round(max(drawn_kw * _ALLOWANCE, least_kw, 0.1), 3)
        self.share = round(min(drawn_kw / self.cap_kw, 1.0), 3)
