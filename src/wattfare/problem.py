"""A situation as arrays over the steps ahead: the data of one linear program."""

import math
from collections.abc import Mapping
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from wattfare.clock import HOUR_S, STEP_H, STEP_S, ceil_step, floor_step
from wattfare.fields import Flags, Floats, Ints
from wattfare.site import Site
from wattfare.situation import Plan, Situation


class PeakTerm(NamedTuple):
    """The cost of the highest mean load among the steps that one demand charge covers.

    It is convex and piecewise linear: nothing up to `free_kw`, and then `slopes_per_kw` over pieces
    of `widths_kw`. The peak may not pass `most_kw`.
    """

    covers: Flags
    running_peak_kw: float
    price_per_kw: float
    free_kw: float
    slopes_per_kw: tuple[float, ...]
    widths_kw: tuple[float, ...] = (math.inf,)
    most_kw: float = math.inf

    def cost(self, peak_kw: float) -> float:
        cost, rise_kw = 0.0, peak_kw - self.free_kw
        for slope_per_kw, width_kw in zip(self.slopes_per_kw, self.widths_kw, strict=True):
            if rise_kw <= 0:
                break
            cost, rise_kw = cost + slope_per_kw * min(rise_kw, width_kw), rise_kw - width_kw
        return cost


class Problem(NamedTuple):
    """Arrays run over cars, sorted by id, and steps. The first step starts now, and may be short.

    `room_kwh` is the most that a car can take in a step, and `at_once_kwh` what it takes as
    REGULAR. `other_kwh` counts toward the peak besides the cars: energy already used in the open
    quarter hour, and any load that a controller expects.
    """

    car_ids: tuple[str, ...]
    edges_s: Ints
    price_per_kwh: Floats
    hours: Floats
    rating_kw: Floats
    room_kwh: Floats
    at_once_kwh: Floats
    need_kwh: Floats
    scheduled: Flags
    other_kwh: Floats
    peaks: tuple[PeakTerm, ...]

    def with_other(self, added_kwh: Floats) -> "Problem":
        return self._replace(other_kwh=self.other_kwh + added_kwh)

    def peaks_kw(self, load_kwh: Floats) -> list[float]:
        """The peak in each term, if the cars together take this energy in each step."""
        total_kwh = load_kwh + self.other_kwh
        return [float(total_kwh[term.covers].max()) / STEP_H for term in self.peaks]

    def cost(self, load_kwh: Floats) -> float:
        """The cost side of equations 5 and 6."""
        peaks = zip(self.peaks, self.peaks_kw(load_kwh), strict=True)
        return float(load_kwh @ self.price_per_kwh) + sum(term.cost(kw) for term, kw in peaks)

    def plan(self, energy_kwh: Floats) -> Plan:
        power_kw = np.minimum(energy_kwh / np.maximum(self.hours, 1e-9), self.rating_kw[:, None])
        cost = self.cost(energy_kwh.sum(axis=0))
        return Plan(self.car_ids, self.edges_s, power_kw, energy_kwh, cost)

    def branches(self, newcomer_id: str) -> list["Problem"]:
        """With a SCHEDULED newcomer: itself, then with that car as REGULAR, then without it."""
        car = self.car_ids.index(newcomer_id)
        as_regular, without_kwh = self.scheduled.copy(), self.need_kwh.copy()
        as_regular[car], without_kwh[car] = False, 0.0
        at_once_kwh = self.at_once_kwh.copy()
        at_once_kwh[car] = 0.0
        left = self._replace(need_kwh=without_kwh, at_once_kwh=at_once_kwh)
        return [self, self._replace(scheduled=as_regular), left]


def fill_in_order(room_kwh: Floats, need_kwh: Floats) -> Floats:
    """Fill each row's steps from the left until its need is met."""
    rest_kwh = room_kwh - room_kwh.cumsum(axis=1) + need_kwh[:, None]
    filled_kwh: Floats = np.minimum(np.maximum(rest_kwh, 0.0), room_kwh)
    return filled_kwh


def lay_out(situation: Situation, until_s: int = 0) -> Problem:
    """The horizon runs to the last departure, or to `until_s` if that is later.

    A need that the stay does not allow is cut to what it does, so the problem is always feasible.
    """
    now_s = situation.now_s
    cars = sorted(situation.cars, key=attrgetter("id"))
    rows = [(car.departure_s, car.power_kw, car.energy_kwh, car.scheduled) for car in cars]
    departure_s, rating_kw, asked_kwh, scheduled = np.array(rows, np.float64).reshape(-1, 4).T
    start_s = floor_step(now_s)
    end_s = ceil_step(max(now_s + 1, until_s, *(row[0] for row in rows)))
    edges_s = np.arange(start_s, end_s + 1, STEP_S)
    edges_s[0] = now_s
    hours = np.maximum(np.minimum(departure_s[:, None], edges_s[1:]) - edges_s[:-1], 0) / HOUR_S
    room_kwh = hours * rating_kw[:, None]
    at_once_kwh = fill_in_order(room_kwh, asked_kwh)
    other_kwh = np.zeros(len(edges_s) - 1)
    other_kwh[0] = situation.used_kwh
    price_per_kwh, peaks = tariff_over(situation.site, situation.peaks_kw, start_s, end_s)
    return Problem(
        tuple(car.id for car in cars),
        edges_s,
        price_per_kwh,
        hours,
        rating_kw,
        room_kwh,
        at_once_kwh,
        at_once_kwh.sum(axis=1),
        scheduled > 0,
        other_kwh,
        peaks,
    )


def tariff_over(
    site: Site, peaks_kw: Mapping[str, float], start_s: int, end_s: int
) -> tuple[Floats, tuple[PeakTerm, ...]]:
    """Each cycle in the span has peaks of its own, and a later cycle's start from zero."""
    price_per_kwh = np.empty((end_s - start_s) // STEP_S)
    peaks = []
    for cycle in site.calendar.cycles(start_s, end_s):
        first_s, last_s = max(start_s, cycle.start_s), min(end_s, cycle.end_s)
        here = slice((first_s - start_s) // STEP_S, (last_s - start_s) // STEP_S)
        there = slice((first_s - cycle.start_s) // STEP_S, (last_s - cycle.start_s) // STEP_S)
        price_per_kwh[here] = cycle.price_per_kwh[there]
        for charge, cycle_covers in zip(cycle.tariff.demand, cycle.demand_covers, strict=True):
            covers = np.zeros(len(price_per_kwh), np.bool_)
            covers[here] = cycle_covers[there]
            if charge.price_per_kw and np.count_nonzero(covers):
                peak_kw = peaks_kw.get(charge.name, 0.0) if first_s == start_s else 0.0
                price = float(charge.price_per_kw)
                peaks.append(PeakTerm(covers, peak_kw, price, peak_kw, (price,)))
    return price_per_kwh, tuple(peaks)
