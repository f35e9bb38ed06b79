"""The report of a study, with the paper's tables beside its own."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wattfare.clock import STEP_S, to_datetime
from wattfare.metering.load import Load
from wattfare.site.settings import Site
from wattfare_services.simulation.report import plots
from wattfare_services.simulation.report.page import render
from wattfare_services.simulation.report.results import Profile, Provenance, StudyFindings


class PaperRow(NamedTuple):
    """One controller's row of the paper's Table I, in US dollars and in percent."""

    demand_charge: int
    energy_cost: int
    revenue: int
    cost: int
    profit: int
    demand_percent: float
    energy_percent: float
    cost_percent: float


# Cambronne et al., Tables I and II, as printed. Their benchmark is `benchmark-flat`.
_TABLE_I = {
    "benchmark-flat": PaperRow(624, 1984, 4309, 2608, 1702, 0.0, 0.0, 0.0),
    "threshold": PaperRow(628, 1987, 4331, 2615, 1716, -0.71, 0.16, 0.29),
    "softplus": PaperRow(609, 2017, 4446, 2626, 1819, -2.34, 1.67, 0.71),
    "mpc-naive": PaperRow(519, 1970, 4253, 2488, 1765, -16.90, -0.71, -4.58),
    "mpc-linear": PaperRow(521, 1970, 4362, 2491, 1870, -16.50, -0.68, -4.47),
    "mpc-xgboost": PaperRow(533, 1956, 4434, 2489, 1944, -14.57, -1.39, -4.55),
}
_TABLE_II = {
    "mpc-naive": (11.36, 7.46, 25.93),
    "mpc-linear": (6.25, 4.13, 26.05),
    "mpc-xgboost": (5.94, 4.31, 26.65),
}


def study_report(findings: StudyFindings, provenance: Provenance) -> str:
    """Write the HTML of a study's report."""
    site = provenance.site
    rows = math.ceil(len(findings.profiles) / 2)
    return render(
        "study.html",
        provenance,
        findings=findings,
        cycles=len({run.cycle for run in findings.runs}),
        runs=len({run.run for run in findings.runs}),
        table_i=_TABLE_I,
        table_ii=_TABLE_II,
        change_plot=plots.svg(partial(_changes, findings), 1.0 + 0.32 * len(findings.profiles)),
        day_plot=plots.svg(partial(_days, site, findings), 0.4 + 2.1 * rows),
        price_plot=plots.svg(partial(_prices, site, findings), 0.6 + 2.1 * rows),
    )


def _changes(findings: StudyFindings, figure: Figure) -> None:
    panels = figure.subplots(1, 3, sharey=True)
    titles = {"demand_charge": "Demand charge, %", "cost": "Cost, %", "profit": "Profit a cycle"}
    names = [each.name for each in findings.controllers]
    for axes, (measure, title) in zip(panels, titles.items(), strict=True):
        changes = [each.changes[measure] for each in findings.controllers]
        margins = [change.margin or 0 for change in changes]
        axes.axvline(0, color=plots.GREY, linewidth=1)
        axes.errorbar([c.mean for c in changes], names, xerr=margins, fmt="o", color=plots.BLUE)
        axes.set(title=title, ylim=(len(names) - 0.5, -0.5))
    if findings.baseline == "benchmark-flat":
        for axes, field in zip(panels, ("demand_percent", "cost_percent"), strict=False):
            known = [name for name in names if name in _TABLE_I and name != findings.baseline]
            percents = [getattr(_TABLE_I[name], field) for name in known]
            axes.plot(percents, known, "x", color=plots.ORANGE)


def _panels(findings: StudyFindings, figure: Figure) -> Iterator[tuple[Axes, str, Profile]]:
    count = len(findings.profiles)
    grid = figure.subplots(math.ceil(count / 2), min(count, 2), sharey=True, squeeze=False).ravel()
    for axes in grid[count:]:
        axes.remove()
    for axes, (name, profile) in zip(grid, findings.profiles.items(), strict=False):
        yield axes, name, profile


def _days(site: Site, findings: StudyFindings, figure: Figure) -> None:
    start_s, end_s = plots.day_span_s(site, findings.day)
    for axes, name, profile in _panels(findings, figure):
        plots.cars_stacked(axes, site, profile.day, findings.day, Load())
        steps = map(to_datetime, range(start_s, end_s, STEP_S))
        peak_kw = max(sum(each.power_kw.get(step, 0.0) for each in profile.day) for step in steps)
        axes.set_title(f"{name}: peak {peak_kw:.2f} kW", fontsize=10)
        axes.tick_params(labelsize=8)


def _prices(site: Site, findings: StudyFindings, figure: Figure) -> None:
    edges_h = np.arange(97) / 4
    max_kw = max(profile.load_kw.max() for profile in findings.profiles.values())
    for axes, name, profile in _panels(findings, figure):
        behind = axes.twinx()
        behind.stairs(profile.load_kw, edges_h, fill=True, color="#dde3ea", label="Mean load")
        behind.set(ylim=(0, 1.05 * max_kw or 1), ylabel="kW")
        behind.grid(False)
        axes.set_zorder(behind.get_zorder() + 1)
        axes.patch.set_visible(False)
        prices = profile.scheduled_per_kwh, profile.regular_per_kwh
        plots.prices_by_hour(axes, site.tariff.currency, *prices)
        axes.set_title(name, fontsize=10)
        axes.tick_params(labelsize=8)
    handles = [h for each in (axes, behind) for h in each.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside upper left", ncols=3)
