"""What a controller is told, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import NamedTuple

from wattfare.clock import HOUR_S
from wattfare.errors import InputError
from wattfare.fields import Floats, Ints
from wattfare.optimization.expectation import Expectation
from wattfare.pricing.choice import LogitChoice
from wattfare.schedule import Schedule
from wattfare.site.settings import Site
from wattfare.site.wiring import Wiring
from wattfare.tariffs.prices import PriceSeries

# The values of `Car.rank`.
PROMISED = 0
BEHIND = 1
UNPROMISED = 2


@dataclass(frozen=True, slots=True)
class Car:
    """A car to plan for.

    Attributes:
        id: A name that no other car in the situation has.
        energy_kwh: The energy that it is still owed.
        departure_s: When it must have that energy, in seconds since 1970.
        power_kw: The most power that it can take.
        scheduled: True for SCHEDULED, and false for REGULAR.
        charger_id: Its charger, which says what limits it is under. If unknown, it is under all.
        rank: Its turn where the limits cannot serve all: 0 for a promise that is on track, 1 for a
            car that has fallen behind, and 2 for energy that is not promised.
        priority: That of its driver's group. Among cars of one rank, the higher is served first.
        min_kw: The least power that it charges with, if that is not its charger's minimum.
        extra_kwh: What it may take beyond the energy that it is owed. It is infinite if its driver
            named no energy, and zero for a controller that does not weigh expectations.
        expectation: When it is likely to leave, and what it takes until then.
        drawn_kwh: What it has had. Where nothing is promised, the car with least is served first.
        phase_share: The share of its charger's phases that it uses. On one of three, each of its
            kW loads a phase as much as three kW of a car that uses all.
    """

    id: str
    energy_kwh: float
    departure_s: int
    power_kw: float = 6.6
    scheduled: bool = True
    charger_id: str = ""
    rank: int = PROMISED
    priority: int = 0
    min_kw: float | None = None
    extra_kwh: float = 0.0
    expectation: Expectation | None = None
    drawn_kwh: float = 0.0
    phase_share: float = 1.0

    def weights(self, wiring: Wiring) -> Floats:
        """How much of each limit one of its kW takes."""
        return wiring.weights_of(self.charger_id) / self.phase_share


class Reservation(NamedTuple):
    """Power that the limits must leave free for a charger, or with no id for the building."""

    charger_id: str | None
    schedule: Schedule


class LoadForecast(NamedTuple):
    """The forecast load in each quarter hour from `start_s`, and the plan that it assumed."""

    start_s: int
    load_kw: Floats
    planned_kw: Floats


QUANTILE_LEVELS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)


class PeakOutlook(NamedTuple):
    """A forecast of the peak that requests will need, for one demand charge.

    `cycle_kw` has a quantile for each of `QUANTILE_LEVELS` for the cycle's later days, and `day_kw`
    the same for today. Power up to `free_kw` is so likely to be needed that it counts as paid for.
    A plan that cannot know the cars' departures needs `margin_kw` more than any of these.
    """

    free_kw: float
    cycle_kw: tuple[float, ...]
    day_kw: tuple[float, ...]
    margin_kw: float = 0.0


class Outlook(NamedTuple):
    """What `lookahead` expects of the cars that have yet to come.

    It has their mean load by quarter hour from `start_s`, the peaks by demand charge, and the share
    of drivers who accept an offer.
    """

    start_s: int
    arriving_kw: Floats
    peaks: Mapping[str, PeakOutlook]
    stay_share: float = 1.0


class Usage(NamedTuple):
    """What some tariffs' marginal rates depend on, besides the peaks that are paid for.

    Attributes:
        prices: The market prices that are known.
        today_kw: Today's peak so far, for each demand charge that goes by the day.
        peak_kw: The cycle's peak so far at any time. This and the rest are known only under tiers.
        expected_kw: The peak that the cycle is expected to reach, and `expected_kwh` its energy.
    """

    prices: PriceSeries | None = None
    today_kw: Mapping[str, float] = MappingProxyType({})
    peak_kw: float = 0.0
    expected_kw: float = 0.0
    expected_kwh: float = 0.0


@dataclass(frozen=True, slots=True)
class Situation:
    """A site at one moment: all that a controller is told.

    Attributes:
        site: The site's settings.
        now_s: The moment, in seconds since 1970.
        cars: The cars that can be controlled.
        peaks_kw: By demand charge, the peak that the present cycle will bill in any case.
        used_kwh: The energy already drawn in the open demand window.
        forecast: The newest load forecast, for a controller that uses one.
        next_peaks_kw: As `peaks_kw`, for the next cycle.
        other_kw: The load to expect besides these cars, in each quarter hour from this one on.
        reserved: Power that the limits must leave free.
        outlook: The newest peak forecast, for a controller whose forecaster is 'peak'.
        learnt_choice: For a quote at a site that learns, a model of the newcomer's answer.
        standing: For a partial plan, what these cars were to draw together by their old schedules.
        usage: The market prices, and what else the tariff's marginal rates depend on.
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
    learnt_choice: LogitChoice | None = None
    standing: Schedule | None = None
    usage: Usage = field(default_factory=Usage)

    def with_car(self, car: Car, *, scheduled: bool) -> "Situation":
        """Make a copy with one more car, as SCHEDULED or as REGULAR."""
        if any(present.id == car.id for present in self.cars):
            raise InputError(f"a car with the id {car.id!r} is already present")
        added = car if car.scheduled == scheduled else replace(car, scheduled=scheduled)
        return replace(self, cars=(*self.cars, added))

    def min_kw(self, car: Car) -> float:
        """The power below which a car is paused, and not slowed down."""
        return self.site.wiring.min_power_kw(car.charger_id, car.min_kw)

    def possible_kwh(self, car: Car) -> float:
        """The energy that a car is owed, cut to what its power and its stay allow."""
        stay_h = (car.departure_s - self.now_s) / HOUR_S
        return max(min(car.energy_kwh, car.power_kw * stay_h), 0.0)


@dataclass(frozen=True, slots=True)
class Plan:
    """The power that each car is to get in each step.

    Attributes:
        car_ids: The cars, in the order of the arrays' rows.
        edges_s: Step t runs from `edges_s[t]` to `edges_s[t + 1]`. The first may be short.
        power_kw: By car and step. It ends within the step for a car that departs then.
        energy_kwh: The same plan, as energy.
        cost: Its energy cost plus its rise of the demand charges, in the site's currency.
        raises_peak: Whether it is a partial plan that raises the peak at once, and so might do
            better with more cars.
    """

    car_ids: tuple[str, ...]
    edges_s: Ints
    power_kw: Floats
    energy_kwh: Floats
    cost: float
    raises_peak: bool = False
