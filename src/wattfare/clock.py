"""Time as whole seconds since 1970 UTC, cut into the quarter hours that utilities meter.

Every zone in use today is offset from UTC by whole quarter hours, so one grid serves all sites.
"""

import math
from datetime import UTC, date, datetime, time, tzinfo
from functools import lru_cache

HOUR_S = 3600
DAY_S = 24 * HOUR_S
STEP_S = 900
STEP_H = STEP_S / HOUR_S


def floor_step(time_s: int) -> int:
    """The start of the quarter hour that holds `time_s`."""
    return time_s - time_s % STEP_S


def ceil_step(time_s: int) -> int:
    """The first start of a quarter hour at or after `time_s`."""
    return -floor_step(-time_s)


def to_seconds(moment: datetime) -> int:
    """Convert a moment to whole seconds since 1970, rounded down."""
    return math.floor(moment.timestamp())


@lru_cache(maxsize=512)
def to_datetime(time_s: int, zone: tzinfo = UTC) -> datetime:
    """Convert seconds since 1970 to a moment in a time zone."""
    return datetime.fromtimestamp(time_s, zone)


def local_midnight_s(day: date, zone: tzinfo) -> int:
    """The start of a day in a time zone."""
    return floor_step(to_seconds(datetime.combine(day, time(), zone)))
