"""A charging site's settings. The defaults are the paper's site."""

from datetime import date, datetime, time
from functools import cached_property, lru_cache
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, Field, model_validator

from wattfare.choice import LogitChoice
from wattfare.clock import DAY_S, HOUR_S, floor_step, to_datetime, to_seconds
from wattfare.cycle import Calendar, calendar_of
from wattfare.equipment import (
    MAX_CHARGERS,
    Building,
    Charger,
    Circuit,
    LeastA,
    LimitA,
    LimitKw,
    Volts,
)
from wattfare.fields import Frozen, Id, SiteId
from wattfare.menu import Menu, PriceGrid
from wattfare.replaying import Replaying
from wattfare.tariff import PAPER_TARIFF, Tariff
from wattfare.when import check_place, public_holidays
from wattfare.wiring import Wiring, fallbacks_kw, wiring_of

MAX_STAY_S = 31 * DAY_S
MAX_SETPOINT_LIFE_S = 12 * HOUR_S
MAX_ENERGY_WH = 5_000_000

_zones = lru_cache(maxsize=1)(available_timezones)


def check_timezone(name: str) -> str:
    if name not in _zones():
        raise ValueError(f"unknown time zone {name!r}; use a name such as 'Europe/Paris'")
    return name


class Pricing(Frozen):
    grid: PriceGrid = PriceGrid()
    fixed_menu: Menu | None = Field(None, description="Offered to everyone, in place of the grid.")
    choice: LogitChoice = LogitChoice()
    search: Literal["branches", "paper"] = Field(
        "branches", description="One plan for each answer, or the paper's one plan for each menu."
    )
    default_choice: Literal["scheduled", "regular"] | None = Field(
        None, description="Holds until the driver chooses, and for good if they never do."
    )
    offer_life_s: int = Field(300, ge=1, le=DAY_S)
    request_wait_s: int = Field(
        900, ge=0, le=DAY_S, description="How long an arrival may lack energy and departure."
    )
    default_energy_wh: int = Field(20_000, gt=0, le=MAX_ENERGY_WH)
    default_stay_s: int = Field(4 * HOUR_S, ge=60, le=MAX_STAY_S)

    @property
    def is_flat(self) -> bool:
        """Whether charging is free or has one price, so that there is nothing to choose by."""
        menu = self.fixed_menu
        return menu is not None and menu.scheduled_per_kwh == menu.regular_per_kwh

    @property
    def usual_choice(self) -> Literal["scheduled", "regular"]:
        return self.default_choice or ("scheduled" if self.is_flat else "regular")


class Control(Frozen):
    controller: Id = "lookahead"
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
    fallback_site_kw: float | None = Field(
        None, ge=0, description="A ceiling on those limits together."
    )
    watch_only: bool = Field(False, description="Plan and report, but command no charger.")
    never_pause: bool = Field(
        False, description="A car that is owed energy always gets its minimum current."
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


class Site(Frozen):
    version: Literal[1] = 1
    id: SiteId = "slrpev"
    name: str = Field("", max_length=200)
    timezone: Annotated[str, AfterValidator(check_timezone)] = "America/Los_Angeles"
    holidays: Annotated[str, Field(max_length=40), AfterValidator(check_place)] = Field(
        "US", description="Whose public holidays are not workdays, such as 'US' or 'DE-BY'."
    )
    chargers: tuple[Charger, ...] = Field(
        tuple(Charger(id=str(number)) for number in range(1, 9)),
        min_length=1,
        max_length=MAX_CHARGERS,
    )
    limit_kw: LimitKw | None = Field(None, description="On the chargers and the building together.")
    limit_a: LimitA | None = Field(None, description="The same, on each phase.")
    volts: Volts | None = Field(None, description="Across a single-phase charger.")
    min_current_a: LeastA | None = Field(None, description="Left out: 6, if volts are given.")
    circuits: tuple[Circuit, ...] = Field((), max_length=200)
    building: Building | None = None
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
        for circuit in self.circuits:
            if unknown := [key for key in circuit.chargers if key not in seen]:
                raise ValueError(
                    f"circuit {circuit.id!r} lists {unknown[0]!r}, which is no charger"
                )
        if len({circuit.id for circuit in self.circuits}) < len(self.circuits):
            raise ValueError("give each circuit an id of its own")
        amps = [self.limit_a, self.min_current_a, *(circuit.limit_a for circuit in self.circuits)]
        amps += [charger.min_current_a for charger in self.chargers if charger.volts is None]
        if self.volts is None and any(amps):
            raise ValueError("a setting in amps needs the site's volts, such as 208 or 230")
        if self.pricing.search == "paper" and (problem := beyond_the_paper(self)):
            raise ValueError(problem)
        if self.control.never_pause and not self.wiring.least_kw:
            raise ValueError("never_pause needs a minimum current; give the site's volts")
        return self

    @cached_property
    def _wiring(self) -> Wiring:
        whole = None
        if self.limit_kw or self.limit_a:
            whole = Circuit(id="site", limit_kw=self.limit_kw, limit_a=self.limit_a)
        has_building = self.building is not None
        return wiring_of(
            self.chargers, self.circuits, whole, self.volts, self.min_current_a, has_building
        )

    @property
    def wiring(self) -> Wiring:
        return self._wiring

    @cached_property
    def _fallbacks_kw(self) -> dict[str, float]:
        each_kw, building = self.control.fallback_kw, self.building
        return fallbacks_kw(
            self.wiring,
            {
                c.id: c.power_kw if each_kw is None else min(c.power_kw, each_kw)
                for c in self.chargers
            },
            0.0 if building is None else building.most_kw,
            self.control.fallback_site_kw,
        )

    @property
    def fallbacks_kw(self) -> dict[str, float]:
        """Each charger's limit once its setpoint has expired."""
        return self._fallbacks_kw

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def calendar(self) -> Calendar:
        return calendar_of(self.tariff, self.timezone)

    @cached_property
    def _ratings_kw(self) -> dict[str, float]:
        return {charger.id: charger.power_kw for charger in self.chargers}

    @property
    def ratings_kw(self) -> dict[str, float]:
        return self._ratings_kw

    @property
    def capacity_kw(self) -> float:
        return sum(charger.power_kw for charger in self.chargers)

    def is_workday(self, time_s: int) -> bool:
        return self.works_on(to_datetime(time_s, self.zone).date())

    def midnight_s(self, day: date) -> int:
        return floor_step(to_seconds(datetime.combine(day, time(), self.zone)))

    def works_on(self, day: date) -> bool:
        is_holiday = bool(self.holidays) and day in public_holidays(self.holidays, day.year)
        return day.weekday() < 5 and not is_holiday

    def changed(self, **settings: Any) -> "Site":
        """A checked copy. A dict changes just those keys: `control={"controller": "benchmark"}`."""
        merged = dict(self)
        for name, value in settings.items():
            is_section = isinstance(value, dict) and isinstance(merged.get(name), Frozen)
            merged[name] = dict(merged[name]) | value if is_section else value
        return Site.model_validate(merged, extra="forbid")


def beyond_the_paper(site: Site) -> str | None:
    """Why the paper's own search cannot serve a site, if it cannot."""
    tariff = site.tariff
    for feature, is_used in (
        ("limits", site.wiring.names),
        ("a building", site.building),
        ("demand windows over 15 minutes", tariff.window_minutes > 15),
        ("a ratchet or a subscription", any(c.ratchet or c.subscription for c in tariff.demand)),
    ):
        if is_used:
            return f"the paper's search knows nothing of {feature}; use search = 'branches'"
    return None
