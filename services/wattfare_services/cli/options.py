"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer


class ChoiceRule(StrEnum):
    scheduled = "scheduled"
    regular = "regular"
    recorded = "recorded"


def _scenario(*names: str, metavar: str | None = None, help: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, rich_help_panel="Scenario")


Sessions = Annotated[
    str | None,
    typer.Argument(
        metavar="[SESSIONS]",
        help="A SlrpEV file, `slrpev` (downloaded once) or `sample` (generated). "
        "Left out: slrpev if it can be had, else sample.",
        show_default=False,
    ),
]
SiteFile = Annotated[
    Path | None,
    _scenario("--site", metavar="FILE", help="A site file. Left out: the paper's site."),
]
Timezone = Annotated[
    str | None, _scenario("--timezone", metavar="ZONE", help="The site's, such as Europe/Paris.")
]
FirstDay = Annotated[
    str | None,
    _scenario("--from", metavar="DATE", help="The first day of arrival. Earlier days are history."),
]
LastDay = Annotated[str | None, _scenario("--to", metavar="DATE", help="The last day of arrival.")]
Seed = Annotated[int, _scenario("--seed", metavar="N", help="Decides the drivers' luck.")]
Out = Annotated[Path, _scenario("--out", metavar="DIR", help="Where the result files go.")]
FixedMenu = Annotated[
    str | None,
    _scenario("--menu", metavar="SCHEDULED/REGULAR", help="Fix the prices per kWh: 0.40/0.45."),
]
Choices = Annotated[ChoiceRule | None, _scenario("--choices", help="Override the choice model.")]
DriversLeave = Annotated[
    bool, _scenario("--drivers-leave", help="Let drivers leave when prices are high.")
]
StatedDepartures = Annotated[
    bool, _scenario("--stated-departures", help="Drivers state the departure that they gave.")
]
SourceSite = Annotated[
    str | None,
    _scenario("--source-site", metavar="ID", help="Which of the file's siteIds to play."),
]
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
