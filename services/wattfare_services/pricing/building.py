"""The load to expect of the building, and the power to leave free for it."""

import math
from typing import NamedTuple

import numpy as np

from wattfare.clock import DAY_S, HOUR_S, STEP_H, STEP_S, floor_step, to_seconds
from wattfare.fields import Floats
from wattfare.metering.load import METER_SIGNS, BuildingMeterName
from wattfare.optimization.situation import Reservation
from wattfare.schedule import Schedule, schedule_from_power
from wattfare.site.equipment import Building
from wattfare.site.wiring import BUILDING_PHASES
from wattfare_services.pricing.state import PricingState
from wattfare_services.state.site import NEVER_S, BuildingMeter, SiteState

AHEAD_STEPS = 2 * DAY_S // STEP_S + 4
_FORECAST_LIFE_S = 3 * HOUR_S
# How long the present departure from the forecast is expected to last.
_LOAD_FADES_H = 4.0
_SOLAR_FADES_H = 1.0
# Solar counts under a limit only while its readings are as new as this.
_FRESH_S = 120


class BuildingOutlook(NamedTuple):
    """What to expect of the building from now on.

    Attributes:
        net_kw: Its load less solar, by quarter hour from this one on.
        reserved: The power to leave free for it. Unless the site counts it, solar is left out,
            as a cloud takes it in seconds.
        unmetered_kwh: What it has used in the open demand window since its last readings.
    """

    net_kw: Floats
    reserved: list[Reservation]
    unmetered_kwh: float


def _metered_kw(site_state: SiteState, name: BuildingMeterName, within_s: int) -> float | None:
    meter = site_state.meters.get(name)
    is_recent = meter is not None and site_state.now_s <= meter.believed_until_s(within_s)
    return meter.power_kw if meter and is_recent else None


def metered_solar_kw(site_state: SiteState, building: Building) -> float | None:
    """The solar array's newest output, or None if that is not known."""
    return _metered_kw(site_state, "solar", building.silent_after_s)


def present_kw(state: PricingState, site_state: SiteState) -> float | None:
    """The building's newest power, or None if its meter is silent."""
    if (building := site_state.site.building) is None:
        return None
    power_kw = _metered_kw(site_state, "building", building.silent_after_s)
    if power_kw is None or not building.includes_chargers:
        return power_kw
    power_kw -= sum(state.grid.cars_kw) if state.grid else 0.0
    # No building gives more than its solar array.
    solar_kw = metered_solar_kw(site_state, building)
    return max(power_kw, -building.solar_kw) if solar_kw is None else max(power_kw + solar_kw, 0.0)


def limited_kw(state: PricingState, site_state: SiteState) -> float | None:
    """The building's power as the limits count it: less solar if the site says so, and it may."""
    building = site_state.site.building
    if (power_kw := present_kw(state, site_state)) is None or building is None:
        return None
    # In a replay, each reading tells the whole quarter hour.
    fresh_s = min(_FRESH_S if site_state.is_live else STEP_S, building.silent_after_s)
    if building.count_solar and _metered_kw(site_state, "building", fresh_s) is not None:
        return power_kw - (_metered_kw(site_state, "solar", fresh_s) or 0.0)
    return max(power_kw, 0.0) if building.count_solar else power_kw


def above_mean_kw(state: PricingState, site_state: SiteState) -> tuple[float, ...]:
    """How far the building's power on each phase is above the mean of the three."""
    meter = site_state.meters.get("building")
    if meter is None or meter.phases_kw is None or not site_state.site.limit_a:
        return (0.0, 0.0, 0.0)
    phases_kw = np.array(meter.phases_kw)
    if site_state.meters_at_grid and state.grid is not None:
        phases_kw -= state.grid.cars_kw
    return tuple((phases_kw - phases_kw.mean()).round(3).tolist())


def silent_s(site_state: SiteState) -> float:
    """The time after which the building's meter counts as silent, if no reading comes."""
    building = site_state.site.building
    if building is None or not building.max_kw:
        return math.inf
    meter = site_state.meters.get("building", BuildingMeter())
    if not meter.last_reading_s and not meter.belief.doubt:
        return site_state.opened_s + building.silent_after_s
    return meter.believed_until_s(building.silent_after_s)


def expect_building(
    state: PricingState, site_state: SiteState, building: Building
) -> BuildingOutlook:
    """Correct the building's forecast by its newest readings."""
    now_s = site_state.now_s
    step_s = floor_step(site_state.now_s)
    ahead = np.arange(AHEAD_STEPS)
    forecast = state.building_forecast
    now_kw = present_kw(state, site_state)
    sun_kw = metered_solar_kw(site_state, building)
    if forecast is None or now_s - to_seconds(forecast.start) > _FORECAST_LIFE_S:
        load_kw = np.full(AHEAD_STEPS, building.max_kw if now_kw is None else now_kw)
        high_kw = np.full(AHEAD_STEPS, building.max_kw)
        solar_kw = np.zeros(AHEAD_STEPS)
    else:
        at = (ahead + (step_s - to_seconds(forecast.start)) // STEP_S) % len(forecast.load_kw)
        load_kw, high_kw, solar_kw = (
            np.array(each)[at] for each in (forecast.load_kw, forecast.high_kw, forecast.solar_kw)
        )

    def corrected(usual_kw: Floats, actual_kw: float | None, fades_h: float) -> Floats:
        error_kw = 0.0 if actual_kw is None else actual_kw - usual_kw[0]
        expected_kw: Floats = usual_kw + error_kw * np.exp(-ahead * STEP_H / fades_h)
        return np.maximum(expected_kw, min(actual_kw or 0.0, 0.0))

    load_kw = corrected(load_kw, now_kw, _LOAD_FADES_H)
    solar_kw = corrected(solar_kw, sun_kw, _SOLAR_FADES_H)
    schedule = [(now_s, building.max_kw)]
    if now_kw is not None:
        schedule = _reserve(state, site_state, building, now_kw, load_kw, high_kw) or schedule
    phases = zip(BUILDING_PHASES, above_mean_kw(state, site_state), strict=True)
    reserved = [Reservation(None, schedule)]
    reserved += [Reservation(key, [(now_s, power_kw)]) for key, power_kw in phases if power_kw > 0]
    window_s = site_state.site.calendar.cycle_at(now_s).window_start_s(now_s)
    unmetered_kwh = 0.0
    net_kw = np.zeros(AHEAD_STEPS)
    for (name, sign), power_kw in zip(METER_SIGNS.items(), (load_kw, solar_kw), strict=True):
        net_kw += sign * power_kw
        since_s = max(site_state.meters.get(name, BuildingMeter()).last_reading_s, window_s)
        unmetered_kwh += float(sign * power_kw[0]) * (now_s - since_s) / HOUR_S
    return BuildingOutlook(net_kw, reserved, unmetered_kwh)


def _reserve(
    state: PricingState,
    site_state: SiteState,
    building: Building,
    now_kw: float,
    load_kw: Floats,
    high_kw: Floats,
) -> Schedule:
    """The power to keep free for a building whose meter reports."""
    now_s = site_state.now_s
    safe_kw = np.maximum(high_kw, load_kw) + building.margin_kw
    safe_kw[0] = max(now_kw, 0.0) + building.margin_kw
    # The margin covers a surprise, and a load at its stated highest has none left to give.
    safe_kw = np.minimum(safe_kw, np.maximum(load_kw, building.max_kw))
    if site_state.is_live:
        # The next tick may come late, and the building need not fall as it was forecast to.
        safe_kw[1] = max(safe_kw[:2])
    if building.count_solar:
        # Until the next tick has been answered, and no further: no promise rests on the sun.
        safe_kw[:2] -= max(now_kw, 0.0) - (limited_kw(state, site_state) or 0.0)
    edges_s = floor_step(now_s) + np.arange(AHEAD_STEPS) * STEP_S
    return schedule_from_power(edges_s, safe_kw + 1e-6, NEVER_S)[:-1]


def used_at_grid_kwh(site_state: SiteState, building: Building) -> float | None:
    """The open window's energy by a meter that includes the chargers, if one works."""
    power_kw = _metered_kw(site_state, "building", building.silent_after_s)
    if power_kw is None or not building.includes_chargers:
        return None
    now_s = site_state.now_s
    window_s = site_state.site.calendar.cycle_at(now_s).window_start_s(now_s)
    metered_kwh = site_state.load.power_kw(window_s, floor_step(now_s) + STEP_S).sum() * STEP_H
    since_s = max(site_state.meters["building"].last_reading_s, window_s)
    return float(metered_kwh) + power_kw * (now_s - since_s) / HOUR_S
