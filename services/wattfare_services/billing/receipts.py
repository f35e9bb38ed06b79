"""What a driver pays: the standing offer's prices on the metered energy."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from wattfare.clock import to_datetime
from wattfare.load import MWH_PER_WH
from wattfare_schemas.outbound import Receipt, ReceiptLine
from wattfare_services.handling.roster import Roster
from wattfare_services.handling.session import Session


@dataclass(slots=True)
class Terms:
    """A session's locked prices, and what its last receipt said."""

    scheduled_per_kwh: Decimal
    regular_per_kwh: Decimal
    offered_wh: int
    revision: int = 0
    amount: Decimal = Decimal(0)
    summary: str = ""


def summary_of(receipt: Receipt) -> str:
    """A receipt needs a new revision only if this changes."""
    return f"{receipt.choice} {receipt.energy_wh} {receipt.amount} {receipt.departure_at:%F %T}"


def _whole_wh(energy_mwh: int) -> int:
    return (energy_mwh + MWH_PER_WH // 2) // MWH_PER_WH


def receipt_of(roster: Roster, session: Session, terms: Terms) -> Receipt:
    """Energy drawn after LEAVE, or after a switch, costs the REGULAR price."""
    assert session.ended_s is not None
    assert session.choice is not None
    tariff = roster.site.tariff
    energy_wh = _whole_wh(session.register.total_mwh)
    scheduled_wh = 0
    if session.choice == "scheduled":
        switched_mwh = session.switched_mwh
        scheduled_wh = energy_wh if switched_mwh is None else _whole_wh(switched_mwh)
        scheduled_wh = min(max(scheduled_wh, 0), energy_wh)
    parts: list[tuple[Literal["scheduled", "regular"], int, Decimal]] = [
        ("scheduled", scheduled_wh, terms.scheduled_per_kwh),
        ("regular", energy_wh - scheduled_wh, terms.regular_per_kwh),
    ]
    lines = tuple(
        ReceiptLine(
            choice=choice,
            energy_wh=part_wh,
            price_per_kwh=price,
            amount=tariff.round_money((price * part_wh).scaleb(-3)),
        )
        for choice, part_wh, price in parts
        if part_wh
    )
    promised_wh = session.promised_wh(terms.offered_wh)
    left_early = session.ended_s < session.departure_s and session.choice != "leave"
    return Receipt(
        **roster.header(f"receipt:{session.id}:{terms.revision + 1}"),
        revision=terms.revision + 1,
        session_id=session.id,
        charger_id=session.charger_id,
        driver_id=session.driver_id,
        reference=session.reference,
        arrival_at=to_datetime(session.started_s),
        departure_at=to_datetime(session.ended_s),
        choice=session.choice,
        promised_wh=promised_wh,
        energy_wh=energy_wh,
        shortfall_wh=0 if left_early else max(promised_wh - energy_wh, 0),
        left_early=left_early,
        lines=lines,
        currency=tariff.currency,
        amount=tariff.round_money(sum((line.amount for line in lines), Decimal(0))),
    )
