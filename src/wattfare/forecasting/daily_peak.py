"""The lowest peak at which one day's requests could have been served."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattfare.clock import HOUR_S, STEP_H, STEP_S
from wattfare.fields import Flags, Floats
from wattfare.metering.stay import Stay
from wattfare.optimization.situation import Usage
from wattfare.optimization.tariff_terms import lay_out_tariff
from wattfare.site.settings import Site
from wattfare.tariffs.prices import PriceSeries

# A kW that saves this share of its price in a day pays for itself over a cycle's workdays.
_WORTHWHILE = 1 / 20
_MAX_STEPS = 2 * 96
_MAX_CELLS = 400_000
_LEVELS = 24


class DailyPeak(NamedTuple):
    """What one day's requests needed of one demand charge.

    No plan stays under `min_kw`. From there up to `useful_kw`, each further kW moves enough energy
    into cheaper hours to save `saving_per_kw`.
    """

    min_kw: float
    useful_kw: float
    saving_per_kw: float


def find_daily_peaks(
    site: Site,
    start_s: int,
    stays: Sequence[Stay],
    other_kw: Floats,
    prices: PriceSeries | None = None,
) -> dict[str, DailyPeak]:
    """Find the day's need for each demand charge that applies, were every car SCHEDULED.

    `other_kw` is the building's load by quarter hour from `start_s` on, and is taken to repeat.
    A charge on a few hours keeps to its own need, so one on more hours must take what that leaves.
    """
    last_s = max([start_s + 96 * STEP_S, *(stay.departure_s for stay in stays)])
    steps = min(-((start_s - last_s) // STEP_S), _MAX_STEPS)
    end_s = start_s + steps * STEP_S
    price_per_kwh, _, terms = lay_out_tariff(site, (), start_s, end_s, Usage(prices or None))
    if prices:
        price_per_kwh = _in_thirds(price_per_kwh)
    edges_s = start_s + STEP_S * np.arange(steps + 1)
    arrival_s, departure_s, asked_kwh, power_kw = np.array([s[:4] for s in stays]).reshape(-1, 4).T
    hours = np.diff(np.clip(edges_s, arrival_s[:, None], departure_s[:, None])) / HOUR_S
    room_kwh = hours * power_kw[:, None]
    # Of a stay that outlasts the span, only its share of the energy falls inside.
    stay_h = np.maximum(departure_s - arrival_s, 1) / HOUR_S
    need_kwh = np.minimum(asked_kwh * hours.sum(axis=1) / stay_h, room_kwh.sum(axis=1))
    fixed_kwh = np.resize(other_kw, steps) * STEP_H
    windows = np.arange(steps) // (site.tariff.window_minutes * 60 // STEP_S)
    fixed_kwh = (np.bincount(windows, fixed_kwh) / np.bincount(windows))[windows]
    charges = {}
    for name in dict.fromkeys(term.name for term in terms):
        own = [term for term in terms if term.name == name]
        charges[name] = np.any([term.covers for term in own], axis=0), own[0].price_per_kw
    found = dict[str, DailyPeak]()
    for name in sorted(charges, key=lambda key: charges[key][0].sum()):
        covers, price_per_kw = charges[name]
        held_kw = np.full(steps, np.inf)
        for other, need in found.items():
            if (inner := charges[other][0]).sum() < covers.sum() and covers[inner].all():
                held_kw[inner] = np.minimum(held_kw[inner], need.min_kw)
        cars = _Cars(room_kwh, need_kwh, fixed_kwh, covers, held_kw)
        found[name] = cars.need(price_per_kwh, price_per_kw)
    return found


def _in_thirds(price_per_kwh: Floats) -> Floats:
    """Market prices as three levels, since the saving is worked out for the two largest gaps."""
    levels = np.empty(len(price_per_kwh))
    for third in np.array_split(price_per_kwh.argsort(kind="stable"), 3):
        levels[third] = price_per_kwh[third].mean()
    return levels


class _Cars(NamedTuple):
    """One day's cars, as arrays by car and quarter hour.

    How much energy fits under a peak is a maximum flow problem. Its bottleneck, the minimum cut, is
    nearly always one unbroken span of time. So every span is tried, and no solver is needed.

    `held_kw` is the peak that another charge holds each quarter hour to, or else infinity.
    """

    room_kwh: Floats
    need_kwh: Floats
    fixed_kwh: Floats
    covers: Flags
    held_kw: Floats

    def _cuts(self, usable: Flags) -> tuple[Floats, Floats]:
        """Bound the energy that fits into the usable quarter hours, once for each length of span.

        It returns `hours` and `rest_kwh`. Under a peak P, at most P x hours + rest_kwh fits.
        """
        room_kwh = self.room_kwh * usable
        capped = np.flatnonzero(self.covers & room_kwh.any(axis=0))
        stride = int((len(capped) ** 2 * len(room_kwh) / 2 / _MAX_CELLS) ** 0.5) + 1
        edges = np.unique([*range(0, len(capped), stride), len(capped)])
        first, last = (edges[each] for each in np.triu_indices(len(edges)))
        rooms_kwh = np.pad(room_kwh[:, capped].cumsum(axis=1), ((0, 0), (1, 0)))
        outside_kwh = room_kwh.sum(axis=1)[:, None] - rooms_kwh[:, last] + rooms_kwh[:, first]
        is_held = np.isfinite(self.held_kw[capped])
        held_kwh = np.where(is_held, self.held_kw[capped], 0.0) * STEP_H
        fixed_kwh = np.append(0, (self.fixed_kwh[capped] - held_kwh).cumsum())
        counts = np.append(0, (~is_held).cumsum())
        rest_kwh = np.minimum(outside_kwh, self.need_kwh[:, None]).sum(axis=0)
        min_kwh = np.full(counts[-1] + 1, np.inf)
        lengths = counts[last] - counts[first]
        np.minimum.at(min_kwh, lengths, rest_kwh - fixed_kwh[last] + fixed_kwh[first])
        return STEP_H * np.arange(len(min_kwh), dtype=np.float64), min_kwh

    def need(self, price_per_kwh: Floats, price_per_kw: float) -> DailyPeak:
        """Find the lowest peak, and how far above it a higher one pays for itself."""
        min_kw = max(float(self.fixed_kwh[self.covers].max()) / STEP_H, 0.0)
        min_kw = float(self.held_kw.max(initial=min_kw, where=np.isfinite(self.held_kw)))
        if not len(self.need_kwh):
            return DailyPeak(min_kw, min_kw, 0.0)
        hours, rest_kwh = self._cuts(np.ones(len(self.covers), np.bool_))
        min_kw = float(((self.need_kwh.sum() - rest_kwh[1:]) / hours[1:]).max(initial=min_kw))
        max_kw = max(float((self.room_kwh.sum(axis=0) + self.fixed_kwh).max()) / STEP_H, min_kw)
        # Most of the saving lies just above the least peak.
        levels_kw = min_kw + (max_kw - min_kw) * np.linspace(0, 1, _LEVELS) ** 2
        prices = np.unique(price_per_kwh[self.room_kwh.any(axis=0)])
        saved = np.zeros(_LEVELS)
        for at in np.diff(prices).argsort()[-2:]:
            hours, rest_kwh = self._cuts(price_per_kwh <= prices[at])
            cheap_kwh = (levels_kw[:, None] * hours + rest_kwh).min(axis=1)
            saved += (prices[at + 1] - prices[at]) * cheap_kwh
        best = int((saved - _WORTHWHILE * price_per_kw * levels_kw).argmax())
        rise_kw = levels_kw[best] - min_kw
        saving_per_kw = float((saved[best] - saved[0]) / rise_kw) if rise_kw > 1e-6 else 0.0
        return DailyPeak(min_kw, float(levels_kw[best]), saving_per_kw)
