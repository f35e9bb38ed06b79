"""Finds the chargers that give more than they are told, and follows each until its car has left."""

from collections.abc import Sequence

from wattfare.clock import HOUR_S, STEP_S
from wattfare.metering.load import MWH_PER_WH, EnergySpan
from wattfare.metering.tolerance import OVER_RATING
from wattfare.schedule import allowed_wh
from wattfare_services.pricing.state import Excess, Overdraw, PricingState
from wattfare_services.state.facts import Fact, Metered, RatingExceeded, VacancyMetered
from wattfare_services.state.session import Session
from wattfare_services.state.site import ChargerState, SiteState

# A charger overdraws once it is this far over. A coarse register jumps by a kWh, so up to that much
# of what it left unused counts in its favour.
_EXCESS_WH = 500
_CREDIT_WH = 1_000
# A fine register shows it sooner: by every reading being this far over, for longer than any
# station takes to obey.
_EXCESS_KW = 0.3
_EXCESS_S = 180
# With no open session, less than these is what a charger uses itself.
_MIN_KW = 1.0
_MIN_WH = 20
# There may be no departure either, so such an overdraw ends once two readings have not shown it.
_GONE_AFTER_S = 2 * STEP_S


def check_reading(
    state: PricingState, session: Session, drawn_wh: float, limit_wh: float, duration_s: int
) -> None:
    """Set an open session's reading against what its charger was known to allow."""
    control = state.sessions[session.id]
    before = control.excess
    added_wh = drawn_wh - OVER_RATING * limit_wh
    is_over = added_wh > _EXCESS_KW * 1000 * duration_s / HOUR_S
    excess = Excess(
        energy_wh=max(before.energy_wh + added_wh, -_CREDIT_WH),
        readings=before.readings + 1 if added_wh > 0 else 0,
        duration_s=before.duration_s + duration_s if is_over else 0,
    )
    control.excess = excess
    is_lasting = excess.duration_s >= _EXCESS_S and excess.readings > 2
    is_large = excess.energy_wh >= _EXCESS_WH and excess.readings >= 2
    if is_large or (is_lasting and control.draw.counts_finely):
        _note(state, session.charger_id, Overdraw(session.id, session.read_s))


def observe(state: PricingState, site_state: SiteState, new_facts: Sequence[Fact]) -> None:
    """Find overdraws with no open session or above a rating, and forget those that have ended."""
    for fact in new_facts:
        if isinstance(fact, VacancyMetered):
            _check_spans(state, site_state, fact.charger_id, fact.spans, None)
        elif isinstance(fact, Metered) and fact.session.is_over:
            _check_spans(state, site_state, fact.session.charger_id, fact.spans, fact.session)
        elif isinstance(fact, RatingExceeded):
            # No limit is that high.
            state.overdraws[fact.session.charger_id] = Overdraw(fact.session.id, site_state.now_s)
            state.needs_plan = True
    for key, overdraw in list(state.overdraws.items()):
        if not _is_car_there(_find_charger(site_state, key), overdraw, site_state.now_s):
            del state.overdraws[key]
            state.needs_plan = True


def _note(state: PricingState, charger_id: str, overdraw: Overdraw) -> None:
    state.needs_plan |= charger_id not in state.overdraws
    state.overdraws[charger_id] = overdraw


def _find_charger(site_state: SiteState, charger_id: str) -> ChargerState | None:
    return site_state.chargers.get(charger_id) or site_state.removed.get(charger_id)


def _check_spans(
    state: PricingState,
    site_state: SiteState,
    charger_id: str,
    spans: Sequence[EnergySpan],
    ended: Session | None,
) -> None:
    """Take energy that a charger has just given with no open session, under a shared limit.

    `ended` is the car's session, if it had one.
    """
    charger = _find_charger(site_state, charger_id)
    sent = state.setpoints.get(charger_id)
    if charger is None or charger.session_id or sent is None or not sent.shares_limit:
        return
    # Such a car was right to draw more until its limit was lowered.
    since_s = max(site_state.now_s - _GONE_AFTER_S, sent.lowered_s + 1 if ended else 0)
    for span in (each for each in spans if each.start_s >= since_s):
        most = sent.most_since(span.start_s, is_same_car=ended is not None)
        limit_wh = allowed_wh(most, span.start_s, span.end_s) * (ended.phase_share if ended else 1)
        excess_wh = span.energy_mwh / MWH_PER_WH - OVER_RATING * limit_wh
        if span.start_s < span.end_s and excess_wh >= _MIN_WH and span.power_kw >= _MIN_KW:
            before = state.overdraws.get(charger_id, Overdraw(None, 0))
            _note(state, charger_id, before._replace(seen_s=span.end_s))


def _is_car_there(charger: ChargerState | None, overdraw: Overdraw, now_s: int) -> bool:
    if charger is None:
        return False
    if overdraw.session_id is None:
        return charger.session_id is None and now_s <= overdraw.seen_s + _GONE_AFTER_S
    return overdraw.session_id in (charger.session_id, charger.closed_session_id)
