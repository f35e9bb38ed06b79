"""What a controller is told, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from wattfare.clock import HOUR_S
from wattfare.errors import InputError
from wattfare.fields import Floats, Ints
from wattfare.schedule import Schedule
from wattfare.site import Site


@dataclass(frozen=True, slots=True)
class Car:
    """`energy_kwh` is what the car is still owed. One that is not `scheduled` is REGULAR.

    Where the limits cannot serve all, a lower `rank` is served first: 0 for a sound promise, 1 for
    a car that has fallen behind, and 2 for energy that is not promised.
    """

    id: str
    energy_kwh: float
    departure_s: int
    power_kw: float = 6.6
    scheduled: bool = True
    charger_id: str = ""
    rank: int = 0


class Reservation(NamedTuple):
    """Power that the limits must leave free: for a charger, or with none for the building."""

    charger_id: str | None
    schedule: Schedule


class LoadForecast(NamedTuple):
    """Mean load in each quarter hour from `start_s`, and the planned load that it assumed."""

    start_s: int
    load_kw: Floats
    planned_kw: Floats


CHANCES = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)


class PeakOutlook(NamedTuple):
    """The peak under which the need of the cycle's later days, and of today, stays with each of
    `CHANCES`. Power up to `free_kw` is taken as paid for.
    """

    free_kw: float
    cycle_kw: tuple[float, ...]
    day_kw: tuple[float, ...]


class Outlook(NamedTuple):
    """The mean load of the cars yet to come, by quarter hour; the peaks by demand charge; and the
    share of drivers who take an offer.
    """

    start_s: int
    arriving_kw: Floats
    peaks: Mapping[str, PeakOutlook]
    stay_share: float = 1.0


@dataclass(frozen=True, slots=True)
class Situation:
    """A site at one moment.

    `peaks_kw` is the peak that each demand charge will bill anyway in the present cycle, and
    `next_peaks_kw` in the next. `used_kwh` is the energy already drawn in the open demand window.
    `other_kw` is the load to expect besides these cars, in each quarter hour from this one on.
    `outlook` is there for a controller whose forecaster is 'peak'.
    """

    site: Site
    now_s: int
    cars: tuple[Car, ...] = ()
    peaks_kw: Mapping[str, float] = field(default_factory=dict)
    used_kwh: float = 0.0
    forecast: LoadForecast | None = None
    next_peaks_kw: Mapping[str, float] = field(default_factory=dict)
    other_kw: Floats | None = None
    reserved: tuple[Reservation, ...] = ()
    outlook: Outlook | None = None

    def with_car(self, car: Car, *, scheduled: bool) -> "Situation":
        if any(present.id == car.id for present in self.cars):
            raise InputError(f"a car with the id {car.id!r} is already present")
        added = car if car.scheduled == scheduled else replace(car, scheduled=scheduled)
        return replace(self, cars=(*self.cars, added))

    def possible_kwh(self, car: Car) -> float:
        """The car's energy, cut to what its stay allows."""
        stay_h = (car.departure_s - self.now_s) / HOUR_S
        return max(min(car.energy_kwh, car.power_kw * stay_h), 0.0)


@dataclass(frozen=True, slots=True)
class Plan:
    """`power_kw[i, t]` holds for car `car_ids[i]` from `edges_s[t]` to `edges_s[t + 1]`.

    It ends sooner for a car that departs within the step. `energy_kwh` is the same plan as
    energy, and `cost` its energy cost plus demand term.
    """

    car_ids: tuple[str, ...]
    edges_s: Ints
    power_kw: Floats
    energy_kwh: Floats
    cost: float
