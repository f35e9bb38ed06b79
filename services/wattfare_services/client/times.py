"""The wall clock, and the times of day that drivers name."""

from datetime import UTC, datetime, time, timedelta, tzinfo


def next_at(clock: time, after: datetime, zone: tzinfo, days: int = 0) -> datetime:
    """The first moment after another at which a zone's clocks show a time, plus whole days."""
    day = after.astimezone(zone).date()
    is_past = datetime.combine(day, clock, zone).timestamp() <= after.timestamp()
    return datetime.combine(day + timedelta(days + is_past), clock, zone)


def now() -> datetime:
    """The present moment."""
    return datetime.now(UTC)
