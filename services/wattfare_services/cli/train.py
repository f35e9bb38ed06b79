"""`wattfare train`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from wattfare.errors import InputError
from wattfare_services.cli import options
from wattfare_services.cli.terminal import ProgressBar, print_table, printable


class Kind(StrEnum):
    linear = "linear"
    xgboost = "xgboost"


@options.including(options.export, options.spelling)
def train(
    sessions: options.Sessions = None,
    forecaster: Annotated[
        Kind, typer.Option(help="For mpc-linear, or for mpc-xgboost.")
    ] = Kind.linear,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where the model goes.")] = Path(
        "model.json"
    ),
    site: options.SiteFile = None,
    timezone: options.Timezone = None,
    first_day: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="The first day to use.")
    ] = None,
    last_day: Annotated[
        str | None, typer.Option("--to", metavar="DATE", help="The last day to use.")
    ] = None,
    *,
    given: options.Given,
) -> None:
    """Fit a load forecast to past sessions, and save it for `site apply` or `replay`."""
    from wattfare_services import api
    from wattfare_services.files.output import check_folder

    check_folder(out.parent)
    if out.is_dir():
        raise InputError(f"{out} is a folder; --out names the model's file")
    errors = api.train(
        sessions,
        forecaster=forecaster.value,
        out=out,
        listener=ProgressBar("sessions"),
        site=site,
        timezone=timezone,
        first_day=first_day,
        last_day=last_day,
        **given,
    )
    print_table(
        "Root mean square error of each step, in kW",
        ["Part", "Hours", forecaster.value, "naive"],
        (
            [part, str(e["moments"]), f"{e['rmse_kw']:.2f}", f"{e['naive_rmse_kw']:.2f}"]
            for part, e in errors.items()
        ),
    )
    print(f"Model: {printable(out)}")
