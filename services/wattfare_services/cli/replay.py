"""`wattfare replay`."""

import signal
from pathlib import Path
from typing import Annotated, Any

import typer

from wattfare.controllers import CONTROLLERS
from wattfare_services.cli import options
from wattfare_services.cli.terminal import (
    ProgressBar,
    fail,
    print_table,
    printable,
    quieten_libraries,
)


@options.including(options.scenario, options.export, options.spelling, options.load)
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
    out: options.Out = Path("out"),
    *,
    given: options.Given,
) -> None:
    """Play recorded sessions through the services, and report the bill."""
    from wattfare_services import api
    from wattfare_services.files.output import check_folder

    check_folder(out)
    quieten_libraries()
    # As Ctrl-C does, this lets the replay close its site on the broker.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        with ProgressBar("sessions") as bar:
            result = api.replay(
                sessions,
                controller=controller,
                model=model,
                broker=broker,
                speed=speed,
                patience_s=patience_s,
                listener=bar,
                **given,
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
            return f"{sum(cycle[key] for cycle in cycles for key in keys):,}"

        kinds = ("", "unmanaged_", "hindsight_")
        return [
            name,
            *(f"{max(cycle[f'{kind}peak_kw'] for cycle in cycles):.2f}" for kind in kinds),
            *(
                total("fixed_charge", f"{kind}demand_charge", f"{kind}energy_cost")
                for kind in kinds
            ),
            total("revenue"),
        ]

    cycles, savings, promises = summary["cycles"], summary["savings"], summary["promises"]
    rows = [row(cycle["start"][:10], [cycle]) for cycle in cycles]
    print_table(
        f"{summary['controller']}: {summary['sessions']} sessions of {summary['data']['name']}, "
        f"in {summary['currency']}",
        [
            "Cycle",
            "Peak kW",
            "unmanaged",
            "hindsight",
            "Bill",
            "unmanaged",
            "hindsight",
            "Drivers paid",
        ],
        rows + ([row("All", cycles)] if len(cycles) > 1 else []),
    )
    print(
        f"Power planning saves {savings['planning_saves']:,} {summary['currency']} of "
        f"{savings['unmanaged_bill']:,}, on the same {savings['delivered_kwh']:,.1f} kWh."
    )
    if savings["pricing_earns"]:
        print(
            f"Pricing earns {savings['pricing_earns']:,} over a flat {savings['flat_price']} a kWh."
        )
    print(
        f"Promises: {promises['kept']} kept, {promises['broken']} broken "
        f"({summary['shortfall_kwh']:.3f} kWh short), {promises['left_early']} drivers left early. "
        f"Counter-offers: {promises['counter_offers']}, for {promises['not_promised_kwh']:,.1f} "
        "kWh less."
    )
    for limit in summary["limits"]:
        print(printable("Limit {name}: at most {highest:g} of {limit:g} {unit}.".format(**limit)))
