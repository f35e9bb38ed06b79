"""Sets of local times: seasons, weekdays and hours, and whose holidays count."""

import re
from datetime import date
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple, get_args

import holidays
import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from wattfare.fields import Flags, Frozen, Ints

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
DAY_MINUTES = 24 * 60
_FULL_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_LEAP_YEAR = 2024


@lru_cache(maxsize=256)
def public_holidays(place: str, year: int) -> frozenset[date]:
    country, _, region = place.partition("-")
    return frozenset(holidays.country_holidays(country.upper(), subdiv=region or None, years=year))


def check_place(place: str) -> str:
    try:
        if place and not re.fullmatch(r"[A-Za-z]{2,3}(-[\w ]{1,30})?", place):
            raise TypeError
        if place:
            public_holidays(place, 2025)
    except (NotImplementedError, TypeError):
        raise ValueError(
            f"no holidays are known for {place!r}; use a code such as 'US' or 'DE-BY'"
        ) from None
    return place


def _check_holiday(entry: str) -> str:
    if entry[:1].isdigit():
        try:
            full = date.fromisoformat(entry if len(entry) > 5 else f"{_LEAP_YEAR}-{entry}")
            return full.isoformat()[5 * (len(entry) <= 5) :]
        except ValueError:
            raise ValueError(f"{entry!r} is not a day such as '2025-11-27' or '12-25'") from None
    return check_place(entry)


Holiday = Annotated[
    str,
    Field(min_length=1, max_length=40),
    BeforeValidator(lambda value: value.isoformat() if isinstance(value, date) else value),
    AfterValidator(_check_holiday),
]


def is_holiday(day: date, entries: tuple[str, ...]) -> bool:
    return any(
        day.isoformat().endswith(entry)
        if entry[0].isdigit()
        else day in public_holidays(entry, day.year)
        for entry in entries
    )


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
    """Its first and last day, in a leap year."""
    try:
        first, last = (date.fromisoformat(f"{_LEAP_YEAR}-{d.strip()}") for d in season.split(".."))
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
    return day.month * 100 + day.day


class LocalTimes(NamedTuple):
    """`month_day` is 1225 on 25 December. Monday is weekday 0, and a holiday is a Sunday."""

    month_day: Ints
    weekday: Ints
    minute: Ints


def _within(values: Ints, start: int, end: int) -> Flags:
    after, before = values >= start, values < end
    return after & before if start < end else after | before


Months = Annotated[tuple[Annotated[int, Field(ge=1, le=12)], ...], Field(max_length=12)]


class When(Frozen):
    """A set of local times. A list that is left empty does not restrict it."""

    months: Months = ()
    dates: tuple[Annotated[str, AfterValidator(_check_season)], ...] = Field(
        (), max_length=12, description="Seasons such as '05-15..10-14', with both days included."
    )
    days: tuple[Annotated[Weekday, BeforeValidator(_short_day)], ...] = Field((), max_length=7)
    hours: tuple[Annotated[str, AfterValidator(_check_hours)], ...] = Field(
        (), max_length=48, description="Spans such as '16:00-21:00'; one may pass midnight."
    )

    def in_season(self, times: LocalTimes) -> Flags:
        covered = np.full(len(times.minute), not self.dates)
        for first, last in map(season_days, self.dates):
            covered |= _within(times.month_day, month_day(first), month_day(last) + 1)
        if self.months:
            covered &= np.isin(times.month_day // 100, self.months)
        return covered

    def covers(self, times: LocalTimes) -> Flags:
        covered = np.full(len(times.minute), not self.hours)
        for start, end in map(_minutes, self.hours):
            covered |= _within(times.minute, start, end)
        if self.days:
            covered &= np.isin(times.weekday, [WEEKDAYS.index(day) for day in self.days])
        covered &= self.in_season(times)
        return covered
