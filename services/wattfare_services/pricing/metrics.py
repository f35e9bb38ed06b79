"""Pricing's metrics of a site."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from wattfare.clock import ceil_step, floor_step
from wattfare.fields import Option
from wattfare.optimization.tariff_terms import find_usage, lay_out_tariff
from wattfare.schedule import schedule_from
from wattfare_schemas.schedules import plan_schedule
from wattfare_services.pricing.budget import Budget
from wattfare_services.pricing.building import limited_kw
from wattfare_services.pricing.caps import lowest_caps_kw
from wattfare_services.pricing.state import PricingState
from wattfare_services.state.metrics import W_PER_KW, MetricSample
from wattfare_services.state.site import SiteState


def metric_samples(state: PricingState, site_state: SiteState) -> Iterator[MetricSample]:
    """Give the planned load, the cars and their choices, and the newest prices."""
    steps = () if state.plan is None else state.plan.steps
    planned_kw = schedule_from(plan_schedule(steps), site_state.now_s)[0][1]
    yield MetricSample("planned_load_watts", planned_kw * W_PER_KW)
    yield MetricSample("promises_at_risk", sum(each.at_risk for each in state.sessions.values()))
    released = sum(each.is_released for each in state.sessions.values())
    yield MetricSample("promises_released", released)
    cars = Counter(each.current_choice for each in site_state.open_sessions.values())
    yield MetricSample("cars", cars[None], "undecided")
    for option in get_args(Option):
        yield MetricSample("cars", cars[option], option)
        yield MetricSample("choices", state.choice_counts.get(option, 0), option)
    for outcome in ("offered", "accepted", "dropped"):
        yield MetricSample("changes", state.change_counts.get(outcome, 0), outcome)
    yield from _signal_samples(state, site_state)
    yield from _budget_samples(state, site_state)
    if (offer := state.last_offer) is not None:
        yield MetricSample("offer_price", float(offer.price_scheduled_per_kwh), "scheduled")
        yield MetricSample("offer_price", float(offer.price_regular_per_kwh), "regular")


def _budget_samples(state: PricingState, site_state: SiteState) -> Iterator[MetricSample]:
    """Give what the chargers can draw now, and the limits that are at risk."""
    budget = Budget(state, site_state)
    most_kw = {key: budget.most(key)[0][1] for key in (*site_state.chargers, *site_state.removed)}
    uncontrolled_kw = sum(most_kw[key] for key in budget.uncontrolled)
    yield MetricSample(
        "budgeted_watts", (sum(most_kw.values()) - uncontrolled_kw) * W_PER_KW, "yes"
    )
    yield MetricSample("budgeted_watts", uncontrolled_kw * W_PER_KW, "no")
    kinds = Counter[str](each.kind for each in (state.plan.risks if state.plan else ()))
    for kind in ("limit-at-risk", "limit-unwatched"):
        yield MetricSample("limits_at_risk", kinds[kind], kind)


def _signal_samples(state: PricingState, site_state: SiteState) -> Iterator[MetricSample]:
    """Give the price of energy, any cap, and the building's power."""
    now_s = site_state.now_s
    usage = find_usage(site_state.bills, site_state.site.calendar.cycle_at(now_s), now_s)
    terms = lay_out_tariff(site_state.site, (), floor_step(now_s), ceil_step(now_s + 1), usage)
    yield MetricSample("energy_price", terms.price_per_kwh[0])
    if (cap_kw := lowest_caps_kw(site_state, now_s + 1).get(())) is not None:
        yield MetricSample("cap_watts", cap_kw * W_PER_KW)
    yield MetricSample("building_watts", (limited_kw(state, site_state) or 0.0) * W_PER_KW)
