"""Builds the situation that a controller is told, apart from the cars that it can control."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from wattfare.clock import STEP_S, floor_step, to_seconds
from wattfare.fields import HORIZON_S
from wattfare.metering.load import MWH_PER_KWH
from wattfare.optimization.situation import (
    QUANTILE_LEVELS,
    LoadForecast,
    Outlook,
    PeakOutlook,
    Reservation,
    Situation,
)
from wattfare.optimization.tariff_terms import find_usage
from wattfare.schedule import Schedule, cut_when_served, mean_power_kw, scaled
from wattfare.tariffs.cycles import Cycle
from wattfare_schemas import forecasts
from wattfare_services.pricing.budget import Budget
from wattfare_services.pricing.building import AHEAD_STEPS, used_at_grid_kwh
from wattfare_services.pricing.progress import SessionProgress
from wattfare_services.pricing.state import PricingState
from wattfare_services.state.site import SiteState


def build_situation(
    state: PricingState,
    site_state: SiteState,
    budget: Budget,
    sessions: Collection[SessionProgress],
    fixed: Mapping[str, Schedule],
) -> Situation:
    """Make a situation with no cars in it. Those on `fixed` chargers count as other load."""
    site = site_state.planned_site
    now_s = site_state.now_s
    cycle = site.calendar.cycle_at(now_s)
    window_s = cycle.window_start_s(now_s)
    used_mwh = site_state.load.between(window_s, floor_step(now_s) + STEP_S).sum()
    used_kwh = used_mwh / MWH_PER_KWH + sum(each.open_window_wh for each in sessions) / 1000
    other_kw = None
    reserved = [Reservation(*each) for each in sorted(fixed.items())]
    reserved += budget.outside
    if site.building is not None and (building := budget.building) is not None:
        other_kw = building.net_kw
        at_grid_kwh = used_at_grid_kwh(site_state, site.building)
        used_kwh = used_kwh + building.unmetered_kwh if at_grid_kwh is None else at_grid_kwh
    bills = site_state.bills
    next_peaks_kw = {}
    if cycle.end_s < now_s + HORIZON_S:
        next_peaks_kw = bills.next_paid_kw(cycle, now_s)
    forecast = state.fresh_forecast(now_s)
    situation = Situation(
        site,
        now_s,
        peaks_kw=bills.paid_kw(cycle, now_s),
        usage=find_usage(bills, cycle, now_s),
        used_kwh=float(used_kwh),
        forecast=_load_forecast(forecast) if isinstance(forecast, forecasts.Forecast) else None,
        next_peaks_kw=next_peaks_kw,
        other_kw=other_kw,
        reserved=tuple(reserved),
        outlook=_outlook(forecast, cycle) if isinstance(forecast, forecasts.PeakForecast) else None,
    )
    for each in sessions if fixed else ():
        if (schedule := fixed.get(each.session.charger_id)) is not None:
            load = cut_when_served(scaled(schedule, each.car.phase_share), each.likely_kwh)
            situation = with_other_load(situation, load)
    return situation


def with_other_load(situation: Situation, load: Schedule) -> Situation:
    """Make a copy of a situation, with more load that no plan can move."""
    now_s = situation.now_s
    edges_s = np.maximum(floor_step(now_s) + STEP_S * np.arange(AHEAD_STEPS + 1), now_s)
    load_kw = mean_power_kw(load, edges_s)
    other_kw = load_kw if situation.other_kw is None else situation.other_kw + load_kw
    return replace(situation, other_kw=other_kw)


def _load_forecast(forecast: forecasts.Forecast) -> LoadForecast:
    start_s = to_seconds(forecast.start)
    return LoadForecast(start_s, np.array(forecast.load_kw), np.array(forecast.planned_kw))


def _outlook(forecast: forecasts.PeakForecast, cycle: Cycle) -> Outlook | None:
    if forecast.chances != QUANTILE_LEVELS:
        return None
    start_s = to_seconds(forecast.start)
    # What was forecast in the cycle before says nothing of this one's peak.
    quantiles = forecast.peaks if start_s >= cycle.start_s else ()
    peaks = {
        each.name: PeakOutlook(each.free_kw, each.cycle_kw, each.day_kw, each.margin_kw)
        for each in quantiles
    }
    return Outlook(start_s, np.array(forecast.arriving_kw), peaks, forecast.stay_share)
