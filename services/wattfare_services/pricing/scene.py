"""The site at one moment, apart from the cars that can be steered."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from wattfare.clock import HOUR_S, STEP_S, floor_step, to_seconds
from wattfare.fields import Floats
from wattfare.load import MWH_PER_KWH
from wattfare.schedule import Schedule, allowed_wh, until_served
from wattfare.situation import CHANCES, LoadForecast, Outlook, PeakOutlook, Reservation, Situation
from wattfare_schemas.outbound import Forecast, PeakForecast
from wattfare_services.handling.roster import Roster
from wattfare_services.pricing.building import AHEAD_STEPS, outlook
from wattfare_services.pricing.state import HORIZON_S, PricingState, Standing, fresh_forecast


def held_schedules(state: PricingState, roster: Roster) -> dict[str, Schedule]:
    """What each charger that cannot be steered may draw."""
    held = {key: link.possible(roster.now_s) for key, link in state.links.items() if link.trouble}
    for key, outlet in roster.outlets.items():
        if not outlet.in_service:
            held.setdefault(key, [(roster.now_s, 0.0)])
    for key, charge in state.charges.items():
        if charge.draw.disobeys:
            session = roster.present[key]
            held[session.charger_id] = [(roster.now_s, session.rating_kw)]
    return held


def scene_of(
    state: PricingState, roster: Roster, cars: Mapping[str, Standing], held: Mapping[str, Schedule]
) -> Situation:
    """With no cars in it. Those on held chargers count as other load."""
    site, now_s, books = roster.site, roster.now_s, roster.books
    cycle = site.calendar.cycle_at(now_s)
    used_mwh = roster.load.between(cycle.window_start_s(now_s), floor_step(now_s) + STEP_S).sum()
    used_kwh = used_mwh / MWH_PER_KWH + sum(each.open_window_wh for each in cars.values()) / 1000
    other_kw, reserved = None, [Reservation(*each) for each in sorted(held.items())]
    if site.building is not None:
        other_kw, for_building, unmetered_kwh = outlook(
            roster, site.building, state.building_forecast
        )
        reserved.append(Reservation(None, for_building))
        used_kwh += unmetered_kwh
    for standing in cars.values():
        if (schedule := held.get(standing.session.charger_id)) is not None:
            held_kw = _mean_kw(until_served(schedule, standing.car.energy_kwh), now_s)
            other_kw = held_kw if other_kw is None else other_kw + held_kw
    scene = Situation(
        site,
        now_s,
        peaks_kw=books.paid_kw(cycle, now_s),
        used_kwh=float(used_kwh),
        other_kw=other_kw,
        reserved=tuple(reserved),
    )
    if cycle.end_s < now_s + HORIZON_S and any(charge.ratchet for charge in site.tariff.demand):
        following = site.calendar.cycle_at(cycle.end_s)
        scene = replace(scene, next_peaks_kw=books.paid_kw(following, now_s))
    forecast = fresh_forecast(state, roster)
    if isinstance(forecast, PeakForecast) and forecast.chances == CHANCES:
        # What was forecast in the cycle before says nothing of this one.
        is_current = to_seconds(forecast.start) >= cycle.start_s
        peaks = {
            p.name: PeakOutlook(p.free_kw, p.cycle_kw, p.day_kw)
            for p in forecast.peaks
            if is_current
        }
        scene = replace(
            scene,
            outlook=Outlook(
                to_seconds(forecast.start),
                np.array(forecast.arriving_kw),
                peaks,
                forecast.stay_share,
            ),
        )
    elif isinstance(forecast, Forecast):
        load_kw, planned_kw = np.array(forecast.load_kw), np.array(forecast.planned_kw)
        scene = replace(
            scene, forecast=LoadForecast(to_seconds(forecast.start), load_kw, planned_kw)
        )
    return scene


def _mean_kw(schedule: Schedule, now_s: int) -> Floats:
    mean_kw = np.zeros(AHEAD_STEPS)
    for at in range(min((schedule[-1][0] - now_s) // STEP_S + 2, AHEAD_STEPS)):
        end_s = floor_step(now_s) + (at + 1) * STEP_S
        start_s = max(end_s - STEP_S, now_s)
        mean_kw[at] = allowed_wh(schedule, start_s, end_s) / 1000 * HOUR_S / (end_s - start_s)
    return mean_kw
