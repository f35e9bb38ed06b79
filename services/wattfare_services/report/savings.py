"""A replay's answer in a few figures."""

from dataclasses import dataclass
from decimal import Decimal

from wattfare.site import Site
from wattfare_services.report.results import Outcome


@dataclass(frozen=True, slots=True)
class Savings:
    """The three bills are for the same energy, so their differences are power planning's alone.

    `pricing_earns` is what drivers paid above `flat_price` for that energy.
    """

    bill: Decimal
    unmanaged_bill: Decimal
    hindsight_bill: Decimal
    bill_without_cars: Decimal
    planning_saves: Decimal
    drivers_paid: Decimal
    flat_price: Decimal
    pricing_earns: Decimal
    delivered_kwh: float


@dataclass(frozen=True, slots=True)
class Promises:
    """`made` is `kept`, `broken`, and those to drivers who `left_early` with less than promised.

    `not_promised_kwh` is what the `counter_offers` left out.
    """

    made: int
    kept: int
    broken: int
    left_early: int
    counter_offers: int
    not_promised_kwh: float


def savings_of(outcome: Outcome, site: Site) -> Savings:
    def total(*names: str) -> Decimal:
        return sum((getattr(cycle, name) for cycle in outcome.cycles for name in names), Decimal(0))

    bill, unmanaged, hindsight = (
        total("fixed_charge", f"{kind}demand_charge", f"{kind}energy_cost")
        for kind in ("", "unmanaged_", "hindsight_")
    )
    menu = site.pricing.fixed_menu if site.pricing.is_flat else None
    flat_price = (menu or site.replay.reference_menu).regular_per_kwh
    energies_kwh = [Decimal(f"{session.delivered_kwh:.3f}") for session in outcome.sessions]
    at_flat_price = sum(site.tariff.round_money(flat_price * kwh) for kwh in energies_kwh)
    return Savings(
        bill,
        unmanaged,
        hindsight,
        total("bill_without_cars"),
        unmanaged - bill,
        total("revenue"),
        flat_price,
        total("revenue") - at_flat_price,
        float(sum(energies_kwh)),
    )


def promises_of(outcome: Outcome) -> Promises:
    stayed = [session for session in outcome.sessions if session.choice != "leave"]
    short = [session for session in stayed if session.delivered_kwh < session.requested_kwh]
    early = sum(session.left_early for session in short)
    countered = [session for session in stayed if session.counter_offer]
    return Promises(
        len(stayed),
        len(stayed) - len(short),
        len(short) - early,
        early,
        len(countered),
        round(sum((s.asked_kwh - s.requested_kwh for s in countered), 0.0), 3),
    )
