"""Forecasts the building's load and solar output for the day ahead, from like days before."""

import numpy as np

from wattfare.clock import DAY_S, STEP_S, floor_step, to_datetime
from wattfare.fields import Floats
from wattfare.metering.load import METER_SIGNS
from wattfare_schemas.forecasts import BuildingForecast
from wattfare_services.state.site import LOAD_RETENTION_S, BuildingMeter, SiteState

_STEPS = DAY_S // STEP_S
# A day counts this much beside the day after it.
_FADING = 0.8


def forecast_building(site_state: SiteState, max_kw: float) -> BuildingForecast:
    """Make the forecast for the next 24 hours. `max_kw` is the building's stated highest load."""
    start_s = floor_step(site_state.now_s)
    building, solar = (site_state.meters.get(name, BuildingMeter()) for name in METER_SIGNS)
    load_kw, high_kw = _from_like_days(site_state, building, start_s, by_kind=True)
    solar_kw, _ = _from_like_days(site_state, solar, start_s, by_kind=False)
    # With no like day yet, the present load is the best guess, and the stated highest the safe one.
    present_kw = max_kw / 2 if building.power_kw is None else building.power_kw
    if site_state.meters_at_grid and building.power_kw is not None:
        present_kw = min(present_kw, max_kw)
    return BuildingForecast(
        **site_state.header(f"building-forecast:{site_state.input_count}"),
        start=to_datetime(start_s),
        step_s=STEP_S,
        load_kw=np.nan_to_num(load_kw, nan=present_kw).round(3).tolist(),
        high_kw=np.nan_to_num(high_kw, nan=max_kw).round(3).tolist(),
        solar_kw=np.nan_to_num(solar_kw).round(3).tolist(),
    )


def _from_like_days(
    site_state: SiteState, meter: BuildingMeter, start_s: int, *, by_kind: bool
) -> tuple[Floats, Floats]:
    """The weighted mean and the highest power at each time of day, or NaN with no like day.

    With `by_kind`, only workdays are like a workday, and only other days like the others.
    """
    site = site_state.site
    days = LOAD_RETENTION_S // DAY_S - 1
    first_s = start_s - days * DAY_S
    past_kw = meter.known_kw(first_s, start_s)
    times_s = np.arange(first_s, start_s + DAY_S, STEP_S)
    # A day ago by the wall clock is 23 or 25 hours ago across a clock change.
    hourly = [to_datetime(time_s, site.zone) for time_s in times_s[::4].tolist()]
    shifts = np.repeat([(t.utcoffset() or t - t).total_seconds() for t in hourly], 4) // STEP_S
    kinds = np.repeat([site.is_workday(time_s) for time_s in times_s[::4].tolist()], 4)
    ahead = days * _STEPS + np.arange(_STEPS)
    back = ahead - _STEPS * np.arange(1, days + 1)[:, None]
    back = (back + shifts[ahead] - shifts[back]).astype(np.int64).clip(0, len(past_kw) - 1)
    until_s = meter.read_s or start_s
    usable = (times_s[back] >= meter.known_from_s) & (times_s[back] + STEP_S <= until_s)
    if by_kind:
        usable &= kinds[back] == kinds[ahead]
    weights = usable * _FADING ** np.arange(days)[:, None]
    unknown = np.where(usable.any(axis=0), 0.0, np.nan)
    mean_kw = (weights * past_kw[back]).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-9)
    return mean_kw + unknown, (usable * past_kw[back]).max(axis=0) + unknown
