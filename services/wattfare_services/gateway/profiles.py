"""A setpoint as an OCPP charging profile, in each form that some charger needs."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from wattfare.clock import to_datetime, to_seconds
from wattfare.schedule import Schedule, onward, power_at, replaced
from wattfare_schemas.outbound import Setpoint
from wattfare_services.gateway.forms import PURPOSES, Form

# So that a charger whose clock is a little behind starts at once.
_BACKDATE_S, FALLBACK_BACKDATE_S = 60, 3600
# A cut schedule outlasts its renewal by this much.
_GRACE_S = 90
_DEFAULT_ID, _TRANSACTION_ID = 100, 200


class Socket(NamedTuple):
    """`is_shared` says that it is under a limit, and `behind_s` how far its clock may be behind."""

    connector: int
    kw_per_a: float
    phases: int
    is_shared: bool = False
    behind_s: int = 0

    def per_unit_kw(self, form: Form) -> float:
        return self.kw_per_a if form.unit == "A" else 0.001

    def rounded_kw(self, limit_kw: float, form: Form) -> float:
        """Down to the one decimal that a limit may have, or to none."""
        step_kw = self.per_unit_kw(form) / (1 if form.plain else 10)
        return math.floor(limit_kw / step_kw + 1e-3) * step_kw


class Profile(NamedTuple):
    """`schedule` is what the charger will then do, and `renew_s` when it needs the next part."""

    content: dict[str, Any]
    schedule: Schedule
    renew_s: int | None


def wanted(setpoint: Setpoint, socket: Socket, form: Form, now_s: int) -> Schedule:
    """From now on, with the fallback last, rounded and merged."""
    periods = [(to_seconds(period.start), period.limit_kw) for period in setpoint.periods]
    if periods and periods[0][0] > now_s:
        periods[0] = (now_s, periods[0][1])
    whole = replaced(periods, [(to_seconds(setpoint.expires_at), setpoint.fallback_kw)])
    rounded = ((start_s, socket.rounded_kw(kw, form)) for start_s, kw in onward(whole, now_s))
    return [next(run) for _, run in itertools.groupby(rounded, lambda period: period[1])]


def difference_kw(installed: Schedule, schedule: Schedule) -> tuple[float, float]:
    """The most by which what is installed lies above a schedule, and below it."""
    now_s = schedule[0][0]
    times_s = np.array([max(start_s, now_s) for start_s, _ in (*installed, *schedule)])
    above_kw = power_at(installed, times_s) - power_at(schedule, times_s)
    return float(above_kw.max()), float(-above_kw.min())


def _content(socket: Socket, form: Form, periods: Schedule, origin_s: int | None) -> dict[str, Any]:
    digits, phases = (None, {}) if form.plain else (1, {"number_phases": socket.phases})
    schedule: dict[str, Any] = {
        "charging_rate_unit": form.unit,
        "charging_schedule_period": [
            {"start_period": offset_s, "limit": round(kw / socket.per_unit_kw(form), digits)}
            | phases
            for offset_s, kw in periods
        ],
    }
    if origin_s is not None:
        schedule["start_schedule"] = f"{to_datetime(origin_s):%Y-%m-%dT%H:%M:%SZ}"
    first_id = _DEFAULT_ID if form.is_lasting else _TRANSACTION_ID
    return {
        "charging_profile_id": first_id + socket.connector,
        "stack_level": form.stack_level,
        "charging_profile_purpose": PURPOSES[form.place],
        "charging_profile_kind": "Relative" if origin_s is None else "Absolute",
        "charging_schedule": schedule,
    }


def fallback_profile(socket: Socket, form: Form, fallback_kw: float, now_s: int) -> dict[str, Any]:
    """It has no end, and so holds whenever nothing else does."""
    periods = [(0, socket.rounded_kw(fallback_kw, form))]
    origin_s = now_s - FALLBACK_BACKDATE_S - socket.behind_s
    return _content(socket, form, periods, None if form.relative else origin_s)


def profile_ids(connector: int) -> tuple[int, int]:
    return _DEFAULT_ID + connector, _TRANSACTION_ID + connector


class Cut(NamedTuple):
    """The periods that fit a profile, and when it ends, if it does."""

    kept: Schedule
    end_s: int | None = None
    renew_s: int | None = None


def cut(schedule: Schedule, most_periods: int, *, is_shared: bool) -> Cut:
    """Under a shared limit, what is left if no renewal comes must not pass the whole schedule."""
    if len(schedule) <= most_periods:
        return Cut(schedule)
    kept, (next_s, next_kw) = schedule[:most_periods], schedule[most_periods]
    (last_s, last_kw), (expires_s, _) = kept[-1], schedule[-1]
    least_kw = min(kw for _, kw in schedule[most_periods - 1 : -1])
    early_s = min(_GRACE_S, (next_s - last_s) // 2) * (most_periods > 1)
    if not is_shared:
        return Cut(kept, next_s + _GRACE_S, next_s - early_s)
    if least_kw == last_kw:
        return Cut(kept, expires_s, next_s - early_s)
    if most_periods > 1:
        early_s = min(_GRACE_S, (last_s - kept[-2][0]) // 2) * (most_periods > 2)
        return Cut([*kept[:-1], (last_s, least_kw)], expires_s, last_s - early_s)
    return Cut(kept, next_s + _GRACE_S * (next_kw > last_kw), next_s)


def transaction_profile(
    socket: Socket, form: Form, schedule: Schedule, transaction_id: int, started_s: int
) -> Profile:
    """A Relative one counts from the transaction's start. Some chargers count from its receipt
    instead, so it is sent again at each change. So is one for a clock that may be behind.
    """
    kept, end_s, renew_s = cut(schedule, form.most_periods, is_shared=socket.is_shared)
    now_s = schedule[0][0]
    origin_s = min(started_s, now_s) if form.relative else now_s - _BACKDATE_S - socket.behind_s
    if form.is_lasting and end_s and socket.is_shared and len(kept) > 1:
        kept = [*kept[:-1], (kept[-1][0], min(kept[-1][1], schedule[-1][1]))]
        renew_s = min(renew_s or kept[-1][0], kept[-1][0])
    periods = [(0, kept[0][1]), *((start_s - origin_s, limit_kw) for start_s, limit_kw in kept[1:])]
    content = _content(socket, form, periods, None if form.relative else origin_s)
    # A lasting profile that ended would leave the charger with no limit at all.
    if end_s is not None and not form.is_lasting:
        content["charging_schedule"]["duration"] = end_s - origin_s
    if (form.relative or socket.behind_s) and len(schedule) > 1:
        renew_s = schedule[1][0]
    if not form.is_lasting:
        content["transaction_id"] = transaction_id
    return Profile(content, schedule, renew_s)
