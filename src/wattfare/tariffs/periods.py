"""Time-of-use periods: the seasons, weekdays and hours in which a price applies."""

import re
from datetime import date
from typing import Annotated, Literal, NamedTuple, get_args

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from wattfare.fields import Flags, FrozenModel, Ints

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
DAY_MINUTES = 24 * 60
_FULL_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
LEAP_YEAR = 2024


def _minutes(hours: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d?\d):(00|15|30|45) ?[-\u2013] ?(\d?\d):(00|15|30|45)", hours.strip())
    if found:
        start, end = (int(found[at]) * 60 + int(found[at + 1]) for at in (1, 3))
        if start < DAY_MINUTES and end <= DAY_MINUTES and start != end:
            return start, end
    raise ValueError(f"{hours!r} is not a span of whole quarter hours such as '16:00-21:00'")


def _check_hours(hours: str) -> str:
    _minutes(hours)
    return hours


def season_days(season: str) -> tuple[date, date]:
    """Parse a season such as '05-15..10-14' into its first and last day, in a leap year."""
    try:
        first, last = (date.fromisoformat(f"{LEAP_YEAR}-{d.strip()}") for d in season.split(".."))
    except ValueError:
        raise ValueError(f"{season!r} is not a span of days such as '05-15..10-14'") from None
    return first, last


def _check_season(season: str) -> str:
    season_days(season)
    return season


def _short_day(name: object) -> object:
    if isinstance(name, str):
        return name.lower()[:3] if name.lower() in (*WEEKDAYS, *_FULL_NAMES) else name
    return name


def month_day(day: date) -> int:
    """A day of the year as one number that sorts by date: 1225 for 25 December."""
    return day.month * 100 + day.day


class LocalTimes(NamedTuple):
    """Many local times, as arrays. Monday is weekday 0, and `minute` counts from midnight."""

    month_day: Ints
    weekday: Ints
    minute: Ints


def _within(values: Ints, start: int, end: int) -> Flags:
    after = values >= start
    before = values < end
    return after & before if start < end else after | before


Months = Annotated[tuple[Annotated[int, Field(ge=1, le=12)], ...], Field(max_length=12)]


class TimeOfUsePeriod(FrozenModel):
    """A recurring set of local times. A list that is left empty does not restrict it."""

    months: Months = ()
    dates: tuple[Annotated[str, AfterValidator(_check_season)], ...] = Field(
        (), max_length=12, description="Seasons such as '05-15..10-14', with both days included."
    )
    days: tuple[Annotated[Weekday, BeforeValidator(_short_day)], ...] = Field((), max_length=7)
    hours: tuple[Annotated[str, AfterValidator(_check_hours)], ...] = Field(
        (), max_length=48, description="Spans such as '16:00-21:00'; one may pass midnight."
    )

    def in_season(self, times: LocalTimes) -> Flags:
        """Whether each time lies in the period's months and dates, at any hour."""
        covered = np.full(len(times.minute), not self.dates)
        for first, last in map(season_days, self.dates):
            covered |= _within(times.month_day, month_day(first), month_day(last) + 1)
        if self.months:
            covered &= np.isin(times.month_day // 100, self.months)
        return covered

    def covers(self, times: LocalTimes) -> Flags:
        """Whether each time lies in the period."""
        covered = np.full(len(times.minute), not self.hours)
        for start, end in map(_minutes, self.hours):
            covered |= _within(times.minute, start, end)
        if self.days:
            covered &= np.isin(times.weekday, [WEEKDAYS.index(day) for day in self.days])
        covered &= self.in_season(times)
        return covered
