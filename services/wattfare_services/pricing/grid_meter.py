"""Divides the reading of a meter at the grid connection between the building and the cars.

The meter shows only their sum, and the chargers' own meters come later. So the building is taken
to be as it was, for as long as the cars can explain the rest.

Example: the building draws 10 kW, and two cars 6 kW each. The meter falls from 22 to 16 kW. A car
may have paused, so the building stays at 10 kW. It becomes 4 kW only once both chargers' meters
show 6 kW for a span in which the grid's showed no more than 16.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattfare.fields import Floats
from wattfare.schedule import max_power_kw
from wattfare.site.equipment import PHASES, Phase
from wattfare_services.pricing.building import metered_solar_kw
from wattfare_services.pricing.setpoint_state import SetpointState
from wattfare_services.pricing.state import GridDivision, PricingState, SessionControl
from wattfare_services.pricing.wants import is_owed, wants_more
from wattfare_services.state.session import Session
from wattfare_services.state.site import BuildingMeter, SiteState

# A lowered limit may take this long to show at the meter.
_FOLLOWS_WITHIN_S = 20


class _CarPower(NamedTuple):
    """One car's power on each phase.

    Attributes:
        recent_limit_kw: Its highest limit of the last seconds.
        likely_kw: What it is expected to draw at least, under its limit of this moment.
        metered_kw: The most that it drew, by a meter that counts finely enough to show that.
        shown_kw: What it is allowed, or less if its meter shows that it takes no more.
        steady_s: Since when its meter has shown what it draws under that limit, if it has.
    """

    allowed_kw: Floats
    recent_limit_kw: Floats
    likely_kw: Floats
    metered_kw: Floats
    shown_kw: Floats
    steady_s: int | None


def _car_power(
    session: Session,
    control: SessionControl,
    sent: SetpointState | None,
    lines: Sequence[Phase],
    now_s: int,
) -> _CarPower:
    """`lines` are those of its charger, if it is known that its power goes to those."""
    edges_s = np.array([now_s - _FOLLOWS_WITHIN_S, now_s, now_s + 1])
    before_kw, now_kw = max_power_kw(control.schedule, edges_s).clip(max=session.power_kw)
    if sent is not None and sent.is_short_now:
        now_kw = sent.schedule[0][1] * control.phase_share
    limits_kw = {kw for start_s, kw in control.schedule if start_s <= now_s}
    steady = control.steady if control.steady and limits_kw == {control.steady.limit_kw} else None
    draw = control.draw
    likely_kw = min(draw.share * now_kw, session.highest_kw or now_kw)
    if draw.is_asleep or draw.is_still or not (is_owed(session) or wants_more(session, control)):
        likely_kw = 0.0
    if steady:
        likely_kw = min(steady.power_kw, now_kw if draw.counts_finely else likely_kw)
    is_exact = draw.counts_finely or draw.is_asleep
    metered_kw = steady.power_kw if steady and is_exact else max(before_kw, now_kw)
    shown_kw = now_kw
    if steady and steady.power_kw and draw.counts_finely:
        shown_kw = min(max(steady.power_kw, session.highest_kw), now_kw)
    spread = np.array([phase in (lines or PHASES) for phase in PHASES]) / len(lines or PHASES)
    allowed_kw, recent_kw = spread * now_kw, spread * max(before_kw, now_kw)
    steady_s = steady.start_s if steady else None
    if len(lines) < len(PHASES):
        own_kw = spread * likely_kw, spread * metered_kw, spread * shown_kw
        return _CarPower(allowed_kw, recent_kw, *own_kw, steady_s)
    # The car may use any one, two or three of them, up to the same current on each.
    allowed_kw, recent_kw = allowed_kw / control.phase_share, recent_kw / control.phase_share
    least_kw = np.maximum(likely_kw - 2 * allowed_kw, 0.0)
    own_kw = least_kw, np.minimum(metered_kw, recent_kw), np.minimum(shown_kw, allowed_kw)
    return _CarPower(allowed_kw, recent_kw, *own_kw, steady_s)


def _by_phase(power_kw: float, phases_kw: Sequence[float] | None) -> Floats:
    above_mean_kw = np.zeros(len(PHASES)) if phases_kw is None else np.array(phases_kw)
    spread_kw: Floats = power_kw / len(PHASES) + above_mean_kw - above_mean_kw.mean()
    return spread_kw


def _metered_bounds(
    meter: BuildingMeter, cars: Sequence[_CarPower], *, by_phase: bool
) -> tuple[Floats | float, Floats | float]:
    """The least and the most that the building drew of late, by the cars' own meters."""
    steady = [car for car in cars if car.steady_s and meter.belief.since(car.steady_s)]
    if not steady or meter.belief.may_be_frozen:
        return -math.inf, math.inf
    seen = meter.belief.since(min(car.steady_s or 0 for car in steady))
    grid_kw = np.array([_by_phase(e.power_kw, e.phases_kw if by_phase else None) for e in seen])
    least_kw = grid_kw.min(axis=0) - sum(car.metered_kw for car in cars)
    # A car whose limit has changed drew an unknown power then.
    is_known = all(car.steady_s or not car.recent_limit_kw.any() for car in cars)
    most_kw = grid_kw.max(axis=0) - sum(car.likely_kw for car in steady)
    return (least_kw if is_known else -math.inf), most_kw


def _car_powers(state: PricingState, site_state: SiteState, *, by_phase: bool) -> list[_CarPower]:
    lines = {each.id: each.phases if by_phase else () for each in site_state.site.chargers}
    sessions = ((site_state.open_sessions[key], each) for key, each in state.sessions.items())
    return [
        _car_power(session, control, state.setpoints.get(key), lines[key], site_state.now_s)
        for session, control in sessions
        for key in [session.charger_id]
    ]


def divide_reading(state: PricingState, site_state: SiteState) -> None:
    """Divide the meter's newest power."""
    building = site_state.site.building
    meter = site_state.meters["building"]
    if building is None or meter.power_kw is None:
        return
    by_phase = meter.phases_kw is not None and bool(site_state.site.limit_a)
    grid_kw = _by_phase(meter.power_kw, meter.phases_kw if by_phase else None)
    cars = _car_powers(state, site_state, by_phase=by_phase)
    zero_kw = np.zeros(len(PHASES))
    allowed_kw = sum((car.allowed_kw for car in cars), zero_kw)
    recent_limit_kw = sum((car.recent_limit_kw for car in cars), zero_kw)
    likely_kw = sum((car.likely_kw for car in cars), zero_kw)
    solar_kw = metered_solar_kw(site_state, building)
    before = state.grid
    if before is None or site_state.now_s > before.time_s + building.silent_after_s:
        before = GridDivision(0, tuple(grid_kw), tuple(zero_kw), solar_kw)
    building_kw = np.array(before.building_kw)
    if solar_kw is not None and before.solar_kw is not None:
        building_kw -= (solar_kw - before.solar_kw) / len(PHASES)
    least_kw, most_kw = _metered_bounds(meter, cars, by_phase=by_phase)
    building_kw = np.maximum(np.minimum(building_kw, most_kw), least_kw)
    # Cars that were just cut may still draw what they did, until a reading shows that they do not.
    lagging_kw = np.where(
        recent_limit_kw > allowed_kw, np.minimum(recent_limit_kw, before.cars_kw), 0.0
    )
    # A rise is not that of a car which has long left some of its limit unused.
    shown_kw = sum((car.shown_kw for car in cars), zero_kw)
    explained_kw = np.minimum(allowed_kw, np.maximum(shown_kw, before.cars_kw))
    excess_kw = grid_kw - building_kw - np.maximum(explained_kw, lagging_kw)
    # A jump that the cars' limits cannot explain is all the building's, as some may draw less.
    has_jumped = len(PHASES) * excess_kw > building.margin_kw / 2 + 1e-3
    jumped_kw = grid_kw - np.maximum(likely_kw, lagging_kw)
    building_kw = np.where(has_jumped, jumped_kw, building_kw + np.maximum(excess_kw, 0.0))
    building_kw = np.minimum(building_kw, grid_kw)
    divided = (tuple(each.round(6).tolist()) for each in (building_kw, grid_kw - building_kw))
    state.grid = GridDivision(site_state.now_s, next(divided), next(divided), solar_kw)
