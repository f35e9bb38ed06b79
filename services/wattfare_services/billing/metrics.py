"""Billing's metrics of a site."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from wattfare.clock import HOUR_S, STEP_S
from wattfare_schemas.alerts import Severity
from wattfare_schemas.outcomes import OutcomeResult
from wattfare_services.alerts.kinds import kind_of
from wattfare_services.billing.state import NO_SALES, BillingState
from wattfare_services.state.metrics import W_PER_KW, MetricSample
from wattfare_services.state.site import SiteState


def metric_samples(state: BillingState, site_state: SiteState) -> Iterator[MetricSample]:
    """Give the site's clock and load, and the bill of its newest cycle."""
    yield MetricSample("live", site_state.is_live)
    yield MetricSample("clock_timestamp_seconds", site_state.now_s)
    yield MetricSample("clock_doubted", site_state.clock.is_doubted(site_state.now_s))
    metered_kw = site_state.metered_kw(site_state.now_s - 2 * STEP_S)
    yield MetricSample("metered_power_watts", metered_kw * W_PER_KW)
    disputed_wh = sum(each.disputed_wh for each in site_state.ended_sessions.values())
    yield MetricSample("disputed_energy_joules", disputed_wh * HOUR_S)
    unassigned_wh = sum(part.energy_wh for parts in state.unassigned.values() for part in parts)
    yield MetricSample("unassigned_energy_joules", unassigned_wh * HOUR_S)
    for result in get_args(OutcomeResult):
        yield MetricSample("commands", state.outcome_counts.get(result, 0), result)
    over_kwh = sum(each.over_kwh for each in state.limit_reports.values())
    yield MetricSample("over_cap_joules", over_kwh * W_PER_KW * HOUR_S)
    severities = Counter(kind_of(alert.kind).severity for alert in state.alerts.open_alerts())
    for severity in get_args(Severity):
        yield MetricSample("open_alerts", severities[severity], severity)
    begun = (each for each in reversed(state.accounts) if each.start_s <= site_state.now_s)
    account = next((each for each in begun if each.peak), None)
    if account is not None and (peak := account.peak) is not None:
        yield MetricSample("load_watts", peak.load_kw * W_PER_KW)
        yield MetricSample("peak_watts", peak.peak_kw * W_PER_KW)
        yield MetricSample("energy_joules", peak.energy_kwh * W_PER_KW * HOUR_S)
        yield MetricSample("demand_charge", float(peak.demand_charge), peak.currency)
        yield MetricSample("energy_cost", float(peak.energy_cost), peak.currency)
        yield MetricSample("unpriced_energy_joules", peak.unpriced_kwh * W_PER_KW * HOUR_S)
        yield MetricSample("unmetered_energy_joules", peak.unmetered_kwh * W_PER_KW * HOUR_S)
        if peak.saving is not None:
            yield MetricSample("saving", float(peak.saving), peak.currency)
        total = account.total
        yield MetricSample("revenue", float(total.revenue), peak.currency)
        yield MetricSample("charges", float(total.fees), "fees")
        yield MetricSample("charges", float(total.tax), "tax")
        # Only the site's own groups, since a sender could otherwise add labels without end.
        groups = site_state.site.pricing.groups
        by_group = {group.id: account.sales.get(group.id, NO_SALES) for group in groups}
        for group, sales in by_group.items():
            yield MetricSample("group_revenue", float(sales.revenue), group)
        others = total.revenue - sum(sales.revenue for sales in by_group.values())
        yield MetricSample("group_revenue", float(others), "(others)")
        for demand in peak.demands:
            yield MetricSample("demand_peak_watts", demand.peak_kw * W_PER_KW, demand.name)
