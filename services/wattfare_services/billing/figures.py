"""Billing's figures for a site."""

from collections.abc import Iterator, Sequence

from wattfare.clock import HOUR_S, STEP_S
from wattfare.load import MWH_PER_WH
from wattfare_services.billing.accounts import Account
from wattfare_services.handling.gauges import W_PER_KW, Figure
from wattfare_services.handling.roster import Roster


def _metered_w(roster: Roster) -> float:
    """Between each car's last two readings, unless it has been silent for too long to tell."""
    total_w = 0.0
    for session in roster.present.values():
        rise = session.register.last_rise
        if rise and rise.end_s == session.register.read_s > roster.now_s - 2 * STEP_S:
            total_w += (
                rise.span().energy_mwh / MWH_PER_WH * HOUR_S / max(rise.end_s - rise.start_s, 1)
            )
    return total_w


def figures(accounts: Sequence[Account], roster: Roster) -> Iterator[Figure]:
    yield Figure("live", roster.live)
    yield Figure("clock_timestamp_seconds", roster.now_s)
    yield Figure("metered_power_watts", _metered_w(roster))
    account = next((each for each in reversed(accounts) if each.peak), None)
    if account is not None and (peak := account.peak) is not None:
        yield Figure("load_watts", peak.load_kw * W_PER_KW)
        yield Figure("peak_watts", peak.peak_kw * W_PER_KW)
        yield Figure("energy_joules", peak.energy_kwh * W_PER_KW * HOUR_S)
        yield Figure("demand_charge", float(peak.demand_charge), peak.currency)
        yield Figure("energy_cost", float(peak.energy_cost), peak.currency)
        yield Figure("revenue", float(account.revenue), peak.currency)
        for demand in peak.demands:
            yield Figure("demand_peak_watts", demand.peak_kw * W_PER_KW, demand.name)
