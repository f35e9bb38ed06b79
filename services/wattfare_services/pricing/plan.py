"""Decides when the cars need a new plan, and makes it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wattfare.clock import HOUR_S, STEP_S, ceil_step, floor_step
from wattfare.control import dispatch, expected
from wattfare.control.controllers import Controller
from wattfare.control.headroom import Headroom
from wattfare.errors import SolverError
from wattfare.metering.load import MWH_PER_WH
from wattfare.optimization.situation import UNPROMISED, Plan, Situation
from wattfare.schedule import (
    Schedule,
    allowed_wh,
    cut_when_served,
    is_equivalent,
    mean_power_kw,
    scaled,
    schedule_from,
    schedule_from_power,
    total,
)
from wattfare.site.settings import Site
from wattfare_services.pricing import partial
from wattfare_services.pricing.caps import caps_within
from wattfare_services.pricing.decision import PricingDecision
from wattfare_services.pricing.progress import (
    AT_RISK_WH,
    GO_ON_S,
    SessionProgress,
    expected_load,
    plan_key,
)
from wattfare_services.pricing.publishing import publish_plan
from wattfare_services.pricing.state import PricingState
from wattfare_services.pricing.uncontrolled import limit_uncontrolled
from wattfare_services.state.session import Session

# Less than this is rounding: a receipt counts whole watt-hours.
_SHORT_WH = 0.3


class _Planned(NamedTuple):
    """The cars' schedules, their load together, and the sessions that the limits leave short."""

    schedules: dict[str, Schedule]
    load: Schedule
    short: set[str]
    raises_peak: bool


def replan_interval_s(site: Site, controller: Controller | None) -> int | None:
    """How often to plan again when nothing has happened, or None for never."""
    if site.building:
        return STEP_S  # The building's load keeps moving.
    return controller.replan_every_s if controller else None


def is_plan_outdated(
    decision: PricingDecision, changed: Mapping[str, Session], *, has_ticked: bool
) -> bool:
    """Whether the last plan no longer fits the cars.

    As in the paper, a car that leaves with all its energy is no reason for a new plan.
    """
    if any(each.is_over and _has_left_short(decision.state, each) for each in changed.values()):
        return True
    tick_s = decision.site_state.tick_s
    interval_s = replan_interval_s(decision.site, decision.configured_controller)
    is_due = bool(has_ticked and interval_s and tick_s % interval_s < STEP_S)
    # The last quarter hour's partial plans are now made into one that is best for all the cars.
    is_due |= has_ticked and decision.allows_partial and tick_s - decision.state.partial_s <= STEP_S
    keys = decision.state.sessions if decision.changed is None else decision.changed
    checked = [decision.progress(key) for key in keys if key in decision.state.sessions]
    if any(_needs_plan(decision, each, is_due) for each in checked):
        return True
    # What a car is expected to take beyond its promise changes as time passes.
    return has_ticked and any(each.car.extra_kwh for each in checked)


def _has_left_short(state: PricingState, session: Session) -> bool:
    """Whether a car has left without all that the last plan had for it."""
    promises = (
        each
        for each in (state.plan.promises if state.plan else ())
        if each.session_id == session.id
    )
    return any(session.drawn_mwh / MWH_PER_WH < each.energy_wh - 1 for each in promises)


def _needs_plan(decision: PricingDecision, progress: SessionProgress, is_due: bool) -> bool:
    car = progress.car
    if progress.control.needs_plan:
        return True
    if plan_key(progress.session, progress.promised_wh) != progress.control.plan_key:
        return True
    if progress.at_risk and not progress.control.at_risk:
        return True
    is_cut_off = (
        car.scheduled or progress.session.stops_at_energy or decision.site.wiring.has_limits
    )
    # A charger that has overdrawn may obey again, and must then be allowed all that it is owed.
    is_fixed = car.charger_id in decision.fixed and car.charger_id not in decision.state.overdraws
    if is_fixed or not (car.energy_kwh and is_cut_off):
        return False
    until_s = max(progress.departure_s, car.departure_s)
    ahead_wh = allowed_wh(progress.control.schedule, decision.now_s, until_s)
    return is_due or ahead_wh < car.energy_kwh * 1000 - _SHORT_WH


def make_plan(decision: PricingDecision) -> dict[str, Schedule]:
    """Add a new plan to the decision, and return the schedule of each session that it covers."""
    planned = _plan_cars(decision)
    while _could_do_better(decision, planned) and decision.move_more():
        planned = _plan_cars(decision)
    schedules, load, short, _ = planned
    moved = decision.moved()
    halted = {key for key, each in moved.items() if _is_halted(decision, each)}
    at_risk = {key: each.at_risk or key in halted or key in short for key, each in moved.items()}
    uncontrolled = [e for e in moved.values() if e.car.charger_id in decision.budget.unplanned]
    for key, each in moved.items():
        schedules[key] = _schedule_to_command(decision, each, schedules.get(key))
        if at_risk[key] and not each.control.at_risk:
            owed_kwh = (each.promised_wh - each.delivered_wh) / 1000
            caps = caps_within(decision.site_state, each.departure_s)
            is_capped = any(not c.scope or each.session.charger_id in c.scope for c in caps)
            cause = f"more than its stay {'and a cap allow' if is_capped else 'allows'}"
            cause = "but its charger gives none" if key in halted else cause
            car = f"the car at charger {each.session.charger_id}"
            message = f"{car} is owed {owed_kwh:.1f} kWh, {cause}"
            decision.alert("promise-at-risk", message, each.session)
    for each in uncontrolled:
        others = decision.kept_schedules | schedules
        schedules[each.car.id] = limit_uncontrolled(decision, each, others)
    if decision.kept:
        load = _by_step(total([load, decision.kept_load], decision.now_s))
    publish_plan(decision, load, at_risk)
    return schedules


def _plan_cars(decision: PricingDecision) -> _Planned:
    situation = decision.situation()
    wiring = decision.site.wiring
    moved = decision.moved().values()
    if decision.kept:
        planned = (each for each in moved if each.car.charger_id not in decision.fixed)
        situation = replace(situation, standing=expected_load(planned, decision.now_s))
    plan = _ask_controller(decision, situation)
    raises_peak = plan is not None and plan.raises_peak
    schedules = {} if plan is None else dispatch.split_into_schedules(plan, situation.cars)
    has_minimum = wiring.min_kw or any(car.min_kw for car in situation.cars)
    if plan is not None and not (wiring.has_limits or has_minimum):
        # Any power up to each charger's rating can be commanded, so the plan needs no dispatch.
        return _Planned(schedules, _total_load(plan), set(), raises_peak)
    safe = decision.safe_schedules
    found = dispatch.dispatch_keeping_promises(situation, schedules, safe, decision.latest_s())
    load = found.headroom.load()
    short = {key for key in found.short_kwh if _misses_promise(decision, found, key)}
    if wiring.has_limits:
        _let_regular_cars_go_on(decision, situation, found.headroom)
    return _Planned(found.schedules, load, short, raises_peak)


def _let_regular_cars_go_on(
    decision: PricingDecision, situation: Situation, headroom: Headroom
) -> None:
    """Give each REGULAR car what the limits leave after its plan, until the next one is due."""
    for car in sorted(situation.cars, key=lambda each: -each.priority):
        progress = decision.sessions[car.id]
        if progress.option == "regular" and progress.extra_wh and not progress.is_resting:
            schedule = headroom.schedules[car.id]
            served_s = schedule[-1][0] if progress.likely_kwh else progress.session.rose_s
            headroom.give(car, math.inf, decision.now_s, served_s + GO_ON_S, car.power_kw)
            headroom.schedules[car.id] = progress.cut_at_ceiling(headroom.schedules[car.id])


def _could_do_better(decision: PricingDecision, planned: _Planned) -> bool:
    """Whether a partial plan falls short of what moving more cars might give."""
    if any(not decision.progress(key).at_risk for key in planned.short):
        return True
    changed = (key for key in decision.changed or () if key in planned.schedules)
    if decision.moves_few and any(_is_slowed(decision, k, planned.schedules[k]) for k in changed):
        return True
    kept = map(decision.progress, decision.kept)
    return planned.raises_peak and any(partial.can_give_way(e, decision.now_s) for e in kept)


def _is_slowed(decision: PricingDecision, key: str, schedule: Schedule) -> bool:
    """Whether the limits keep a REGULAR car from full power, while it is owed energy."""
    progress = decision.progress(key)
    car = progress.car
    is_owed = progress.option == "regular" and car.rank != UNPROMISED and car.energy_kwh > 0
    is_limited = decision.site.wiring.has_limits
    return is_owed and is_limited and not dispatch.is_full_power(schedule, car.power_kw)


def _is_halted(decision: PricingDecision, progress: SessionProgress) -> bool:
    """Whether a car is owed energy by a charger that gives none, for nobody knows how long."""
    charger = decision.site_state.chargers[progress.session.charger_id]
    is_owed = (
        progress.offer is not None and progress.promised_wh - progress.delivered_wh > AT_RISK_WH
    )
    return is_owed and (not charger.in_service or charger.connection in ("faulted", "unavailable"))


def _ask_controller(decision: PricingDecision, situation: Situation) -> Plan | None:
    controller = decision.controller()
    never_pauses = decision.site.control.never_pause
    if never_pauses or not controller.weighs_expectations:
        situation = expected.as_requests(situation)
    try:
        if never_pauses:
            return dispatch.plan_without_pauses(controller.plan, situation)
        return controller.plan(situation)
    except SolverError as error:
        decision.alert("solver-failed", f"{error}; cars charge at once, least slack first")
        return None


def _misses_promise(decision: PricingDecision, found: dispatch.Dispatch, key: str) -> bool:
    progress = decision.sessions[key]
    is_owed = progress.car.rank != UNPROMISED and not progress.control.draw.is_asleep
    return is_owed and found.short_kwh[key] > AT_RISK_WH / 1000


def _schedule_to_command(
    decision: PricingDecision, progress: SessionProgress, planned: Schedule | None
) -> Schedule:
    car = progress.car
    session = progress.session
    if car.charger_id in decision.budget.unplanned:
        return [(decision.now_s, 0.0)]  # It comes last, and gets what the others leave.
    if planned is None:
        # While a change is open, the car gets no more of its reservation than the old promise.
        reserved = decision.fixed.get(car.charger_id, [(decision.now_s, 0.0)])
        return cut_when_served(scaled(reserved, car.phase_share), progress.likely_kwh)
    if decision.site.wiring.has_limits:
        return planned
    if car.scheduled:
        return _unless_alike(decision, progress, planned)
    if session.stops_at_energy:
        return progress.cut_at_ceiling([(decision.now_s, car.power_kw)])
    # With no limit to share, a car that charges at once is never cut off.
    is_trickling = progress.option != "regular" and progress.control.draw.is_trickling
    return [(decision.now_s, car.power_kw if is_trickling else session.power_kw)]


def _unless_alike(
    decision: PricingDecision, progress: SessionProgress, planned: Schedule
) -> Schedule:
    """Let a car that is owed nothing keep its schedule, if a new one differs only further on.

    It is planned again at each tick, and its charger would otherwise get a new limit each time.
    """
    if progress.car.energy_kwh or not progress.car.extra_kwh:
        return planned
    current = schedule_from(progress.control.schedule, decision.now_s)
    until_s = floor_step(decision.now_s) + 2 * STEP_S
    soon, planned_soon = ([p for p in each if p[0] < until_s] for each in (current, planned))
    return current if is_equivalent(soon, planned_soon) else planned


def _total_load(plan: Plan) -> Schedule:
    """The cars' power together, with equal neighbours merged."""
    edges_s = plan.edges_s.tolist()
    load: Schedule = []
    by_step_kwh = plan.energy_kwh.sum(0).tolist()
    for (start_s, end_s), kwh in zip(pairwise(edges_s), by_step_kwh, strict=True):
        power_kw = round(kwh * HOUR_S / (end_s - start_s), 6)
        if not load or load[-1][1] != power_kw:
            load.append((start_s, power_kw))
    return [*load, (edges_s[-1], 0.0)]


def _by_step(load: Schedule) -> Schedule:
    """A load's mean in each quarter hour, with equal neighbours merged."""
    edges_s = np.arange(floor_step(load[0][0]), ceil_step(load[-1][0] + 1) + 1, STEP_S)
    edges_s[0] = load[0][0]
    return schedule_from_power(edges_s, mean_power_kw(load, edges_s).round(3), int(edges_s[-1]))
