"""Which price holds for which part of a session's energy."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Protocol

from wattfare.metering.load import to_whole_wh
from wattfare.receipts import EnergyPrice
from wattfare_services.state.session import Session
from wattfare_services.state.terms import Agreement, find_offer


class OfferedPrices(Protocol):
    """What a service keeps of an offer's menu."""

    @property
    def scheduled_per_kwh(self) -> Decimal:
        """The SCHEDULED price."""

    @property
    def regular_per_kwh(self) -> Decimal:
        """The REGULAR price."""


def energy_prices(session: Session, offers: Mapping[int, OfferedPrices]) -> list[EnergyPrice]:
    """Give each price of a session, from the offers by their revisions.

    Until the driver chooses, the default holds. What a car draws after a stop keeps the price
    before it, and after LEAVE as the first choice it costs the REGULAR price, unless that has a
    premium which nobody asked for.
    """
    request = session.request
    undecided = Agreement(request.revision, request.default_choice, session.started_s, 0)
    prices: list[EnergyPrice] = []
    for agreement in session.agreements or [undecided]:
        menu = session.default_menu or find_offer(offers, agreement.revision)
        if agreement.choice == "leave" and prices:
            continue
        choice = request.leave_price if agreement.choice == "leave" else agreement.choice
        from_mwh = agreement.start_mwh
        price = EnergyPrice(
            from_wh=to_whole_wh(session.register.total_mwh if from_mwh is None else from_mwh),
            choice=choice,
            price_per_kwh=menu.scheduled_per_kwh if choice == "scheduled" else menu.regular_per_kwh,
            regular_per_kwh=menu.regular_per_kwh,
        )
        prices.append(price)
    return prices
