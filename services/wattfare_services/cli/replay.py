"""`wattfare replay`."""

import logging
import signal
from pathlib import Path
from typing import Annotated, Any

import typer

from wattfare.controllers import CONTROLLERS
from wattfare_services.cli import options
from wattfare_services.cli.terminal import ProgressBar, fail, print_table, printable


def replay(
    sessions: options.Sessions = None,
    controller: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"{', '.join(CONTROLLERS)}. Left out: the site's."),
    ] = None,
    broker: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Play through Kafka. Left out: in this process."),
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(metavar="X", help="Simulated seconds a second. Left out: flat out."),
    ] = None,
    patience_s: Annotated[
        float, typer.Option(metavar="S", min=1, help="How long to wait for a silent service.")
    ] = 60,
    model: options.Model = None,
    site: options.SiteFile = None,
    timezone: options.Timezone = None,
    first_day: options.FirstDay = None,
    last_day: options.LastDay = None,
    seed: options.Seed = 0,
    out: options.Out = Path("out"),
    menu: options.FixedMenu = None,
    choices: options.Choices = None,
    drivers_leave: options.DriversLeave = False,
    stated_departures: options.StatedDepartures = False,
    source_site: options.SourceSite = None,
) -> None:
    """Play recorded sessions through the services, and report the bill."""
    from wattfare_services import api
    from wattfare_services.files.output import check_folder

    check_folder(out)
    # The Kafka client logs each failed attempt; the one message that counts is raised.
    logging.disable(logging.CRITICAL)
    # As Ctrl-C does, this lets the replay close its site on the broker.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        with ProgressBar("sessions") as bar:
            result = api.replay(
                sessions,
                controller=controller,
                model=model,
                site=site,
                timezone=timezone,
                first_day=first_day,
                last_day=last_day,
                seed=seed,
                menu=menu,
                choices=None if choices is None else choices.value,
                drivers_leave=drivers_leave,
                stated_departures=stated_departures,
                source_site=source_site,
                broker=broker,
                speed=speed,
                patience_s=patience_s,
                listener=bar,
            )
    except api.ReplayFailed as error:
        fail(error)
        raise typer.Exit(1) from None
    result.write(out)
    _print_summary(result.summary())
    print(f"Report: {printable(out / 'report.html')}")


def _print_summary(summary: dict[str, Any]) -> None:
    def row(name: str, cycles: list[dict[str, Any]]) -> list[str]:
        def total(*keys: str) -> str:
            return f"{sum(cycle[key] for cycle in cycles for key in keys):,.2f}"

        return [
            name,
            f"{max(cycle['peak_kw'] for cycle in cycles):.2f}",
            f"{max(cycle['unmanaged_peak_kw'] for cycle in cycles):.2f}",
            total("demand_charge", "energy_cost"),
            total("unmanaged_demand_charge", "unmanaged_energy_cost"),
            total("revenue"),
            total("profit"),
        ]

    cycles = summary["cycles"]
    rows = [row(cycle["start"][:10], [cycle]) for cycle in cycles]
    print_table(
        f"{summary['controller']}: {summary['sessions']} sessions of {summary['data']['name']}, "
        f"in {summary['currency']}",
        ["Cycle", "Peak kW", "unmanaged", "Cost", "unmanaged", "Revenue", "Profit"],
        rows + ([row("All", cycles)] if len(cycles) > 1 else []),
    )
    print(f"Promised energy not delivered: {summary['shortfall_kwh']:.3f} kWh")
