"""The report of one replay."""

from collections import Counter
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from functools import partial

import matplotlib.dates
import numpy as np
from matplotlib.figure import Figure

from wattfare.clock import DAY_S, STEP_S, to_datetime, to_seconds
from wattfare.control.expected import worth_per_kwh
from wattfare.optimization.situation import QUANTILE_LEVELS
from wattfare.site.settings import Site
from wattfare.tariffs.tariff import PAPER_TARIFF
from wattfare_services.io.tariffs.words import describe_tariff
from wattfare_services.simulation.report import plots
from wattfare_services.simulation.report.choices import choice_plots
from wattfare_services.simulation.report.headline import find_cautions, yearly_saving
from wattfare_services.simulation.report.page import render
from wattfare_services.simulation.report.results import (
    CycleResult,
    Provenance,
    ReplayOutcome,
    Variants,
)
from wattfare_services.simulation.report.savings import count_promises, sum_groups, sum_savings

# The demand rate of PG&E's BEV-2, whose energy prices the paper's tariff has.
_REAL_PER_KW = Decimal("1.91")


def replay_report(outcome: ReplayOutcome, provenance: Provenance, variants: Variants) -> str:
    """Write the HTML of a replay's report."""
    site = provenance.site
    load = outcome.load
    cycles = outcome.asked_cycles
    peak_day = outcome.sessions[0].arrival.date()
    if load.energy_mwh.any():
        peak_s = load.start_s + int(load.energy_mwh.argmax()) * STEP_S
        peak_day = to_datetime(peak_s, site.zone).date()
    return render(
        "replay.html",
        provenance,
        outcome=outcome,
        cycles=cycles,
        runs=variants.runs,
        worths=variants.worths,
        own_worth=worth_per_kwh(site, to_seconds(outcome.sessions[0].arrival), outcome.prices),
        programme=variants.programme,
        fixed_limit=variants.fixed_limit,
        silent=sum(not session.answered for session in outcome.sessions),
        yearly=yearly_saving(outcome, site, variants.runs),
        cautions=list(find_cautions(outcome, site)),
        tariff_words=list(describe_tariff(site.tariff)),
        is_example=site.tariff == PAPER_TARIFF,
        other_rates=_other_demand_rates(site),
        peak_day=peak_day,
        chances=QUANTILE_LEVELS,
        savings=sum_savings(outcome, site),
        groups=sum_groups(outcome),
        promises=count_promises(outcome),
        choices=Counter(session.choice for session in outcome.sessions),
        shortfall_kwh=sum(session.shortfall_kwh for session in outcome.sessions),
        bills_plot=plots.svg(partial(_bills, site, cycles), 2.3 if len(cycles) == 1 else 3.4),
        day_plot=plots.svg(partial(_peak_day, site, outcome, peak_day)),
        peak_plot=plots.svg(partial(_running_peak, site, outcome)),
        fit=outcome.choice_fit,
        choice_plots=choice_plots(site, outcome.choice_fit),
        price_plot=plots.svg(partial(_prices, site, outcome)),
    )


def _other_demand_rates(site: Site) -> dict[str, Decimal]:
    """The demand rates to show the saving at, in words and as multiples of the site's."""
    if site.tariff == PAPER_TARIFF:
        real = f"the {_REAL_PER_KW} USD a kW that this utility really charges"
        return {real: _REAL_PER_KW / PAPER_TARIFF.demand[0].price_per_kw}
    return {"half that rate": Decimal("0.5")} if site.tariff.demand else {}


def _bills(site: Site, cycles: Sequence[CycleResult], figure: Figure) -> None:
    axes = figure.subplots()
    unit = site.tariff.currency + ", before the fixed charge" * any(c.fixed_charge for c in cycles)
    kinds = {"Unmanaged": "unmanaged_", "wattfare": "", "Hindsight": "hindsight_"}
    energy, demand = (
        np.array([[getattr(c, kind + part) for kind in kinds.values()] for c in cycles], float)
        for part in ("energy_cost", "demand_charge")
    )
    if len(cycles) == 1:
        names = list(kinds)
        axes.barh(names, energy[0], 0.6, color=plots.BLUE, label="Energy")
        bars = axes.barh(names, demand[0], 0.6, energy[0], color=plots.ORANGE)
        bars.set_label("Demand charge")
        axes.bar_label(bars, [f"{total:,.0f}" for total in energy[0] + demand[0]], padding=4)
        axes.set(xlabel=unit, ylim=(2.5, -0.5))
        axes.grid(False)
    else:
        at = np.arange(len(cycles))
        colours = (plots.GREY, plots.BLUE, plots.PALE_BLUE)
        for side, (name, totals) in enumerate(zip(kinds, (energy + demand).T, strict=True)):
            axes.bar(at + 0.27 * (side - 1), totals, 0.25, color=colours[side], label=name)
        every = len(cycles) // 13 + 1
        axes.set_xticks(at[::every], [f"{c.start:%b\n%Y}" for c in cycles[::every]])
        axes.set_ylabel(unit)
    plots.legend_above(axes)


def _peak_day(site: Site, outcome: ReplayOutcome, day: date, figure: Figure) -> None:
    axes = figure.subplots()
    edges_h = plots.cars_stacked(axes, site, outcome.sessions, day, outcome.building_load)
    unmanaged_kw = outcome.unmanaged_load.power_kw(*plots.day_span_s(site, day))
    axes.stairs(unmanaged_kw, edges_h, color=plots.INK, linestyle="--", label="Unmanaged load")
    if site.limit_kw is not None and site.limit_kw < 1.5 * unmanaged_kw.max():
        axes.axhline(site.limit_kw, color="#b3261e", linewidth=1, label="Limit")
    axes.set_ylim(bottom=min(outcome.building_load.power_kw(*plots.day_span_s(site, day)).min(), 0))
    plots.legend_above(axes)


def _running_peak(site: Site, outcome: ReplayOutcome, figure: Figure) -> None:
    axes = figure.subplots()
    first_s = plots.day_span_s(site, outcome.sessions[0].arrival.date())[0]
    last_s = plots.day_span_s(site, max(s.departure for s in outcome.sessions).date())[1]
    line = partial(axes.step, where="post")
    for number, result in enumerate(outcome.cycles):
        cycle = site.calendar.cycle_at(to_seconds(result.start))
        start_s = max(cycle.start_s, first_s)
        end_s = min(cycle.end_s, last_s)
        # Matplotlib counts days from 1970.
        edges = np.arange(start_s, end_s + 1, STEP_S) / DAY_S
        if start_s >= end_s:
            continue
        load_kw = outcome.load.power_kw(start_s, end_s)
        unmanaged_kw = np.maximum.accumulate(outcome.unmanaged_load.power_kw(start_s, end_s))
        for values_kw, label, draw in (
            (
                load_kw,
                "Load",
                partial(axes.fill_between, step="post", color=plots.PALE_BLUE, lw=0.5),
            ),
            (np.maximum.accumulate(load_kw), "Running peak", partial(line, color=plots.BLUE, lw=2)),
            (unmanaged_kw, "Unmanaged peak", partial(line, color=plots.INK, lw=1, ls="--")),
        ):
            # Equal neighbours are merged, or a year's plot would weigh megabytes.
            firsts = np.flatnonzero(np.diff(values_kw.round(2), prepend=-1.0))
            heights_kw = np.append(values_kw[firsts], values_kw[-1])
            draw(np.append(edges[firsts], edges[-1]), heights_kw, label=None if number else label)
    locator = matplotlib.dates.AutoDateLocator(site.zone)  # type: ignore[no-untyped-call]
    formatter = matplotlib.dates.ConciseDateFormatter(locator, site.zone)  # type: ignore[no-untyped-call]
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    axes.set(xlim=(first_s / DAY_S, (last_s - 1) / DAY_S), ylabel="kW")
    axes.set_ylim(bottom=0)
    plots.legend_above(axes)


def _prices(site: Site, outcome: ReplayOutcome, figure: Figure) -> None:
    axes = figure.subplots()
    plots.prices_by_hour(axes, site.tariff.currency, *plots.mean_prices(outcome.sessions))
    cycle = site.calendar.cycle_at(to_seconds(outcome.sessions[0].arrival))
    hours = [to_datetime(s, site.zone).hour for s in range(cycle.start_s, cycle.end_s, STEP_S)]
    market = outcome.prices.expected_per_kwh(cycle.start_s, cycle.end_s)
    price_per_kwh = cycle.price_per_kwh + float(site.tariff.price_factor) * market
    mean_price = np.bincount(hours, price_per_kwh) / np.bincount(hours)
    axes.stairs(mean_price, range(25), baseline=None, color=plots.GREY, label="Utility's price")
    axes.set_ylim(bottom=min(0.0, mean_price.min()))
    plots.legend_above(axes)
