"""A charging site's settings. The defaults are the paper's site."""

from datetime import date
from decimal import Decimal
from functools import lru_cache
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

import holidays
from pydantic import AfterValidator, Field, model_validator

from wattfare.choice import LogitChoice
from wattfare.clock import DAY_S, HOUR_S, to_datetime
from wattfare.cycle import Calendar, calendar_of
from wattfare.fields import Frozen, Id, SiteId
from wattfare.menu import Menu, PriceGrid
from wattfare.tariff import PAPER_TARIFF, Tariff

MAX_CHARGERS = 2_000
MAX_STAY_S = 31 * DAY_S
MAX_SETPOINT_LIFE_S = 12 * HOUR_S
MAX_ENERGY_WH = 5_000_000

_zones = lru_cache(maxsize=1)(available_timezones)


def _check_timezone(name: str) -> str:
    if name not in _zones():
        raise ValueError(f"unknown time zone {name!r}; use a name such as 'Europe/Paris'")
    return name


@lru_cache(maxsize=256)
def _holidays(place: str, year: int) -> frozenset[date]:
    country, _, region = place.partition("-")
    return frozenset(holidays.country_holidays(country.upper(), subdiv=region or None, years=year))


def _check_place(place: str) -> str:
    try:
        if place:
            _holidays(place, 2025)
    except (NotImplementedError, TypeError):
        raise ValueError(
            f"no holidays are known for {place!r}; use a code such as 'US' or 'DE-BY', or ''"
        ) from None
    return place


class Charger(Frozen):
    """One connector."""

    id: Id
    power_kw: float = Field(6.6, ge=0.1, le=5_000)


class Pricing(Frozen):
    grid: PriceGrid = PriceGrid()
    fixed_menu: Menu | None = Field(None, description="Offered to everyone, in place of the grid.")
    choice: LogitChoice = LogitChoice()
    search: Literal["branches", "paper"] = Field(
        "branches", description="One plan for each answer, or the paper's one plan for each menu."
    )
    default_choice: Literal["scheduled", "regular"] = Field(
        "regular", description="Holds until the driver chooses, and for good if they never do."
    )
    offer_life_s: int = Field(300, ge=1, le=DAY_S)
    request_wait_s: int = Field(
        900, ge=0, le=DAY_S, description="How long an arrival may lack energy and departure."
    )
    default_energy_wh: int = Field(20_000, gt=0, le=MAX_ENERGY_WH)
    default_stay_s: int = Field(4 * HOUR_S, ge=60, le=MAX_STAY_S)


class Control(Frozen):
    controller: Id = "mpc-online"
    efficiency: float = Field(
        1.0, ge=0.5, le=1, description="A request is divided by it, to give energy at the meter."
    )
    threshold_step_kw: float = Field(1.0, ge=0.01, le=1_000)
    margin_s: int = Field(
        900, ge=0, le=DAY_S, description="A live site plans to keep each promise this much early."
    )
    setpoint_life_s: int = Field(HOUR_S, ge=HOUR_S // 2, le=MAX_SETPOINT_LIFE_S)
    fallback_kw: float | None = Field(
        None, ge=0, description="Each charger's limit once its setpoint expires; else its rating."
    )


class Training(Frozen):
    """For the forecasts that are fitted once: an elastic net, and XGBoost."""

    most_days: int = Field(730, ge=28, le=3_660)
    validation_share: float = Field(0.15, ge=0.05, le=0.4)
    test_share: float = Field(0.15, ge=0.05, le=0.4)
    l1_ratio: float = Field(0.5, gt=0, le=1)
    penalties: int = Field(10, ge=1, le=100)
    tree_depth: int = Field(4, ge=1, le=6)
    tree_rate: float = Field(0.1, gt=0, le=1)
    tree_sampling: float = Field(0.6, gt=0, le=1)
    tree_rounds: int = Field(100, ge=1, le=200)
    early_stop_rounds: int = Field(10, ge=1, le=200)


class Forecasting(Frozen):
    history_steps: int = Field(96, ge=1, le=672)
    horizon_steps: int = Field(32, ge=1, le=96)
    learning_rate: float = Field(0.002, gt=0, le=0.1)
    training: Training = Training()


class Replaying(Frozen):
    """How recorded sessions become simulated drivers. A live site ignores these."""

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


class Site(Frozen):
    version: Literal[1] = 1
    id: SiteId = "slrpev"
    name: str = Field("", max_length=200)
    timezone: Annotated[str, AfterValidator(_check_timezone)] = "America/Los_Angeles"
    holidays: Annotated[
        str, Field(pattern=r"^([A-Za-z]{2,3}(-[\w ]{1,30})?)?$"), AfterValidator(_check_place)
    ] = Field("US", description="Whose public holidays are not workdays, such as 'US' or 'DE-BY'.")
    chargers: tuple[Charger, ...] = Field(
        tuple(Charger(id=str(number)) for number in range(1, 9)),
        min_length=1,
        max_length=MAX_CHARGERS,
    )
    tariff: Tariff = PAPER_TARIFF
    pricing: Pricing = Pricing()
    control: Control = Control()
    forecast: Forecasting = Forecasting()
    replay: Replaying = Replaying()

    @model_validator(mode="after")
    def _check(self) -> Self:
        seen: set[str] = set()
        for charger in self.chargers:
            if charger.id in seen:
                raise ValueError(f"two chargers have the id {charger.id!r}")
            seen.add(charger.id)
        return self

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def calendar(self) -> Calendar:
        return calendar_of(self.tariff, self.timezone)

    @property
    def capacity_kw(self) -> float:
        return sum(charger.power_kw for charger in self.chargers)

    def is_workday(self, time_s: int) -> bool:
        day = to_datetime(time_s, self.zone).date()
        is_holiday = bool(self.holidays) and day in _holidays(self.holidays, day.year)
        return day.weekday() < 5 and not is_holiday

    def changed(self, **settings: Any) -> "Site":
        """A checked copy. A dict changes just those keys: `control={"controller": "benchmark"}`."""
        merged = dict(self)
        for name, value in settings.items():
            is_section = isinstance(value, dict) and isinstance(merged.get(name), Frozen)
            merged[name] = dict(merged[name]) | value if is_section else value
        return Site.model_validate(merged, extra="forbid")
