"""The power that a site's limits leave free at each instant, as cars are given schedules."""

import math
from collections.abc import Iterable

import numpy as np

from wattfare.clock import HOUR_S
from wattfare.fields import Floats
from wattfare.optimization.situation import Car, Situation
from wattfare.schedule import Schedule, power_at, schedule_from_power

_NOTHING_KWS = 0.02


class Headroom:
    """A table of how much of each limit the cars' schedules and the reservations use.

    It has a row for each limit, and a last row for the cars' load in kW. Each column holds from one
    edge in time to the next.
    """

    def __init__(self, situation: Situation, end_s: int, given: Iterable[tuple[Car, Schedule]]):
        wiring = situation.site.wiring
        self._wiring = wiring
        self.schedules: dict[str, Schedule] = {}
        loads = [(np.append(wiring.weights_of(key), 0.0), each) for key, each in situation.reserved]
        for car, schedule in given:
            self.schedules[car.id] = schedule
            loads.append((self._weights(car), schedule))
        times_s = [situation.now_s, end_s]
        changes_kw = [0.0, 0.0]
        owners = [0, 0]
        for owner, (_, schedule) in enumerate(loads):
            before_kw = 0.0
            for start_s, limit_kw in schedule:
                times_s.append(start_s)
                changes_kw.append(limit_kw - before_kw)
                owners.append(owner)
                before_kw = limit_kw
        self._edges_s, at = np.unique(np.clip(times_s, situation.now_s, end_s), return_inverse=True)
        weights = np.array([each for each, _ in loads] or [np.zeros(len(wiring.names) + 1)])
        changes = np.zeros((len(self._edges_s), weights.shape[1]))
        np.add.at(changes, at, weights[owners] * np.array(changes_kw)[:, None])
        self._used = changes.cumsum(axis=0)[:-1].T

    def _weights(self, car: Car) -> Floats:
        return np.append(car.weights(self._wiring), 1.0)

    def is_overdrawn(self) -> bool:
        """Whether a limit is passed while any car charges. Reservations alone may pass one."""
        is_over = self._used[:-1] > self._wiring.limits[:, None] + 1e-7
        return bool((is_over & (self._used[-1] > 1e-7)).any())

    def load_kw(self, time_s: int) -> float:
        """The cars' total limit at a time."""
        return float(self._used[-1, self._edges_s.searchsorted(time_s, "right") - 1])

    def load(self) -> Schedule:
        """The cars' total limit over time."""
        return schedule_from_power(self._edges_s, self._used[-1].round(6), int(self._edges_s[-1]))

    def _cut(self, time_s: int) -> int:
        """Make a time an edge of the table, and return its column."""
        at = int(self._edges_s.searchsorted(time_s))
        if self._edges_s[at] != time_s:
            edges_s = self._edges_s
            used = self._used
            self._edges_s = np.concatenate([edges_s[:at], [time_s], edges_s[at:]])
            self._used = np.concatenate([used[:, :at], used[:, at - 1 :]], axis=1)
        return at

    def give(
        self,
        car: Car,
        energy_kwh: float,
        start_s: int,
        end_s: int,
        max_kw: float,
    ) -> float:
        """Raise a car's limit toward `max_kw`, earliest first, until that adds the energy.

        No limit ends up between zero and the minimum current. It returns the kWh that found no
        room.
        """
        start_s = max(start_s, self._edges_s[0])
        end_s = min(end_s, self._edges_s[-1])
        rest_kws = energy_kwh * HOUR_S
        if start_s >= end_s or rest_kws < _NOTHING_KWS:
            return energy_kwh
        first = self._cut(start_s)
        last = self._cut(end_s)
        schedule = self.schedules.get(car.id, [])
        weights = self._weights(car)
        own_kw = power_at(schedule, self._edges_s[first:last])
        on = weights[:-1].nonzero()[0]
        spare = self._wiring.limits[on, None] - self._used[on, first:last]
        room_kw = (spare / weights[on, None]).min(0, initial=math.inf)
        more_kw = np.minimum(room_kw, max_kw - own_kw)
        min_kw = self._wiring.min_power_kw(car.charger_id, car.min_kw)
        more_kw *= (more_kw > 1e-4) & (own_kw + more_kw >= min_kw - 1e-7)
        so_far_kws = (more_kw * np.diff(self._edges_s[first : last + 1])).cumsum()
        if not so_far_kws[-1]:
            return energy_kwh
        if (full := int(so_far_kws.searchsorted(rest_kws))) < len(more_kw):
            needed_s = (rest_kws - (so_far_kws[full - 1] if full else 0.0)) / more_kw[full]
            from_s, to_s = self._edges_s[first + full : first + full + 2].tolist()
            self._cut(min(from_s + max(math.ceil(needed_s - 1e-4), 1), to_s))
            more_kw = more_kw[: full + 1]
        power_kw = power_at(schedule, self._edges_s[:-1])
        power_kw[first : first + len(more_kw)] += more_kw
        self._used[:, first : first + len(more_kw)] += np.outer(weights, more_kw)
        last_s = int(self._edges_s[-1])
        self.schedules[car.id] = schedule_from_power(self._edges_s, power_kw, last_s)
        return max(energy_kwh - float(so_far_kws[-1]) / HOUR_S, 0.0)
