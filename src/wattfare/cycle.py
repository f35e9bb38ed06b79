"""A billing cycle: the tariff laid out over its quarter hours, and the bill for a load."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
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
    """Each array has one entry for each quarter hour from `start_s` to `end_s`."""

    tariff: Tariff
    start_s: int
    end_s: int
    price_per_kwh: Floats
    rate_steps: tuple[tuple[Decimal, Ints], ...]
    demand_covers: tuple[Flags, ...]

    def bill(self, energy_mwh: Ints) -> CycleBill:
        """Price the energy of each quarter hour, in integers and decimals throughout."""
        cost = sum(
            (price * int(energy_mwh[steps].sum()) for price, steps in self.rate_steps), Decimal(0)
        )
        demands = []
        for charge, covers in zip(self.tariff.demand, self.demand_covers, strict=True):
            covered_mwh = energy_mwh * covers
            at = int(covered_mwh.argmax())
            peak_kw = _mean_kw(max(int(covered_mwh[at]), 0))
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
            energy_kwh=int(energy_mwh.sum()) / 1e6,
            peak_kw=float(_mean_kw(max(int(energy_mwh.max()), 0))),
            energy_cost=self.tariff.round_money(cost.scaleb(-6)),
            demand_charge=self.tariff.round_money(sum((d.charge for d in demands), Decimal(0))),
            demands=tuple(demands),
        )


class Calendar:
    """A tariff's cycles, which are the calendar months of a time zone."""

    def __init__(self, tariff: Tariff, timezone: str) -> None:
        self._tariff = tariff
        self._zone = ZoneInfo(timezone)
        self._month = lru_cache(maxsize=16)(self._lay_out)

    def cycle_at(self, time_s: int) -> Cycle:
        local = to_datetime(time_s, self._zone)
        return self._month(local.year, local.month)

    def cycles(self, start_s: int, end_s: int) -> Iterator[Cycle]:
        """The cycles that overlap the span."""
        while start_s < end_s:
            cycle = self.cycle_at(start_s)
            yield cycle
            start_s = cycle.end_s

    def _lay_out(self, year: int, month: int) -> Cycle:
        first = datetime(year, month, 1, tzinfo=self._zone)
        following = datetime(year + month // 12, month % 12 + 1, 1, tzinfo=self._zone)
        start_s, end_s = floor_step(to_seconds(first)), floor_step(to_seconds(following))
        local = [to_datetime(time_s, self._zone) for time_s in range(start_s, end_s, STEP_S)]
        times = np.array([(t.month, t.weekday(), t.hour * 60 + t.minute) for t in local]).T
        rates = self._tariff.energy
        rate_at = np.argmax([rate.covers(*times) for rate in rates], axis=0)
        return Cycle(
            self._tariff,
            start_s,
            end_s,
            np.array([float(rate.price_per_kwh) for rate in rates])[rate_at],
            tuple(
                (rates[at].price_per_kwh, np.flatnonzero(rate_at == at))
                for at in np.unique(rate_at)
            ),
            tuple(charge.covers(*times) for charge in self._tariff.demand),
        )


@lru_cache(maxsize=2048)
def calendar_of(tariff: Tariff, timezone: str) -> Calendar:
    """One calendar for all the sites that share a tariff and a zone."""
    return Calendar(tariff, timezone)
