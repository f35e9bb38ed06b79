"""How a file of recorded sessions is read, and how they become simulated drivers and cars."""

from decimal import Decimal
from typing import Annotated, Literal, get_args

from pydantic import Field

from wattfare.choice import LogitChoice
from wattfare.fields import Frozen
from wattfare.menu import Menu

Meaning = Literal[
    "arrival",
    "arrival_time",
    "departure",
    "departure_time",
    "duration",
    "energy",
    "meter_start",
    "meter_stop",
    "requested_energy",
    "stated_departure",
    "charger",
    "connector",
    "session",
    "choice",
    "site",
    "timezone",
]
MEANINGS: tuple[Meaning, ...] = get_args(Meaning)
_Text = Annotated[str, Field(max_length=200)]


class Spelling(Frozen):
    """What a table may leave open. Each is found from the file unless it is given."""

    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: _Text | None = None
    sheet: _Text | None = None


class Export(Spelling):
    columns: dict[Meaning, _Text] = Field({}, description="An empty name rules a meaning out.")
    energy_unit: Literal["wh", "kwh"] | None = None
    duration_unit: Literal["ms", "s", "min", "h", "d"] | None = None
    source_site: _Text | None = Field(None, description="Which of the file's sites to take.")


class Cars(Frozen):
    """How far the simulated cars fall short of what they are allowed."""

    draw_share: float = Field(1.0, ge=0.1, le=1)
    most_kw: float | None = Field(None, ge=0.1, le=5_000)
    taper_share: float = Field(
        0.0, ge=0, le=0.9, description="Over this last share of its energy, a car's power falls."
    )

    @property
    def is_ideal(self) -> bool:
        return self.draw_share == 1 and self.most_kw is None and not self.taper_share


class Replaying(Frozen):
    """A live site ignores these."""

    need: Literal["as-run", "as-printed", "recorded"] | None = Field(
        None, description="The rule for a driver's energy. Left out, the file's kind decides."
    )
    need_share: float = Field(0.57, gt=0, le=1)
    paper_sessions: bool | None = Field(
        None, description="Keep and round stays as the paper does. Left out, only for SlrpEV."
    )
    drivers: LogitChoice | None = Field(
        None, description="How drivers really answer. Left out, as pricing.choice assumes."
    )
    reference_menu: Menu = Field(
        Menu(scheduled_per_kwh=Decimal("0.20"), regular_per_kwh=Decimal("0.25")),
        description="The prices at which the recorded drivers are taken to have stayed.",
    )
    cars: Cars = Cars()
    export: Export = Export()
