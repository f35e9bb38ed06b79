"""A site's memory of past stays, and what it expects of a car from those that are like it.

The constants were chosen on the JPL garage's sessions from May to August 2019.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wattfare.clock import HOUR_S
from wattfare.fields import HORIZON_S, MAX_ENERGY_WH, MAX_STAY_S, Floats, StoredFloats
from wattfare.forecasting.drivers import remember_driver
from wattfare.optimization.expectation import EARLY_CHANCE, Expectation
from wattfare.site.settings import Site

_SITE_STAYS = 300
_DRIVER_STAYS = 30
# This many of the site's stays, from the nearest times of day, have a weight of 1 together.
_LIKE_STAYS = 40
# The weight of a driver's own last stay. It fades with each later one, and with the hours between
# the times of day at which the two began.
_OWN_WEIGHT = 4.0
_OWN_FADING = 0.97
_LIKE_WITHIN_H = 1.5
# Drivers use a fast charger in another way, so only ratings within this factor are alike.
_LIKE_RATING = 2.0
# A workday and a day off count as this far apart.
_OTHER_DAY_H = 4.0
# The places of like stays that a young site lacks go to these shares of its default stay.
_STARTING_STAYS = np.array([1 / 8, 1 / 4, 1 / 2, 1, 2])
# The chance that a car is like none before it, and takes full power for another hour.
_UNLIKE_CHANCE = 0.005


class PastStay(NamedTuple):
    """What one ended session has shown of its driver and its car.

    Attributes:
        hour: The time of day at which it began.
        need_wh: What the car would have taken. If it left before it was full, this is an estimate.
        rating_kw: That of its charger.
        power_kw: The most that the car takes, or None if it took all that it was allowed.
        stated_stay_s: The stay that the driver gave, if any. `stated_wh` is the same for energy.
    """

    driver_id: str | None
    hour: float
    is_workday: bool
    rating_kw: float
    stay_s: int
    need_wh: int
    power_kw: float | None = None
    stated_stay_s: int | None = None
    stated_wh: int | None = None


class Newcomer(NamedTuple):
    """What is known of a car as it arrives, with whatever its driver has stated."""

    arrival_s: int
    rating_kw: float
    driver_id: str | None = None
    stated_departure_s: int | None = None
    stated_wh: int | None = None

    @property
    def has_request(self) -> bool:
        """Whether its driver has stated both a departure and an energy."""
        return self.stated_departure_s is not None and self.stated_wh is not None

    @property
    def stated_stay_s(self) -> float:
        """The stay that its driver has stated, or else infinity."""
        if self.stated_departure_s is None:
            return math.inf
        return max(self.stated_departure_s - self.arrival_s, 1)


@dataclass(frozen=True, slots=True)
class Prospect:
    """What was expected of a car on its arrival, before its meter had shown anything.

    Attributes:
        outcomes: Their needs are the session's totals.
        power_kw: The most that the car takes in each outcome.
        likely_departure_s: The median departure, and `likely_wh` the mean need.
    """

    newcomer: Newcomer
    outcomes: Expectation
    power_kw: StoredFloats
    likely_departure_s: int
    likely_wh: int

    def given(self, now_s: int, drawn_kwh: float, shown_kw: float, max_kw: float) -> Expectation:
        """What is expected from now on, of a car that is still here and still takes energy.

        Only the outcomes that agree with that count, and one more in which the car is like none
        before it. So some energy is always expected, and no car is stopped at a guess.

        A plan counts on `max_kw`. A car that is slower than that, and has not yet shown more as
        `shown_kw`, is taken to leave so much sooner that it has the same time to spare.

        Example: a car has had 8 kWh by noon. Of the outcomes (11:00, 12 kWh), (16:00, 6 kWh) and
        (17:00, 14 kWh), only the last is left, and 6 kWh of it are still to come.
        """
        outcomes = self.outcomes
        fits = (outcomes.departure_s > now_s) & (outcomes.need_kwh > drawn_kwh)
        power_kw = self.power_kw[fits].clip(shown_kw, max_kw)
        stay_h = np.minimum(outcomes.departure_s[fits] - now_s, HORIZON_S) / HOUR_S
        need_kwh = np.minimum(outcomes.need_kwh[fits] - drawn_kwh, power_kw * stay_h)
        stay_h -= need_kwh * (1 / power_kw - 1 / max_kw)
        stated_h = min((self.newcomer.stated_departure_s or 0) - now_s, HORIZON_S) / HOUR_S
        unlike_h = stated_h if stated_h > 0 else 1.0
        stay_h = np.append(stay_h, unlike_h)
        order = stay_h.argsort(kind="stable")
        chance = np.append(outcomes.chance[fits], _UNLIKE_CHANCE)[order]
        need_kwh = np.append(need_kwh, max_kw * min(unlike_h, 1.0))
        if self.newcomer.stated_wh is not None:
            need_kwh[-1] = max(need_kwh[-1], self.newcomer.stated_wh / 1000 - drawn_kwh)
        departure_s = now_s + stay_h[order] * HOUR_S
        chance /= chance.sum()
        return Expectation(departure_s, need_kwh[order], chance, outcomes.is_learnt)

    def is_sure_until(self, time_s: int, power_kw: float) -> bool:
        """Whether the car stays until a time in every outcome, and is slow in none."""
        return bool(self.outcomes.departure_s[0] >= time_s and self.power_kw.min() >= power_kw)

    def is_little(self, drawn_kwh: float) -> bool:
        """Whether the car needs more than this in nine outcomes of ten."""
        return bool(self.outcomes.chance[self.outcomes.need_kwh <= drawn_kwh].sum() < EARLY_CHANCE)

    def need_above_wh(self, energy_wh: int) -> int:
        """The mean need of a car that left with this much, and still wanted more."""
        is_more = self.outcomes.need_kwh * 1000 > energy_wh
        chance = np.append(self.outcomes.chance[is_more], _UNLIKE_CHANCE)
        need_wh = np.append(self.outcomes.need_kwh[is_more] * 1000, 1.5 * energy_wh)
        mean_wh = float(chance @ need_wh / chance.sum())
        return max(round(min(mean_wh, self.newcomer.stated_wh or math.inf)), energy_wh)


@dataclass(slots=True)
class StayMemory:
    """The newest stays of a site, and of each of its drivers, oldest first."""

    site: list[PastStay] = field(default_factory=list)
    drivers: dict[str, list[PastStay]] = field(default_factory=dict)

    def learn(self, stay: PastStay) -> None:
        """Remember a stay, and forget the oldest."""
        self.site.append(stay)
        del self.site[:-_SITE_STAYS]
        if stay.driver_id is not None:
            own = [*self.drivers.get(stay.driver_id, ()), stay]
            remember_driver(self.drivers, stay.driver_id, own[-_DRIVER_STAYS:])

    def expect(self, site: Site, newcomer: Newcomer) -> Prospect:
        """Make an outcome of each stay that is like a newcomer's: the site's, and the driver's.

        If the driver has made a whole request, only the stays with a stated departure count.
        A site that lacks like stays fills their places with its starting values.
        """
        hour = site.hour_at(newcomer.arrival_s)
        is_workday = site.is_workday(newcomer.arrival_s)
        everyone = _Table.of(self.site, newcomer)
        own = _Table.of(self.drivers.get(newcomer.driver_id or "", []), newcomer)
        nearest = everyone.hours_apart(hour, is_workday).argsort(kind="stable")[:_LIKE_STAYS]
        like = _Table(*np.hstack([np.array(everyone)[:, nearest], own]))
        own_weight = _OWN_WEIGHT * _OWN_FADING ** np.arange(len(own.hour))
        own_weight *= np.exp(-((own.hours_apart(hour, is_workday) / _LIKE_WITHIN_H) ** 2) / 2)
        weight = np.append(np.full(len(nearest), 1 / _LIKE_STAYS), own_weight)
        rows = np.array([*_move_to_newcomer(like, everyone, newcomer, hour), like.power_kw, weight])
        if lacking_share := 1 - len(nearest) / _LIKE_STAYS:
            rows = np.hstack([rows, _starting_outcomes(site, newcomer, lacking_share)])
        stay_s, need_wh, power_kw, weight = rows[:, rows[0].argsort(kind="stable")]
        chance = weight / weight.sum()
        departure_s = newcomer.arrival_s + stay_s.round().clip(max=MAX_STAY_S)
        outcomes = Expectation(departure_s, need_wh / 1000, chance, lacking_share < 0.5)
        likely = outcomes.departure_by_s(0.5), round(float(need_wh @ chance))
        return Prospect(newcomer, outcomes, power_kw, *likely)


class _Table(NamedTuple):
    """Some past stays, newest first, with an array for each of their numbers. Zero is unstated."""

    hour: Floats
    is_workday: Floats
    stay_s: Floats
    need_wh: Floats
    power_kw: Floats
    stated_stay_s: Floats
    stated_wh: Floats

    @classmethod
    def of(cls, stays: list[PastStay], newcomer: Newcomer) -> "_Table":
        """Take the stays at like chargers, and for a whole request those with a stated stay."""
        return _tabulate(tuple(stays), newcomer.rating_kw, newcomer.has_request)

    def hours_later(self, hour: float) -> Floats:
        """How much later in the day a time is than each stay's start, from -12 to 12."""
        return (hour - self.hour + 12) % 24 - 12

    def hours_apart(self, hour: float, is_workday: bool) -> Floats:
        """How unlike an arrival each stay's start is."""
        other_day_h = np.where(self.is_workday == is_workday, 0.0, _OTHER_DAY_H)
        apart_h: Floats = np.abs(self.hours_later(hour)) + other_day_h
        return apart_h


# Most cars come in the morning, when no stay ends between one and the next.
@lru_cache(maxsize=16)
def _tabulate(stays: tuple[PastStay, ...], like_kw: float, needs_statement: bool) -> _Table:
    low_kw = like_kw / _LIKE_RATING
    high_kw = like_kw * _LIKE_RATING
    rows = [
        (hour, workday, stay_s, need_wh, power_kw or math.inf, stated_s or 0, stated_wh or 0)
        for _, hour, workday, rating_kw, stay_s, need_wh, power_kw, stated_s, stated_wh in stays
        if low_kw < rating_kw < high_kw and (stated_s or not needs_statement)
    ]
    return _Table(*np.array(rows[::-1], np.float64).reshape(-1, len(_Table._fields)).T)


def _move_to_newcomer(
    like: _Table, everyone: _Table, newcomer: Newcomer, hour: float
) -> tuple[Floats, Floats]:
    """The length and the need of each like stay, had it begun and been stated as a newcomer's.

    Whoever comes an hour later stays half an hour less. A statement moves a stay as far as the
    site's statements have proved true. It only shortens a stay for which none was made.

    Example: a driver stated 8 hours and stayed 6. For a newcomer who states 4 hours, that gives 3
    if stays have followed statements in proportion, and 6 if they have not followed them at all.
    """
    later_s = like.hours_later(hour).clip(-_LIKE_WITHIN_H, _LIKE_WITHIN_H) * HOUR_S
    stay_s = np.maximum(like.stay_s - later_s / 2, like.stay_s / 2).clip(max=newcomer.stated_stay_s)
    if newcomer.stated_departure_s is not None:
        times = newcomer.stated_stay_s / np.maximum(like.stated_stay_s, 1)
        moved_s = like.stay_s * times ** _truth(everyone.stay_s, everyone.stated_stay_s)
        stay_s = np.where(like.stated_stay_s > 0, moved_s, stay_s)
    if newcomer.stated_wh is None:
        return stay_s, like.need_wh
    times = newcomer.stated_wh / np.maximum(like.stated_wh, 1)
    moved_wh = like.need_wh * times ** _truth(everyone.need_wh, everyone.stated_wh)
    return stay_s, np.where(like.stated_wh > 0, moved_wh, newcomer.stated_wh).clip(
        max=MAX_ENERGY_WH
    )


def _truth(real: Floats, stated: Floats) -> float:
    """How closely real values have followed stated ones: 1 in proportion, and 0 not at all.

    It is the slope between their logarithms, and starts at 1.
    """
    real = real[stated > 0]
    stated = stated[stated > 0]
    if not len(real):
        return 1.0
    log_stated = np.log(stated) - np.log(stated).mean()
    slope = (log_stated @ np.log(real) + 1) / (log_stated @ log_stated + 1)
    return min(max(float(slope), 0.0), 1.0)


def _starting_outcomes(site: Site, newcomer: Newcomer, lacking_share: float) -> Floats:
    """The stays, needs, powers and weights that stand in for the like stays which a site lacks.

    Silence is taken for a hurry. A whole request is believed, but only as one stay would be.
    """
    stay_s = (site.pricing.default_stay_s * _STARTING_STAYS).clip(max=newcomer.stated_stay_s)
    weight = lacking_share / len(stay_s)
    if newcomer.has_request:
        stay_s = np.array([newcomer.stated_stay_s])
        weight = 1 / _LIKE_STAYS
    hour_wh = newcomer.rating_kw * 1000
    need_wh = newcomer.stated_wh or max(site.pricing.default_energy_wh, hour_wh)
    return np.array([(each_s, need_wh, math.inf, weight) for each_s in stay_s]).T
