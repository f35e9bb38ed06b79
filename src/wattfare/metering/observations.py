"""What a meter has shown, as it is stored."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Literal, NamedTuple

from wattfare.clock import floor_step

# A session's first count, one of its readings, or its final count. An `unnamed` reading names no
# session. A `resumed` one is from a sender that did not count the energy since the one before.
ObservationKind = Literal["start", "reading", "stop", "unnamed", "resumed"]


class Observation(NamedTuple):
    """A meter's count at a time, and for a building's meter any power that came with it."""

    time_s: int
    count_mwh: int
    kind: ObservationKind = "reading"
    power_kw: float | None = None

    def order(self) -> tuple[int, bool, int]:
        """The key by which observations are sorted. Within a second, a final count is the last."""
        return self.time_s, self.kind == "stop", self.count_mwh


def thin_out(readings: Sequence[Observation], marks_s: Sequence[int]) -> list[Observation]:
    """Leave out the readings on which neither a receipt nor a quarter hour's load depends.

    What stays are the readings on both sides of each quarter hour's edge and of each time in
    `marks_s`, and those at which the count comes to rest or moves on.

    Example: of a rising reading each minute from 09:00 to 09:29, those of 09:00, 09:14, 09:15,
    09:28 and 09:29 stay. The last two always do, since they give the present power.
    """
    kept = list(readings[:1])
    neighbours = zip(readings, readings[1:], readings[2:], readings[3:], strict=False)
    for before, reading, after, second_after in neighbours:
        counts_mwh = {each.count_mwh for each in (before, reading, after, second_after)}
        is_resting = before.count_mwh == reading.count_mwh == after.count_mwh
        is_at_edge = (
            floor_step(before.time_s) != floor_step(after.time_s)
            or bisect_left(marks_s, before.time_s) != bisect_left(marks_s, after.time_s + 1)
            or len(counts_mwh) < 4
        )
        if (is_at_edge and not is_resting) or "resumed" in (reading.kind, after.kind):
            kept.append(reading)
    return kept + list(readings[max(len(readings) - 2, 1) :])
