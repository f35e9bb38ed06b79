"""Makes a billing cycle's `load`, `peak` and `statement` events."""

from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import Any

from wattfare.clock import DAY_S, STEP_H, STEP_S, ceil_step, floor_step, to_datetime, to_seconds
from wattfare.metering.load import MWH_PER_KWH, MWH_PER_WH, Load
from wattfare.tariffs.bill import CycleBill, DemandBill
from wattfare.tariffs.tariff import Tariff
from wattfare_schemas.outbound import (
    CycleTotals,
    DemandLine,
    GroupLine,
    MeteredLoad,
    Outbound,
    Peak,
    PeakSession,
    Receipt,
    Statement,
)
from wattfare_services.billing.state import BillingState, CycleAccount
from wattfare_services.billing.unmanaged import UnmanagedLoad
from wattfare_services.state.site import SiteState

_RECENT_S = 48 * STEP_S
_LOAD_PART_S = 31 * DAY_S
_MAX_PEAK_SESSIONS = 100
_TOTALS = tuple(CycleTotals.model_fields.keys() - {"type", "version", "id", "site_id", "timestamp"})
_TOTALS_OF = attrgetter(*_TOTALS)


def _demand_line(demand: DemandBill) -> DemandLine:
    start = to_datetime(demand.peak_start_s) if demand.peak_start_s else None
    return DemandLine.model_validate(demand._asdict() | {"peak_start": start})


def _cycle_kwh(load: Load, account: CycleAccount) -> float:
    return int(load.between(account.start_s, account.end_s).sum()) / MWH_PER_KWH


def _sales_fields(tariff: Tariff, account: CycleAccount) -> dict[str, Any]:
    total = account.total
    groups = tuple(
        GroupLine(
            group=group,
            sessions=sales.sessions,
            energy_kwh=sales.energy_wh / 1000,
            revenue=tariff.round_money(sales.revenue),
        )
        for group, sales in sorted(account.sales.items())
        if group and sales.sessions
    )
    amounts = {key: tariff.round_money(getattr(total, key)) for key in ("revenue", "fees", "tax")}
    return {**amounts, "groups": groups}


def _charging_in(site_state: SiteState, start_s: int, end_s: int) -> tuple[PeakSession, ...]:
    """The sessions that drew between two times, with those that drew most first."""
    found = []
    for session in (*site_state.ended_sessions.values(), *site_state.open_sessions.values()):
        if session.started_s < end_s and (session.ended_s or end_s) > start_s:
            steps = (step for span in session.occupancy.billed_spans() for step in span.by_step())
            energy_wh = sum(mwh for step_s, mwh in steps if start_s <= step_s < end_s) // MWH_PER_WH
            who = {"charger_id": session.charger_id, "driver_id": session.driver_id}
            if energy_wh > 0:
                found.append(PeakSession(session_id=session.id, energy_wh=energy_wh, **who))
    return tuple(sorted(found, key=lambda each: -each.energy_wh))


def _comparison(
    unmanaged: UnmanagedLoad, site_state: SiteState, account: CycleAccount, bill: CycleBill
) -> dict[str, Any]:
    """The fields that set a live site's bill beside unmanaged charging, and explain its peak."""
    if not site_state.is_live or account.end_s <= unmanaged.since_s:
        return {}
    at_once = unmanaged.bill(site_state, account.start_s)
    sessions: tuple[PeakSession, ...] = ()
    if (start_s := bill.peak_start_s) is not None:
        end_s = site_state.site.calendar.cycle_at(start_s).window_end_s(start_s)
        sessions = _charging_in(site_state, start_s, end_s)
        # Sessions are forgotten after a week, so an old peak keeps the list that it had.
        last = account.peak
        if last and (last.peak_start, last.peak_kw) == (to_datetime(start_s), bill.peak_kw):
            sessions = last.peak_sessions
    return {
        "unmanaged_bill": at_once.total,
        "unmanaged_peak_kw": at_once.peak_kw,
        "saving": at_once.total - bill.total,
        "peak_sessions": sessions[:_MAX_PEAK_SESSIONS],
    }


def build_loads(state: BillingState, site_state: SiteState) -> Iterator[MeteredLoad]:
    """Make the events that give the load wherever it has changed."""
    if state.unpublished_s is not None:
        first_s = max(floor_step(state.unpublished_s[0]), site_state.load_kept_from_s)
        end_s = ceil_step(min(state.unpublished_s[1], site_state.now_s))
        # At least one, since that is what marks the span as published.
        for start_s in range(first_s, max(end_s, first_s + 1), _LOAD_PART_S):
            power_kw = site_state.load.power_kw(
                start_s, min(start_s + _LOAD_PART_S, max(end_s, start_s))
            )
            header = site_state.header(f"load:{start_s}:{site_state.input_count}")
            yield MeteredLoad(
                **header, start=to_datetime(start_s), power_kw=power_kw.round(6).tolist()
            )


def build_peak(state: BillingState, site_state: SiteState, account: CycleAccount) -> Peak:
    """Make the next revision of a cycle's running bill."""
    tariff = site_state.site.tariff
    step_s = floor_step(site_state.now_s)
    revision = account.peak.revision + 1 if account.peak else 1
    header = site_state.header(f"peak:{account.start_s}:{revision}")
    sales = _sales_fields(tariff, account)
    if account.peak is not None and account.start_s < site_state.load_kept_from_s:
        # The load is forgotten and final. Only a receipt that waited for its offer comes this late.
        return account.peak.model_copy(update={**header, **sales, "revision": revision})
    bill = site_state.bills_at(account.start_s).bill(account.start_s)
    recent_kw = site_state.load.power_kw(step_s - _RECENT_S * site_state.is_live, step_s)
    return Peak(
        **header,
        revision=revision,
        cycle_start=to_datetime(bill.start_s),
        cycle_end=to_datetime(bill.end_s),
        currency=tariff.currency,
        load_kw=round(site_state.load.step_mwh(step_s - STEP_S) / MWH_PER_KWH / STEP_H, 6),
        recent_kw=recent_kw.round(3).tolist(),
        peak_kw=bill.peak_kw,
        energy_kwh=bill.energy_kwh,
        demands=tuple(map(_demand_line, bill.demands)),
        demand_charge=bill.demand_charge,
        energy_cost=bill.energy_cost,
        fixed_charge=bill.fixed_charge,
        minimum_charge=bill.minimum_charge,
        unpriced_kwh=bill.unpriced_kwh,
        unassigned_kwh=_cycle_kwh(site_state.unassigned, account),
        unmetered_kwh=_cycle_kwh(site_state.unmetered, account),
        peak_start=None if bill.peak_start_s is None else to_datetime(bill.peak_start_s),
        **sales,
        **_comparison(state.unmanaged, site_state, account, bill),
    )


def build_statement(site_state: SiteState, account: CycleAccount, peak: Peak) -> Statement | None:
    """Make the next revision of a cycle's statement, or None if the last one still holds."""
    totals = {name: getattr(peak, name) for name in _TOTALS}
    sessions = account.total.sessions
    last = account.statement
    if last and last.sessions == sessions and _TOTALS_OF(last) == _TOTALS_OF(peak):
        return None
    revision = last.revision + 1 if last else 1
    return Statement(
        **site_state.header(f"statement:{account.start_s}:{revision}"),
        **totals,
        revision=revision,
        sessions=sessions,
        profit=peak.revenue - peak.demand_charge - peak.energy_cost,
    )


def _lacks_statement(account: CycleAccount) -> bool:
    """Whether a cycle has no statement, or only one that a wrong clock sent too soon."""
    statement, peak = account.statement, account.peak
    return not (statement and peak) or _TOTALS_OF(statement) != _TOTALS_OF(peak)


def build_totals(
    state: BillingState,
    site_state: SiteState,
    receipts: list[Receipt],
    *,
    closing: bool,
    bills_open_cycle: bool,
) -> list[Outbound]:
    """Make the new load, a `peak` for each cycle that changed, and statements that are due."""
    outputs: list[Outbound] = [*build_loads(state, site_state)]
    for account in state.accounts:
        if account.start_s > site_state.now_s:
            continue  # A wrong clock opened it.
        has_passed = account.end_s <= site_state.now_s
        if has_passed and not closing and site_state.clock.is_doubted(site_state.now_s):
            continue
        is_over = closing or has_passed
        if not (is_over or bills_open_cycle):
            continue
        own = [
            each
            for each in receipts
            if account.holds(to_seconds(each.arrival_at))
            or account.holds(state.sessions[each.session_id].arrival_s)
        ]
        if not (own or account.changed or (is_over and _lacks_statement(account))):
            continue
        booked = replace(account, sales=dict(account.sales))
        for receipt in own:
            booked.rebook(state.sessions[receipt.session_id], receipt)
        peak = build_peak(state, site_state, booked)
        outputs.append(peak)
        if is_over and (statement := build_statement(site_state, booked, peak)):
            outputs.append(statement)
    return outputs
