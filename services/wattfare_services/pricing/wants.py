"""What a car may take beyond its promise, and whether it is expected to."""

import math

from wattfare.clock import HOUR_S, STEP_S
from wattfare.forecasting.stays import Prospect
from wattfare.metering.load import MWH_PER_KWH, MWH_PER_WH
from wattfare_services.pricing.state import PricingState, SessionControl
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState
from wattfare_services.state.terms import SessionRequest

# A car that is this far past its promise has shown that it takes more.
_PAST_PROMISE_WH = 50


def charged_as(session: Session) -> str:
    """The driver's choice, or until there is one, the site's default."""
    return session.current_choice or session.request.default_choice


def _asked_wh(session: Session) -> float:
    """The most that was asked for, at the meter. With no energy from the driver, there is none."""
    request = session.request
    if session.agreements:
        last = session.agreements[-1]
        if last.choice == "leave" or last.chosen_wh or last.declines_rest:
            promised_wh = session.promised_wh
            if promised_wh or last.choice == "leave":
                return promised_wh
        if last.chosen_wh:
            return last.chosen_wh
    if request.energy_wh is None or not (request.has_stated_energy or session.stops_at_energy):
        return math.inf
    offer = session.standing_offer
    return request.energy_wh if offer is None else offer.energy_wh + offer.top_up_wh


def ceiling_wh(session: Session) -> float:
    """The energy at which a car is stopped. A REGULAR one has none, unless its driver says."""
    if charged_as(session) == "regular" and not session.stops_at_energy:
        return math.inf
    return _asked_wh(session)


def is_owed(session: Session) -> bool:
    """Whether a car has had less than its promise."""
    return session.promised_wh - session.drawn_mwh / MWH_PER_WH > 1


def _lacks_asked(session: Session) -> bool:
    """Whether a car is owed nothing, and has not had any energy that was asked for."""
    metered_wh = session.drawn_mwh / MWH_PER_WH
    is_short = metered_wh < _asked_wh(session) - _PAST_PROMISE_WH
    return is_short and not is_owed(session)


def _has_had_little(session: Session, control: SessionControl) -> bool:
    metered_kwh = session.drawn_mwh / MWH_PER_KWH
    return control.prospect is not None and control.prospect.is_little(metered_kwh)


def may_be_pausing(session: Session, control: SessionControl) -> bool:
    """Whether a car that has stopped by itself is not taken to be done, though it is owed nothing.

    A REGULAR car has paid for power whenever it wants any.
    """
    is_likely = charged_as(session) == "regular" or _has_had_little(session, control)
    return is_likely and _lacks_asked(session)


def is_tried_again(site_state: SiteState, session: Session, control: SessionControl) -> bool:
    """Whether a car that is likely to be pausing now has its turn to wake.

    Other cars may fill the limits all day, and leave it no standby power. So it has the first
    quarter of each hour.
    """
    return (
        control.draw.is_asleep
        and not control.is_released
        and site_state.now_s % HOUR_S < STEP_S
        and site_state.planned_site.wiring.has_limits
        and _has_had_little(session, control)
        and _lacks_asked(session)
    )


def wants_more(session: Session, control: SessionControl) -> bool:
    """Whether a car is expected to take energy beyond its promise.

    One that has been full is not. One that may pass the energy which its driver named must first
    show that it does.
    """
    if control.is_released or control.draw.is_asleep:
        return False
    metered_wh = session.drawn_mwh / MWH_PER_WH
    asked_wh = _asked_wh(session)
    if metered_wh > asked_wh + _PAST_PROMISE_WH:
        return ceiling_wh(session) == math.inf
    return asked_wh > max(session.promised_wh, metered_wh) + 1


def find_prospect(
    state: PricingState, site_state: SiteState, session: Session, request: SessionRequest
) -> Prospect:
    """What is expected of a session's car under a request: as it is stored, or worked out anew."""
    newcomer = session.newcomer_with(request)
    control = state.sessions.get(session.id)
    if control and control.prospect and control.prospect.newcomer == newcomer:
        return control.prospect
    return state.stays.expect(site_state.site, newcomer)
