"""Builds a charging problem from a situation and the site's tariff."""

from collections.abc import Iterable, Sequence
from operator import attrgetter

import numpy as np

from wattfare.clock import HOUR_S, STEP_S, ceil_step, floor_step
from wattfare.fields import Floats, Ints
from wattfare.optimization.problem import Limits, Problem, SolarSurplus, fill_in_order
from wattfare.optimization.situation import Car, Reservation, Situation
from wattfare.optimization.tariff_terms import TariffTerms, lay_out_tariff
from wattfare.schedule import max_power_kw
from wattfare.site.wiring import Wiring


def build_problem(situation: Situation, until_s: int = 0) -> Problem:
    """Lay a situation out as arrays over the quarter hours ahead (equations 7 to 9).

    The horizon runs to the last departure, or to `until_s` if that is later. A need is cut to what
    the car's stay allows. The site's limits may allow less still: see `fit_to_limits`.
    """
    now_s = situation.now_s
    site = situation.site
    cars = sorted(situation.cars, key=attrgetter("id"))
    rows = [(car.departure_s, car.power_kw, car.energy_kwh, car.scheduled) for car in cars]
    departure_s, rating_kw, asked_kwh, scheduled = np.array(rows, np.float64).reshape(-1, 4).T
    start_s = floor_step(now_s)
    end_s = ceil_step(max(now_s + 1, until_s, *(row[0] for row in rows)))
    end_s = site.calendar.cycle_at(end_s - 1).window_end_s(end_s - 1)
    edges_s = np.arange(start_s, end_s + 1, STEP_S)
    edges_s[0] = now_s
    hours = np.maximum(np.minimum(departure_s[:, None], edges_s[1:]) - edges_s[:-1], 0) / HOUR_S
    room_kwh = hours * rating_kw[:, None]
    at_once_kwh = fill_in_order(room_kwh, asked_kwh)
    paid_kw = situation.peaks_kw, situation.next_peaks_kw
    terms = lay_out_tariff(site, paid_kw, start_s, end_s, situation.usage)
    other_kwh = np.zeros(len(edges_s) - 1)
    surplus = None
    if situation.other_kw is not None:
        known_kw = situation.other_kw[: len(other_kwh)]
        other_kwh[: len(known_kw)] = known_kw * np.diff(edges_s)[: len(known_kw)] / HOUR_S
        surplus = find_solar_surplus(terms, other_kwh)
    other_kwh[0] += situation.used_kwh
    return Problem(
        tuple(car.id for car in cars),
        edges_s,
        terms.price_per_kwh,
        hours,
        rating_kw,
        room_kwh,
        at_once_kwh,
        at_once_kwh.sum(axis=1),
        scheduled > 0,
        other_kwh,
        terms.peaks,
        _limits(situation, cars, edges_s) if site.wiring.has_limits else None,
        surplus,
    )


def find_solar_surplus(terms: TariffTerms, other_kwh: Floats) -> SolarSurplus | None:
    """Find the solar energy that would be fed back for less than it costs to buy, if any."""
    if other_kwh.min() >= 0 or np.isnan(terms.export_per_kwh).all():
        return None
    saving_per_kwh = np.fmax(terms.price_per_kwh - terms.export_per_kwh, 0.0)
    return SolarSurplus(np.maximum(-other_kwh, 0.0), saving_per_kwh)


def find_spare(wiring: Wiring, reserved: Iterable[Reservation], edges_s: Ints) -> Floats:
    """What is left of each limit at every instant of each step, beside some reservations."""
    spare = np.repeat(wiring.limits[:, None], len(edges_s) - 1, axis=1)
    for charger_id, schedule in reserved:
        spare -= np.outer(wiring.weights_of(charger_id), max_power_kw(schedule, edges_s))
    return np.maximum(spare, 0.0)


def _limits(situation: Situation, cars: Sequence[Car], edges_s: Ints) -> Limits | None:
    """The site's limits that these cars can reach, less the power that is reserved."""
    wiring = situation.site.wiring
    spare = find_spare(wiring, situation.reserved, edges_s)
    weights = np.array([car.weights(wiring) for car in cars])
    weights = weights.reshape(len(cars), len(spare)).T
    max_kw = [car.power_kw * (car.energy_kwh + car.extra_kwh > 0) for car in cars]
    binds = weights @ np.array(max_kw) > spare.min(axis=1) + 1e-9
    if not binds.any():
        return None
    ranks, priorities = np.array([(car.rank, car.priority) for car in cars]).T
    drawn_kwh = np.array([car.drawn_kwh for car in cars])
    return Limits(weights[binds], spare[binds], ranks, priorities, drawn_kwh)
