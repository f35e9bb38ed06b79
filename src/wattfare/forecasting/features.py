"""What a load forecast is made from: the features of the paper's Appendix B."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from wattfare.clock import DAY_S, STEP_S, floor_step, to_datetime
from wattfare.fields import Floats
from wattfare.metering.stay import Stay, unmanaged_power_kw
from wattfare.site.settings import Site

# Besides past and planned load.
OTHER_FEATURES = 11


@dataclass(frozen=True, slots=True)
class Moment:
    """What a load forecast is made from: a site at the start of a quarter hour.

    Attributes:
        start_s: The start of the first quarter hour to forecast, in seconds since 1970.
        past_kw: The chargers' mean load in each quarter hour before then, oldest first.
        planned_kw: The planned load of the cars present, in each quarter hour to forecast.
        cars: How many cars are plugged in.
        working_chargers: How many chargers are online and in service.
    """

    start_s: int
    past_kw: Floats
    planned_kw: Floats
    cars: int
    working_chargers: int


class Forecaster(Protocol):
    """A forecast of the chargers' load. Any object with this method will do."""

    def predict(self, site: Site, moment: Moment) -> Floats:
        """The chargers' mean load in kW, in each quarter hour that `moment.planned_kw` covers."""


def scale_kw(site: Site) -> float:
    """The power by which features are divided, so that one learning rate suits all sites."""
    return site.capacity_kw / 2


def features(site: Site, moment: Moment) -> Floats:
    """Build the input vector of a load forecast.

    It has the past load, the planned load, the counts of cars and working chargers, the time of
    day, week and year, and whether tomorrow is a workday.
    """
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
    """The length of a site's input vector."""
    return site.forecast.history_steps + site.forecast.horizon_steps + OTHER_FEATURES


def past_moments(
    site: Site, stays: Sequence[Stay], start_s: int, end_s: int, every_s: int
) -> Iterator[tuple[Moment, Floats]]:
    """Make training samples from past stays: each moment, with the load that followed it.

    The load is as if every car had charged at once. A moment's plan holds the cars that came before
    it. Only moments whose whole horizon lies inside the span are given.
    """
    history = site.forecast.history_steps
    horizon = site.forecast.horizon_steps
    origin_s = floor_step(start_s) - history * STEP_S
    steps = (floor_step(end_s) - origin_s) // STEP_S
    stays = sorted(stay for stay in stays if start_s <= stay.arrival_s < end_s)

    def add(load_kw: Floats, stay: Stay) -> None:
        first = (stay.arrival_s - origin_s) // STEP_S
        power_kw = unmanaged_power_kw(stay)[: max(steps - first, 0)]
        load_kw[first : first + len(power_kw)] += power_kw

    actual_kw = np.zeros(steps)
    known_kw = np.zeros(steps)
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
        past_kw = actual_kw[at - history : at]
        planned_kw = known_kw[at : at + horizon].copy()
        moment = Moment(time_s, past_kw, planned_kw, cars, len(site.chargers))
        yield moment, actual_kw[at : at + horizon]
