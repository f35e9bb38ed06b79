"""Compares the meters with the plan, and reports the cars and buildings that do not follow it."""

from wattfare.clock import HOUR_S
from wattfare.metering.load import MWH_PER_WH
from wattfare.metering.tolerance import resolution_wh
from wattfare.schedule import allowed_s, allowed_wh, scaled, schedule_from
from wattfare.site.equipment import Building
from wattfare_services.pricing import building, overdraw
from wattfare_services.pricing.decision import PricingDecision
from wattfare_services.pricing.state import PricingState, SessionControl, SteadyDraw
from wattfare_services.pricing.wants import ceiling_wh, is_owed, may_be_pausing, wants_more
from wattfare_services.state.facts import CarLimitsChanged, Metered, RatingExceeded
from wattfare_services.state.site import BuildingMeter, SiteState

# A meter must stray this far from the plan to cause a new one: two minutes of a 6.6 kW charger.
_DRIFT_WH = 220
_RAISE_AFTER_S = 60
_RECENT_S = 20 * 60
# Each of these is raised once, and not again until its cause has passed.
LASTING_ALERTS = ("forecast-missing", "building-meter-silent", "no-draw", "limit-ignored")


def close_alert(owner: PricingState | SessionControl, kind: str) -> None:
    """Note that the cause of a lasting alert has passed."""
    if kind in owner.open_alerts:
        owner.open_alerts.remove(kind)


def compare_reading(state: PricingState, site_state: SiteState, fact: Metered) -> None:
    """Set a car's reading against what it was allowed since the one before."""
    session = fact.session
    if (control := state.sessions.get(session.id)) is None:
        return
    draw = control.draw
    start_s = fact.since_s
    end_s = session.read_s
    drawn_wh = sum(span.energy_mwh for span in fact.spans) / MWH_PER_WH
    metered_wh = session.drawn_mwh / MWH_PER_WH
    # What it was expected to take at the last reading. A car that has its energy is right to stop.
    until_wh: float = session.promised_wh
    is_resting = (draw.is_asleep or control.is_released) and not is_owed(session)
    if is_resting or wants_more(session, control):
        until_wh = ceiling_wh(session)
    wanted_wh = max(until_wh - metered_wh + drawn_wh, 0.0)
    limit_wh = allowed_wh(control.schedule, start_s, end_s)
    control.drift_wh += drawn_wh - min(0.0 if draw.is_asleep else draw.share * limit_wh, wanted_wh)
    control.needs_plan |= abs(control.drift_wh) > _DRIFT_WH
    # Only a span that lies wholly under setpoints that were in force says how the car follows them.
    sent = state.setpoints.get(session.charger_id)
    was_in_force = sent is not None and not sent.problem and start_s < end_s <= sent.expires_s
    _note_steady(control, start_s, end_s, drawn_wh)
    if sent and sent.problem and site_state.now_s - _RECENT_S <= start_s < end_s:
        # What it holds is kept free, and its meter may show that it draws more even than that.
        held_wh = max(allowed_wh(sent.most_since(start_s), start_s, end_s), limit_wh)
        overdraw.check_reading(state, session, drawn_wh, held_wh, end_s - start_s)
    elif sent and was_in_force and control.schedule and control.schedule[0][0] <= start_s + 60:
        overdraw.check_reading(state, session, drawn_wh, limit_wh, end_s - start_s)
        if wanted_wh - drawn_wh > 1 and not sent.is_short_now:
            draw.add(drawn_wh, limit_wh, allowed_s(control.schedule, start_s, end_s))
            min_kw = site_state.min_kw(session)
            # A replay's meters are read by the quarter hour, and so show nothing sooner.
            is_clear = site_state.is_live and draw.is_clearly_slow(session.highest_kw)
            powers_kw = session.power_kw, min_kw
            control.needs_plan |= draw.update(site_state.now_s, *powers_kw, is_clear=is_clear)
            if control.is_full(session) and not may_be_pausing(session, control):
                control.is_released = True
        if not draw.is_asleep:
            close_alert(control, "no-draw")
    if len(control.schedule) > 1 and control.schedule[1][0] <= end_s:
        control.schedule = schedule_from(control.schedule, end_s)


def _note_steady(control: SessionControl, start_s: int, end_s: int, drawn_wh: float) -> None:
    """Keep a car's mean power between two readings, if one limit held throughout."""
    control.draw.counts_finely |= resolution_wh(drawn_wh) < 100
    limits_kw = {kw for from_s, kw in schedule_from(control.schedule, start_s) if from_s < end_s}
    if start_s < end_s:
        power_kw = drawn_wh / 1000 * HOUR_S / (end_s - start_s)
        control.steady = SteadyDraw(start_s, power_kw, *limits_kw) if len(limits_kw) == 1 else None


def take_other_power(state: PricingState, fact: RatingExceeded | CarLimitsChanged) -> None:
    """Plan again for a car whose power is not as was thought."""
    if (control := state.sessions.get(fact.session.id)) is not None:
        control.needs_plan = True
        # Its charger goes on allowing the same current.
        control.schedule = scaled(control.schedule, fact.session.phase_share / control.phase_share)
        control.phase_share = fact.session.phase_share


def compare_building(state: PricingState, site_state: SiteState, settings: Building) -> None:
    """Call for a new plan before the building has used up its margin, or once it falls silent."""
    if site_state.now_s <= building.silent_s(site_state):
        close_alert(state, "building-meter-silent")
    elif "building-meter-silent" not in state.open_alerts:
        state.needs_plan = True
    # With no car there is nothing to cut, but an idle charger may put a limit at risk.
    problems = (each.problem for each in state.setpoints.values())
    may_draw = state.sessions or state.overdraws or site_state.removed or any(problems)
    if state.plan is not None and (may_draw or state.plan.risks):
        now_kw = building.limited_kw(state, site_state)
        if now_kw is None or state.plan.building_kw is None:
            state.needs_plan |= now_kw != state.plan.building_kw
            return
        phases = zip(
            building.above_mean_kw(state, site_state), state.planned_phases_kw, strict=True
        )
        rises_kw = [now_kw - state.plan.building_kw + 3 * (now - then) for now, then in phases]
        state.needs_plan |= max(rises_kw) > settings.margin_kw / 2
        # A rise cuts the cars at once. A fall waits, or a restless load would wear the chargers.
        has_waited = site_state.now_s - state.building_planned_s >= _RAISE_AFTER_S
        state.needs_plan |= has_waited and min(rises_kw) < -settings.margin_kw / 2


def report_meters(decision: PricingDecision) -> None:
    """Add an alert for a silent building, and for each car that draws nothing or too much."""
    settings = decision.site.building
    if settings is not None and decision.now_s > building.silent_s(decision.site_state):
        doubt = decision.site_state.meters.get("building", BuildingMeter()).belief.doubt
        trouble = "is silent" if doubt is None else doubt.reason
        message = f"the building's meter {trouble}, so {settings.max_kw:g} kW are kept free"
        decision.alert("building-meter-silent", message)
    sessions = decision.site_state.open_sessions
    for key, control in decision.state.sessions.items():
        if control.draw.is_asleep and is_owed(sessions[key]):
            message = "the car is owed energy and draws none; it may be full or asleep"
            decision.alert("no-draw", message, sessions[key])
        if sessions[key].charger_id in decision.state.overdraws:
            message = "the charger draws more than its limit, and now counts as uncontrolled"
            decision.alert("limit-ignored", message, sessions[key])
