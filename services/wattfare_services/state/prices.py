"""Which price holds for which part of a session's energy."""

from wattfare.metering.load import to_whole_wh
from wattfare.receipts import EnergyPrice
from wattfare_services.state.session import Session
from wattfare_services.state.terms import Agreement


def energy_prices(session: Session) -> list[EnergyPrice]:
    """Give each price of a session that has an offer.

    Until the driver chooses, the default holds. What a car draws after a stop keeps the price
    before it, and after LEAVE as the first choice it costs the REGULAR price, unless that has a
    premium which nobody asked for.

    Example: a SCHEDULED car reads 2 kWh at 09:00 and 4 kWh at 10:00, and is switched to REGULAR at
    09:30. The REGULAR price holds from 3 kWh on.
    """
    request = session.request
    undecided = Agreement(request.revision, request.default_choice, session.started_s)
    prices: list[EnergyPrice] = []
    for agreement in session.agreements or [undecided]:
        menu = session.default_menu or session.offer(agreement.revision)
        if agreement.choice == "leave" and prices:
            continue
        choice = request.leave_price if agreement.choice == "leave" else agreement.choice
        from_mwh = session.occupancy.stretch.own_mwh_at(agreement.start_s) if prices else 0
        price = EnergyPrice(
            from_wh=to_whole_wh(from_mwh),
            choice=choice,
            price_per_kwh=menu.scheduled_per_kwh if choice == "scheduled" else menu.regular_per_kwh,
            regular_per_kwh=menu.regular_per_kwh,
        )
        prices.append(price)
    return prices
