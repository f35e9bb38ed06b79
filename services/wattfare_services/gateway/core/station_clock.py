"""What a station's timestamps show of its clock.

An old timestamp comes from a queue or from a clock that is behind. It is taken for a queue's,
unless it is older than any queue, or the clock has shown itself to be wrong.
"""

import time
from dataclasses import dataclass
from datetime import datetime, timedelta

from wattfare_schemas.base import MAX_EVENT_AGE_S
from wattfare_services.client.times import now

_MAX_AHEAD = timedelta(minutes=2)
_MAX_QUEUED = timedelta(days=400)
_MIN_BEHIND_S = 30
# With an hour to spare, for the event to reach the services.
_MAX_AGE = timedelta(seconds=MAX_EVENT_AGE_S, hours=-1)
# A queue catches up. Stamps that stay equally far behind for this long come from a wrong clock.
_STEADY_FOR_S = 8
_STEADY_WITHIN_S = 2


def believable(moment: datetime) -> datetime | None:
    """A station's timestamp, but no later than now, or None if its clock is plainly wrong."""
    present = now()
    return min(moment, present) if present - _MAX_QUEUED < moment < present + _MAX_AHEAD else None


def is_too_old(time_s: float) -> bool:
    """Whether the services would refuse a session of that time."""
    return time_s < (now() - _MAX_AGE).timestamp()


@dataclass(slots=True)
class StationClock:
    """One connected station's clock.

    Attributes:
        behind_s: How old its newest timestamp was, which a queue explains as well as a slow clock.
            It is None if the clock is plainly wrong.
        far_behind_s: How far it is behind, if it has shown that to be over a week.
    """

    behind_s: int | None = 0
    far_behind_s: float = 0.0
    _first_old: tuple[float, float] | None = None
    _was_right: bool = False

    def note_status(self, timestamp: datetime | None) -> None:
        """Take the timestamp of a status. Few stations queue those, and so it shows the clock."""
        if timestamp is None:
            return
        if not is_too_old(timestamp.timestamp()):
            self.far_behind_s = 0.0
            self._was_right = True
        elif not self._was_right:
            self.far_behind_s = time.time() - timestamp.timestamp()

    def note(self, timestamp: datetime | None) -> None:
        """Take the newest timestamp of a transaction's message.

        Example: two stamps that come ten seconds apart are both 30 days old, to the second. That is
        a clock which is 30 days behind. A queue's stamps would have caught up by hours.
        """
        if timestamp is None:
            self.behind_s = None
            return
        age_s = time.time() - timestamp.timestamp()
        if not is_too_old(timestamp.timestamp()):
            self.behind_s = int(age_s) if age_s > _MIN_BEHIND_S else 0
            return
        if self._first_old is None or abs(age_s - self._first_old[1]) > _STEADY_WITHIN_S:
            self._first_old = time.monotonic(), age_s
        elif time.monotonic() > self._first_old[0] + _STEADY_FOR_S:
            self.far_behind_s = age_s
        if self.far_behind_s:
            self.behind_s = None

    def screen(self, timestamp: datetime | None) -> datetime | None:
        """A timestamp, or None if it is old only because this clock is wrong."""
        is_wrong = timestamp and self.far_behind_s and is_too_old(timestamp.timestamp())
        return None if is_wrong else timestamp
