"""The wall clock, and the times of day that drivers name."""

import uuid
from datetime import UTC, datetime, time, timedelta, tzinfo
from typing import Any


def next_at(clock: time, after: datetime, zone: tzinfo, days: int = 0) -> datetime:
    """The first moment after another at which a zone's clocks show a time, plus whole days."""
    day = after.astimezone(zone).date()
    is_past = datetime.combine(day, clock, zone).timestamp() <= after.timestamp()
    return datetime.combine(day + timedelta(days + is_past), clock, zone)


def now() -> datetime:
    """The present moment."""
    return datetime.now(UTC)


def new_header(site_id: str, timestamp: datetime | None = None) -> dict[str, Any]:
    """The fields that a client gives every event: a new id, the site and the time."""
    return {"id": uuid.uuid4().hex, "site_id": site_id, "timestamp": timestamp or now()}
