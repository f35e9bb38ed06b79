"""`wattfare train`."""

from pathlib import Path

from wattfare.errors import InputError
from wattfare.forecasting.trained import ModelKind
from wattfare_services.cli import options
from wattfare_services.cli.options import option
from wattfare_services.cli.terminal import ProgressBar, print_table, printable
from wattfare_services.io.output import check_folder


@options.including(options.days, options.export, options.file_format)
def train(
    given: options.Given,
    sessions: str | None = options.SESSIONS,
    forecaster: ModelKind = option("linear|xgboost", "The kind of model.", default="linear"),
    out: Path = option("FILE", "The file for the model.", default=Path("model.json")),
    site: Path | None = options.SITE,
    timezone: str | None = options.TIMEZONE,
) -> None:
    """Fit a load forecast to past sessions, and save it for `site apply` or `replay`."""
    from wattfare_services import api

    check_folder(out.parent)
    if out.is_dir():
        raise InputError(f"{out} is a folder; --out names the model's file")
    given |= {"site": site, "timezone": timezone, "listener": ProgressBar("sessions")}
    rows = [
        [part, str(each["moments"]), f"{each['rmse_kw']:.2f}", f"{each['naive_rmse_kw']:.2f}"]
        for part, each in api.train(sessions, forecaster=forecaster, out=out, **given).items()
    ]
    header = ["Part", "Hours", forecaster, "naive"]
    print_table("Root mean square error of each step, in kW", header, rows)
    print(f"Model: {printable(out)}")
