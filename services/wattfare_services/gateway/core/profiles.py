"""Turns a setpoint into a charging profile, in whichever format a station needs."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from wattfare.schedule import Schedule, envelope, power_at
from wattfare.site.wiring import USUAL_MIN_A
from wattfare_services.gateway.core.formats import ProfileFormat
from wattfare_services.gateway.core.transactions import Transaction

# A profile starts this long ago, so that a station whose clock is a little behind starts at once.
_BACKDATE_S = 60
FALLBACK_BACKDATE_S = 3600
# A schedule that was cut short outlasts its renewal by this much.
_GRACE_S = 90
_DEADBAND_A = 0.5


class ChargingProfile(NamedTuple):
    """A charging profile, in the terms that all versions of OCPP share.

    Attributes:
        connector: Zero for the whole station.
        periods: Pairs of seconds since the start, and the limit in the format's unit.
        phases: None if the profile is not to name any.
        start_s: None for a relative profile.
    """

    id: int
    connector: int
    format: ProfileFormat
    phases: int | None
    periods: list[tuple[int, float]]
    start_s: int | None
    duration_s: int | None = None
    transaction: Transaction | None = None


class Connector(NamedTuple):
    """What a profile must know of the connector that it is for.

    Attributes:
        kw_per_a: With the phases that its car uses.
        is_shared: Whether it is under a limit together with other chargers.
        behind_s: How far its station's clock may be behind.
        car_phases: How many of its phases the car is known to use.
    """

    number: int
    kw_per_a: float
    phases: int
    is_shared: bool = False
    behind_s: int = 0
    car_phases: int | None = None
    rating_kw: float = 0.0
    is_direct_current: bool = False

    @property
    def min_kw(self) -> float:
        """The least power that makes a car draw."""
        return min(USUAL_MIN_A * self.kw_per_a, self.rating_kw)

    @property
    def deadband_kw(self) -> float:
        """Limits that differ by less than this count as the same."""
        return _DEADBAND_A * self.kw_per_a

    def kw_per_unit(self, unit: str) -> float:
        """The power of one amp, for 'A', or of one watt."""
        return self.kw_per_a if unit == "A" else 0.001

    def round_down_kw(self, limit_kw: float, profile_format: ProfileFormat) -> float:
        """Round a limit down to the one decimal that a profile may have, or to none."""
        step_kw = self.kw_per_unit(profile_format.unit) / (1 if profile_format.plain else 10)
        return math.floor(limit_kw / step_kw + 1e-3) * step_kw


class StatedSchedule(NamedTuple):
    """A schedule that a station reports: its composite one, a car's, or an outside limit.

    Attributes:
        periods: Pairs of seconds since the start, and the limit in `unit`. It has at least one.
        phases: The fewest that any period allows.
        valid_s: From when until when its profile counts.
    """

    start_s: int
    unit: str
    periods: list[tuple[int, float]]
    duration_s: int | None = None
    phases: int = 3
    valid_s: tuple[float, float] = (0, math.inf)

    def in_kw(self, connector: Connector) -> Schedule:
        """Its periods, with no end."""
        kw_per_unit = connector.kw_per_unit(self.unit)
        return [(self.start_s + offset_s, limit * kw_per_unit) for offset_s, limit in self.periods]

    @property
    def end_s(self) -> int | None:
        """When it ends, if it does."""
        return None if self.duration_s is None else self.start_s + self.duration_s


def profile_ids(connector: int) -> tuple[int, int]:
    """The ids of a connector's lasting profile and of its transaction's. Each replaces the last."""
    return 100 + connector, 200 + connector


def round_down(exact: Schedule, connector: Connector, profile_format: ProfileFormat) -> Schedule:
    """Round a schedule as a format needs."""
    rounded = ((start_s, connector.round_down_kw(kw, profile_format)) for start_s, kw in exact)
    return [next(run) for _, run in itertools.groupby(rounded, lambda period: period[1])]


def difference_kw(installed: Schedule, wanted: Schedule) -> tuple[float, float]:
    """The most by which an installed schedule lies above the wanted one, and below it."""
    times_s = np.array([max(start_s, wanted[0][0]) for start_s, _ in (*installed, *wanted)])
    above_kw = power_at(installed, times_s) - power_at(wanted, times_s)
    return float(above_kw.max()), float(-above_kw.min())


def _build(
    connector: Connector, profile_format: ProfileFormat, periods: Schedule, start_s: int
) -> ChargingProfile:
    digits = None if profile_format.plain else 1
    kw_per_unit = connector.kw_per_unit(profile_format.unit)
    # A station divides watts by the phases, and gives amps on each.
    phases = (profile_format.unit == "W" and connector.car_phases) or connector.phases
    return ChargingProfile(
        profile_ids(connector.number)[not profile_format.is_lasting],
        0 if profile_format.purpose in ("station-default", "station-max") else connector.number,
        profile_format,
        None if profile_format.plain or connector.is_direct_current else phases,
        [(offset_s, round(kw / kw_per_unit, digits)) for offset_s, kw in periods],
        None if profile_format.relative else start_s,
    )


def default_profile(
    connector: Connector, profile_format: ProfileFormat, schedule: Schedule
) -> ChargingProfile:
    """Make the profile that has no end, and so holds whenever no other does."""
    (now_s, first_kw), *later = round_down(schedule, connector, profile_format)
    start_s = now_s - FALLBACK_BACKDATE_S - connector.behind_s
    periods = [(0, first_kw), *((time_s - start_s, limit_kw) for time_s, limit_kw in later)]
    return _build(connector, profile_format, periods, start_s)


class CutSchedule(NamedTuple):
    """The periods that fit into a profile, when they end, and when the rest must be sent."""

    kept: Schedule
    end_s: int | None = None
    renew_s: int | None = None


def cut(schedule: Schedule, max_periods: int, *, is_shared: bool) -> CutSchedule:
    """Cut a schedule to the number of periods that a station takes.

    Under a shared limit, what holds if no renewal comes must never be above the whole schedule.
    """
    if len(schedule) <= max_periods:
        return CutSchedule(schedule)
    kept = schedule[:max_periods]
    next_s, next_kw = schedule[max_periods]
    last_s, last_kw = kept[-1]
    expires_s = schedule[-1][0]
    min_kw = min(kw for _, kw in schedule[max_periods - 1 : -1])
    early_s = min(_GRACE_S, (next_s - last_s) // 2) * (max_periods > 1)
    if not is_shared:
        return CutSchedule(kept, next_s + _GRACE_S, next_s - early_s)
    if min_kw == last_kw:
        return CutSchedule(kept, expires_s, next_s - early_s)
    if max_periods > 1:
        early_s = min(_GRACE_S, (last_s - kept[-2][0]) // 2) * (max_periods > 2)
        return CutSchedule([*kept[:-1], (last_s, min_kw)], expires_s, last_s - early_s)
    return CutSchedule(kept, next_s + _GRACE_S * (next_kw > last_kw), next_s)


def transaction_profile(
    connector: Connector,
    profile_format: ProfileFormat,
    schedule: Schedule,
    transaction: Transaction,
) -> tuple[ChargingProfile, int | None]:
    """Make the profile of a session's schedule, and say when it must be sent again, if at all.

    A relative profile counts from the transaction's start, but some stations count from its
    receipt. So it is sent again at each change of the limit, as is one for a clock that may be
    behind.
    """
    max_periods = min(profile_format.max_periods, transaction.car_max_periods or len(schedule))
    kept, end_s, renew_s = cut(schedule, max_periods, is_shared=connector.is_shared)
    now_s = schedule[0][0]
    start_s = now_s - _BACKDATE_S - connector.behind_s
    if profile_format.relative:
        start_s = min(int(transaction.started_s), now_s)
    if profile_format.is_lasting and end_s and connector.is_shared and len(kept) > 1:
        kept = [*kept[:-1], (kept[-1][0], min(kept[-1][1], schedule[-1][1]))]
        renew_s = min(renew_s or kept[-1][0], kept[-1][0])
    if (profile_format.relative or connector.behind_s) and len(schedule) > 1:
        renew_s = schedule[1][0]
    periods = [(0, kept[0][1]), *((time_s - start_s, limit_kw) for time_s, limit_kw in kept[1:])]
    profile = _build(connector, profile_format, periods, start_s)
    # A lasting profile has no end, or the station would then be left with no limit at all.
    if not profile_format.is_lasting:
        duration_s = None if end_s is None else end_s - start_s
        profile = profile._replace(duration_s=duration_s, transaction=transaction)
    return profile, renew_s


def most_allowed(
    connector: Connector, profile: ChargingProfile, transaction: Transaction, now_s: int
) -> CutSchedule:
    """The most that a transaction's profile allows from its receipt on, and when it ends.

    That is the higher of its two readings, if the station may count from another moment.
    """
    if profile.start_s is not None:
        starts_s = profile.start_s, profile.start_s + connector.behind_s
    else:
        starts_s = min(int(transaction.started_s), now_s), now_s
    kw_per_unit = connector.kw_per_unit(profile.format.unit)
    readings = (
        [(at_s + s, limit * kw_per_unit) for s, limit in profile.periods] for at_s in starts_s
    )
    end_s = None if profile.duration_s is None else max(starts_s) + profile.duration_s
    return CutSchedule(envelope(readings, now_s), end_s)
