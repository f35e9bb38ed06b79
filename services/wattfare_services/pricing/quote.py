"""Makes a session's offer: the energy that can be promised, the two prices and the fees."""

from dataclasses import replace
from datetime import UTC, datetime

from wattfare.clock import HOUR_S, STEP_S, to_datetime
from wattfare.optimization.expectation import EARLY_CHANCE
from wattfare.tariffs.tariff import price_energy
from wattfare_schemas.outbound import PriceOffer
from wattfare_schemas.schedules import to_periods
from wattfare_services.pricing.decision import PricingDecision
from wattfare_services.pricing.drivers import chance_scheduled
from wattfare_services.pricing.menus import find_menu
from wattfare_services.pricing.progress import SessionProgress
from wattfare_services.pricing.room import Asked, find_room, find_served_s
from wattfare_services.pricing.state import SessionControl
from wattfare_services.state.allowance import free_wh
from wattfare_services.state.session import Session
from wattfare_services.state.terms import OfferTerms, SessionRequest


def _complete(
    decision: PricingDecision, progress: SessionProgress, request: SessionRequest
) -> Asked:
    """Take what a request leaves out from the promise that stands, or else from the expectation."""
    if request.energy_wh is not None and request.departure_s is not None:
        return Asked(request, request.energy_wh, request.departure_s)
    now_s = decision.now_s
    expected = decision.expect(progress, request)
    departure_s = request.departure_s or progress.departure_s
    if request.departure_s is None and departure_s <= now_s:
        departure_s = max(expected.departure_by_s(EARLY_CHANCE), now_s + 2 * STEP_S)
    if request.energy_wh is not None:
        asked = Asked(request, request.energy_wh, departure_s)
        if not (request.has_stated_energy or expected.is_learnt):
            default_s = now_s + decision.site.pricing.default_stay_s
            return asked._replace(departure_s=max(departure_s, default_s))
        if not request.has_stated_energy:
            return asked
        # A departure that is only a guess must cut nothing off what the driver asked for.
        served_s = find_served_s(decision, progress, asked) + decision.site.control.margin_s
        return asked._replace(departure_s=max(departure_s, served_s))
    power_kw = progress.session.power_kw
    possible_kwh = power_kw * max(departure_s - now_s, 0) / HOUR_S
    expected_kwh = min(expected.mean_kwh(now_s, power_kw), possible_kwh)
    return Asked(request, 0, departure_s, expected_kwh * 1000)


def make_offer(decision: PricingDecision, session: Session) -> None:
    """Add the offer for a session's newest request. If less is possible, it offers that."""
    site_state = decision.site_state
    request = session.change or session.request
    is_change = session.change is not None
    control = decision.state.sessions.get(session.id, SessionControl())
    # Before the first choice, an offer replaces any earlier one.
    session = replace(session, offers=dict(session.offers) if is_change else {})
    progress = decision.measure(session, control)
    if not decision.site.pricing.for_group(request.group).fixed_menu and decision.moves_no_others:
        decision.move_more()  # A price must count on the cars that would give way.
    asked = _complete(decision, progress, request)
    room = find_room(decision, progress, asked)
    menu = find_menu(decision, progress, asked, room)
    delivered_wh = round(progress.delivered_wh) if is_change else 0
    rest_wh = max(room.energy_wh - delivered_wh, 0)
    charging_s = [start_s for start_s, limit_kw in room.regular if limit_kw]
    tariff = decision.site.tariff
    fees = decision.site.pricing.for_group(request.group).fees
    # Fees and tax are for the whole session, so new ones must not reach back to delivered energy.
    if progress.offer is not None and request.group == session.request.group:
        fees = progress.offer.fees
    # The paper's method sells no more than it promises, and a replay of it keeps to that.
    tops_up = site_state.is_live or decision.weighs_expectations
    name = "offer" if request.revision == 1 else f"offer-{request.revision}"
    offer = PriceOffer(
        **site_state.header(f"{name}:{session.id}"),
        **fees._asdict(),
        session_id=session.id,
        charger_id=session.charger_id,
        currency=tariff.currency,
        price_scheduled_per_kwh=menu.scheduled_per_kwh,
        price_regular_per_kwh=menu.regular_per_kwh,
        total_scheduled=price_energy(tariff, menu.scheduled_per_kwh, rest_wh),
        total_regular=price_energy(tariff, menu.regular_per_kwh, rest_wh),
        requested_wh=asked.energy_wh,
        energy_wh=room.energy_wh,
        departure_at=to_datetime(asked.departure_s),
        regular_power_kw=room.regular_kw,
        expires_at=to_datetime(request.deadline_s),
        default_choice=request.default_choice,
        chance_scheduled=None if is_change else chance_scheduled(decision, session, menu),
        revision=request.revision,
        requested_at=datetime.fromtimestamp(request.stamp_s, UTC) if request.stamp_s else None,
        group=request.group,
        delivered_wh=delivered_wh,
        free_wh=free_wh(site_state, session, request),
        regular_start_at=to_datetime(charging_s[0]) if charging_s else None,
        regular_end_at=to_datetime(room.regular[-1][0]) if charging_s else None,
        regular_pauses=any(not kw and s > charging_s[0] for s, kw in room.regular[:-1]),
        room_at=None if room.room_s is None else to_datetime(room.room_s),
        reserved=to_periods(room.reserved),
        top_up_wh=room.cut_wh if tops_up else 0,
    )
    decision.outputs.append(offer)
    if session.id in decision.state.sessions:
        session.offers[offer.revision] = OfferTerms.from_offer(offer)
        decision.update(session, control)
