"""Finds an offer's two prices."""

from dataclasses import replace
from decimal import ROUND_UP, Decimal

from wattfare.control.controllers import Controller
from wattfare.control.expected import as_requests
from wattfare.errors import SolverError
from wattfare.metering.load import to_whole_wh
from wattfare.optimization.build import build_problem
from wattfare.optimization.situation import Plan, Situation
from wattfare.pricing.menu import Menu
from wattfare.receipts import split_energy
from wattfare_schemas.schedules import SOONER_BY_S
from wattfare_services.pricing.decision import PricingDecision
from wattfare_services.pricing.drivers import draw_learnt_model
from wattfare_services.pricing.progress import SessionProgress, build_car
from wattfare_services.pricing.room import Asked, Room
from wattfare_services.state.prices import energy_prices


def find_menu(
    decision: PricingDecision, progress: SessionProgress, asked: Asked, room: Room
) -> Menu:
    """Find the prices for the energy that a request still needs."""
    session = progress.session
    if session.default_menu is not None and asked.departure_s <= decision.now_s:
        return session.default_menu
    request = asked.request
    rest_wh = max(room.energy_wh - progress.delivered_wh, asked.expected_wh)
    pricing = decision.site.pricing.for_group(request.group)
    menu = pricing.fixed_menu
    if menu is None:
        menu = _quote(decision, progress, asked, rest_wh)
        standing = decision.site_state.pricing_of(session)
        if request is session.change and pricing.candidates.menus == standing.candidates.menus:
            menu = _without_gain(progress, asked, menu, rest_wh)
    is_sooner = room.regular_kw > 0 and room.regular[-1][0] < asked.departure_s - SOONER_BY_S
    if decision.site_state.is_live and room.regular_kw < session.power_kw and not is_sooner:
        # The limits leave REGULAR no better, so a driver who gets it by default pays no more.
        return menu.model_copy(update={"regular_per_kwh": menu.scheduled_per_kwh})
    return menu


def _quote(
    decision: PricingDecision, progress: SessionProgress, asked: Asked, rest_wh: float
) -> Menu:
    session = progress.session
    group = asked.request.group
    newcomer = build_car(
        decision.site_state, session, group, rest_wh, asked.departure_s, scheduled=True
    )
    situation = replace(
        as_requests(decision.situation(without=newcomer.id)),
        site=decision.site.for_group(group),
        learnt_choice=draw_learnt_model(decision, session),
    )
    try:
        return decision.controller().quote(situation, newcomer).menu
    except SolverError as error:
        decision.alert("solver-failed", f"{error}; the price assumes full power")
        return _FullPowerController().quote(situation, newcomer).menu


def _without_gain(progress: SessionProgress, asked: Asked, quoted: Menu, rest_wh: float) -> Menu:
    """Raise the prices of a change, so that a stay which was stated too long has gained nothing.

    Neither price falls. The discount that the delivered energy has had over today's quote is
    spread over the rest, as far as the REGULAR price allows.

    Example: 4 kWh were delivered at 0.30, and the earlier departure is quoted 0.40. The other
    8 kWh then cost 0.45 each.
    """
    session = progress.session
    taken = {agreement.revision for agreement in session.agreements}
    given_s = (each.departure_s or 0 for each in session.requests if each.revision in taken)
    latest_s = max(progress.departure_s, *given_s)
    # With no energy to come, every menu costs the same, and the quote means nothing.
    if progress.offer is None or (asked.departure_s >= latest_s and rest_wh >= 1):
        return quoted
    regular = max(quoted.regular_per_kwh, progress.offer.regular_per_kwh)
    scheduled = max(quoted.scheduled_per_kwh, progress.offer.scheduled_per_kwh)
    prices = energy_prices(session)
    delivered_wh = max(round(progress.delivered_wh), to_whole_wh(session.drawn_mwh))
    gained = sum(
        (quoted.scheduled_per_kwh - price.price_per_kwh) * (until_wh - from_wh)
        for price, from_wh, until_wh in split_energy(prices, delivered_wh)
        if price.choice == "scheduled" and price.regular_per_kwh
    )
    if gained > 0 and rest_wh >= 1:
        evened = quoted.scheduled_per_kwh + gained / Decimal(round(rest_wh))
        scheduled = max(scheduled, evened.quantize(Decimal("0.001"), ROUND_UP))
    return Menu(scheduled_per_kwh=min(scheduled, regular), regular_per_kwh=regular)


class _FullPowerController(Controller):
    """Plans every car at full power, which needs no solver."""

    def plan(self, situation: Situation) -> Plan:
        problem = build_problem(situation)
        return problem.plan(problem.at_once_kwh)
