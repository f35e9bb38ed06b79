"""Decides which chargers need a new setpoint, and makes it."""

from collections.abc import Collection, Mapping
from operator import attrgetter
from typing import NamedTuple

from wattfare.clock import STEP_S, to_datetime
from wattfare.schedule import (
    Schedule,
    exceeds,
    is_equivalent,
    scaled,
    schedule_from,
    splice,
)
from wattfare.site.settings import Site
from wattfare_schemas.outbound import Setpoint, SetpointRemoved
from wattfare_schemas.schedules import to_periods
from wattfare_services.pricing.decision import PricingDecision
from wattfare_services.pricing.setpoint_state import SetpointState

# A setpoint must outlast the next tick, which may come a minute late, with time to spare.
_RENEW_WITHIN_S = STEP_S + 600
# The rest is planned again at the next tick, half a day or more before it is due.
_MAX_PERIODS = 100
_TERMS = attrgetter("session_id", "in_service", "watch_only", "closed_session_id", "shares_limit")


class _Wanted(NamedTuple):
    """A charger's setpoint as the plan would have it."""

    session_id: str | None
    in_service: bool
    watch_only: bool
    closed_session_id: str | None
    shares_limit: bool
    periods: Schedule
    expires_s: int
    fallback_kw: float

    @property
    def schedule(self) -> Schedule:
        return splice(self.periods, [(self.expires_s, self.fallback_kw)])


def update_setpoints(
    decision: PricingDecision, planned: Mapping[str, Schedule], concerned: Collection[str] | None
) -> None:
    """Add a setpoint for each charger whose last one is outdated or about to expire.

    `planned` has each session's new schedule, if a plan was made. `concerned` has the sessions of
    which anything has changed, or is None if that may be so of any charger.
    """
    sent = decision.state.setpoints
    renew_s = decision.now_s + _RENEW_WITHIN_S
    expires_s = decision.now_s + decision.site.control.setpoint_life_s
    if _shares_limits(decision.site):
        # All expire together, since fallbacks fit beside one another but not beside a plan.
        shared_s = max([each.expires_s for each in sent.values()], default=0)
        expires_s = shared_s if shared_s > renew_s else expires_s
    keys = [*decision.site_state.chargers, *decision.budget.removed_schedules]
    if concerned is not None:
        sessions = filter(None, map(decision.site_state.find_session, concerned))
        due = {each.charger_id for each in sessions}
        # An idle charger's setpoint has no expiry to renew, unless it holds the charger at zero.
        holds = _holds_idle_chargers(decision)
        for key, each in sent.items():
            is_expiring = each.expires_s <= renew_s
            if each.is_held_back or (
                is_expiring and (holds or each.session_id or each.closed_session_id)
            ):
                due.add(key)
        keys = [key for key in keys if key in due]
    wanted = {key: _want(decision, key, planned, expires_s) for key in keys}
    changed = {k: each for k, each in wanted.items() if _is_news(decision, k, each, expires_s)}
    waiting = {key: wanted[key] for key in keys if key in sent and sent[key].is_held_back}
    allowed = _hold_back(decision, waiting | changed)
    changed |= {k: e for k, e in waiting.items() if _gains(decision, sent[k], allowed.get(k))}
    # For the chargers that are trusted to obey, power is at least taken away before it is given.
    for key in sorted(changed, key=lambda each: _is_raised(decision, each, changed[each])):
        decision.outputs.append(_build(decision, key, changed[key], allowed.get(key)))


def _shares_limits(site: Site) -> bool:
    return site.wiring.has_limits and not site.control.watch_only


def _holds_idle_chargers(decision: PricingDecision) -> bool:
    """Under limits an idle charger is held at zero, as nothing is set aside for its next car.

    In a replay there is no need, since no car draws before its setpoint is there.
    """
    return _shares_limits(decision.site) and decision.site_state.is_live


def _want(
    decision: PricingDecision, charger_id: str, planned: Mapping[str, Schedule], expires_s: int
) -> _Wanted:
    now_s = decision.now_s
    site_state = decision.site_state
    charger = site_state.known_charger(charger_id)
    is_watching = decision.site.control.watch_only
    max_kw = charger.rating_kw if charger.in_service else 0.0
    fallback_kw = min(decision.budget.fallbacks_kw.get(charger_id, 0.0), max_kw)
    if charger_id in site_state.removed:
        periods = _truncate(decision.budget.removed_schedules[charger_id])
    elif charger.session_id is None:
        is_closed = charger.closed_session_id is not None and not is_watching
        periods = [(now_s, 0.0)] if is_closed or _holds_idle_chargers(decision) else []
    elif is_watching or not charger.in_service:
        periods = [(now_s, max_kw)]
    else:
        current = schedule_from(decision.state.sessions[charger.session_id].schedule, now_s)
        share = site_state.open_sessions[charger.session_id].phase_share
        periods = scaled(_truncate(planned.get(charger.session_id, current)), 1 / share)
    terms = charger.session_id, charger.in_service, is_watching, charger.closed_session_id
    is_shared = _holds_idle_chargers(decision) or charger_id in site_state.removed
    until = expires_s if periods else now_s, max_kw if is_watching else fallback_kw
    return _Wanted(*terms, is_shared, periods, *until)


def _is_news(decision: PricingDecision, charger_id: str, wanted: _Wanted, expires_s: int) -> bool:
    """Whether a charger's last setpoint was planned otherwise, or is about to expire."""
    sent = decision.state.setpoints.get(charger_id)
    if sent is None or _TERMS(wanted) != _TERMS(sent):
        return True
    # A fallback that waits for other chargers is lower than it was planned.
    is_waiting = sent.is_held_back and sent.fallback_kw < wanted.fallback_kw
    if sent.fallback_kw != wanted.fallback_kw and not is_waiting:
        return True
    if not wanted.periods:
        return False
    # A charger that is found to ignore its limit may only have missed it.
    control = decision.state.sessions.get(wanted.session_id or "")
    overdraws = charger_id in decision.state.overdraws
    if control and overdraws and "limit-ignored" not in control.open_alerts:
        return True
    current = schedule_from(sent.planned, decision.now_s)
    return not (_lasts(decision, sent, expires_s) and is_equivalent(current, wanted.periods))


def _hold_back(decision: PricingDecision, wanted: Mapping[str, _Wanted]) -> dict[str, Schedule]:
    """What can be given for now, to each of these chargers that must wait for others' cuts."""
    sent = decision.state.setpoints
    if not (wanted and _holds_idle_chargers(decision)) or all(e.is_trusted for e in sent.values()):
        return {}
    known = [*decision.site_state.chargers, *decision.budget.removed_schedules]
    schedules = {key: sent[key].schedule for key in known if key in sent}
    schedules |= {key: each.schedule for key, each in wanted.items()}
    return decision.budget.hold_back(schedules, wanted)


def _gains(decision: PricingDecision, sent: SetpointState, allowed: Schedule | None) -> bool:
    """Whether a setpoint that was held back is worth sending again, as profiles wear a station."""
    if allowed is None or allowed[0][1] > schedule_from(sent.schedule, decision.now_s)[0][1]:
        return True
    is_settled = not any(each.answer_due_s for each in decision.state.setpoints.values())
    return is_settled and exceeds(allowed, sent.schedule, decision.now_s)


def _is_raised(decision: PricingDecision, charger_id: str, wanted: _Wanted) -> bool:
    sent = decision.state.setpoints.get(charger_id)
    is_same_car = sent is not None and sent.session_id == wanted.session_id
    current = schedule_from(sent.planned, decision.now_s) if sent and is_same_car else []
    return _first_kw(wanted.periods) > _first_kw(current)


def _build(
    decision: PricingDecision, charger_id: str, wanted: _Wanted, allowed: Schedule | None
) -> Setpoint:
    periods = wanted.periods
    fallback_kw = wanted.fallback_kw
    if allowed is not None:
        periods = _truncate([each for each in allowed if each[0] < wanted.expires_s])
        fallback_kw = min(kw for _, kw in schedule_from(allowed, wanted.expires_s))
    revision = decision.state.revision + 1
    return Setpoint(
        **decision.site_state.header(f"setpoint:{charger_id}:{revision}"),
        charger_id=charger_id,
        session_id=wanted.session_id,
        revision=revision,
        periods=to_periods(periods),
        expires_at=to_datetime(wanted.expires_s),
        fallback_kw=fallback_kw,
        in_service=wanted.in_service,
        watch_only=wanted.watch_only,
        closed_session_id=wanted.closed_session_id,
        shares_limit=wanted.shares_limit,
        planned=() if allowed is None else to_periods(wanted.periods),
    )


def _lasts(decision: PricingDecision, sent: SetpointState, expires_s: int) -> bool:
    if _shares_limits(decision.site):
        return sent.expires_s == expires_s
    return sent.expires_s > decision.now_s + _RENEW_WITHIN_S


def _truncate(schedule: Schedule) -> Schedule:
    if len(schedule) > _MAX_PERIODS:
        return [*schedule[:_MAX_PERIODS], (schedule[_MAX_PERIODS][0], 0.0)]
    return schedule


def _first_kw(schedule: Schedule) -> float:
    return schedule[0][1] if schedule else 0.0


def remove_setpoints(decision: PricingDecision, kept: Collection[str]) -> None:
    """Add a removal for each charger that has a setpoint and is not among those `kept`."""
    site_state = decision.site_state
    for key in decision.state.setpoints:
        if key not in kept:
            header = site_state.header(f"setpoint-removed:{key}:{site_state.input_count}")
            decision.outputs.append(SetpointRemoved(**header, charger_id=key))
