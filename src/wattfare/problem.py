"""A situation as arrays over the steps ahead: the data of one linear program."""

from dataclasses import dataclass, replace

import numpy as np

from wattfare.clock import HOUR_S, STEP_H, STEP_S, ceil_step, floor_step
from wattfare.fields import Flags, Floats, Ints
from wattfare.situation import Plan, Situation


@dataclass(frozen=True, slots=True)
class PeakTerm:
    """The cost of the highest mean load among the steps that one demand charge covers.

    It is convex and piecewise linear: `base_cost` up to `knots_kw[0]`, and from each knot on it
    rises by that knot's `slopes_per_kw`. The peak may not pass `most_kw`.
    """

    covers: Flags
    running_peak_kw: float
    price_per_kw: float
    knots_kw: Floats
    slopes_per_kw: Floats
    base_cost: float = 0.0
    most_kw: float = np.inf

    @property
    def widths_kw(self) -> Floats:
        return np.diff(self.knots_kw, append=np.inf)

    def cost(self, peak_kw: float) -> float:
        rise_kw = np.minimum(np.maximum(peak_kw - self.knots_kw, 0.0), self.widths_kw)
        return self.base_cost + float(rise_kw @ self.slopes_per_kw)


@dataclass(frozen=True, slots=True)
class Problem:
    """Arrays run over cars, sorted by id, and steps. The first step starts now, and may be short.

    `other_kwh` is what counts toward the peak in each step besides the cars: energy already used
    in the open quarter hour, and any load that a controller expects.
    """

    car_ids: tuple[str, ...]
    edges_s: Ints
    price_per_kwh: Floats
    hours: Floats
    rating_kw: Floats
    need_kwh: Floats
    scheduled: Flags
    other_kwh: Floats
    peaks: tuple[PeakTerm, ...]

    @property
    def room_kwh(self) -> Floats:
        """The most that each car can take in each step."""
        return self.hours * self.rating_kw[:, None]

    def at_full_power(self) -> Floats:
        """Each car's energy by step as REGULAR; its last step takes the exact remainder."""
        return fill_in_order(self.room_kwh, self.need_kwh)

    def with_other(self, added_kwh: Floats) -> "Problem":
        return replace(self, other_kwh=self.other_kwh + added_kwh)

    def peaks_kw(self, energy_kwh: Floats) -> list[float]:
        """The peak that a plan reaches in each term."""
        load_kw = (energy_kwh.sum(axis=0) + self.other_kwh) / STEP_H
        return [float(load_kw[term.covers].max()) for term in self.peaks]

    def cost(self, energy_kwh: Floats) -> float:
        """The cost side of equations 5 and 6."""
        peaks = zip(self.peaks, self.peaks_kw(energy_kwh), strict=True)
        energy_cost = float(energy_kwh.sum(axis=0) @ self.price_per_kwh)
        return energy_cost + sum(term.cost(peak_kw) for term, peak_kw in peaks)

    def plan(self, energy_kwh: Floats) -> Plan:
        power_kw = energy_kwh / np.where(self.hours > 0, self.hours, 1.0)
        power_kw = np.clip(power_kw, 0.0, self.rating_kw[:, None])
        return Plan(self.car_ids, self.edges_s, power_kw, energy_kwh, self.cost(energy_kwh))


def fill_in_order(room_kwh: Floats, need_kwh: Floats) -> Floats:
    """Fill each row's steps from the left until its need is met."""
    before_kwh = room_kwh.cumsum(axis=1) - room_kwh
    filled_kwh: Floats = np.minimum(np.maximum(need_kwh[:, None] - before_kwh, 0.0), room_kwh)
    return filled_kwh


def lay_out(situation: Situation, until_s: int = 0) -> Problem:
    """The horizon runs to the last departure, or to `until_s` if that is later.

    A need that the stay does not allow is cut to what it does, so the problem is always feasible.
    """
    now_s = situation.now_s
    cars = sorted(situation.cars, key=lambda car: car.id)
    departure_s = np.array([car.departure_s for car in cars], np.int64)
    rating_kw = np.array([car.power_kw for car in cars], np.float64)
    start_s = floor_step(now_s)
    end_s = ceil_step(max(now_s + 1, until_s, *(car.departure_s for car in cars)))
    edges_s = np.arange(start_s, end_s + 1, STEP_S)
    edges_s[0] = now_s
    hours = np.maximum(np.minimum(departure_s[:, None], edges_s[1:]) - edges_s[:-1], 0) / HOUR_S
    other_kwh = np.zeros(len(edges_s) - 1)
    other_kwh[0] = situation.used_kwh
    price_per_kwh, peaks = _tariff_over(situation, start_s, end_s)
    return Problem(
        tuple(car.id for car in cars),
        edges_s,
        price_per_kwh,
        hours,
        rating_kw,
        np.minimum([max(car.energy_kwh, 0.0) for car in cars], hours.sum(axis=1) * rating_kw),
        np.array([car.scheduled for car in cars], np.bool_),
        other_kwh,
        peaks,
    )


def _tariff_over(
    situation: Situation, start_s: int, end_s: int
) -> tuple[Floats, tuple[PeakTerm, ...]]:
    """Each cycle in the horizon has peaks of its own, and a later cycle's start from zero."""
    price_per_kwh = np.empty((end_s - start_s) // STEP_S)
    peaks = []
    for cycle in situation.site.calendar.cycles(start_s, end_s):
        first_s, last_s = max(start_s, cycle.start_s), min(end_s, cycle.end_s)
        here = slice((first_s - start_s) // STEP_S, (last_s - start_s) // STEP_S)
        there = slice((first_s - cycle.start_s) // STEP_S, (last_s - cycle.start_s) // STEP_S)
        price_per_kwh[here] = cycle.price_per_kwh[there]
        for charge, cycle_covers in zip(cycle.tariff.demand, cycle.demand_covers, strict=True):
            covers = np.zeros(len(price_per_kwh), np.bool_)
            covers[here] = cycle_covers[there]
            if charge.price_per_kw and covers.any():
                peak_kw = situation.peaks_kw.get(charge.name, 0.0) if first_s == start_s else 0.0
                price = float(charge.price_per_kw)
                peaks.append(
                    PeakTerm(covers, peak_kw, price, np.array([peak_kw]), np.array([price]))
                )
    return price_per_kwh, tuple(peaks)
