"""The data of a charging problem, as arrays over the cars and the quarter hours ahead."""

import math
from typing import NamedTuple

import numpy as np

from wattfare.clock import HOUR_S, STEP_H
from wattfare.fields import Flags, Floats, Ints
from wattfare.optimization.situation import Plan


class PeakTerm(NamedTuple):
    """The cost of one demand charge in one cycle, as a function of the planned peak.

    The cost is convex and piecewise linear. It is zero up to `free_kw`, and then rises by each of
    `slopes_per_kw` over a piece as wide as the same entry of `widths_kw`.

    Attributes:
        covers: Whether the charge applies in each step.
        windows: The demand window that each step lies in, or None if each step is one.
        running_peak_kw: The peak that the charge will bill in any case.
        max_kw: A hard limit on the peak.
        days: For hindsight, the day of each step, if the peak is the mean of the highest
            `mean_of_days` of those.
    """

    name: str
    cycle_start_s: int
    covers: Flags
    windows: Ints | None
    window_h: float
    running_peak_kw: float
    price_per_kw: float
    free_kw: float
    slopes_per_kw: tuple[float, ...]
    widths_kw: tuple[float, ...] = (math.inf,)
    max_kw: float = math.inf
    days: Ints | None = None
    mean_of_days: int = 1

    def cost(self, peak_kw: float) -> float:
        """The cost of a peak, in the site's currency."""
        cost = 0.0
        rise_kw = peak_kw - self.free_kw
        for slope_per_kw, width_kw in zip(self.slopes_per_kw, self.widths_kw, strict=True):
            if rise_kw <= 0:
                break
            cost = cost + slope_per_kw * min(rise_kw, width_kw)
            rise_kw = rise_kw - width_kw
        return cost

    def peak_kw(self, load_kwh: Floats) -> float:
        """The highest mean power in any window that the charge covers, given each step's energy."""
        if self.windows is None:
            return float(load_kwh[self.covers].max()) / STEP_H
        windows = self.windows[self.covers]
        return float(np.bincount(windows, load_kwh[self.covers])[windows].max()) / self.window_h


class Limits(NamedTuple):
    """The site's limits in a problem: in each step, `weights @ power_kw <= spare`.

    `weights` is by limit and car, and `spare` by limit and step. The other three are by
    car, and decide who is served first.
    """

    weights: Floats
    spare: Floats
    ranks: Ints
    priorities: Ints
    drawn_kwh: Floats


class SolarSurplus(NamedTuple):
    """The solar energy that would be fed back in each step, and what using a kWh of it saves."""

    energy_kwh: Floats
    saving_per_kwh: Floats


class WantedEnergy(NamedTuple):
    """How far the cars' needs are only expected, so that a plan may leave some out at a cost.

    Attributes:
        promised_kwh: By car, the part of its need that it must get.
        has_deadline: By car, whether it has a promise, and may charge past the time of that.
        due_share: By car and step, the share of its time there that counts toward that promise.
        cost_per_kwh: By car, what it costs to leave a kWh out.
    """

    promised_kwh: Floats
    has_deadline: Flags
    due_share: Floats
    cost_per_kwh: Floats

    def is_on_time(self, energy_kwh: Floats) -> bool:
        """Whether every car has its promise in time, given the energy by car and step."""
        return bool(((energy_kwh * self.due_share).sum(axis=1) > self.promised_kwh - 1e-9).all())


class Problem(NamedTuple):
    """A charging problem. Its arrays run over the cars, sorted by id, and over the steps.

    A step is a quarter hour, but the first starts now and so may be short.

    Attributes:
        hours: How long each car is there in each step.
        room_kwh: The most that each car can take in each step.
        at_once_kwh: What each car takes in each step as REGULAR.
        need_kwh: What each car must get in all.
        other_kwh: What counts toward the peak in each step besides the cars: energy already used in
            the open demand window, the building, and any load that a controller expects.
        risk_per_kwh: What a kWh of each car costs in each step, since it may come too late.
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
    surplus: SolarSurplus | None = None
    risk_per_kwh: Floats | None = None
    wanted: WantedEnergy | None = None

    @property
    def movable(self) -> Flags:
        """Which cars the plan may move: those that are SCHEDULED and still need energy."""
        return self.scheduled & (self.need_kwh > 0)

    def with_other(self, added_kwh: Floats) -> "Problem":
        """Make a copy in which more energy counts toward the peak in each step."""
        return self._replace(other_kwh=self.other_kwh + added_kwh)

    def peaks_kw(self, load_kwh: Floats) -> list[float]:
        """The peak of each term, if the cars together take this energy (equations 2 to 4)."""
        total_kwh = load_kwh + self.other_kwh
        return [term.peak_kw(total_kwh) for term in self.peaks]

    def free_power_kw(self, load_kwh: Floats) -> Floats:
        """The power that can be added in each step to the cars' energy, and raise no peak."""
        total_kwh = load_kwh + self.other_kwh
        step_h = np.diff(self.edges_s) / HOUR_S
        free_kw = np.full(len(step_h), np.inf)
        for term in self.peaks:
            steps = term.covers.nonzero()[0]
            windows = steps if term.windows is None else term.windows[steps]
            used_kwh, left_h = (
                np.bincount(windows, x[steps])[windows] for x in (total_kwh, step_h)
            )
            room_kw = (term.running_peak_kw * term.window_h - used_kwh) / left_h
            free_kw[steps] = np.minimum(free_kw[steps], room_kw)
        return free_kw.clip(min=0.0)

    def cost(self, load_kwh: Floats) -> float:
        """The cars' energy cost plus demand charges (equations 5 and 6, without revenue)."""
        peaks = zip(self.peaks, self.peaks_kw(load_kwh), strict=True)
        cost = float(load_kwh @ self.price_per_kwh) + sum(term.cost(kw) for term, kw in peaks)
        if (surplus := self.surplus) is not None:
            cost -= float(np.minimum(load_kwh, surplus.energy_kwh) @ surplus.saving_per_kwh)
        return cost

    def power_kw(self, energy_kwh: Floats) -> Floats:
        """The power that gives each car its energy in each step, before it departs."""
        return np.minimum(energy_kwh / np.maximum(self.hours, 1e-9), self.rating_kw[:, None])

    def allows(self, energy_kwh: Floats) -> bool:
        """Whether the site's limits hold at every instant, given the energy by car and step."""
        if (limits := self.limits) is None:
            return True
        return bool((limits.weights @ self.power_kw(energy_kwh) <= limits.spare + 1e-9).all())

    def plan(self, energy_kwh: Floats) -> Plan:
        """Make a plan from the energy by car and step."""
        cost = self.cost(energy_kwh.sum(axis=0))
        return Plan(self.car_ids, self.edges_s, self.power_kw(energy_kwh), energy_kwh, cost)

    def branches(self, newcomer_id: str) -> list["Problem"]:
        """Make the problem after each answer of a newcomer: SCHEDULED, REGULAR and LEAVE.

        This problem must hold the newcomer as REGULAR.
        """
        car = self.car_ids.index(newcomer_id)
        scheduled = self.scheduled.copy()
        without_kwh = self.need_kwh.copy()
        scheduled[car] = True
        without_kwh[car] = 0.0
        at_once_kwh = self.at_once_kwh.copy()
        at_once_kwh[car] = 0.0
        left = self._replace(need_kwh=without_kwh, at_once_kwh=at_once_kwh, scheduled=scheduled)
        return [self._replace(scheduled=scheduled), self, left]


def fill_in_order(room_kwh: Floats, need_kwh: Floats) -> Floats:
    """Fill each row's steps from the left until its need is met."""
    rest_kwh = room_kwh - room_kwh.cumsum(axis=1) + need_kwh[:, None]
    filled_kwh: Floats = np.minimum(np.maximum(rest_kwh, 0.0), room_kwh)
    return filled_kwh
