"""Publishes a plan: whole, or at a large site as a change to the last one."""

from collections.abc import Mapping
from itertools import pairwise

from wattfare.clock import HOUR_S, to_datetime, to_seconds
from wattfare.metering.load import to_whole_wh
from wattfare.schedule import Schedule
from wattfare_schemas.plans import LimitRisk, PlanChange, PlanStep, PowerPlan, Promise
from wattfare_services.pricing import building
from wattfare_services.pricing.decision import PricingDecision
from wattfare_services.pricing.progress import SessionProgress
from wattfare_services.pricing.state import PricingState
from wattfare_services.pricing.wants import find_prospect
from wattfare_services.state.site import SiteState

# Up to this many promises fit 15 kB, and a live site always lists them all.
_MAX_LISTED = 50
# For programs that read only whole plans, one follows this long after a change.
_LIST_AFTER_S = 60
# A client that starts reads only the last hours' plans, and needs each car's promise from one.
_REPEAT_PLAN_S = 3 * HOUR_S
_MAX_NAMED_RISKS = 3


def publish_plan(decision: PricingDecision, load: Schedule, at_risk: Mapping[str, bool]) -> None:
    """Add a new plan. `at_risk` has each session that it covers."""
    _publish(decision, _to_steps(load), at_risk, is_whole=not decision.kept)


def have_risks_changed(decision: PricingDecision) -> bool:
    """Whether other limits are at risk than the last plan says."""
    last = decision.state.plan
    return decision.risks.keys() != set(last.risks if last else ())


def _report_risks(decision: PricingDecision) -> tuple[LimitRisk, ...]:
    """List the risks, and raise an alert for each kind that has a new one."""
    last = decision.state.plan
    new = decision.risks.keys() - set(last.risks if last else ())
    for kind in sorted({each.kind for each in new}):
        sentences = [text for each, text in decision.risks.items() if each.kind == kind]
        decision.alert(kind, "; ".join(sentences[:_MAX_NAMED_RISKS]))
    return tuple(decision.risks)


def is_listing_due(state: PricingState, site_state: SiteState) -> bool:
    """Whether the changes to a live site's plan have waited long enough for a whole one."""
    since_s = state.unlisted_s
    is_recent = since_s is None or 0 <= site_state.now_s - since_s < _LIST_AFTER_S
    return site_state.is_live and not is_recent


def repeat_plan(decision: PricingDecision, *, promises_changed: bool) -> None:
    """Publish the last plan again, if its promises have changed or clients may have missed it."""
    state = decision.state
    if state.plan is None:
        return
    if promises_changed:
        keys = (key for key in decision.changed or () if key in state.sessions)
        at_risk = {key: state.sessions[key].at_risk for key in keys}
        _publish(decision, None, at_risk, is_whole=decision.changed is None)
    elif decision.site_state.is_live:
        is_old = decision.now_s - to_seconds(state.plan.timestamp) > _REPEAT_PLAN_S
        if (is_old and state.sessions) or is_listing_due(state, decision.site_state):
            _publish(decision, None, {}, is_whole=True)


def _publish(
    decision: PricingDecision,
    steps: tuple[PlanStep, ...] | None,
    at_risk: Mapping[str, bool],
    *,
    is_whole: bool,
) -> None:
    """Add a plan, or a change with the sessions in `at_risk`. With no `steps`, the last hold."""
    state = decision.state
    last = state.plan
    revision = state.revision + 1
    header = decision.site_state.header(f"plan:{revision}")
    is_short = decision.site_state.is_live and len(state.sessions) <= _MAX_LISTED
    if last is not None and not (is_whole or is_short):
        promises = tuple(
            _promise(decision, decision.progress(k), at_risk[k]) for k in sorted(at_risk)
        )
        ended = tuple(p.session_id for p in last.promises if p.session_id not in state.sessions)
        change = PlanChange(
            **header, revision=revision, steps=steps, promises=promises, ended=ended
        )
        decision.outputs.append(change)
        return
    promises = tuple(
        _promise(decision, each, at_risk.get(key, each.control.at_risk))
        for key, each in sorted(decision.sessions.items())
    )
    building_kw = building.limited_kw(state, decision.site_state)
    if last is not None and (steps is None or not is_whole):
        building_kw = last.building_kw
        steps = last.steps if steps is None else steps
    plan = PowerPlan(
        **header,
        revision=revision,
        steps=steps or (),
        promises=promises,
        building_kw=building_kw,
        risks=_report_risks(decision),
    )
    decision.outputs.append(plan)


def _to_steps(load: Schedule) -> tuple[PlanStep, ...]:
    return tuple(
        PlanStep(start=to_datetime(start_s), duration_s=end_s - start_s, power_kw=power_kw)
        for (start_s, power_kw), (end_s, _) in pairwise(load)
    )


def _promise(decision: PricingDecision, progress: SessionProgress, at_risk: bool) -> Promise:
    session = progress.session
    departure_s = progress.departure_s
    expected_wh = None
    if not (departure_s and session.request.has_stated_energy):
        prospect = find_prospect(decision.state, decision.site_state, session, session.request)
        departure_s = departure_s or prospect.likely_departure_s
        if not session.request.has_stated_energy:
            expected_wh = max(prospect.likely_wh, to_whole_wh(session.drawn_mwh))
    return Promise(
        session_id=session.id,
        charger_id=session.charger_id,
        choice=session.current_choice,
        energy_wh=progress.promised_wh,
        delivered_wh=round(progress.delivered_wh),
        departure_at=to_datetime(departure_s),
        by_default=session.is_default_choice,
        at_risk=at_risk,
        revision=session.request.revision,
        closed_revision=session.newest_request.revision - (session.deadline_s is not None),
        choice_count=len(session.agreements),
        stop_at_energy=not progress.extra_wh,
        is_full=progress.control.is_full(session),
        expected_wh=expected_wh,
    )
