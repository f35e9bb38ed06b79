"""A situation as arrays over the steps ahead: the data of one linear program."""

import math
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from wattfare.clock import HOUR_S, STEP_H, STEP_S, ceil_step, floor_step
from wattfare.fields import Flags, Floats, Ints
from wattfare.schedule import highest_between
from wattfare.site import Site
from wattfare.situation import Car, Plan, Situation


class PeakTerm(NamedTuple):
    """The cost of the highest mean load among the windows that one demand charge covers.

    It is convex and piecewise linear: nothing up to `free_kw`, and then `slopes_per_kw` over pieces
    of `widths_kw`. The peak may not pass `most_kw`. If a window is longer than a step, `windows`
    numbers the one that each step lies in.
    """

    covers: Flags
    running_peak_kw: float
    price_per_kw: float
    free_kw: float
    slopes_per_kw: tuple[float, ...]
    widths_kw: tuple[float, ...] = (math.inf,)
    most_kw: float = math.inf
    windows: Ints | None = None
    window_h: float = STEP_H
    name: str = ""
    cycle_start_s: int = 0

    def cost(self, peak_kw: float) -> float:
        cost, rise_kw = 0.0, peak_kw - self.free_kw
        for slope_per_kw, width_kw in zip(self.slopes_per_kw, self.widths_kw, strict=True):
            if rise_kw <= 0:
                break
            cost, rise_kw = cost + slope_per_kw * min(rise_kw, width_kw), rise_kw - width_kw
        return cost

    def peak_kw(self, load_kwh: Floats) -> float:
        if self.windows is None:
            return float(load_kwh[self.covers].max()) / STEP_H
        windows = self.windows[self.covers]
        return float(np.bincount(windows, load_kwh[self.covers])[windows].max()) / self.window_h


class Limits(NamedTuple):
    """In each step, `weights` (bounds by cars) times the cars' power may not pass `spare`."""

    weights: Floats
    spare: Floats
    ranks: Ints


class Surplus(NamedTuple):
    """Solar energy that would be fed back in each step, and what using a kWh of it saves."""

    energy_kwh: Floats
    saving_per_kwh: Floats


class Problem(NamedTuple):
    """Arrays run over cars, sorted by id, and steps. The first step starts now, and may be short.

    `room_kwh` is the most that a car can take in a step, and `at_once_kwh` what it takes as
    REGULAR. `other_kwh` counts toward the peak besides the cars: energy already used in the open
    window, the building, and any load that a controller expects.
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
    limits: Limits | None = None
    surplus: Surplus | None = None

    def with_other(self, added_kwh: Floats) -> "Problem":
        return self._replace(other_kwh=self.other_kwh + added_kwh)

    def peaks_kw(self, load_kwh: Floats) -> list[float]:
        """The peak in each term, if the cars together take this energy in each step."""
        total_kwh = load_kwh + self.other_kwh
        return [term.peak_kw(total_kwh) for term in self.peaks]

    def cost(self, load_kwh: Floats) -> float:
        """The cost side of equations 5 and 6."""
        peaks = zip(self.peaks, self.peaks_kw(load_kwh), strict=True)
        cost = float(load_kwh @ self.price_per_kwh) + sum(term.cost(kw) for term, kw in peaks)
        if (surplus := self.surplus) is not None:
            cost -= float(np.minimum(load_kwh, surplus.energy_kwh) @ surplus.saving_per_kwh)
        return cost

    def power_kw(self, energy_kwh: Floats) -> Floats:
        """A car that departs within a step draws its energy before then."""
        return np.minimum(energy_kwh / np.maximum(self.hours, 1e-9), self.rating_kw[:, None])

    def allows(self, energy_kwh: Floats) -> bool:
        """Whether the limits hold at every instant."""
        if (limits := self.limits) is None:
            return True
        return bool((limits.weights @ self.power_kw(energy_kwh) <= limits.spare + 1e-9).all())

    def plan(self, energy_kwh: Floats) -> Plan:
        cost = self.cost(energy_kwh.sum(axis=0))
        return Plan(self.car_ids, self.edges_s, self.power_kw(energy_kwh), energy_kwh, cost)

    def branches(self, newcomer_id: str) -> list["Problem"]:
        """With a REGULAR newcomer: that car as SCHEDULED, then itself, then without the car."""
        car = self.car_ids.index(newcomer_id)
        scheduled, without_kwh = self.scheduled.copy(), self.need_kwh.copy()
        scheduled[car], without_kwh[car] = True, 0.0
        at_once_kwh = self.at_once_kwh.copy()
        at_once_kwh[car] = 0.0
        left = self._replace(need_kwh=without_kwh, at_once_kwh=at_once_kwh, scheduled=scheduled)
        return [self._replace(scheduled=scheduled), self, left]


def fill_in_order(room_kwh: Floats, need_kwh: Floats) -> Floats:
    """Fill each row's steps from the left until its need is met."""
    rest_kwh = room_kwh - room_kwh.cumsum(axis=1) + need_kwh[:, None]
    filled_kwh: Floats = np.minimum(np.maximum(rest_kwh, 0.0), room_kwh)
    return filled_kwh


def lay_out(situation: Situation, until_s: int = 0) -> Problem:
    """The horizon runs to the last departure, or to `until_s` if that is later.

    A need that the stay does not allow is cut to what it does. The limits may allow less still:
    see `within_limits`.
    """
    now_s, site = situation.now_s, situation.site
    cars = sorted(situation.cars, key=attrgetter("id"))
    rows = [(car.departure_s, car.power_kw, car.energy_kwh, car.scheduled) for car in cars]
    departure_s, rating_kw, asked_kwh, scheduled = np.array(rows, np.float64).reshape(-1, 4).T
    start_s = floor_step(now_s)
    end_s = ceil_step(max(now_s + 1, until_s, *(row[0] for row in rows)))
    if (window_s := site.tariff.window_minutes * 60) > STEP_S:
        end_s = site.calendar.cycle_at(end_s - 1).window_start_s(end_s - 1) + window_s
    edges_s = np.arange(start_s, end_s + 1, STEP_S)
    edges_s[0] = now_s
    hours = np.maximum(np.minimum(departure_s[:, None], edges_s[1:]) - edges_s[:-1], 0) / HOUR_S
    room_kwh = hours * rating_kw[:, None]
    at_once_kwh = fill_in_order(room_kwh, asked_kwh)
    paid_kw = situation.peaks_kw, situation.next_peaks_kw
    price_per_kwh, peaks = tariff_over(site, paid_kw, start_s, end_s)
    other_kwh, surplus = np.zeros(len(edges_s) - 1), None
    if situation.other_kw is not None:
        known_kw = situation.other_kw[: len(other_kwh)]
        other_kwh[: len(known_kw)] = known_kw * np.diff(edges_s)[: len(known_kw)] / HOUR_S
        surplus = surplus_of(site, other_kwh, price_per_kwh)
    other_kwh[0] += situation.used_kwh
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
        _limits(situation, cars, edges_s) if site.wiring.names else None,
        surplus,
    )


def surplus_of(site: Site, other_kwh: Floats, price_per_kwh: Floats) -> Surplus | None:
    if site.tariff.export_per_kwh is None or other_kwh.min() >= 0:
        return None
    saving_per_kwh = np.maximum(price_per_kwh - float(site.tariff.export_per_kwh), 0.0)
    return Surplus(np.maximum(-other_kwh, 0.0), saving_per_kwh)


def _limits(situation: Situation, cars: Sequence[Car], edges_s: Ints) -> Limits | None:
    """Only the bounds that these cars can fill."""
    wiring = situation.site.wiring
    spare = np.repeat(wiring.limits[:, None], len(edges_s) - 1, axis=1)
    for charger_id, schedule in situation.reserved:
        weights = wiring.building_weights if charger_id is None else wiring.weights_of(charger_id)
        spare -= np.outer(weights, highest_between(schedule, edges_s))
    spare = np.maximum(spare, 0.0)
    weights = np.array([wiring.weights_of(car.charger_id) for car in cars])
    weights = weights.reshape(len(cars), len(spare)).T
    most_kw = [car.power_kw * (car.energy_kwh > 0) for car in cars]
    binds = weights @ np.array(most_kw) > spare.min(axis=1) + 1e-9
    if not binds.any():
        return None
    return Limits(weights[binds], spare[binds], np.array([car.rank for car in cars]))


def tariff_over(
    site: Site, paid_kw: Sequence[Mapping[str, float]], start_s: int, end_s: int
) -> tuple[Floats, tuple[PeakTerm, ...]]:
    """Each cycle in the span has peaks of its own. `paid_kw` has, for the first cycles, the peak
    that each charge will bill anyway.
    """
    price_per_kwh = np.empty((end_s - start_s) // STEP_S)
    peaks = []
    for number, cycle in enumerate(site.calendar.cycles(start_s, end_s)):
        first_s, last_s = max(start_s, cycle.start_s), min(end_s, cycle.end_s)
        here = slice((first_s - start_s) // STEP_S, (last_s - start_s) // STEP_S)
        there = slice((first_s - cycle.start_s) // STEP_S, (last_s - cycle.start_s) // STEP_S)
        price_per_kwh[here] = cycle.price_per_kwh[there]
        windows = None
        if (steps := cycle.window_steps) > 1:
            windows = np.zeros(len(price_per_kwh), np.int64)
            windows[here] = np.arange(there.start, there.stop) // steps - there.start // steps
        charges = zip(cycle.tariff.demand, cycle.demand_covers, cycle.demand_shares, strict=True)
        for charge, cycle_covers, share in charges:
            covers = np.zeros(len(price_per_kwh), np.bool_)
            covers[here] = cycle_covers[there]
            if charge.price_per_kw and np.count_nonzero(covers):
                peak_kw = paid_kw[number].get(charge.name, 0.0) if number < len(paid_kw) else 0.0
                peak_kw = max(peak_kw, float(charge.subscribed_kw))
                price = float(charge.price_per_kw * share)
                peaks.append(
                    PeakTerm(
                        covers,
                        peak_kw,
                        price,
                        peak_kw,
                        (price,),
                        windows=windows,
                        window_h=steps * STEP_H,
                        name=charge.name,
                        cycle_start_s=cycle.start_s,
                    )
                )
    return price_per_kwh, tuple(peaks)
