"""Reads setpoints and plans as schedules, so that everything that follows one follows it alike."""

from collections.abc import Iterable, Sequence
from datetime import datetime

from wattfare.clock import to_datetime, to_seconds
from wattfare.schedule import Schedule, schedule_from, splice
from wattfare_schemas.inbound import HeldLimits, HeldPeriod
from wattfare_schemas.outbound import Period, Setpoint
from wattfare_schemas.plans import PlanStep

# REGULAR counts as sooner than SCHEDULED only if it ends this long before the departure.
SOONER_BY_S = 300


def to_periods(schedule: Schedule) -> tuple[Period, ...]:
    """Write a schedule as an event's periods."""
    return tuple(Period(start=to_datetime(start_s), limit_kw=kw) for start_s, kw in schedule)


def to_schedule(periods: Iterable[Period | HeldPeriod]) -> Schedule:
    """Read an event's periods as a schedule."""
    return [(to_seconds(period.start), period.limit_kw) for period in periods]


def setpoint_schedule(setpoint: Setpoint, now_s: int) -> Schedule:
    """What a charger is to allow from now on: the setpoint's periods, and then its fallback.

    If the charger's clock is behind and no period has begun, the first one holds.
    """
    fallback = [(to_seconds(setpoint.expires_at), setpoint.fallback_kw)]
    (first_s, first_kw), *later = splice(to_schedule(setpoint.periods), fallback)
    return schedule_from([(min(first_s, now_s), first_kw), *later], now_s)


def default_schedule(setpoint: Setpoint, now_s: int) -> Schedule:
    """What a charger is to allow a car that has no setpoint yet.

    Under a shared limit nothing is set aside for such a car, until all the setpoints expire.
    """
    fallback = [(max(to_seconds(setpoint.expires_at), now_s), setpoint.fallback_kw)]
    if setpoint.shares_limit and setpoint.fallback_kw:
        return splice([(now_s, 0.0)], fallback)
    return [(now_s, setpoint.fallback_kw)]


def to_held_limits(present: Schedule, next_car: Schedule) -> HeldLimits:
    """Write what a charger allows, as it is reported."""

    def periods(schedule: Schedule) -> list[HeldPeriod]:
        return [HeldPeriod(start=to_datetime(s), limit_kw=round(kw, 6)) for s, kw in schedule]

    return HeldLimits(present=tuple(periods(present)), next_car=tuple(periods(next_car)))


def limit_at(setpoint: Setpoint, moment: datetime) -> float:
    """The limit that a setpoint gives at a moment, in kW."""
    return setpoint_schedule(setpoint, to_seconds(moment))[0][1]


def plan_schedule(steps: Sequence[PlanStep]) -> Schedule:
    """Read a plan's steps as the cars' power together. It is zero after the last one."""
    if not steps:
        return [(0, 0.0)]
    schedule = [(to_seconds(step.start), step.power_kw) for step in steps]
    return [*schedule, (schedule[-1][0] + steps[-1].duration_s, 0.0)]
