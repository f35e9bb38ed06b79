"""What the utility charges: energy prices and demand charges, each with its own hours."""

import re
from datetime import date
from decimal import ROUND_HALF_UP, Decimal
from itertools import pairwise
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from wattfare.fields import Flags, Frozen, Id, Ints, Price

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
_DAY_MINUTES = 24 * 60
_LONGEST_CYCLE_DAYS = 100


def _minutes(hours: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d?\d):(00|15|30|45) ?[-\u2013] ?(\d?\d):(00|15|30|45)", hours.strip())
    if found:
        start, end = (int(found[at]) * 60 + int(found[at + 1]) for at in (1, 3))
        if start < _DAY_MINUTES and end <= _DAY_MINUTES and start != end:
            return start, end
    raise ValueError(f"{hours!r} is not a span of whole quarter hours such as '16:00-21:00'")


def _check_hours(hours: str) -> str:
    _minutes(hours)
    return hours


class When(Frozen):
    """A set of local times. A list that is left empty does not restrict it."""

    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = Field((), max_length=12)
    days: tuple[Weekday, ...] = Field((), max_length=7)
    hours: tuple[Annotated[str, AfterValidator(_check_hours)], ...] = Field(
        (), max_length=48, description="Spans such as '16:00-21:00'; one may pass midnight."
    )

    def covers(self, month: Ints, weekday: Ints, minute: Ints) -> Flags:
        """Which of these local times belong to the set. Monday is weekday 0."""
        covered = np.full(len(minute), not self.hours)
        for start, end in map(_minutes, self.hours):
            after, before = minute >= start, minute < end
            covered |= after & before if start < end else after | before
        if self.months:
            covered &= np.isin(month, self.months)
        if self.days:
            covered &= np.isin(weekday, [WEEKDAYS.index(day) for day in self.days])
        return covered


class EnergyRate(When):
    price_per_kwh: Decimal = Field(ge=-1_000_000, le=1_000_000, decimal_places=20)


class DemandCharge(When):
    """A price on the cycle's highest 15-minute mean among the hours that it covers."""

    name: Id = "demand"
    price_per_kw: Price


class Tariff(Frozen):
    currency: str = Field("USD", pattern=r"^[A-Z]{3}$")
    currency_digits: int = Field(2, ge=0, le=4, description="Decimals of a billed amount.")
    energy: tuple[EnergyRate, ...] = Field(
        min_length=1, max_length=600, description="The first rate that covers a time applies."
    )
    demand: tuple[DemandCharge, ...] = Field((), max_length=48)
    read_dates: tuple[date, ...] = Field(
        (), max_length=600, description="The days on which cycles start, if not on the first."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        for one, following in pairwise(self.read_dates):
            if not 0 < (following - one).days <= _LONGEST_CYCLE_DAYS:
                raise ValueError(
                    f"read dates must rise by 1 to {_LONGEST_CYCLE_DAYS} days, but {following} "
                    f"follows {one}"
                )
        names = [charge.name for charge in self.demand]
        if len(set(names)) < len(names):
            raise ValueError("give each demand charge a name of its own")
        month, weekday, minute = (axis.ravel() for axis in np.mgrid[1:13, 0:7, 0:_DAY_MINUTES:15])
        priced = np.any([rate.covers(month, weekday, minute) for rate in self.energy], axis=0)
        if not priced.all():
            at = int(np.argmin(priced))
            raise ValueError(
                f"no energy rate covers {minute[at] // 60:02}:{minute[at] % 60:02} on "
                f"{WEEKDAYS[weekday[at]]} in month {month[at]}; end the list with a rate that "
                "has no hours, days or months"
            )
        return self

    def __hash__(self) -> int:
        """Cheap, since every use of a site's calendar looks its tariff up."""
        return hash(
            (self.currency, self.energy[0].price_per_kwh, len(self.energy), self.read_dates[:1])
        )

    def round_money(self, amount: Decimal) -> Decimal:
        return amount.quantize(Decimal(1).scaleb(-self.currency_digits), ROUND_HALF_UP)


# PG&E's BEV-2 energy prices of June 2023. The $20 a kW is the paper's assumption: BEV-2 itself
# charges $1.91.
PAPER_TARIFF = Tariff(
    energy=(
        EnergyRate(price_per_kwh=Decimal("0.163"), hours=("09:00-14:00",)),
        EnergyRate(price_per_kwh=Decimal("0.399"), hours=("16:00-21:00",)),
        EnergyRate(price_per_kwh=Decimal("0.186")),
    ),
    demand=(DemandCharge(price_per_kw=Decimal(20)),),
)
