"""Billing cycles: a tariff laid out over each one's quarter hours."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from wattfare.clock import HOUR_S, STEP_S, local_midnight_s, to_datetime
from wattfare.fields import Flags, Floats, Ints
from wattfare.tariffs.demand import DemandCharge
from wattfare.tariffs.energy import EnergyRate
from wattfare.tariffs.holidays import is_holiday
from wattfare.tariffs.periods import LocalTimes, month_day
from wattfare.tariffs.prices import PriceSeries
from wattfare.tariffs.tariff import Tariff

_SUNDAY = 6
# The versions of a tariff that hold in a cycle, each with whether it does on each day.
_Versions = list[tuple[Tariff, Flags]]


class CycleCharge(NamedTuple):
    """One demand charge in one cycle.

    Attributes:
        name: That of its line on the bill.
        covers: Whether it applies in each quarter hour.
        share: How many times its price is due: the share of the cycle's days on which it is in
            force and in season, or with a price per day, their number.
        due_days: Whether it is so on each day.
    """

    name: str
    charge: DemandCharge
    covers: Flags
    share: Decimal
    due_days: Flags


@dataclass(frozen=True, slots=True, eq=False)
class Cycle:
    """One billing cycle, with the tariff laid out over its quarter hours.

    Attributes:
        day_starts: The first quarter hour of each day.
        rates: The energy rates that it uses, and `rate_at` the one of each quarter hour.
        price_per_kwh: The first tier's price in each quarter hour, without any market price.
        export_per_kwh: What feeding back earns in each, or NaN where that is the energy price.
        run_starts: The quarter hours at which the rate changes. A bill is made at every tick, and
            summing by such runs is far quicker than by quarter hours.
        run_rates: A row for each of `rates`, which marks the runs that have it.
        window_steps: The length of a demand window, in quarter hours.
        minimum: The least that the whole bill comes to.
    """

    tariff: Tariff
    first_day: date
    days: int
    start_s: int
    end_s: int
    day_starts: Ints
    rates: tuple[EnergyRate, ...]
    rate_at: Ints
    price_per_kwh: Floats
    export_per_kwh: Floats
    run_starts: Ints
    run_rates: Ints
    window_steps: int
    demand: tuple[CycleCharge, ...]
    fixed_charge: Decimal
    minimum: Decimal

    @property
    def middle_day(self) -> date:
        """The day by which it counts in a month and a year."""
        return self.first_day + timedelta(self.days // 2)

    @property
    def share_of_year(self) -> Decimal:
        """A twelfth, or between read dates the share of its days."""
        return Decimal(self.days) / 365 if self.tariff.read_dates else Decimal(1) / 12

    @property
    def has_tiers(self) -> bool:
        """Whether the price of energy depends on how much is used."""
        return any(rate.tiers for rate in self.rates)

    def has_market_prices(self, prices: PriceSeries) -> bool:
        """Whether its tariff expects market prices, or a site's `prices` have some for it."""
        return self.tariff.prices is not None or prices.has_any(self.start_s, self.end_s)

    def window_start_s(self, time_s: int) -> int:
        """The start of the demand window that holds a time."""
        return time_s - (time_s - self.start_s) % (self.window_steps * STEP_S)

    def window_end_s(self, time_s: int) -> int:
        """The end of the demand window that holds a time."""
        return self.window_start_s(time_s) + self.window_steps * STEP_S

    def by_window(self, energy_mwh: Ints) -> Ints:
        """Sum the energy of each quarter hour since the cycle's start into demand windows."""
        if self.window_steps == 1:
            return energy_mwh
        return np.add.reduceat(energy_mwh, np.arange(0, len(energy_mwh), self.window_steps))


class BillingCalendar:
    """A tariff's billing cycles, which run between its read dates or else are calendar months."""

    def __init__(self, tariff: Tariff, timezone: str) -> None:
        self.tariff = tariff
        self._zone = ZoneInfo(timezone)
        self._cycle = lru_cache(maxsize=16)(self._build_cycle)
        self._last: Cycle | None = None

    def cycle_dates(self, day: date) -> tuple[date, date]:
        """The first day of the cycle that holds a day, and of the next."""
        reads = self.tariff.read_dates
        first = day.replace(day=1)
        following = (first + timedelta(days=31)).replace(day=1)
        at = bisect_right(reads, day)
        if 0 < at < len(reads):
            return reads[at - 1], reads[at]
        if reads:
            return (max(first, reads[-1]), following) if at else (first, min(following, reads[0]))
        return first, following

    def cycle_on(self, day: date) -> Cycle:
        """The cycle that holds a day."""
        return self._cycle(*self.cycle_dates(day))

    def cycle_at(self, time_s: int) -> Cycle:
        """The cycle that holds a time."""
        if (last := self._last) is not None and last.start_s <= time_s < last.end_s:
            return last
        cycle = self.cycle_on(to_datetime(time_s, self._zone).date())
        self._last = cycle
        # Where clocks go back across midnight, the old date returns after its cycle has ended.
        return cycle if time_s < cycle.end_s else self.cycle_at(time_s + HOUR_S)

    def cycles(self, start_s: int, end_s: int) -> Iterator[Cycle]:
        """The cycles that overlap the span."""
        while start_s < end_s:
            cycle = self.cycle_at(start_s)
            yield cycle
            start_s = cycle.end_s

    def _build_cycle(self, first: date, following: date) -> Cycle:
        tariff = self.tariff
        days = [first + timedelta(n) for n in range((following - first).days)]
        start_s, end_s = (local_midnight_s(day, self._zone) for day in (first, following))
        off = {day for day in days if is_holiday(day, tariff.holidays)}
        local = [to_datetime(time_s, self._zone) for time_s in range(start_s, end_s, STEP_S)]
        rows = [
            (month_day(t), _SUNDAY if t.date() in off else t.weekday(), t.hour * 60 + t.minute)
            for t in local
        ]
        times = LocalTimes(*np.array(rows).T)
        day_starts = np.array([(local_midnight_s(d, self._zone) - start_s) // STEP_S for d in days])
        day_of_step = day_starts.searchsorted(np.arange(len(local)), "right") - 1
        versions = _versions_in(tariff, days)
        rates, rate_at = _lay_out_rates(versions, times, day_of_step)
        run_starts = np.flatnonzero(np.diff(rate_at, prepend=-1))
        window_steps = tariff.window_minutes * 60 // STEP_S
        # A window belongs to the hours in which it starts.
        window_firsts = np.arange(len(local)) // window_steps * window_steps
        window_times = LocalTimes(*(axis[window_firsts] for axis in times))

        def prorated(per_cycle: str, per_day: str) -> Decimal:
            return sum(
                (getattr(each, per_cycle) * int(holds.sum()) / len(days))
                + getattr(each, per_day) * int(holds.sum())
                for each, holds in versions
            ) + Decimal(0)

        return Cycle(
            tariff,
            first,
            len(days),
            start_s,
            end_s,
            day_starts,
            rates,
            rate_at,
            np.array([float(rate.price_per_kwh) for rate in rates])[rate_at],
            np.array([rate.export_per_kwh for rate in rates], np.float64)[rate_at],
            run_starts,
            (rate_at[run_starts] == np.arange(len(rates))[:, None]).astype(np.int64),
            window_steps,
            tuple(_lay_out_demand(versions, days, window_times, day_of_step)),
            prorated("fixed_per_cycle", "fixed_per_day"),
            prorated("minimum_per_cycle", "minimum_per_day"),
        )


def _versions_in(tariff: Tariff, days: list[date]) -> _Versions:
    starts, versions = zip(*tariff.versions(), strict=True)
    in_force = np.array([bisect_right(starts, day) - 1 for day in days])
    return [(versions[at], in_force == at) for at in np.unique(in_force)]


def _lay_out_rates(
    versions: _Versions, times: LocalTimes, day_of_step: Ints
) -> tuple[tuple[EnergyRate, ...], Ints]:
    """The rates that a cycle uses, with their months' adjustments, and that of each step."""
    rates: list[EnergyRate] = []
    rate_at = np.zeros(len(day_of_step), np.int64)
    for version, holds in versions:
        first_covering = np.argmax([rate.covers(times) for rate in version.energy], axis=0)
        months = times.month_day // 100 - 1 if version.adjustments_per_kwh else 0
        kinds = np.where(holds[day_of_step], 12 * first_covering + months, -1)
        for kind in np.unique(kinds[kinds >= 0]).tolist():
            added = (version.adjustments_per_kwh or (Decimal(0),))[kind % 12]
            rate_at[kinds == kind] = len(rates)
            rates.append(version.energy[kind // 12].adjusted(added, version.export_per_kwh))
    return tuple(rates), rate_at


def _lay_out_demand(
    versions: _Versions, days: list[date], times: LocalTimes, day_of_step: Ints
) -> Iterator[CycleCharge]:
    """Each version's demand charges. One that a change replaces within the cycle is renamed."""
    noons = LocalTimes(*np.array([(month_day(day), 0, 720) for day in days]).T)
    held_days: dict[DemandCharge, Flags] = {}
    for version, holds in versions:
        for charge in version.demand:
            held_days[charge] = holds | held_days.get(charge, False)
    for charge, holds in held_days.items():
        periods = (charge, *charge.also)
        covers = np.any([each.covers(times) for each in periods], axis=0)
        is_due = holds & np.any([each.in_season(noons) for each in periods], axis=0)
        if charge.peak_of == "day":
            covers &= holds[day_of_step]
        name = charge.name
        if not holds[-1] and sum(each.name == name for each in held_days) > 1:
            name = f"{name} until {days[holds.nonzero()[0][-1]]}"
        share = Decimal(int(is_due.sum())) / (1 if charge.per_day else len(days))
        yield CycleCharge(name, charge, covers, share, is_due)


@lru_cache(maxsize=2048)
def get_calendar(tariff: Tariff, timezone: str) -> BillingCalendar:
    """The calendar of a tariff. Sites that have the same tariff and zone share one."""
    return BillingCalendar(tariff, timezone)
