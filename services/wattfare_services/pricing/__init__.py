"""Pricing: quotes each arrival, plans every car's power, and commands the chargers."""

from collections.abc import Iterable, Mapping, Sequence

from wattfare import schedule
from wattfare.controllers import Controller
from wattfare.load import MWH_PER_WH
from wattfare_schemas.outbound import (
    Alert,
    BuildingForecast,
    Forecast,
    Outbound,
    PeakForecast,
    PowerPlan,
    PriceOffer,
    Setpoint,
    SetpointRemoved,
)
from wattfare_services.handling.gauges import Figure
from wattfare_services.handling.roster import Roster
from wattfare_services.handling.session import (
    Arrived,
    Booked,
    Chosen,
    Ended,
    Fact,
    Metered,
    Reported,
)
from wattfare_services.pricing import building
from wattfare_services.pricing.figures import figures
from wattfare_services.pricing.link import Link
from wattfare_services.pricing.state import Charge, Offered, PricingState, planned_as
from wattfare_services.pricing.turn import Turn

# A meter must stray this far from the plan to cause a new one: two minutes of a 6.6 kW charger.
_DRIFT_WH = 220
# Each is raised once, until its cause has passed.
_STANDING_ALERTS = ("forecast-missing", "building-meter-silent", "no-draw", "limit-ignored")


class Pricing:
    name = "pricing"
    reports_refusals = False
    state_type = PricingState

    def __init__(self, controllers: Mapping[str, Controller]) -> None:
        self._controllers = controllers

    def observe(self, state: PricingState, roster: Roster, facts: Sequence[Fact]) -> None:
        for fact in facts:
            if isinstance(fact, Metered):
                if (charge := state.charges.get(fact.session.id)) is not None:
                    state.is_stale |= _compare(state, roster, charge, fact)
            elif isinstance(fact, Arrived):
                state.charges[fact.session.id] = Charge()
                # A charger that reports a car can be reached, and gets another chance to obey.
                if (link := state.links.get(fact.session.charger_id)) is not None:
                    link.trouble = None
            elif isinstance(fact, Ended):
                gone = state.charges.pop(fact.session.id, None)
                state.is_stale |= gone is not None and gone.draw.disobeys
            elif isinstance(fact, Chosen) and (choice := fact.session.current_choice):
                state.choices[choice] = state.choices.get(choice, 0) + 1
            elif isinstance(fact, Reported) and (link := state.links.get(fact.status.charger_id)):
                before, rating_kw = link.trouble, roster.outlets[fact.status.charger_id].rating_kw
                link.hear(fact.status, roster.now_s, rating_kw)
                state.is_stale |= link.trouble != before or "service" in fact.status.status
        if roster.site.building is not None:
            _watch_building(state, roster)

    def decide(self, state: PricingState, roster: Roster, facts: Sequence[Fact]) -> list[Outbound]:
        if not state.is_stale and all(isinstance(f, Metered | Booked | Reported) for f in facts):
            return []
        return Turn(self._controllers, state, roster).take(facts)

    def apply(self, state: PricingState, roster: Roster, output: Outbound) -> None:
        if isinstance(output, Forecast | PeakForecast):
            # Under `lookahead` both come, and the one that it plans by comes last.
            state.forecast = output
            _clear(state.alerted, "forecast-missing")
        elif isinstance(output, Setpoint):
            state.revision = output.revision
            link = Link.after(state.links.get(output.charger_id), output)
            state.links[output.charger_id] = link
            if output.session_id in state.charges:
                charge = state.charges[output.session_id]
                charge.schedule = schedule.replaced(charge.schedule, link.periods)
        elif isinstance(output, PowerPlan):
            state.revision, state.plan, state.is_stale = output.revision, output, False
            for promise in output.promises:
                if (found := state.charges.get(promise.session_id)) is not None:
                    session = roster.present[promise.session_id]
                    found.planned_as = planned_as(session, promise.energy_wh)
                    found.at_risk, found.drift_wh = promise.at_risk, 0.0
        elif isinstance(output, PriceOffer):
            state.last_offer = output
            if output.session_id in state.charges:
                state.charges[output.session_id].offered = Offered.of(output)
        elif isinstance(output, BuildingForecast):
            state.building_forecast = output
        elif isinstance(output, SetpointRemoved):
            state.links.pop(output.charger_id, None)
        elif isinstance(output, Alert) and output.kind in _STANDING_ALERTS:
            state.charges.get(output.session_id or "", state).alerted.append(output.kind)

    def awaits(self, state: PricingState) -> bool:
        return False

    def figures(self, state: PricingState, roster: Roster) -> Iterable[Figure]:
        return figures(state, roster)


def _clear(alerted: list[str], kind: str) -> None:
    if kind in alerted:
        alerted.remove(kind)


def _compare(state: PricingState, roster: Roster, charge: Charge, fact: Metered) -> bool:
    """Set a reading against what was allowed since the one before. True if a new plan is due."""
    session, draw, is_stale = fact.session, charge.draw, False
    span_s = fact.since_s, session.register.read_s
    drawn_wh = sum(span.energy_mwh for span in fact.spans) / MWH_PER_WH
    promised_wh = session.promised_wh((charge.offered or session).energy_wh)
    open_wh = max(promised_wh - session.register.total_mwh / MWH_PER_WH + drawn_wh, 0.0)
    allowed_wh = schedule.allowed_wh(charge.schedule, *span_s)
    charge.drift_wh += drawn_wh - min(0.0 if draw.is_asleep else draw.share * allowed_wh, open_wh)
    link = state.links.get(session.charger_id)
    # Only a span that lies wholly under setpoints that were in force says how the car follows them.
    is_steered = link is not None and not link.trouble and span_s[1] <= link.expires_s
    if (
        is_steered
        and charge.schedule
        and charge.schedule[0][0] <= span_s[0] + 60
        and span_s[0] < span_s[1]
    ):
        is_stale = draw.check_obedience(drawn_wh, allowed_wh)
        # A car that has its energy is right to stop.
        if open_wh - drawn_wh > 1:
            draw.add(drawn_wh, allowed_wh, schedule.open_s(charge.schedule, *span_s))
            least_kw = roster.site.wiring.least_kw.get(session.charger_id, 0.0)
            is_stale |= draw.judge(roster.now_s, session.rating_kw, least_kw)
        if not draw.is_asleep:
            _clear(charge.alerted, "no-draw")
    if len(charge.schedule) > 1 and charge.schedule[1][0] <= span_s[1]:
        charge.schedule = schedule.onward(charge.schedule, span_s[1])
    return is_stale or abs(charge.drift_wh) > _DRIFT_WH


def _watch_building(state: PricingState, roster: Roster) -> None:
    """A new plan is due before the building has used up its margin, or once it cannot be seen."""
    settings, now_kw = roster.site.building, building.present_kw(roster)
    assert settings is not None
    if not building.is_silent(roster, settings):
        _clear(state.alerted, "building-meter-silent")
    elif "building-meter-silent" not in state.alerted:
        state.is_stale = True
    if state.plan is not None and state.charges:
        before_kw = state.plan.building_kw
        if now_kw is None or before_kw is None:
            state.is_stale |= now_kw != before_kw
        else:
            state.is_stale |= abs(now_kw - before_kw) > settings.margin_kw / 2
