"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from wattfare.errors import InputError

Command = Callable[..., None]
Given = dict[str, Any]


class ChoiceRule(StrEnum):
    scheduled = "scheduled"
    regular = "regular"
    recorded = "recorded"


def _in(panel: str) -> Callable[..., Any]:
    def option(name: str, metavar: str | None, help: str) -> Any:
        return typer.Option(name, metavar=metavar, help=help, rich_help_panel=panel)

    return option


_scenario, _reading = _in("Scenario"), _in("Reading files; each is found unless given")

Sessions = Annotated[
    str | None,
    typer.Argument(
        metavar="[SESSIONS]",
        help="An export (CSV, TSV, JSON, xlsx, gzip), `slrpev` (downloaded once) or `sample` "
        "(generated). Left out: slrpev if it can be had, else sample.",
        show_default=False,
    ),
]
SiteFile = Annotated[
    Path | None, _scenario("--site", "FILE", "A site file. Left out: the paper's site.")
]
TariffFile = Annotated[
    Path | None, _scenario("--tariff", "FILE", "A rate from URDB, or a file with a tariff section.")
]
Timezone = Annotated[
    str | None, _scenario("--timezone", "ZONE", "The site's, such as Europe/Paris.")
]
LimitKw = Annotated[
    float | None, _scenario("--limit-kw", "KW", "The most that the site may draw at any instant.")
]
FixedMenu = Annotated[
    str | None,
    _scenario(
        "--menu", "SCHEDULED/REGULAR", "Fix the prices per kWh: 0.40/0.45, one price, or free."
    ),
]
Out = Annotated[Path, _scenario("--out", "DIR", "Where the result files go.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
Broker = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Or WATTFARE_BROKER. Left out: 127.0.0.1:9092."),
]
TopicPrefix = Annotated[
    str | None, typer.Option(metavar="TEXT", help="Or WATTFARE_TOPIC_PREFIX. Left out: wattfare.")
]
Model = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="From `wattfare train`, for mpc-linear or mpc-xgboost."),
]


def scenario(
    site: SiteFile = None,
    tariff: TariffFile = None,
    timezone: Timezone = None,
    limit_kw: LimitKw = None,
    building: Annotated[
        Path | None,
        _scenario("--building", "FILE", "Interval data of the load behind the same meter."),
    ] = None,
    solar: Annotated[
        Path | None, _scenario("--solar", "FILE", "Interval data of its solar output.")
    ] = None,
    first_day: Annotated[
        str | None,
        _scenario("--from", "DATE", "The first day of arrival. Earlier days are history."),
    ] = None,
    last_day: Annotated[str | None, _scenario("--to", "DATE", "The last day of arrival.")] = None,
    seed: Annotated[int, _scenario("--seed", "N", "Decides the drivers' luck.")] = 0,
    menu: FixedMenu = None,
    choices: Annotated[
        ChoiceRule | None, _scenario("--choices", None, "Override the choice model.")
    ] = None,
    drivers_leave: Annotated[
        bool, _scenario("--drivers-leave", None, "Let drivers leave when prices are high.")
    ] = False,
    stated_departures: Annotated[
        bool, _scenario("--stated-departures", None, "Drivers state the departure that they gave.")
    ] = False,
    draw_share: Annotated[
        float | None, _scenario("--draw-share", "X", "Cars draw this share of their limit: 0.9.")
    ] = None,
) -> None: ...


def spelling(
    date_order: Annotated[
        str | None, _reading("--date-order", "dmy|mdy|ymd", "Of dates such as 01/02/24.")
    ] = None,
    decimal: Annotated[
        str | None, _reading("--decimal", "point|comma", "The decimal mark.")
    ] = None,
    encoding: Annotated[str | None, _reading("--encoding", "NAME", "Such as cp1250.")] = None,
    sheet: Annotated[str | None, _reading("--sheet", "NAME", "Of a workbook.")] = None,
) -> None: ...


def export(
    columns: Annotated[
        list[str] | None,
        _reading(
            "--column", "MEANING=NAME", "Such as arrival=Start. Give it once for each column."
        ),
    ] = None,
    energy_unit: Annotated[
        str | None, _reading("--energy-unit", "wh|kwh", "Of the sessions.")
    ] = None,
    duration_unit: Annotated[
        str | None, _reading("--duration-unit", "ms|s|min|h|d", "Of the sessions.")
    ] = None,
    source_site: Annotated[
        str | None, _reading("--source-site", "ID", "Which of the file's sites to take.")
    ] = None,
) -> None: ...


def load(
    load_columns: Annotated[
        list[str] | None,
        _reading("--load-column", "MEANING=NAME", "Such as value=Usage, in interval data."),
    ] = None,
    load_unit: Annotated[
        str | None, _reading("--load-unit", "kw|kwh|w|wh|mw|mwh", "Of interval data.")
    ] = None,
    interval_minutes: Annotated[
        float | None, _reading("--interval-minutes", "N", "How long a row of interval data lasts.")
    ] = None,
) -> None: ...


def _pairs(texts: list[str]) -> dict[str, str]:
    if wrong := [text for text in texts if "=" not in text]:
        raise InputError(f"{wrong[0]!r} names no meaning; write MEANING=NAME, as in energy=kWh")
    pairs = (text.split("=", 1) for text in texts)
    return {meaning.strip().lower().replace("-", "_"): name for meaning, name in pairs}


def including(*groups: Command) -> Callable[[Command], Command]:
    """Add the groups' options to a command. Those that were given reach it as `given`."""
    shared = [each for group in groups for each in inspect.signature(group).parameters.values()]

    def extend(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            given = {each.name: arguments.pop(each.name) for each in shared}
            plain = {
                name: _pairs(value)
                if isinstance(value, list)
                else str(value)
                if isinstance(value, StrEnum)
                else value
                for name, value in given.items()
                if value is not None and value != []
            }
            command(**arguments, given=plain)

        own = [
            each for each in inspect.signature(command).parameters.values() if each.name != "given"
        ]
        run.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in (*own, *shared)}
        return run

    return extend
