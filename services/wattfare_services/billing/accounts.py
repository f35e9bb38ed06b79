"""Each billing cycle's running totals, and its statement."""

from dataclasses import dataclass
from decimal import Decimal

from wattfare.clock import STEP_H, STEP_S, floor_step, to_datetime
from wattfare.load import MWH_PER_KWH
from wattfare_schemas.outbound import CycleTotals, DemandLine, Peak, Statement
from wattfare_services.handling.roster import Roster

_RECENT_S = 48 * STEP_S
_TOTALS = tuple(CycleTotals.model_fields.keys() - {"type", "version", "id", "site_id", "timestamp"})


@dataclass(slots=True)
class Account:
    """`changed` says that something was booked since the cycle's last `peak` event."""

    start_s: int
    end_s: int
    revenue: Decimal = Decimal(0)
    sessions: int = 0
    changed: bool = True
    peak: Peak | None = None
    statement: Statement | None = None


def peak_of(roster: Roster, account: Account, revenue: Decimal) -> Peak:
    tariff, step_s = roster.site.tariff, floor_step(roster.now_s)
    revision = account.peak.revision + 1 if account.peak else 1
    header = roster.header(f"peak:{account.start_s}:{revision}")
    if account.peak is not None and account.start_s < roster.load_from_s:
        # The load is forgotten and final. Only a receipt that waited for its offer comes this late.
        return account.peak.model_copy(update={**header, "revision": revision, "revenue": revenue})
    bill = roster.books.bill(account.start_s)
    return Peak(
        **header,
        revision=revision,
        cycle_start=to_datetime(bill.start_s),
        cycle_end=to_datetime(bill.end_s),
        currency=tariff.currency,
        load_kw=round(roster.load.step_mwh(step_s - STEP_S) / MWH_PER_KWH / STEP_H, 6),
        recent_kw=roster.load.power_kw(step_s - _RECENT_S * roster.live, step_s).round(3).tolist(),
        peak_kw=bill.peak_kw,
        energy_kwh=bill.energy_kwh,
        demands=tuple(
            DemandLine(
                name=demand.name,
                peak_kw=demand.peak_kw,
                billed_kw=demand.billed_kw,
                peak_start=None
                if demand.peak_start_s is None
                else to_datetime(demand.peak_start_s),
                charge=demand.charge,
            )
            for demand in bill.demands
        ),
        demand_charge=bill.demand_charge,
        energy_cost=bill.energy_cost,
        fixed_charge=bill.fixed_charge,
        revenue=tariff.round_money(revenue),
    )


def statement_of(roster: Roster, account: Account, peak: Peak, sessions: int) -> Statement | None:
    """None if the standing statement still holds."""
    totals = {name: getattr(peak, name) for name in _TOTALS}
    last = account.statement
    if last and last.sessions == sessions and totals == {n: getattr(last, n) for n in _TOTALS}:
        return None
    revision = last.revision + 1 if last else 1
    return Statement(
        **roster.header(f"statement:{account.start_s}:{revision}"),
        **totals,
        revision=revision,
        sessions=sessions,
        profit=peak.revenue - peak.demand_charge - peak.energy_cost,
    )
