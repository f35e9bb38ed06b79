"""A billing cycle: the tariff laid out over its quarter hours, and the bill for a load."""

import operator
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from wattfare.clock import HOUR_S, STEP_S, floor_step, to_datetime, to_seconds
from wattfare.fields import Flags, Floats, Ints
from wattfare.tariff import Tariff


@dataclass(frozen=True, slots=True)
class DemandBill:
    name: str
    peak_kw: float
    peak_start_s: int | None
    charge: Decimal


@dataclass(frozen=True, slots=True)
class CycleBill:
    """What the utility charges for one cycle. Each line is rounded to the currency's digits."""

    start_s: int
    end_s: int
    energy_kwh: float
    peak_kw: float
    energy_cost: Decimal
    demand_charge: Decimal
    demands: tuple[DemandBill, ...]

    @property
    def total(self) -> Decimal:
        return self.energy_cost + self.demand_charge


def _mean_kw(energy_mwh: int) -> Decimal:
    return Decimal(energy_mwh * (HOUR_S // STEP_S)).scaleb(-6)


@dataclass(frozen=True, slots=True, eq=False)
class Cycle:
    """`price_per_kwh` and each of `demand_covers` have one entry for each quarter hour.

    Energy prices change at the steps `run_starts`, and row r of `run_rates` marks the runs that
    have `rates_per_kwh[r]`. A bill is asked for at every tick, and summing by runs is far quicker.
    """

    tariff: Tariff
    start_s: int
    end_s: int
    price_per_kwh: Floats
    run_starts: Ints
    run_rates: Ints
    rates_per_kwh: tuple[Decimal, ...]
    demand_covers: tuple[Flags, ...]

    def bill(self, energy_mwh: Ints) -> CycleBill:
        """Price the energy of each quarter hour, in integers and decimals throughout."""
        by_rate_mwh = (self.run_rates @ np.add.reduceat(energy_mwh, self.run_starts)).tolist()
        cost = sum(map(operator.mul, self.rates_per_kwh, by_rate_mwh), Decimal(0))
        highest = int(energy_mwh.argmax())
        demands = []
        for charge, covers in zip(self.tariff.demand, self.demand_covers, strict=True):
            at = highest if covers[highest] else int((energy_mwh * covers).argmax())
            peak_kw = _mean_kw(max(int(energy_mwh[at]), 0) if covers[at] else 0)
            demands.append(
                DemandBill(
                    charge.name,
                    float(peak_kw),
                    self.start_s + at * STEP_S if peak_kw else None,
                    self.tariff.round_money(peak_kw * charge.price_per_kw),
                )
            )
        return CycleBill(
            self.start_s,
            self.end_s,
            energy_kwh=sum(by_rate_mwh) / 1e6,
            peak_kw=float(_mean_kw(max(int(energy_mwh[highest]), 0))),
            energy_cost=self.tariff.round_money(cost.scaleb(-6)),
            demand_charge=self.tariff.round_money(sum((d.charge for d in demands), Decimal(0))),
            demands=tuple(demands),
        )


class Calendar:
    """A tariff's cycles: between its read dates where it has them, and calendar
    months elsewhere.
    """

    def __init__(self, tariff: Tariff, timezone: str) -> None:
        self._tariff = tariff
        self._zone = ZoneInfo(timezone)
        self._cycle = lru_cache(maxsize=16)(self._lay_out)
        self._last: Cycle | None = None

    def cycle_at(self, time_s: int) -> Cycle:
        if (last := self._last) is not None and last.start_s <= time_s < last.end_s:
            return last
        day, reads = to_datetime(time_s, self._zone).date(), self._tariff.read_dates
        first = day.replace(day=1)
        following = (first + timedelta(days=31)).replace(day=1)
        at = bisect_right(reads, day)
        if 0 < at < len(reads):
            first, following = reads[at - 1], reads[at]
        elif reads:
            first, following = (
                (max(first, reads[-1]), following) if at else (first, min(following, reads[0]))
            )
        cycle = self._last = self._cycle(first, following)
        # Where clocks go back across midnight, the old date returns after its cycle has ended.
        return cycle if time_s < cycle.end_s else self.cycle_at(time_s + HOUR_S)

    def cycles(self, start_s: int, end_s: int) -> Iterator[Cycle]:
        """The cycles that overlap the span."""
        while start_s < end_s:
            cycle = self.cycle_at(start_s)
            yield cycle
            start_s = cycle.end_s

    def _lay_out(self, first: date, following: date) -> Cycle:
        start_s, end_s = (
            floor_step(to_seconds(datetime.combine(day, time(), self._zone)))
            for day in (first, following)
        )
        local = [to_datetime(time_s, self._zone) for time_s in range(start_s, end_s, STEP_S)]
        times = np.array([(t.month, t.weekday(), t.hour * 60 + t.minute) for t in local]).T
        rates = self._tariff.energy
        rate_at = np.argmax([rate.covers(*times) for rate in rates], axis=0)
        run_starts, used = np.flatnonzero(np.diff(rate_at, prepend=-1)), np.unique(rate_at)
        return Cycle(
            self._tariff,
            start_s,
            end_s,
            np.array([float(rate.price_per_kwh) for rate in rates])[rate_at],
            run_starts,
            (rate_at[run_starts] == used[:, None]).astype(np.int64),
            tuple(rates[at].price_per_kwh for at in used),
            tuple(charge.covers(*times) for charge in self._tariff.demand),
        )


@lru_cache(maxsize=2048)
def calendar_of(tariff: Tariff, timezone: str) -> Calendar:
    """One calendar for all the sites that share a tariff and a zone."""
    return Calendar(tariff, timezone)
