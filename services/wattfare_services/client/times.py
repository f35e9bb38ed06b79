"""A time of day that a driver names."""

from datetime import datetime, time, timedelta, tzinfo


def next_at(clock: time, after: datetime, zone: tzinfo, days: int = 0) -> datetime:
    """The first moment after another at which the site's clocks show a time, plus whole days."""
    day = after.astimezone(zone).date()
    is_past = datetime.combine(day, clock, zone).timestamp() <= after.timestamp()
    return datetime.combine(day + timedelta(days + is_past), clock, zone)
