"""What a load forecast is made from: the features of the paper's Appendix B."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from wattfare.clock import DAY_S, HOUR_S, STEP_S, floor_step, to_datetime
from wattfare.fields import Floats
from wattfare.site import Site

# Besides past and planned load.
OTHER_FEATURES = 11


@dataclass(frozen=True, slots=True)
class Moment:
    """A site at the start of a quarter hour: its load in the steps before, and its plan."""

    start_s: int
    past_kw: Floats
    planned_kw: Floats
    cars: int
    working_chargers: int


class Forecaster(Protocol):
    def predict(self, site: Site, moment: Moment) -> Floats:
        """The site's mean load in each step that `moment.planned_kw` covers, in kW."""
        ...


def scale_kw(site: Site) -> float:
    """Brings a site's usual load near one, so that one learning rate suits all sites."""
    return site.capacity_kw / 2


def features(site: Site, moment: Moment) -> Floats:
    """Past load, planned load, cars, chargers, time of day, week and year, and tomorrow's kind."""
    local = to_datetime(moment.start_s, site.zone)
    day = (local.hour + local.minute / 60) / 24
    turns = (day, (local.weekday() + day) / 7, (local.timetuple().tm_yday - 1 + day) / 365.25)
    chargers = len(site.chargers)
    rest = [
        moment.cars / chargers,
        moment.working_chargers / chargers,
        *(wave(2 * math.pi * turn) for turn in turns for wave in (math.sin, math.cos)),
        # The second harmonic lets a linear model tell the morning rush from the rest of the day.
        math.sin(4 * math.pi * day),
        math.cos(4 * math.pi * day),
        float(site.is_workday(moment.start_s + DAY_S)),
    ]
    scale = scale_kw(site)
    return np.concatenate([moment.past_kw / scale, moment.planned_kw / scale, rest])


def feature_count(site: Site) -> int:
    return site.forecast.history_steps + site.forecast.horizon_steps + OTHER_FEATURES


class Stay(NamedTuple):
    arrival_s: int
    departure_s: int
    energy_kwh: float
    power_kw: float
    charger_id: str = ""


def full_power_kw(stay: Stay) -> Floats:
    """A stay's mean power as REGULAR in each quarter hour, from that of its arrival on."""
    full_s = min(stay.arrival_s + stay.energy_kwh / stay.power_kw * HOUR_S, stay.departure_s)
    edges_s = np.arange(floor_step(stay.arrival_s), full_s + STEP_S, STEP_S)
    charging_s: Floats = np.diff(np.clip(edges_s, stay.arrival_s, full_s))
    return charging_s * (stay.power_kw / STEP_S)


def past_moments(
    site: Site, stays: Sequence[Stay], start_s: int, end_s: int, every_s: int
) -> Iterator[tuple[Moment, Floats]]:
    """Moments in a past span, each with the load that followed, had every car charged at once.

    A moment's plan holds the cars that had come before it, as at a tick. Only moments whose whole
    horizon lies inside the span are given.
    """
    history, horizon = site.forecast.history_steps, site.forecast.horizon_steps
    origin_s = floor_step(start_s) - history * STEP_S
    steps = (floor_step(end_s) - origin_s) // STEP_S
    stays = sorted(stay for stay in stays if start_s <= stay.arrival_s < end_s)

    def add(load_kw: Floats, stay: Stay) -> None:
        first = (stay.arrival_s - origin_s) // STEP_S
        power_kw = full_power_kw(stay)[: max(steps - first, 0)]
        load_kw[first : first + len(power_kw)] += power_kw

    actual_kw, known_kw = np.zeros(steps), np.zeros(steps)
    for stay in stays:
        add(actual_kw, stay)
    departures_s = np.sort([stay.departure_s for stay in stays])
    arrived = 0
    for time_s in range(start_s + -start_s % every_s, end_s - horizon * STEP_S + 1, every_s):
        while arrived < len(stays) and stays[arrived].arrival_s < time_s:
            add(known_kw, stays[arrived])
            arrived += 1
        at = (time_s - origin_s) // STEP_S
        cars = arrived - int(departures_s.searchsorted(time_s, side="right"))
        past_kw, planned_kw = actual_kw[at - history : at], known_kw[at : at + horizon].copy()
        moment = Moment(time_s, past_kw, planned_kw, cars, len(site.chargers))
        yield moment, actual_kw[at : at + horizon]
