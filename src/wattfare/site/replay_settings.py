"""The settings of a replay: how its file is read, and how its drivers and cars behave."""

from decimal import Decimal
from typing import Annotated, Literal, get_args

from pydantic import Field

from wattfare.fields import FrozenModel
from wattfare.pricing.choice import LogitChoice
from wattfare.pricing.menu import Menu

ColumnMeaning = Literal[
    "arrival",
    "arrival_time",
    "departure",
    "departure_time",
    "duration",
    "charging_end",
    "charging_duration",
    "idle_duration",
    "energy",
    "meter_start",
    "meter_stop",
    "requested_energy",
    "stated_departure",
    "charger",
    "connector",
    "session",
    "choice",
    "price_scheduled",
    "price_regular",
    "answered",
    "driver",
    "group",
    "site",
    "timezone",
]
MEANINGS: tuple[ColumnMeaning, ...] = get_args(ColumnMeaning)
_Text = Annotated[str, Field(max_length=200)]


class FileFormat(FrozenModel):
    """How a table is written. Whatever is left out is detected from the file."""

    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    swapped_dates: bool | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: _Text | None = None
    sheet: _Text | None = None


class ExportFormat(FileFormat):
    """How an export of sessions is written, with its columns and units."""

    columns: dict[ColumnMeaning, _Text] = Field(
        {}, description="An empty name rules a meaning out."
    )
    energy_unit: Literal["wh", "kwh"] | None = None
    duration_unit: Literal["ms", "s", "min", "h", "d"] | None = None
    source_site: _Text | None = Field(None, description="Which of the file's sites to take.")


class SimulatedCars(FrozenModel):
    """How much less than their limit the simulated cars draw."""

    draw_share: float = Field(1.0, ge=0.1, le=1)
    max_kw: float | None = Field(None, ge=0.1, le=5_000, description="Of the car's own charger.")
    taper_share: float = Field(
        0.0, ge=0, le=0.9, description="Over this last share of its energy, a car's power falls."
    )

    @property
    def is_ideal(self) -> bool:
        """Whether the cars draw exactly what they are allowed."""
        return self.draw_share == 1 and self.max_kw is None and not self.taper_share


class ReplaySettings(FrozenModel):
    """The `[replay]` section of a site file. A live site ignores it."""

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
    cars: SimulatedCars = SimulatedCars()
    export: ExportFormat = ExportFormat()
