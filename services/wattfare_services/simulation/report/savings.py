"""Sums a replay up in a few figures."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal

from wattfare.site.settings import Site
from wattfare_services.simulation.report.results import (
    CycleResult,
    ProgrammeCost,
    ReplayOutcome,
    RunSaving,
    SessionResult,
    WorthTrial,
    YearOfRun,
)

# What the names of a cycle's figures begin with, for each of the three ways of charging.
KINDS = ("", "unmanaged_", "hindsight_")


@dataclass(frozen=True, slots=True)
class Savings:
    """A replay's bills. All three are for the same energy, so only power planning sets them apart.

    Attributes:
        pricing_earns: What drivers paid above `flat_price` for that energy.
        withheld_kwh: What unmanaged charging would have delivered besides.
        lost_over_quarter: How many drivers went without over a quarter of their energy.
        discounts: What drivers paid less than at a steady REGULAR price.
        moved_beyond: The cost of energy that the plan moved past the last cycle. No bill has it.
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
    withheld_kwh: float
    lost_over_quarter: int
    discounts: Decimal
    moved_beyond: Decimal


@dataclass(frozen=True, slots=True)
class PromiseCounts:
    """What became of a replay's promises.

    Each one that was `made` was `kept`, was `broken`, or was void because the driver `left_early`,
    which is before the stated departure. `left_early_short` of those lacked some of the promise.
    `not_promised_kwh` is what the `counter_offers` left out.
    """

    made: int
    kept: int
    broken: int
    left_early: int
    counter_offers: int
    not_promised_kwh: float
    left_early_short: int


@dataclass(frozen=True, slots=True)
class GroupTotals:
    """What one group's drivers took and paid. The revenue leaves the tax out."""

    group: str | None
    sessions: int
    energy_kwh: float
    revenue: Decimal
    tax: Decimal


def _total(cycles: Sequence[CycleResult], *names: str) -> Decimal:
    return sum((getattr(cycle, name) for cycle in cycles for name in names), Decimal(0))


def sum_bills(cycles: Sequence[CycleResult]) -> list[Decimal]:
    """The utility's bill for some cycles: as played, if unmanaged, and with hindsight."""
    return [_total(cycles, "fixed_charge", f"{k}demand_charge", f"{k}energy_cost") for k in KINDS]


def sum_savings(outcome: ReplayOutcome, site: Site) -> Savings:
    """Add up the cycles that were asked for."""
    cycles = outcome.asked_cycles
    bill, unmanaged, hindsight = sum_bills(cycles)
    if (flat_price := site.pricing.usual_per_kwh) is None:
        flat_price = site.replay.reference_menu.regular_per_kwh
    energies_kwh = [Decimal(f"{session.delivered_kwh:.3f}") for session in outcome.sessions]
    at_flat_price = sum(site.tariff.round_money(flat_price * kwh) for kwh in energies_kwh)
    return Savings(
        bill,
        unmanaged,
        hindsight,
        _total(cycles, "bill_without_cars"),
        unmanaged - bill,
        _total(cycles, "revenue"),
        flat_price,
        _total(cycles, "revenue") - at_flat_price,
        float(sum(energies_kwh)),
        round(sum(session.withheld_kwh for session in outcome.sessions), 3),
        _count_lost_over_quarter(outcome),
        _discounts(outcome.sessions, site),
        _moved_beyond(outcome),
    )


def _discounts(sessions: Iterable[SessionResult], site: Site) -> Decimal:
    """A discount counts only from a steady REGULAR price, and not from a premium or a quote."""
    pricings = ((each, site.pricing.for_group(each.group)) for each in sessions)
    steady = (each for each, own in pricings if own.fixed_menu or own.regular_per_kwh is not None)
    return sum((each.discount for each in steady), Decimal(0))


def sum_groups(outcome: ReplayOutcome) -> list[GroupTotals]:
    """Add up each group's sessions, with those of no group first. Without groups, it is empty."""
    by_group = defaultdict[str, list[SessionResult]](list)
    for session in outcome.sessions:
        by_group[session.group or ""].append(session)
    return [
        GroupTotals(
            group or None,
            len(own),
            round(sum(each.delivered_kwh for each in own), 3),
            sum((each.paid - each.tax for each in own), Decimal(0)),
            sum((each.tax for each in own), Decimal(0)),
        )
        for group, own in sorted(by_group.items())
        if any(by_group)
    ]


def _moved_beyond(outcome: ReplayOutcome) -> Decimal:
    beyond = [cycle for cycle in outcome.cycles if not cycle.asked]
    return _total(beyond, "energy_cost") - _total(beyond, "unmanaged_energy_cost")


def loses_over_quarter(withheld_kwh: float, delivered_kwh: float) -> bool:
    """Whether a driver goes without over a quarter of what the car would have taken."""
    return 4 * withheld_kwh > withheld_kwh + delivered_kwh


def _count_lost_over_quarter(outcome: ReplayOutcome) -> int:
    return sum(loses_over_quarter(s.withheld_kwh, s.delivered_kwh) for s in outcome.sessions)


def served_share(outcome: ReplayOutcome) -> float:
    """The delivered energy, as a share of what unmanaged charging would have delivered."""
    delivered_kwh = sum(session.delivered_kwh for session in outcome.sessions)
    withheld_kwh = sum(session.withheld_kwh for session in outcome.sessions)
    return round(1 - withheld_kwh / max(delivered_kwh + withheld_kwh, 1e-9), 6)


def _scale_to_year(outcome: ReplayOutcome, site: Site) -> YearOfRun | None:
    whole = outcome.whole_cycles
    if not (whole and outcome.adds_up):
        return None
    spans = {site.calendar.cycle_dates(cycle.start.date()) for cycle in whole}
    factor = Decimal(12) / len(whole)
    if site.tariff.read_dates:
        factor = Decimal(365) / sum((end - start).days for start, end in spans)
    own = (s for s in outcome.sessions if site.calendar.cycle_dates(s.arrival.date()) in spans)
    discounts = _discounts(own, site)
    bill, unmanaged, _ = sum_bills(whole)
    demand = _total(whole, "unmanaged_demand_charge") - _total(whole, "demand_charge")
    amounts = unmanaged - bill - discounts - _moved_beyond(outcome), demand, discounts
    return YearOfRun(*(site.tariff.round_money(factor * amount) for amount in amounts))


def sum_run(outcome: ReplayOutcome, site: Site, seed: int, stated_departures: bool) -> RunSaving:
    """Sum up one of the runs that a headline rests on."""
    withheld_share = round(1 - served_share(outcome), 6)
    year = _scale_to_year(outcome, site)
    return RunSaving(
        seed, stated_departures, year, withheld_share, _count_lost_over_quarter(outcome)
    )


def sum_worth(outcome: ReplayOutcome, site: Site, worth_per_kwh: float) -> WorthTrial:
    """Set what a replay withheld beside what the chargers added to its bill."""
    saved = sum_savings(outcome, site)
    cost_per_kwh = float(saved.bill - saved.bill_without_cars) / max(saved.delivered_kwh, 1e-9)
    withheld_share = round(1 - served_share(outcome), 6)
    figures = withheld_share, saved.lost_over_quarter, saved.bill, round(cost_per_kwh, 4)
    return WorthTrial(round(worth_per_kwh, 4), *figures)


def sum_programme(capped: ReplayOutcome, free: ReplayOutcome, site: Site) -> ProgrammeCost:
    """Set a replay with caps against the same one without."""
    with_caps, without = (sum_savings(each, site) for each in (capped, free))
    return ProgrammeCost(
        with_caps.bill - without.bill,
        without.drivers_paid - with_caps.drivers_paid,
        round(with_caps.withheld_kwh - without.withheld_kwh, 3),
        count_promises(capped).broken - count_promises(free).broken,
    )


def count_promises(outcome: ReplayOutcome) -> PromiseCounts:
    """Count the promises to the drivers who stayed, and for whom any energy was asked."""
    stayed = [each for each in outcome.sessions if each.choice != "leave" and each.asked_kwh]
    short = [s for s in stayed if s.delivered_kwh < s.requested_kwh and not s.was_full]
    early = sum(session.left_early for session in stayed)
    broken = sum(not session.left_early for session in short)
    countered = [session for session in stayed if session.counter_offer]
    return PromiseCounts(
        len(stayed),
        len(stayed) - early - broken,
        broken,
        early,
        len(countered),
        round(sum((s.asked_kwh - s.requested_kwh for s in countered), 0.0), 3),
        len(short) - broken,
    )
