"""Options that several commands share, and the functions that declare an option."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import typer
from typer.core import TyperCommand

from wattfare.control.controllers import CONTROLLERS
from wattfare.errors import InputError
from wattfare_services.io.output import check_folder

Command = Callable[..., None]
Given = dict[str, Any]
ChoiceRule = Literal["scheduled", "regular", "recorded"]


class PlainCommand(TyperCommand):
    """A command whose help shows no Python types, which Typer prints beside each argument."""

    def get_help(self, ctx: Any) -> str:
        """The text of `--help`."""
        return re.sub(r" <\w+>", "      ", super().get_help(ctx))


def option(metavar: str | None, help: str, *names: str, default: Any = None, **more: Any) -> Any:
    """Declare an option. Unless `names` has one, it is named after its parameter."""
    return typer.Option(default, *names, metavar=metavar, help=help, **more)


def argument(metavar: str, help: str, default: Any = ..., **more: Any) -> Any:
    """Declare a positional argument."""
    return typer.Argument(default, metavar=metavar, help=help, show_default=False, **more)


def flag(name: str, help: str, **more: Any) -> Any:
    """Declare an option that takes no value."""
    return typer.Option(False, name, help=help, **more)


SESSIONS = argument(
    "SESSIONS",
    "An export (CSV, TSV, JSON, xlsx, gzip), `slrpev` (downloaded once) or `sample` (generated). "
    "Default: slrpev if it can be downloaded, and else sample.",
    None,
)
EXPORT = argument("SESSIONS", "An export of sessions.")
SITE = option("FILE", "A site file. Default: the paper's site.")
TARIFF = option("FILE", "A rate from URDB, or a file with a tariff section.")
TIMEZONE = option("ZONE", "The site's time zone, such as Europe/Paris.")
LIMIT_KW = option("KW", "The highest power that the site may draw at any instant.")
MENU = option(
    "SCHEDULED/REGULAR", "Prices per kWh: 0.35/auto, auto/0.45, 0.40/0.45, one price, or free."
)
OUT = option("DIR", "The folder for the result files.", default=Path("out"))
OUT_UNLESS_JSON = option("DIR", "The folder for the report. Default: out, or none with --json.")
CONTROLLER = option("NAME", f"{', '.join(CONTROLLERS)}. Default: the site's.")
JOBS = option("N", "How many processes to use. Default: one for each core.")
JSON = flag("--json", "Print JSON, and nothing else.")
BROKER = option("HOST:PORT", "Kafka's address, or WATTFARE_BROKER. Default: 127.0.0.1:9092.")
PREFIX = option("TEXT", "The start of topic names, or WATTFARE_TOPIC_PREFIX. Default: wattfare.")
MODEL = option("FILE", "A model from `wattfare train`, for mpc-linear or mpc-xgboost.")


def report_folder(out: Path | None, *, as_json: bool) -> Path | None:
    """The folder of `OUT_UNLESS_JSON`, once it is known that it can be written."""
    if folder := out or (None if as_json else Path("out")):
        check_folder(folder)
    return folder


def site_and_tariff(
    site: Path | None = SITE,
    tariff: Path | None = TARIFF,
    timezone: str | None = TIMEZONE,
    prices: Path | None = option("FILE", "Market prices, which are added to the energy rates."),
    price_area: str | None = option("AREA", "Which of that file's areas or nodes to take."),
) -> None:
    """The options that say where the power is drawn, and what the utility charges for it."""


def days(
    first_day: str | None = option("DATE", "The first day of arrivals to use.", "--from"),
    last_day: str | None = option("DATE", "The last day of arrivals to use.", "--to"),
) -> None:
    """The options that select the days of an export."""


def scenario(
    limit_kw: float | None = LIMIT_KW,
    limits: Path | None = option("FILE", "Caps on the import: start, end and limit_kw."),
    building: Path | None = option("FILE", "Interval data of a building behind the same meter."),
    solar: Path | None = option("FILE", "Interval data of solar output behind the same meter."),
    building_unit: str | None = option("kw|kwh|w|wh|mw|mwh", "The unit of the building's file."),
    solar_unit: str | None = option("kw|kwh|w|wh|mw|mwh", "The unit of the solar file."),
    seed: int = option("N", "The seed of the drivers' random choices.", default=0),
    menu: str | None = MENU,
    choices: ChoiceRule | None = option("scheduled|regular|recorded", "Fix the drivers' choices."),
    drivers: str | None = option("fitted", "Let drivers choose as the export's own drivers did."),
    drivers_leave: bool = flag("--drivers-leave", "Let drivers leave when prices are high."),
    stated_departures: bool = flag("--stated-departures", "Plan for the departures drivers gave."),
    stated_energy: bool = flag("--stated-energy", "Promise the energy that drivers asked for."),
    answer_share: float | None = option(
        "X",
        "The share of drivers who open the page. Default: 0 for your own export, or 1 with an "
        "option that says what they answer; 1 for a study, slrpev and sample.",
    ),
    draw_share: float | None = option("X", "The share of its limit that a car draws, such as 0.9."),
) -> None:
    """The options that say what a replay or a study plays."""


def file_format(
    date_order: str | None = option("dmy|mdy|ymd", "How to read dates such as 01/02/24."),
    swapped_dates: bool | None = option(
        None, "Swap day and month back where the day is 12 or less.", "--swapped-dates"
    ),
    decimal: str | None = option("point|comma", "The files' decimal mark."),
    encoding: str | None = option("NAME", "The files' text encoding, such as cp1250."),
    sheet: str | None = option("NAME", "Which sheet of a workbook to read."),
) -> None:
    """The options that say how any table is written. Each is found from the file unless given."""


def export(
    columns: list[str] = option("MEANING=NAME", "Name a column, as in arrival=Start.", "--column"),
    energy_unit: str | None = option("wh|kwh", "The unit of the sessions' energy."),
    duration_unit: str | None = option("ms|s|min|h|d", "The unit of the sessions' durations."),
    source_site: str | None = option("ID", "Which of the export's sites to read."),
) -> None:
    """The options that say how an export of sessions is written."""


def load(
    load_columns: list[str] = option(
        "MEANING=NAME", "Name a column of interval data, as in value=Usage.", "--load-column"
    ),
    load_unit: str | None = option("kw|kwh|w|wh|mw|mwh", "The unit of interval data."),
    interval_minutes: float | None = option("N", "How long a row of interval data lasts."),
) -> None:
    """The options that say how interval data is written."""


PLAYING = (site_and_tariff, days, scenario, export, file_format, load)


def _plain(value: object) -> object:
    """An option's value as the Python API takes it: a list of MEANING=NAME becomes a dict."""
    if not isinstance(value, list):
        return value
    if wrong := [text for text in value if "=" not in text]:
        raise InputError(f"{wrong[0]!r} names no meaning; write MEANING=NAME, as in energy=kWh")
    pairs = (text.split("=", 1) for text in value)
    return {meaning.strip().lower().replace("-", "_"): name for meaning, name in pairs}


def including(*groups: Command) -> Callable[[Command], Command]:
    """Add the options of some groups to a command. Those that were given reach it as `given`.

    A group is a function whose parameters are the options. It is never called.
    """
    shared = [each for group in groups for each in inspect.signature(group).parameters.values()]

    def extend(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            values = {each.name: arguments.pop(each.name) for each in shared}
            command({k: _plain(v) for k, v in values.items() if v not in (None, [])}, **arguments)

        _given, *own = inspect.signature(command).parameters.values()
        run.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in (*own, *shared)}
        return run

    return extend


USUAL_DATA = Path("wattfare-data")
