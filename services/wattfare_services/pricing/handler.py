"""Pricing's handler."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

from wattfare.control.controllers import Controller
from wattfare.forecasting.drivers import remember_driver
from wattfare.forecasting.stays import PastStay
from wattfare.schedule import allowed_wh, exceeds, scaled, splice
from wattfare_schemas import forecasts, outbound, plans
from wattfare_schemas.inbound import SERVICE_STATUSES, ChargerStatus
from wattfare_schemas.outbound import Outbound
from wattfare_services.pricing import (
    building,
    grid_meter,
    meters,
    metrics,
    overdraw,
    plan,
    publishing,
    setpoints,
    standby,
    wants,
)
from wattfare_services.pricing.decision import PricingDecision
from wattfare_services.pricing.draw import DrawEstimate
from wattfare_services.pricing.progress import plan_key
from wattfare_services.pricing.quote import make_offer
from wattfare_services.pricing.setpoint_state import SetpointState
from wattfare_services.pricing.state import PricingState, SessionControl
from wattfare_services.state import facts
from wattfare_services.state.facts import Fact
from wattfare_services.state.handler import Handler
from wattfare_services.state.session import Session
from wattfare_services.state.site import NEVER_S, SiteState

_CHANGE_OUTCOMES: Mapping[type[facts.SessionFact], str] = {
    facts.ChangeRequested: "offered",
    facts.Changed: "accepted",
    facts.ChangeDropped: "dropped",
}
_ABOUT_CHOICES = (facts.Chosen, facts.ChangeRequested, facts.Changed, facts.ChangeDropped)
_CHANGES_PROMISES = {facts.Chosen, facts.Ended, facts.ChangeDropped}
_ROUTINE = {
    facts.Metered,
    facts.VacancyMetered,
    facts.BuildingMetered,
    facts.StatusReported,
    facts.RemovedChargerReported,
    facts.Commanded,
}
_STANDING = attrgetter("problem", "answer_problem", "needs_watching")
_CONCERNS_ALL = {facts.Ticked, facts.ChangeRequested}


@dataclass
class PricingHandler(Handler[PricingState]):
    """Quotes each arrival, plans every car's power, and commands the chargers."""

    controllers: Mapping[str, Controller]
    name = "pricing"

    state_type = PricingState
    has_deadlines = True
    metric_samples = staticmethod(metrics.metric_samples)

    def observe(
        self, state: PricingState, site_state: SiteState, new_facts: Sequence[Fact]
    ) -> None:
        """Keep track of the cars and chargers, and note whatever calls for a new plan."""
        for fact in new_facts:
            _take_fact(state, site_state, fact)
        self._keep_prospects(state, site_state, new_facts)
        overdraw.observe(state, site_state, new_facts)
        if site_state.now_s > state.answer_due_s:
            _note_overdue_answers(state, site_state.now_s)
        if state.has_many_cars and _find_changed(state, new_facts):
            state.partial_s = site_state.now_s
        if site_state.site.building is not None:
            meters.compare_building(state, site_state, site_state.site.building)

    def _keep_prospects(
        self, state: PricingState, site_state: SiteState, new_facts: Sequence[Fact]
    ) -> None:
        """Store what is expected of each car that an input is about, if plans will need that."""
        controller = self.controllers.get(site_state.site.control.controller)
        is_weighed = controller is not None and controller.weighs_expectations
        for fact in (each for each in new_facts if isinstance(each, facts.SessionFact)):
            session = fact.session
            control = state.sessions.get(session.id)
            # A reading changes nothing of what was expected on arrival.
            if control is None or (control.prospect and isinstance(fact, facts.Metered)):
                continue
            if is_weighed or site_state.is_live or session.energy_wh is None:
                control.prospect = wants.find_prospect(state, site_state, session, session.request)

    def decide(
        self, state: PricingState, site_state: SiteState, new_facts: Sequence[Fact]
    ) -> list[Outbound]:
        """Make any offers that are due, then any new plan, and then the setpoints that follow."""
        kinds = {type(fact) for fact in new_facts}
        changed = _find_changed(state, new_facts)
        has_news = state.needs_plan or facts.Configured in kinds
        has_answer = not kinds.isdisjoint((facts.StatusReported, facts.RemovedChargerReported))
        may_give = has_answer and any(each.is_held_back for each in state.setpoints.values())
        is_quiet = kinds <= _ROUTINE and not (has_news or changed or may_give)
        if is_quiet and not publishing.is_listing_due(state, site_state):
            return []
        is_whole = has_news or bool(kinds & _CONCERNS_ALL)
        decision = PricingDecision(
            self.controllers, state, site_state, None if is_whole else changed
        )
        asking = (f for f in new_facts if isinstance(f, facts.Requested | facts.ChangeRequested))
        # One input may bring two requests of a session, and only the newer needs an answer.
        for session in {fact.session.id: fact.session for fact in asking}.values():
            make_offer(decision, session)
        if facts.Closed in kinds:
            setpoints.remove_setpoints(decision, kept=())
            return decision.outputs
        meters.report_meters(decision)
        has_news |= facts.Ticked in kinds and publishing.have_risks_changed(decision)
        planned = {}
        if has_news or plan.is_plan_outdated(decision, changed, has_ticked=facts.Ticked in kinds):
            planned = plan.make_plan(decision)
        else:
            publishing.repeat_plan(decision, promises_changed=bool(kinds & _CHANGES_PROMISES))
        if planned or facts.Ticked in kinds:
            planned |= standby.plan_standby(decision, planned, has_ticked=facts.Ticked in kinds)
        # As a cap comes near, or passes, all the fallbacks change.
        has_news |= bool(site_state.cap_scopes) and facts.Ticked in kinds
        has_news |= facts.Unplugged in kinds
        concerned = None if has_news else {*changed, *planned}
        setpoints.update_setpoints(decision, planned, concerned)
        if kinds & {facts.Configured, facts.ChargerReleased}:
            kept = {*site_state.chargers, *decision.budget.removed_schedules}
            setpoints.remove_setpoints(decision, kept)
        return decision.outputs

    def is_due(self, state: PricingState, site_state: SiteState, now_s: int) -> bool:
        """Whether a charger's answer, or the building's next reading, is overdue."""
        if not site_state.is_live:
            return False
        awaited = state.setpoints.values() if now_s > state.answer_due_s else ()
        if any(now_s > (each.answer_due_s or now_s) for each in awaited):
            return True
        return site_state.now_s <= building.silent_s(site_state) < now_s

    def apply(self, state: PricingState, site_state: SiteState, output: Outbound) -> None:
        """Remember what was offered, planned and commanded, and the newest forecasts."""
        if isinstance(output, outbound.Setpoint):
            _apply_setpoint(state, output)
        elif isinstance(output, plans.PowerPlan | plans.PlanChange):
            _apply_plan(state, site_state, output)
        elif isinstance(output, outbound.PriceOffer):
            state.last_offer = output
        elif isinstance(output, forecasts.AnyForecast):
            _apply_forecast(state, output)
        elif isinstance(output, outbound.SetpointRemoved):
            state.setpoints.pop(output.charger_id, None)
        elif isinstance(output, outbound.Alert) and output.kind in meters.LASTING_ALERTS:
            state.sessions.get(output.session_id or "", state).open_alerts.append(output.kind)


def _take_fact(state: PricingState, site_state: SiteState, fact: Fact) -> None:
    if isinstance(fact, facts.Metered):
        meters.compare_reading(state, site_state, fact)
    elif isinstance(fact, facts.Arrived):
        _take_arrival(state, fact.session, site_state.now_s)
    elif isinstance(fact, facts.Ended):
        _take_departure(state, site_state, fact.session)
    elif isinstance(fact, _ABOUT_CHOICES):
        _take_choice(state, site_state, fact)
    elif isinstance(fact, facts.StatusReported | facts.RemovedChargerReported):
        _take_status(state, site_state, fact.status)
    elif isinstance(fact, facts.LimitsChanged | facts.ChargerReleased | facts.PricesChanged):
        state.needs_plan |= not isinstance(fact, facts.PricesChanged) or bool(state.sessions)
    elif isinstance(fact, facts.BuildingMetered) and fact.has_power and site_state.meters_at_grid:
        grid_meter.divide_reading(state, site_state)
    elif isinstance(fact, facts.RatingExceeded | facts.CarLimitsChanged):
        meters.take_other_power(state, fact)
    elif isinstance(fact, facts.ClockCorrected):
        state.follow_clock(fact.restamp)


def _find_changed(state: PricingState, new_facts: Sequence[Fact]) -> dict[str, Session]:
    """The sessions that an input is about, but for those with a reading that is as expected."""
    changed = {}
    for fact in new_facts:
        if isinstance(fact, facts.SessionFact):
            control = state.sessions.get(fact.session.id)
            if not isinstance(fact, facts.Metered) or (control and control.needs_plan):
                changed[fact.session.id] = fact.session
    return changed


def _take_arrival(state: PricingState, session: Session, now_s: int) -> None:
    state.sessions[session.id] = SessionControl(phase_share=session.phase_share)
    if (sent := state.setpoints.get(session.charger_id)) is not None:
        state.needs_plan |= bool(sent.problem and sent.held)
        sent.take_arrival(now_s)


def _take_departure(state: PricingState, site_state: SiteState, session: Session) -> None:
    """Forget a car. Under limits, the power that it leaves goes at once to any that wants more."""
    if (gone := state.sessions.pop(session.id, None)) is None:
        return
    state.needs_plan |= session.charger_id in state.overdraws
    now_s = site_state.now_s
    if site_state.planned_site.wiring.has_limits and allowed_wh(gone.schedule, now_s, now_s + 60):
        others = ((site_state.open_sessions.get(key), each) for key, each in state.sessions.items())
        state.needs_plan |= not gone.is_released and any(
            other and wants.wants_more(other, control) for other, control in others
        )


def _take_choice(state: PricingState, site_state: SiteState, fact: facts.SessionFact) -> None:
    control = state.sessions.get(fact.session.id)
    if isinstance(fact, facts.Changed) and control and control.is_released:
        # The new promise was made like any other, and the car has yet to show that it is full.
        control.is_released = False
        control.draw = DrawEstimate()
    if (outcome := _CHANGE_OUTCOMES.get(type(fact))) is not None:
        state.change_counts[outcome] = state.change_counts.get(outcome, 0) + 1
        # Under limits, power is reserved for a change while its offer is open.
        state.needs_plan |= site_state.planned_site.wiring.has_limits
    elif (choice := fact.session.current_choice) is not None:
        state.choice_counts[choice] = state.choice_counts.get(choice, 0) + 1


def _take_status(state: PricingState, site_state: SiteState, event: ChargerStatus) -> None:
    if (sent := state.setpoints.get(event.charger_id)) is not None:
        before = replace(sent)
        charger = site_state.known_charger(event.charger_id)
        sent.take_status(event, site_state.now_s, charger.rating_kw)
        state.answer_due_s = min(state.answer_due_s, sent.answer_due_s or NEVER_S)
        has_changed = _STANDING(sent) != _STANDING(before)
        pairs = (sent.held, before.held), (sent.next_car, before.next_car)
        has_risen = sent.problem and any(
            exceeds(a or [], b or [], site_state.now_s) for a, b in pairs
        )
        state.needs_plan |= has_changed or bool(has_risen) or event.status in SERVICE_STATUSES


def _note_overdue_answers(state: PricingState, now_s: int) -> None:
    """Count the chargers that have not answered in time as uncontrolled."""
    for sent in state.setpoints.values():
        if sent.answer_due_s is not None and now_s > sent.answer_due_s:
            state.needs_plan |= not sent.problem
            sent.miss_answer()
            sent.answer_due_s = None
    due_s = (each.answer_due_s or NEVER_S for each in state.setpoints.values())
    state.answer_due_s = min(due_s, default=NEVER_S)


def _apply_forecast(state: PricingState, forecast: forecasts.AnyForecast) -> None:
    match forecast:
        case forecasts.Forecast():
            state.load_forecast = forecast
            state.peak_forecast = state.peak_forecast if forecast.model == "peak" else None
            meters.close_alert(state, "forecast-missing")
        case forecasts.PeakForecast():
            state.peak_forecast = forecast
        case forecasts.BuildingForecast():
            state.building_forecast = forecast
        case forecasts.StayForecast():
            for stay in forecast.stays:
                state.stays.learn(PastStay(**dict(stay)))
        case forecasts.ChoiceForecast():
            _apply_choice_forecast(state, forecast)


def _apply_choice_forecast(state: PricingState, forecast: forecasts.ChoiceForecast) -> None:
    state.choice_forecast = forecast
    # The forecaster has started afresh, and knows no driver either.
    if not forecast.fit.answers:
        state.habits = {}
    for driver_id, habit in forecast.habits.items():
        remember_driver(state.habits, driver_id, habit)


def _apply_setpoint(state: PricingState, setpoint: outbound.Setpoint) -> None:
    state.revision = setpoint.revision
    sent = SetpointState.after(state.setpoints.get(setpoint.charger_id), setpoint)
    state.setpoints[setpoint.charger_id] = sent
    state.answer_due_s = min(state.answer_due_s, sent.answer_due_s or NEVER_S)
    if (control := state.sessions.get(setpoint.session_id or "")) is not None:
        control.schedule = splice(control.schedule, scaled(sent.planned, control.phase_share))


def _apply_plan(
    state: PricingState, site_state: SiteState, new: plans.PowerPlan | plans.PlanChange
) -> None:
    # A plan that lists the last changes has not made up for any car's drift.
    has_planned = isinstance(new, plans.PlanChange) or state.unlisted_s is None
    if state.needs_plan:
        state.planned_phases_kw = building.above_mean_kw(state, site_state)
        state.building_planned_s = site_state.now_s
    if isinstance(new, plans.PowerPlan):
        state.plan = new
        state.unlisted_s = None
    elif state.plan is not None:
        state.plan = new.applied_to(state.plan)
        state.unlisted_s = state.unlisted_s or site_state.now_s
    state.revision = new.revision
    state.needs_plan = False
    for promise in new.promises:
        if (control := state.sessions.get(promise.session_id)) is not None:
            session = site_state.open_sessions[promise.session_id]
            control.plan_key = plan_key(session, promise.energy_wh)
            control.at_risk = promise.at_risk
            if has_planned or control.needs_plan:
                control.drift_wh = 0.0
            control.needs_plan = False
