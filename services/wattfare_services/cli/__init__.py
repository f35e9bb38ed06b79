"""The `wattfare` command. Each subcommand imports what it needs, so that all start quickly."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from wattfare.errors import InputError
from wattfare_services.cli import (
    bill,
    dead_letters,
    inspect,
    replay,
    run,
    schemas,
    serve,
    site,
    study,
    train,
)
from wattfare_services.cli.terminal import fail

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(inspect.inspect)
app.command()(replay.replay)
app.command()(bill.bill)
app.command()(bill.tariff)
app.command()(study.study)
app.command()(train.train)
app.command()(serve.serve)
app.command()(run.run)
app.command()(dead_letters.dead_letters)
app.command()(schemas.schemas)
app.add_typer(site.app, name="site")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"wattfare {version('wattfare')}")
        raise typer.Exit


@app.callback()
def _wattfare(
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Prices and power plans that keep a charging site's demand charge down."""


def main() -> None:
    try:
        app()
    except InputError as error:
        fail(error)
        sys.exit(2)
