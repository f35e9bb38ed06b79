"""Learns from each day's cars what peak the rest of a cycle will need, and who will come."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import lru_cache

import numpy as np

from wattfare.clock import HOUR_S, STEP_S, floor_step, to_datetime
from wattfare.fields import Floats, Option, StoredFloats
from wattfare.forecasting.daily_peak import DailyPeak, find_daily_peaks
from wattfare.forecasting.stays import PastStay
from wattfare.metering.stay import Stay
from wattfare.optimization.situation import QUANTILE_LEVELS, PeakOutlook
from wattfare.optimization.tariff_terms import marginal_pieces
from wattfare.site.settings import Site
from wattfare.tariffs.demand import DemandCharge
from wattfare.tariffs.prices import PriceSeries
from wattfare_services.forecaster.distribution import FADING, Distribution

_AHEAD_STEPS = 64
_LAGS_H = 16
_STEPS = np.arange(_AHEAD_STEPS)
# By step of arrival and step ahead: whether the car is there, and its cell in a table of loads.
_HAS_COME = _STEPS[:, None] < _STEPS
_CELLS = _STEPS[:, None] * _LAGS_H + (_STEPS - _STEPS[:, None] - 1).clip(0) // 4
# Finer toward the top, since the highest of twenty days lies there.
_GRID = 1 - np.linspace(1, 0.02, 50) ** 2
_CHANCES = np.array(QUANTILE_LEVELS)
_ANSWER_FADING = 0.99
_ARRIVAL_FADING = 0.85
# Priors, as counts that a few real observations outweigh: of drivers who chose SCHEDULED, of
# expected cars that came, and of expected cars that did not.
_PRIOR_ANSWERS = 3
_PRIOR_CAME = 15
_PRIOR_ABSENT = 1
# Power up to the peak that is reached with all but this chance is used freely. REGULAR cars raise
# the real peak above the need, so their share adds to it.
_FREE_CHANCE = 0.15
_FREE_CHANCE_PER_REGULAR = 0.6
# Cars share a peak, so half as many need more than half the power.
_PEAK_EXPONENT = 0.5
# Less is taken as free in a quiet cycle, and far less where prices turn drivers away.
_CAUTION_EXPONENT = 0.5
_STAY_EXPONENT = 4
# If nothing is known of any departure, the cars need this share more power than with hindsight.
_MARGIN_SHARE = 0.5


@lru_cache(maxsize=4_096)
def _forecast_curves(
    workday: bytes, other_day: bytes, days: tuple[int, int]
) -> tuple[Floats, Floats, list[Floats]]:
    """Some levels, the chance that the days left stay under each, and each kind's quantiles.

    They are kept, since the distributions that they follow from change only once a day.
    """
    by_kind_kw = [Distribution.from_key(key).quantiles(_GRID) for key in (workday, other_day)]
    levels_kw = np.unique([0.0, *np.concatenate(by_kind_kw)])
    # The cycle stays under a level only if every day that is left does.
    under = np.ones(len(levels_kw))
    for each_kw, count in zip(by_kind_kw, days, strict=True):
        under *= np.interp(levels_kw, each_kw + 1e-9 * (_GRID - 1), _GRID) ** count
    under += 1e-12 * np.arange(len(under))
    return levels_kw, under, [np.interp(_CHANCES, _GRID, each_kw) for each_kw in by_kind_kw]


@dataclass(slots=True)
class DailyPeakModel:
    """The distribution of what one type of day needs of one demand charge."""

    minimum: Distribution = field(default_factory=Distribution)
    useful: Distribution = field(default_factory=Distribution)
    saving_per_kw: float = 0.0

    def learn(self, need: DailyPeak) -> None:
        """Add one day."""
        self.minimum.learn(need.min_kw)
        self.useful.learn(need.useful_kw)
        if need.saving_per_kw:
            before = self.saving_per_kw or need.saving_per_kw
            self.saving_per_kw = before + 0.1 * (need.saving_per_kw - before)


@dataclass(slots=True)
class DayTypeModel:
    """What has been learnt of one type of day: workdays, or the others.

    Attributes:
        days: The number of days learnt. Like the sums below, it fades.
        arrivals: The sum of arrivals in each hour of the day.
        load_kw: The sum of their load, by way of charging (evenly or at once), by hour of arrival,
            and by hours since.
        building_kw: The building's usual daily peak.
        charges: The daily peaks, by demand charge.
    """

    days: float = 0.0
    arrivals: StoredFloats = field(default_factory=lambda: np.zeros(24))
    load_kw: StoredFloats = field(default_factory=lambda: np.zeros(2 * 24 * _LAGS_H))
    building_kw: float = 0.0
    charges: dict[str, DailyPeakModel] = field(default_factory=dict)

    def learn_arrivals(self, site: Site, stays: Sequence[Stay]) -> None:
        """Add one day's arrivals and their load."""
        self.days = self.days * FADING + 1
        self.arrivals = self.arrivals * FADING
        load_kw = self.load_kw.reshape(2, 24, _LAGS_H) * FADING
        lags_h = np.arange(_LAGS_H)
        for stay in stays:
            hour = to_datetime(stay.arrival_s, site.zone).hour
            stay_h = (stay.departure_s - stay.arrival_s) / HOUR_S
            mean_kw = min(stay.energy_kwh / stay_h, stay.power_kw)
            self.arrivals[hour] += 1
            load_kw[0, hour] += mean_kw * (stay_h - lags_h).clip(0, 1)
            load_kw[1, hour] += (mean_kw * stay_h - stay.power_kw * lags_h).clip(0, stay.power_kw)
        self.load_kw = load_kw.ravel()

    def scaled_kw(self, usual_kw: Floats, scale: float) -> Floats:
        """Scale the cars' part of some peaks, and leave the building's part as it is."""
        return usual_kw - (1 - scale) * np.maximum(usual_kw - self.building_kw, 0.0)


@dataclass(slots=True)
class DemandModel:
    """What has been learnt of a site's drivers: when they come, what they need, and choose.

    Attributes:
        day_types: The model of workdays, and then that of the other days.
        choice_weights: The faded count of each choice.
        arrivals: The faded count of arrivals in the cycle that began on `cycle_day`.
        expected_arrivals: What that count would usually be.
        doubt: The faded mean of how little was known of each car's departure, from 0 to 1.
    """

    day_types: list[DayTypeModel] = field(default_factory=lambda: [DayTypeModel(), DayTypeModel()])
    choice_weights: dict[str, float] = field(default_factory=dict)
    cycle_day: date | None = None
    arrivals: float = 0.0
    expected_arrivals: float = 0.0
    doubt: float = 0.0

    def learn_doubt(self, stay: PastStay, earlier_stays: int) -> None:
        """Count how little was known of a stay, given how many of its driver's came before.

        A stated departure that held leaves no doubt. Otherwise it falls as a standard error does.
        """
        has_held = stay.stated_stay_s is not None and stay.stay_s >= stay.stated_stay_s
        doubt = 0.0 if has_held else 1 / math.sqrt(1 + earlier_stays)
        self.doubt += (1 - _ANSWER_FADING) * (doubt - self.doubt)

    def learn_answer(self, answer: Option) -> None:
        """Count one driver's choice."""
        for key in self.choice_weights:
            self.choice_weights[key] *= _ANSWER_FADING
        self.choice_weights[answer] = self.choice_weights.get(answer, 0.0) + 1

    def shares(self) -> tuple[float, float]:
        """The share of drivers who stay, and the share of those who choose REGULAR."""
        regular = self.choice_weights.get("regular", 0.0)
        left = self.choice_weights.get("leave", 0.0)
        stayed = self.choice_weights.get("scheduled", 0.0) + regular + _PRIOR_ANSWERS
        return stayed / (stayed + left), regular / stayed

    def _kind(self, site: Site, day: date) -> DayTypeModel:
        return self.day_types[0 if site.works_on(day) else 1]

    def _counts(self, site: Site, day: date) -> tuple[float, float]:
        """The real and the expected arrivals in a day's cycle. Both are zero in a new cycle."""
        is_counted = site.calendar.cycle_dates(day)[0] == self.cycle_day
        return (self.arrivals, self.expected_arrivals) if is_counted else (0.0, 0.0)

    def learn_day(
        self,
        site: Site,
        day: date,
        stays: Sequence[Stay],
        building_kw: Floats | None,
        prices: PriceSeries | None = None,
    ) -> dict[str, float]:
        """Learn from one day's requests, and return the peak that each demand charge needed.

        `building_kw` is the building's load that day. If it is not known, only arrivals are learnt.
        """
        kind = self._kind(site, day)
        first_day = site.calendar.cycle_dates(day)[0]
        came, expected = self._counts(site, day)
        usual = float(kind.arrivals.sum()) / kind.days if kind.days else len(stays)
        self.cycle_day = first_day
        self.arrivals = came * _ARRIVAL_FADING + len(stays)
        self.expected_arrivals = expected * _ARRIVAL_FADING + usual
        kind.learn_arrivals(site, stays)
        if building_kw is None:
            return {}
        weight = kind.days if kind.building_kw else 1
        kind.building_kw += (max(float(building_kw.max()), 0.0) - kind.building_kw) / weight
        needs = find_daily_peaks(site, site.midnight_s(day), stays, building_kw, prices)
        for name, need in needs.items():
            kind.charges.setdefault(name, DailyPeakModel()).learn(need)
        return {name: need.min_kw for name, need in needs.items()}

    def activity(self, site: Site, now_s: int, today: int) -> float:
        """This cycle's arrivals as a share of the usual, given `today`'s so far.

        It starts low, and rises as cars confirm it: a peak that was raised for a crowd which never
        comes cannot be taken back.
        """
        local = to_datetime(now_s, site.zone)
        kind = self._kind(site, local.date())
        hour = site.hour_at(now_s)
        due = float((hour - np.arange(24)).clip(0, 1) @ kind.arrivals) / max(kind.days, 1)
        came, expected = self._counts(site, local.date())
        return (today + came + _PRIOR_CAME) / (due + expected + _PRIOR_CAME + _PRIOR_ABSENT)

    def peaks(self, site: Site, today: date, activity: float) -> dict[str, PeakOutlook]:
        """Forecast the peak of each demand charge of which anything has been learnt."""
        later = (site.calendar.cycle_dates(today)[1] - today).days - 1
        workdays = sum(site.works_on(today + timedelta(n + 1)) for n in range(later))
        days = (workdays, later - workdays)
        return {
            charge.name: self._peak(site, charge, today, days, min(activity, 1.0))
            for _, charge, *_ in site.calendar.cycle_at(site.midnight_s(today)).demand
            if any(charge.name in kind.charges for kind in self.day_types)
        }

    def _peak(
        self, site: Site, charge: DemandCharge, today: date, days: tuple[int, int], activity: float
    ) -> PeakOutlook:
        learnt = [kind.charges.get(charge.name) or DailyPeakModel() for kind in self.day_types]
        levels_kw, under, by_kind_kw = _forecast_curves(*(e.minimum.key() for e in learnt), days)
        stay_share, regular_share = self.shares()
        chances = [*QUANTILE_LEVELS, _FREE_CHANCE + _FREE_CHANCE_PER_REGULAR * regular_share]
        usual_kw = np.interp(chances, under, levels_kw)
        _, pieces = marginal_pieces(charge, float(usual_kw[-1]), 0.0)
        price_per_kw = pieces[0][0] * (sum(days) + 1 if charge.per_day else 1) if pieces else 0.0
        for each, count in zip(learnt, days, strict=True):
            # A higher peak pays if it moves enough energy into cheap hours on the remaining days.
            saving = count * each.saving_per_kw
            if saving > price_per_kw > 0:
                chance = np.array([1 - price_per_kw / saving])
                usual_kw[-1] = max(usual_kw[-1], each.useful.quantiles(chance)[0])
        # Where prices turn drivers away they thin out the crowds most, so less is taken as free.
        scale = activity**_PEAK_EXPONENT
        caution = activity**_CAUTION_EXPONENT * stay_share**_STAY_EXPONENT
        kind = self._kind(site, today)
        workday = self.day_types[0]
        day_kw = by_kind_kw[kind is not workday]

        def capped(power_kw: Floats) -> tuple[float, ...]:
            return tuple(np.minimum(power_kw, site.limit_kw or np.inf).round(3).tolist())

        (free_kw,) = capped(workday.scaled_kw(usual_kw[-1:], scale * caution))
        cycle_kw = capped(workday.scaled_kw(usual_kw[:-1], scale))
        margin_kw = _MARGIN_SHARE * self.doubt * max(free_kw - workday.building_kw, 0.0)
        return PeakOutlook(
            free_kw, cycle_kw, capped(kind.scaled_kw(day_kw, scale)), round(margin_kw, 3)
        )

    def arriving_kw(self, site: Site, now_s: int) -> Floats:
        """The usual load of the cars that have yet to come, in each quarter hour."""
        local = to_datetime(floor_step(now_s), site.zone)
        _, share = self.shares()
        tables = [
            np.array([1 - share, share]) @ kind.load_kw.reshape(2, -1) / max(kind.days, 1)
            for kind in (self._kind(site, local.date() + timedelta(n)) for n in (0, 1))
        ]
        by_hour_kw = np.concatenate(tables).reshape(48, _LAGS_H)
        hours = (local.hour * HOUR_S + local.minute * 60 + _STEPS * STEP_S) // HOUR_S
        load_kw: Floats = (by_hour_kw[hours].take(_CELLS) * _HAS_COME).sum(axis=0)
        return load_kw / 4
