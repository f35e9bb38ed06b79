"""Writes and reads the charging schedules, which both versions spell alike."""

import time
from collections.abc import Mapping
from datetime import tzinfo
from typing import Any

from wattfare.clock import to_datetime
from wattfare.fields import MAX_STAY_S
from wattfare_services.gateway.core.formats import ProfileFormat, Purpose
from wattfare_services.gateway.core.profiles import ChargingProfile, StatedSchedule
from wattfare_services.gateway.ocppj import values

# Each version adds its own name for "station-max".
TRANSACTION_PURPOSES: dict[Purpose, str] = {
    "transaction": "TxProfile",
    "connector-default": "TxDefaultProfile",
    "station-default": "TxDefaultProfile",
}
_MAX_SPAN_S = 12 * MAX_STAY_S


def _kind(profile_format: ProfileFormat) -> str:
    return "Relative" if profile_format.relative else "Absolute"


def describe_format(profile_format: ProfileFormat, purposes: Mapping[Purpose, str]) -> str:
    """A profile format in the words of OCPP, for the operator's page."""
    unit = "whole " * profile_format.plain + ("amps" if profile_format.unit == "A" else "watts")
    periods = f"{profile_format.max_periods} period{'s' * (profile_format.max_periods > 1)}"
    return f"{_kind(profile_format)} {purposes[profile_format.purpose]} in {unit}, up to {periods}"


def profile_fields(profile: ChargingProfile, purposes: Mapping[Purpose, str]) -> dict[str, Any]:
    """A profile's fields, but for its ids and its schedule."""
    return {
        "stack_level": profile.format.stack_level,
        "charging_profile_purpose": purposes[profile.format.purpose],
        "charging_profile_kind": _kind(profile.format),
    }


def schedule_fields(profile: ChargingProfile) -> dict[str, Any]:
    """A profile's schedule. The library leaves out the fields that are None."""
    return {
        "charging_rate_unit": profile.format.unit,
        "start_schedule": profile.start_s and values.timestamp_text(to_datetime(profile.start_s)),
        "duration": profile.duration_s,
        "charging_schedule_period": [
            {"start_period": s, "limit": limit, "number_phases": profile.phases}
            for s, limit in profile.periods
        ],
    }


def read_schedule(fields: Any, zone: tzinfo, start: Any = None) -> StatedSchedule | None:
    """Read a schedule. It starts at its own time, or else at `start`, or else now."""
    schedule = next(iter(values.objects(fields)), {})
    periods = {}
    phases = 3
    for each in values.objects(schedule.get("charging_schedule_period")):
        offset_s = values.whole(each.get("start_period")) or 0
        limit = values.number(each.get("limit"))
        if limit is not None and limit >= 0 and 0 <= offset_s < _MAX_SPAN_S:
            periods[offset_s] = limit
            phases = min(phases, max(values.whole(each.get("number_phases")) or 3, 1))
    if not periods:
        return None
    at = values.any_moment(schedule.get("start_schedule") or start, zone)
    duration_s = values.whole(schedule.get("duration")) or 0
    return StatedSchedule(
        int(time.time() if at is None else at.timestamp()),
        values.text(schedule.get("charging_rate_unit")).upper() or "A",
        sorted(periods.items()),
        duration_s if 0 < duration_s < _MAX_SPAN_S else None,
        phases,
    )
