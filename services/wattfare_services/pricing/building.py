"""The load to expect of the building, and the power to leave free for it."""

from typing import NamedTuple

import numpy as np

from wattfare.clock import DAY_S, HOUR_S, STEP_H, STEP_S, floor_step, to_seconds
from wattfare.equipment import Building
from wattfare.fields import Floats
from wattfare.schedule import Schedule, from_power
from wattfare_schemas.outbound import BuildingForecast
from wattfare_services.handling.roster import NEVER_S, Roster, SideMeter

AHEAD_STEPS = 2 * DAY_S // STEP_S + 4
_FORECAST_LIFE_S = 3 * HOUR_S
# How long the present departure from the forecast is expected to last.
_LOAD_FADES_H, _SOLAR_FADES_H = 4.0, 1.0


class Outlook(NamedTuple):
    """`net_kw` is load less solar, by quarter hour from this one on. `reserved` leaves solar out,
    since a cloud can take it in seconds. `unmetered_kwh` is what the open window has used since
    the meters' last readings.
    """

    net_kw: Floats
    reserved: Schedule
    unmetered_kwh: float


def present_kw(roster: Roster, name: str = "building") -> float | None:
    """None if the meter is silent."""
    building, meter = roster.site.building, roster.meters.get(name)
    if building is None or meter is None or roster.now_s - meter.heard_s > building.silent_after_s:
        return None
    return meter.power_kw


def is_silent(roster: Roster, building: Building) -> bool:
    heard_s = max(roster.meters.get("building", SideMeter()).heard_s, roster.opened_s)
    return bool(building.most_kw) and roster.now_s - heard_s > building.silent_after_s


def outlook(roster: Roster, building: Building, forecast: BuildingForecast | None) -> Outlook:
    now_s, step_s, ahead = roster.now_s, floor_step(roster.now_s), np.arange(AHEAD_STEPS)
    now_kw, sun_kw = present_kw(roster), present_kw(roster, "solar")
    if forecast is None or now_s - to_seconds(forecast.start) > _FORECAST_LIFE_S:
        load_kw = np.full(AHEAD_STEPS, building.most_kw if now_kw is None else now_kw)
        high_kw, solar_kw = np.full(AHEAD_STEPS, building.most_kw), np.zeros(AHEAD_STEPS)
    else:
        at = (ahead + (step_s - to_seconds(forecast.start)) // STEP_S) % len(forecast.load_kw)
        load_kw, high_kw, solar_kw = (
            np.array(each)[at] for each in (forecast.load_kw, forecast.high_kw, forecast.solar_kw)
        )

    def corrected(usual_kw: Floats, actual_kw: float | None, fades_h: float) -> Floats:
        error_kw = 0.0 if actual_kw is None else actual_kw - usual_kw[0]
        expected_kw: Floats = usual_kw + error_kw * np.exp(-ahead * STEP_H / fades_h)
        return np.maximum(expected_kw, 0.0)

    load_kw = corrected(load_kw, now_kw, _LOAD_FADES_H)
    solar_kw = corrected(solar_kw, sun_kw, _SOLAR_FADES_H)
    reserved: Schedule = [(now_s, building.most_kw)]
    if now_kw is not None:
        safe_kw = np.maximum(high_kw, load_kw) + building.margin_kw
        safe_kw[0] = now_kw + building.margin_kw
        # The margin covers a surprise, and a load at its stated highest has none left to give.
        safe_kw = np.minimum(safe_kw, np.maximum(load_kw, building.most_kw))
        reserved = from_power(step_s + ahead * STEP_S, safe_kw + 1e-6, NEVER_S)[:-1] or reserved
    window_s = roster.site.calendar.cycle_at(now_s).window_start_s(now_s)
    unmetered_kwh = 0.0
    for name, power_kw in (("building", load_kw[0]), ("solar", -solar_kw[0])):
        since_s = max(roster.meters.get(name, SideMeter()).heard_s, window_s)
        unmetered_kwh += float(power_kw) * (now_s - since_s) / HOUR_S
    return Outlook(load_kw - solar_kw, reserved, unmetered_kwh)
