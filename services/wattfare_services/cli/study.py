"""`wattfare study`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from wattfare_services.cli import options
from wattfare_services.cli.terminal import ProgressBar, print_table, printable


@options.including(options.scenario, options.export, options.spelling, options.load)
def study(
    sessions: options.Sessions = None,
    controllers: Annotated[
        str | None, typer.Option(metavar="A,B", help="Left out: the paper's seven.")
    ] = None,
    runs: Annotated[int, typer.Option(metavar="N", help="Of each cycle and controller.")] = 10,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Processes. Left out: one for each core.")
    ] = None,
    out: options.Out = Path("out"),
    *,
    given: options.Given,
) -> None:
    """Compare controllers on the same drivers, with several runs of each billing cycle."""
    from wattfare_services import api
    from wattfare_services.files.output import check_folder
    from wattfare_services.study.run import PAPER_CONTROLLERS

    check_folder(out)
    names = PAPER_CONTROLLERS if controllers is None else controllers.replace(",", " ").split()
    with ProgressBar("replays") as bar:
        result = api.study(
            sessions,
            controllers=names,
            runs=runs,
            jobs=jobs,
            listener=bar,
            **given,
        )
    result.write(out)
    _print_summary(result.summary())
    print(f"Report: {printable(out / 'report.html')}")


def _print_summary(summary: dict[str, Any]) -> None:
    def change(name: str, measure: str) -> str:
        mean, margin = summary["controllers"][name]["changes"][measure].values()
        interval = "" if margin is None else f" ± {margin:.1f}"
        return "" if name == summary["baseline"] else f"{mean:+.1f}{interval}"

    print_table(
        f"Means for a cycle of {summary['data']['name']}, in {summary['currency']}. Changes are "
        f"from {summary['baseline']}, with 95% intervals.",
        [
            "Controller",
            "Peak kW",
            "Cost",
            "Hindsight",
            "Revenue",
            "Profit",
            "Demand charge %",
            "Cost %",
        ],
        (
            [
                name,
                *(
                    f"{each['means'][m]:,.2f}"
                    for m in ("peak_kw", "cost", "hindsight_cost", "revenue", "profit")
                ),
                change(name, "demand_charge"),
                change(name, "cost"),
            ]
            for name, each in summary["controllers"].items()
        ),
    )
