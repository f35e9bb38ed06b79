"""What a replay's report and command say first: the yearly saving, and what to be wary of."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from statistics import mean

import numpy as np

from wattfare.pricing.choice import LogitChoice
from wattfare.site.settings import Site
from wattfare_services.io.sites.check import find_low_prices
from wattfare_services.io.tariffs.words import warn_of_size
from wattfare_services.simulation.report.results import ReplayOutcome, RunSaving
from wattfare_services.simulation.report.savings import sum_savings


@dataclass(frozen=True, slots=True)
class YearlySaving:
    """What the site gains in a year of cycles like the whole ones, over several runs.

    That is the fall of the utility's bill, less the discounts that drivers got.

    Attributes:
        demand_charge: The part of the mean that comes from lower peaks.
        true_departures: The mean of the runs in which drivers know when they will leave, if any.
        stated_departures: The mean of those in which they say what they really said, if any.
    """

    low: Decimal
    mean: Decimal
    high: Decimal
    runs: int
    whole_cycles: int
    demand_charge: Decimal
    discounts: Decimal
    true_departures: Decimal | None
    stated_departures: Decimal | None

    def at_demand_rate(self, factor: Decimal) -> Decimal:
        """The mean if the same peaks were priced at so many times the demand rates."""
        return self.mean + (factor - 1) * self.demand_charge


def yearly_saving(
    outcome: ReplayOutcome, site: Site, runs: Sequence[RunSaving]
) -> YearlySaving | None:
    """Sum some runs up, or return None if no cycle is whole or the figures do not add up."""
    years = [run.year for run in runs if run.year is not None]
    if not years:
        return None

    def mean_of(*, stated: bool) -> Decimal | None:
        gains = [run.year.gain for run in runs if run.year and run.stated_departures == stated]
        return site.tariff.round_money(mean(gains)) if gains else None

    gains = [year.gain for year in years]
    return YearlySaving(
        min(gains),
        site.tariff.round_money(mean(gains)),
        max(gains),
        len(years),
        len(outcome.whole_cycles),
        site.tariff.round_money(mean(year.demand_charge for year in years)),
        site.tariff.round_money(mean(year.discounts for year in years)),
        mean_of(stated=False),
        mean_of(stated=True),
    )


def _leaving_share(outcome: ReplayOutcome, site: Site, model: LogitChoice) -> float:
    """The share of the recorded drivers who would have left at the prices that were offered."""
    menus = [(each.price_scheduled, each.price_regular) for each in outcome.sessions]
    reference = site.replay.reference_menu
    prices = np.array([*menus, (reference.scheduled_per_kwh, reference.regular_per_kwh)], float)
    stays = 1 - model.chances(*prices.T).leave
    return float(1 - np.minimum(stays[:-1] / max(stays[-1], 1e-9), 1).mean())


def _period_cautions(outcome: ReplayOutcome, site: Site) -> Iterator[str]:
    savings = sum_savings(outcome, site)
    if 100 * savings.moved_beyond > abs(savings.planning_saves):
        yield (
            f"Energy for {savings.moved_beyond:,} was moved past the last day. It is in no bill "
            "here, but is taken off the yearly figure."
        )
    periods = (*site.tariff.energy, *site.tariff.demand)
    is_seasonal = site.tariff.prices or any(period.months or period.dates for period in periods)
    if is_seasonal and 0 < len(outcome.whole_cycles) < 12:
        yield (
            "The tariff's rates change with the season, and the yearly figure takes those of these "
            "days for the whole year. Play a month of each season, or a whole year."
        )


def find_cautions(outcome: ReplayOutcome, site: Site) -> Iterator[str]:
    """List what makes the figures less than they seem."""
    yield from find_low_prices(site)
    highest = (max(getattr(c, key) for c in outcome.cycles) for key in ("peak_kw", "energy_kwh"))
    yield from warn_of_size(site.tariff, *highest) if outcome.cycles else ()
    paid = sum(cycle.revenue for cycle in outcome.cycles)
    energy_cost = sum(
        cycle.energy_cost - cycle.energy_cost_without_cars for cycle in outcome.cycles
    )
    if 0 < paid < energy_cost:
        yield f"Drivers paid {paid:,}, which is under the {energy_cost:,} that their energy cost."
    if site.pricing.is_optimised:
        share = _leaving_share(outcome, site, site.replay.drivers or site.pricing.choice)
        yield (
            f"Both prices are set for profit, and by the model of the drivers, {share:.0%} of them "
            "would leave over those. --menu PRICE/auto keeps today's price."
        )
    silent = [each for each in outcome.sessions if not each.answered]
    if any(each.choice == "regular" for each in silent):
        yield (
            "Drivers who say nothing are REGULAR at these prices, so their cars save nothing. "
            "--menu PRICE/auto plans them at today's price."
        )
    if partial := [
        f"{cycle.start:%F}" for cycle in outcome.cycles if cycle.partial and cycle.asked
    ]:
        yield (
            f"Partial cycles: {', '.join(partial)}. A few days bear a whole cycle's demand charge, "
            "so those are left out of the yearly figure."
        )
    yield from _period_cautions(outcome, site)
    for limit in outcome.limits:
        if limit.highest > limit.limit:
            yield "The load passed the limit {name}: {highest:g} of {limit:g} {unit}.".format(
                **limit._asdict()
            )
    yield from (f"This does not add up: {each.text}" for each in outcome.checks if not each.holds)
