"""Leaves the cars that take nothing enough power to wake, where that raises no paid peak."""

from collections.abc import Mapping

import numpy as np

from wattfare.clock import HOUR_S, STEP_S, floor_step
from wattfare.fields import Floats
from wattfare.optimization.build import build_problem, find_spare
from wattfare.schedule import Schedule, mean_power_kw, schedule_from, total
from wattfare_services.pricing import partial
from wattfare_services.pricing.decision import PricingDecision
from wattfare_services.pricing.draw import trickle_kw
from wattfare_services.pricing.progress import SessionProgress

# Standby power is given this far ahead, and is renewed once less than the second time is left.
_AHEAD_S = 6 * HOUR_S
_RENEW_WITHIN_S = 2 * STEP_S


def plan_standby(
    decision: PricingDecision, planned: Mapping[str, Schedule], *, has_ticked: bool
) -> dict[str, Schedule]:
    """Give each resting car a schedule, from what the others' schedules leave.

    `planned` has the schedules of this decision, which replace those that the cars had. A car that
    has no standby power is tried again at each tick.
    """
    now_s = decision.now_s
    free = [e for e in decision.sessions.values() if e.car.charger_id not in decision.fixed]
    resting = [each for each in free if each.is_resting]
    if not (
        resting and (has_ticked or any(e.car.id in planned or e.limit_kw(now_s) for e in resting))
    ):
        return {}
    schedules = {e.car.id: planned.get(e.car.id, e.control.schedule) for e in free}
    others = [(each, schedules[each.car.id]) for each in free if not each.is_resting]
    problem = build_problem(decision.site_situation, floor_step(now_s) + _AHEAD_S)
    edges_s = problem.edges_s
    load_kw = mean_power_kw(
        total((each.expected(own, now_s) for each, own in others), now_s), edges_s
    )
    free_kw = problem.free_power_kw(load_kw * np.diff(edges_s) / HOUR_S)
    # The building may draw more than is expected.
    free_kw -= 0.0 if decision.site.building is None else decision.site.building.margin_kw
    wiring = decision.site.wiring
    spare = np.zeros((0, len(free_kw)))
    if wiring.has_limits:
        reserved = partial.reserve(wiring, ((e.car, own) for e, own in others), now_s)
        spare = find_spare(wiring, [*decision.site_situation.reserved, *reserved], edges_s)
    found = {}
    for each in sorted(resting, key=lambda progress: _turn(progress, now_s)):
        weights = each.car.weights(wiring) if len(spare) else np.zeros(0)
        room_kw = (spare[weights > 0] / weights[weights > 0, None]).min(axis=0, initial=np.inf)
        # A car that has had little or nothing may wait for its timer, and must be able to wake.
        if not each.control.draw.is_asleep or each.control.is_released:
            room_kw = np.minimum(room_kw, free_kw)
        power_kw = _power_kw(decision, each, room_kw)
        steps = int(np.append(room_kw < power_kw - 1e-7, True).argmax()) if power_kw else 0
        free_kw[:steps] -= power_kw
        spare[:, :steps] -= power_kw * weights[:, None]
        found[each.car.id] = _until(each, now_s, power_kw, int(edges_s[steps]))
    return found


def _turn(progress: SessionProgress, now_s: int) -> tuple[bool, bool, int, str]:
    """Cars that draw come first, and then those that have standby power, so that few change."""
    car = progress.car
    return progress.control.draw.is_asleep, not progress.limit_kw(now_s), -car.priority, car.id


def _power_kw(decision: PricingDecision, progress: SessionProgress, room_kw: Floats) -> float:
    """Enough to wake a car, or for one that has woken, all that is free in the next half hour."""
    session = progress.session
    power_kw = trickle_kw(decision.site_state.min_kw(session), session.power_kw)
    if progress.control.is_released and not progress.control.draw.is_asleep:
        return max(power_kw, int(min(progress.car.power_kw, room_kw[:2].min()) * 1000) / 1000)
    return power_kw


def _until(progress: SessionProgress, now_s: int, power_kw: float, end_s: int) -> Schedule:
    """A steady power until a time, or until the car's present schedule ends if that will do."""
    current = schedule_from(progress.control.schedule, now_s)
    is_same = [limit_kw for _, limit_kw in current] == [power_kw, 0]
    if is_same and now_s + _RENEW_WITHIN_S < current[1][0] <= end_s:
        end_s = current[1][0]
    return progress.cut_at_ceiling(
        [(now_s, power_kw), (end_s, 0.0)] if end_s > now_s else [(now_s, 0.0)]
    )
