"""`wattfare replay`."""

import signal
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import typer

from wattfare_services.cli import options
from wattfare_services.cli.options import option
from wattfare_services.cli.terminal import (
    ProgressBar,
    fail,
    print_table,
    printable,
    quieten_libraries,
)
from wattfare_services.io.output import check_folder
from wattfare_services.simulation.report import savings
from wattfare_services.simulation.report.results import CycleResult


@options.including(*options.PLAYING)
def replay(
    given: options.Given,
    sessions: str | None = options.SESSIONS,
    controller: str | None = options.CONTROLLER,
    broker: str | None = option("HOST:PORT", "Play through Kafka. Default: in this process."),
    speed: float | None = option("X", "Simulated seconds a second. Default: as fast as possible."),
    patience_s: float = option("S", "How long to wait for a silent service.", default=60, min=1),
    growth: float = option("X", "Demand, as a multiple of the export's.", default=1),
    baseline: Path | None = option("FILE", "The chargers' metered load, to compare with."),
    runs: int | None = option("N", "Runs for the saving's range. Default: 3 if quick, or else 1."),
    model: Path | None = options.MODEL,
    out: Path = options.OUT,
) -> None:
    """Play recorded sessions through the services, and report the bill."""
    from wattfare_services import api

    check_folder(out)
    quieten_libraries()
    # As Ctrl-C does, this lets the replay close its site on the broker.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    given |= {"broker": broker, "speed": speed, "patience_s": patience_s}
    given |= {"growth": growth, "baseline": baseline, "runs": runs}
    try:
        with ProgressBar("sessions") as bar:
            result = api.replay(sessions, controller=controller, model=model, listener=bar, **given)
    except api.ReplayFailed as error:
        fail(error)
        raise typer.Exit(1) from None
    result.write(out)
    _print_cycles(result.summary(), result.cycles)
    _print_totals(result.summary())
    print(f"Report: {printable(out / 'report.html')}")


def _print_cycles(summary: dict[str, Any], cycles: Sequence[CycleResult]) -> None:
    """Print each cycle's peak and bill, beside those of unmanaged charging and of hindsight."""

    def row(name: str, some: Sequence[CycleResult]) -> list[str]:
        peaks = (f"{max(getattr(c, f'{kind}peak_kw') for c in some):.2f}" for kind in savings.KINDS)
        amounts = *savings.sum_bills(some), sum(cycle.revenue for cycle in some)
        return [name, *peaks, *(f"{amount:,}" for amount in amounts)]

    cycles = [cycle for cycle in cycles if cycle.asked]
    rows = [row(f"{cycle.start:%F}", [cycle]) for cycle in cycles]
    others = ("unmanaged", "hindsight")
    print_table(
        "{controller}: {sessions} sessions of {data[name]}, in {currency}".format(**summary),
        ["Cycle", "Peak kW", *others, "Bill", *others, "Drivers paid"],
        rows + ([row("All", cycles)] if len(cycles) > 1 else []),
    )


def _print_totals(summary: dict[str, Any]) -> None:
    saved = summary["savings"]
    currency = summary["currency"]
    print(
        f"Power planning saves {saved['planning_saves']:,} {currency} of "
        f"{saved['unmanaged_bill']:,}, on the same {saved['delivered_kwh']:,.1f} kWh."
    )
    if saved["discounts"]:
        print(f"Discounts to drivers cost {saved['discounts']:,} of that.")
    print(
        "The plan withholds {withheld_kwh:,.1f} kWh that unmanaged charging would deliver, and "
        "{lost_over_quarter} drivers lose over a quarter of theirs.".format(**saved)
    )
    fixed = summary["fixed_limit"]
    print(
        f"Equal shares would need a fixed limit of {fixed['limit_kw']:g} kW to withhold no more, "
        f"and would cost {abs(fixed['planning_saves']):,} {currency} "
        f"{'less' if fixed['planning_saves'] < 0 else 'more'}."
    )
    if year := summary["per_year"]:
        gains = dict.fromkeys(f"{year[end]:,.0f}" for end in ("low", "high"))
        runs = f"{year['runs']} runs" if year["runs"] > 1 else "one run"
        print(f"The site gains {' to '.join(gains)} {currency} a year, by {runs}.")
    promises = (
        "Promises: {kept} kept, {broken} broken ({short:.3f} kWh short), {left_early} drivers left "
        "early. Counter-offers: {counter_offers}, for {not_promised_kwh:,.1f} kWh less."
    )
    if summary["promises"]["made"]:
        print(promises.format(**summary["promises"], short=summary["shortfall_kwh"]))
    for limit in summary["limits"]:
        print(printable("Limit {name}: at most {highest:g} of {limit:g} {unit}.".format(**limit)))
    if programme := summary["programme"]:
        kept = sum(cap["kept"] is not False for cap in summary["caps"])
        print(
            f"Caps from the grid: {kept} of {len(summary['caps'])} kept. They add "
            "{added_to_bill:,} to the bill, cost {lost_revenue:,} of revenue, and withhold "
            "{withheld_kwh:,.1f} kWh.".format(**programme)
        )
    for warning in summary["warnings"]:
        print(printable(f"Warning: {warning}"))
