"""Pricing's figures for a site."""

from collections import Counter
from collections.abc import Iterator

from wattfare.clock import to_seconds
from wattfare_services.handling.gauges import W_PER_KW, Figure
from wattfare_services.handling.roster import Roster
from wattfare_services.pricing.state import PricingState

_OPTIONS = ("scheduled", "regular", "leave")


def figures(state: PricingState, roster: Roster) -> Iterator[Figure]:
    planned_kw = 0.0
    for step in state.plan.steps if state.plan else ():
        if 0 <= roster.now_s - to_seconds(step.start) < step.duration_s:
            planned_kw = step.power_kw
    yield Figure("planned_load_watts", planned_kw * W_PER_KW)
    yield Figure("promises_at_risk", sum(charge.at_risk for charge in state.charges.values()))
    cars = Counter[str](
        session.current_choice or "undecided" for session in roster.present.values()
    )
    yield from (Figure("cars", cars[option], option) for option in (*_OPTIONS, "undecided"))
    yield from (Figure("choices", state.choices.get(option, 0), option) for option in _OPTIONS)
    if (offer := state.last_offer) is not None:
        yield Figure("offer_price", float(offer.price_scheduled_per_kwh), "scheduled")
        yield Figure("offer_price", float(offer.price_regular_per_kwh), "regular")
