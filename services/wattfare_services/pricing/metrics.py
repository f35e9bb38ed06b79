"""Pricing's metrics of a site."""

from collections import Counter
from collections.abc import Iterator

from wattfare.schedule import schedule_from
from wattfare_schemas.schedules import plan_schedule
from wattfare_services.pricing.state import PricingState
from wattfare_services.state.metrics import W_PER_KW, MetricSample
from wattfare_services.state.site import SiteState

_OPTIONS = ("scheduled", "regular", "leave")


def metric_samples(state: PricingState, site_state: SiteState) -> Iterator[MetricSample]:
    """Give the planned load, the cars and their choices, and the newest offer's prices."""
    planned_kw = schedule_from(plan_schedule(state.plan), site_state.now_s)[0][1]
    yield MetricSample("planned_load_watts", planned_kw * W_PER_KW)
    yield MetricSample(
        "promises_at_risk", sum(control.at_risk for control in state.sessions.values())
    )
    cars = Counter[str](
        session.current_choice or "undecided" for session in site_state.open_sessions.values()
    )
    yield from (MetricSample("cars", cars[option], option) for option in (*_OPTIONS, "undecided"))
    yield from (
        MetricSample("choices", state.choice_counts.get(option, 0), option) for option in _OPTIONS
    )
    if (offer := state.last_offer) is not None:
        yield MetricSample("offer_price", float(offer.price_scheduled_per_kwh), "scheduled")
        yield MetricSample("offer_price", float(offer.price_regular_per_kwh), "regular")
