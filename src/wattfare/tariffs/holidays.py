"""Public holidays, and the days that a tariff bills as Sundays."""

import re
from datetime import date
from functools import lru_cache
from typing import Annotated

import holidays
from pydantic import AfterValidator, BeforeValidator, Field

from wattfare.tariffs.periods import LEAP_YEAR


@lru_cache(maxsize=256)
def public_holidays(place: str, year: int) -> frozenset[date]:
    """The public holidays of a country or region, such as 'US' or 'DE-BY', in a year."""
    country, _, region = place.partition("-")
    return frozenset(holidays.country_holidays(country.upper(), subdiv=region or None, years=year))


def check_place(place: str) -> str:
    """Return the code if it is empty or its holidays are known, and raise `ValueError` if not."""
    try:
        if place and not re.fullmatch(r"[A-Za-z]{2,3}(-[\w ]{1,30})?", place):
            raise TypeError
        if place:
            public_holidays(place, 2025)
    except (NotImplementedError, TypeError):
        problem = f"no holidays are known for {place!r}"
        raise ValueError(f"{problem}; use a code such as 'US' or 'DE-BY'") from None
    return place


def _check_holiday(entry: str) -> str:
    if entry[:1].isdigit():
        try:
            full = date.fromisoformat(entry if len(entry) > 5 else f"{LEAP_YEAR}-{entry}")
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
    """Whether any entry names the day: as a date, a day of each year, or a place's holiday."""
    return any(
        day.isoformat().endswith(entry)
        if entry[0].isdigit()
        else day in public_holidays(entry, day.year)
        for entry in entries
    )
