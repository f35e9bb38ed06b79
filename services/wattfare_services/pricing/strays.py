"""Stray cars: those that draw more than their charger allows, and have no open session."""

from collections.abc import Sequence

from wattfare.clock import STEP_S
from wattfare.metering.load import MWH_PER_WH
from wattfare.metering.tolerance import OVER_RATING
from wattfare.schedule import allowed_wh
from wattfare_services.pricing.state import PricingState, StrayCar
from wattfare_services.state.facts import Fact, VacancyMetered
from wattfare_services.state.session import Session
from wattfare_services.state.site import ChargerState, SiteState

# With no session there is no departure, so a car has left once two readings have not shown it.
_GONE_AFTER_S = 2 * STEP_S
# Less is what a charger uses itself.
_MIN_KW = 1.0
_MIN_WH = 20


def _find_charger(site_state: SiteState, charger_id: str) -> ChargerState | None:
    return site_state.chargers.get(charger_id) or site_state.removed.get(charger_id)


def keep_overdraw(state: PricingState, site_state: SiteState, session: Session) -> None:
    """Go on counting an overdrawing charger whose session has ended, if its car is still there."""
    state.needs_plan = True
    charger = _find_charger(site_state, session.charger_id)
    if charger is not None and charger.closed_session_id == session.id:
        state.strays[session.charger_id] = StrayCar(session.max_kw, session.id, site_state.now_s)


def observe(state: PricingState, site_state: SiteState, new_facts: Sequence[Fact]) -> None:
    """Find new stray cars in an input's readings, and forget those that have left."""
    for fact in new_facts:
        if isinstance(fact, VacancyMetered):
            _take_reading(state, site_state, fact)
    _drop_ended(state, site_state)


def _take_reading(state: PricingState, site_state: SiteState, fact: VacancyMetered) -> None:
    """Take energy that a charger has just given with no session, under a shared limit."""
    charger = _find_charger(site_state, fact.charger_id)
    sent = state.setpoints.get(fact.charger_id)
    if charger is None or charger.session_id or sent is None or not sent.shares_limit:
        return
    for span in (each for each in fact.spans if each.start_s >= site_state.now_s - _GONE_AFTER_S):
        limit_wh = allowed_wh(sent.most_since(span.start_s), span.start_s, span.end_s)
        excess_wh = span.energy_mwh / MWH_PER_WH - OVER_RATING * limit_wh
        if span.start_s < span.end_s and excess_wh >= _MIN_WH and span.power_kw >= _MIN_KW:
            state.needs_plan |= fact.charger_id not in state.strays
            before = state.strays.get(fact.charger_id, StrayCar(charger.rating_kw, None, 0))
            state.strays[fact.charger_id] = before._replace(seen_s=span.end_s)


def _drop_ended(state: PricingState, site_state: SiteState) -> None:
    for key, car in list(state.strays.items()):
        charger = _find_charger(site_state, key)
        if car.session_id is None:
            is_there = site_state.now_s <= car.seen_s + _GONE_AFTER_S
        else:
            is_there = charger is not None and charger.closed_session_id == car.session_id
        if charger is None or not is_there:
            del state.strays[key]
            state.needs_plan = True
