"""The load to expect of the building, and the power to leave free for it."""

from typing import NamedTuple

import numpy as np

from wattfare.clock import DAY_S, HOUR_S, STEP_H, STEP_S, floor_step, to_seconds
from wattfare.fields import Floats
from wattfare.metering.load import METER_SIGNS, BuildingMeterName
from wattfare.optimization.situation import Reservation
from wattfare.schedule import max_power_kw, schedule_from_power
from wattfare.site.equipment import PHASES, Building
from wattfare.site.wiring import BUILDING_PHASES
from wattfare_services.pricing.state import PricingState
from wattfare_services.pricing.wants import is_owed, wants_more
from wattfare_services.state.site import NEVER_S, BuildingMeter, SiteState

AHEAD_STEPS = 2 * DAY_S // STEP_S + 4
_FORECAST_LIFE_S = 3 * HOUR_S
# How long the present departure from the forecast is expected to last.
_LOAD_FADES_H = 4.0
_SOLAR_FADES_H = 1.0
# Solar counts under a limit only while its readings are as new as this.
_FRESH_S = 120
# A lowered limit may take this long to show at the meter.
_FOLLOWS_WITHIN_S = 20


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
    is_recent = meter is not None and site_state.now_s - meter.last_reading_s <= within_s
    return meter.power_kw if meter and is_recent else None


def _solar_kw(site_state: SiteState, building: Building) -> float | None:
    return _metered_kw(site_state, "solar", building.silent_after_s)


def present_kw(state: PricingState, site_state: SiteState) -> float | None:
    """The building's newest power, or None if its meter is silent."""
    if (building := site_state.site.building) is None:
        return None
    power_kw = _metered_kw(site_state, "building", building.silent_after_s)
    if power_kw is None or not building.includes_chargers:
        return power_kw
    power_kw -= sum(state.cars_by_phase_kw)
    # The cars may draw less than is expected, but no building gives more than its solar array.
    solar_kw = _solar_kw(site_state, building)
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
    phases_kw = np.array(meter.phases_kw) - site_state.meters_at_grid * np.array(
        state.cars_by_phase_kw
    )
    return tuple((phases_kw - phases_kw.mean()).round(3).tolist())


def _cars_kw(state: PricingState, site_state: SiteState, since_s: int) -> Floats:
    """The cars' power on each phase, in four rows.

    They are: as expected, as allowed now, as allowed of late, and of the cars new since a time.
    """
    phases = {charger.id: charger.phases or PHASES for charger in site_state.site.chargers}
    rows_kw = np.zeros((4, len(PHASES)))
    edges_s = site_state.now_s + np.array([-_FOLLOWS_WITHIN_S, 0, 1])
    for key, control in state.sessions.items():
        if control.schedule:
            session = site_state.open_sessions[key]
            own = phases[session.charger_id]
            before_kw, now_kw = max_power_kw(control.schedule, edges_s).clip(max=session.power_kw)
            is_served = not (is_owed(session) or wants_more(session, control))
            is_idle = control.draw.is_asleep or control.draw.is_still or is_served
            share = 0.0 if is_idle or not session.drawn_mwh else control.draw.share
            is_new = session.started_s >= since_s
            powers_kw = share * now_kw, now_kw, max(before_kw, now_kw), is_new * now_kw
            rows_kw += np.outer(powers_kw, [(phase in own) / len(own) for phase in PHASES])
    return rows_kw


def note_cars(state: PricingState, site_state: SiteState, since_s: int) -> None:
    """Estimate the cars' part in a reading of the grid's meter, given the time of the one before.

    A rise that fits within the cars' limits is taken as theirs, since one may have woken, and that
    power is reserved anyway. Any other rise is the building's, but for that of new cars.
    """
    if (building := site_state.site.building) is None:
        return
    expected_kw, allowed_kw, of_late_kw, new_kw = _cars_kw(state, site_state, since_s)
    # Cars that were just cut may still draw what they did, until a reading shows that they do not.
    cars_kw = np.maximum(np.minimum(of_late_kw, state.cars_by_phase_kw + new_kw), expected_kw)
    state.cars_by_phase_kw = tuple(expected_kw.tolist())
    now_kw = limited_kw(state, site_state)
    planned_kw = None if state.plan is None else state.plan.building_kw
    if now_kw is None or planned_kw is None or (rise_kw := now_kw - planned_kw) <= 0:
        return
    room_kw = np.maximum(allowed_kw, cars_kw) - expected_kw
    if room_kw.any() and rise_kw <= room_kw.sum() + building.margin_kw / 2 + 1e-3:
        cars_kw = expected_kw + room_kw * min(rise_kw / room_kw.sum(), 1.0)
    state.cars_by_phase_kw = tuple(cars_kw.tolist())


def is_silent(site_state: SiteState, building: Building) -> bool:
    """Whether the building's meter has gone too long without a reading."""
    meter = site_state.meters.get("building", BuildingMeter())
    last_reading_s = max(meter.last_reading_s, site_state.opened_s)
    return bool(building.max_kw) and site_state.now_s - last_reading_s > building.silent_after_s


def expect_building(
    state: PricingState, site_state: SiteState, building: Building
) -> BuildingOutlook:
    """Correct the building's forecast by its newest readings."""
    now_s = site_state.now_s
    step_s = floor_step(site_state.now_s)
    ahead = np.arange(AHEAD_STEPS)
    forecast = state.building_forecast
    now_kw = present_kw(state, site_state)
    sun_kw = _solar_kw(site_state, building)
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
    reserved = [Reservation(None, [(now_s, building.max_kw)])]
    if now_kw is not None:
        reserved = _reserve(state, site_state, building, now_kw, load_kw, high_kw)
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
) -> list[Reservation]:
    """Keep power free for a building whose meter reports."""
    now_s = site_state.now_s
    safe_kw = np.maximum(high_kw, load_kw) + building.margin_kw
    safe_kw[0] = max(now_kw, 0.0) + building.margin_kw
    # The margin covers a surprise, and a load at its stated highest has none left to give.
    safe_kw = np.minimum(safe_kw, np.maximum(load_kw, building.max_kw))
    if building.count_solar:
        # Until the next tick has been answered, and no further: no promise rests on the sun.
        safe_kw[:2] -= max(now_kw, 0.0) - (limited_kw(state, site_state) or 0.0)
    edges_s = floor_step(now_s) + np.arange(AHEAD_STEPS) * STEP_S
    schedule = schedule_from_power(edges_s, safe_kw + 1e-6, NEVER_S)[:-1]
    phases = zip(BUILDING_PHASES, above_mean_kw(state, site_state), strict=True)
    return [
        Reservation(None, schedule or [(now_s, building.max_kw)]),
        *(Reservation(key, [(now_s, power_kw)]) for key, power_kw in phases if power_kw > 0),
    ]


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
