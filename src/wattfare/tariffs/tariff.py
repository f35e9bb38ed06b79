"""What the utility charges: energy prices, demand charges with their own hours, and fixed sums."""

import datetime
import math
from datetime import date, timedelta
from decimal import ROUND_HALF_UP, Decimal
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from wattfare.fields import FrozenModel, Id, Price
from wattfare.tariffs import periods
from wattfare.tariffs.holidays import Holiday
from wattfare.tariffs.periods import WEEKDAYS, LocalTimes, Months, TimeOfUsePeriod, month_day

_LONGEST_CYCLE_DAYS = 100
SignedPrice = Annotated[Decimal, Field(ge=-1_000_000, le=1_000_000, decimal_places=20)]
Amount = Annotated[Decimal, Field(ge=0, le=10**12, decimal_places=20)]
BilledKw = Annotated[Decimal, Field(ge=0, le=10_000_000, decimal_places=20)]


class EnergyRate(TimeOfUsePeriod):
    """The price of energy in a time-of-use period, in the tariff's currency."""

    price_per_kwh: SignedPrice


class Ratchet(FrozenModel):
    """A floor on billed demand: at least `share` of the highest peak in the `cycles` before."""

    share: Decimal = Field(gt=0, le=1, decimal_places=20)
    cycles: int = Field(11, ge=1, le=60)
    months: Months = Field((), description="Only cycles that lie mostly in these count.")
    of: Literal["own", "site"] = Field(
        "own", description="This charge's earlier peaks, or the site's at any time."
    )


class Subscription(FrozenModel):
    """Power that is paid for in whole blocks, used or not. Only what lies above it costs more."""

    power_kw: BilledKw
    block_kw: BilledKw = Field(Decimal(1), ge=Decimal("0.001"))
    price_per_block: Amount

    @property
    def blocks(self) -> int:
        """How many blocks are paid for."""
        return math.ceil(self.power_kw / self.block_kw)


class DemandCharge(TimeOfUsePeriod):
    """A price on the billing cycle's highest mean power in a time-of-use period.

    The mean is taken over each of the tariff's demand windows.
    """

    name: Id = "demand"
    price_per_kw: Price
    also: tuple[TimeOfUsePeriod, ...] = Field(
        (), max_length=48, description="More times, with the same peak."
    )
    ratchet: Ratchet | None = None
    subscription: Subscription | None = None

    @property
    def subscribed_kw(self) -> Decimal:
        """The power that a subscription has already paid for, or zero."""
        subscription = self.subscription
        return Decimal(0) if subscription is None else subscription.blocks * subscription.block_kw


class KnownPeak(FrozenModel):
    """A peak that wattfare did not meter. It counts in the cycle that holds its date."""

    date: Annotated[
        datetime.date, Field(ge=datetime.date(1990, 1, 1), lt=datetime.date(2200, 1, 1))
    ]
    peak_kw: BilledKw
    demand: Id | None = Field(None, description="Left out, the site's peak at any time.")


class Tariff(FrozenModel):
    """What the utility charges a site: energy rates, demand charges and fixed sums."""

    name: str = Field("", max_length=200)
    currency: str = Field("USD", pattern=r"^[A-Z]{3}$")
    currency_digits: int = Field(2, ge=0, le=4, description="Decimals of a billed amount.")
    energy: tuple[EnergyRate, ...] = Field(
        min_length=1, max_length=600, description="The first rate that covers a time applies."
    )
    export_per_kwh: SignedPrice | None = Field(
        None, description="Paid for energy fed back. Left out, the energy price of the moment."
    )
    demand: tuple[DemandCharge, ...] = Field((), max_length=48)
    window_minutes: Literal[15, 30, 60] = Field(15, description="Over which demand is averaged.")
    fixed_per_cycle: Amount = Decimal(0)
    fixed_per_day: Amount = Decimal(0)
    holidays: tuple[Holiday, ...] = Field(
        (), max_length=400, description="Billed as Sundays: 'US', '12-25' or '2025-11-27'."
    )
    read_dates: tuple[date, ...] = Field(
        (), max_length=600, description="The days on which cycles start, if not on the first."
    )
    known_peaks: tuple[KnownPeak, ...] = Field((), max_length=600)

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
        for known in self.known_peaks:
            if known.demand not in (None, *names):
                raise ValueError(f"a known peak names {known.demand!r}, which is no demand charge")
        self._check_every_time_is_priced()
        return self

    def _check_every_time_is_priced(self) -> None:
        # A rate can begin or end only at a month's start, or at a season's edge.
        days = {month * 100 + 1 for month in range(1, 13)}
        for first, last in (periods.season_days(s) for rate in self.energy for s in rate.dates):
            days |= {month_day(first), month_day(last + timedelta(days=1))}
        axes = np.meshgrid(sorted(days), range(7), range(0, periods.DAY_MINUTES, 15), indexing="ij")
        times = LocalTimes(*(axis.ravel() for axis in axes))
        priced = np.zeros(len(times.minute), np.bool_)
        for rate in self.energy:
            priced |= rate.covers(times)
        if not priced.all():
            day, weekday, minute = (int(axis[np.argmin(priced)]) for axis in times)
            raise ValueError(
                f"no energy rate covers {minute // 60:02}:{minute % 60:02} on {WEEKDAYS[weekday]} "
                f"in month {day // 100}; end the list with a rate that has no hours, days or months"
            )

    def __hash__(self) -> int:
        """Hash only a few fields, since every use of a site's calendar looks its tariff up."""
        first_price = self.energy[0].price_per_kwh
        return hash((self.currency, first_price, len(self.energy), self.read_dates[:1]))

    def round_money(self, amount: Decimal) -> Decimal:
        """Round an amount half up, to the currency's digits."""
        # Adding zero turns a rounded -0.00 into 0.00.
        return amount.quantize(Decimal(1).scaleb(-self.currency_digits), ROUND_HALF_UP) + 0


def price_energy(tariff: Tariff, price_per_kwh: Decimal, energy_wh: int) -> Decimal:
    """What a driver pays for some energy at a price, rounded as the tariff's currency is."""
    return tariff.round_money((price_per_kwh * energy_wh).scaleb(-3))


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
