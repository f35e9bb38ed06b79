"""A charging site's settings. The defaults are the paper's site."""

import math
from collections.abc import Mapping, Sequence
from datetime import date
from functools import cached_property, lru_cache
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, Field, model_validator

from wattfare.clock import DAY_S, HOUR_S, local_midnight_s, to_datetime
from wattfare.fields import FrozenModel, Id, Price, SiteId
from wattfare.site import equipment
from wattfare.site.equipment import (
    MAX_CHARGERS,
    Building,
    Charger,
    Circuit,
    LimitA,
    LimitKw,
    Volts,
    WiredCharger,
)
from wattfare.site.pricing_settings import PricingSettings
from wattfare.site.replay_settings import ReplaySettings
from wattfare.site.wiring import CapScope, Wiring, build_wiring, min_powers_kw, share_fallbacks_kw
from wattfare.tariffs.cycles import BillingCalendar, get_calendar
from wattfare.tariffs.holidays import check_place, public_holidays
from wattfare.tariffs.tariff import PAPER_TARIFF, Tariff

MAX_SETPOINT_LIFE_S = 12 * HOUR_S

_zones = lru_cache(maxsize=1)(available_timezones)


def check_timezone(name: str) -> str:
    """Return the name if it is an IANA time zone, and raise `ValueError` if not."""
    if name not in _zones():
        raise ValueError(f"unknown time zone {name!r}; use a name such as 'Europe/Paris'")
    return name


class ControlSettings(FrozenModel):
    """The `[control]` section: the controller, and how chargers are commanded."""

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
    silent_after_s: int = Field(
        900, ge=1, le=DAY_S, description="After this long with no reading, a charger is reported."
    )
    watch_only: bool = Field(False, description="Plan and report, but command no charger.")
    never_pause: bool = Field(
        False, description="A car that is owed energy always gets its minimum current."
    )
    worth_per_kwh: Price | None = Field(
        None, description="What it costs the site if a driver leaves without a wanted kWh."
    )


class TrainingSettings(FrozenModel):
    """The `[forecast.training]` section, for the elastic net and XGBoost forecasts."""

    max_days: int = Field(730, ge=28, le=3_660, description="Of the newest history.")
    validation_share: float = Field(0.15, ge=0.05, le=0.4)
    test_share: float = Field(0.15, ge=0.05, le=0.4)
    l1_ratio: float = Field(0.5, gt=0, le=1)
    penalties: int = Field(10, ge=1, le=100)
    tree_depth: int = Field(4, ge=1, le=6)
    tree_rate: float = Field(0.1, gt=0, le=1)
    tree_sampling: float = Field(0.6, gt=0, le=1)
    tree_rounds: int = Field(100, ge=1, le=200)
    early_stop_rounds: int = Field(10, ge=1, le=200)


class ForecastSettings(FrozenModel):
    """The `[forecast]` section. A step is a quarter hour."""

    history_steps: int = Field(96, ge=1, le=672)
    horizon_steps: int = Field(32, ge=1, le=96)
    learning_rate: float = Field(0.002, gt=0, le=0.1)
    training: TrainingSettings = TrainingSettings()


class Site(FrozenModel):
    """All the settings of one charging site, as a site file gives them.

    The defaults describe the paper's site. The reference page on site files explains each key.
    """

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
    min_current_a: equipment.MinCurrentA | None = Field(
        None, description="Left out: 6, with volts."
    )
    circuits: tuple[Circuit, ...] = Field((), max_length=200)
    building: Building | None = None
    tariff: Tariff = PAPER_TARIFF
    pricing: PricingSettings = PricingSettings()
    control: ControlSettings = ControlSettings()
    forecast: ForecastSettings = ForecastSettings()
    replay: ReplaySettings = ReplaySettings()

    @model_validator(mode="after")
    def _check(self) -> Self:
        equipment.check_equipment(self.chargers, self.circuits)
        amps = [self.limit_a, self.min_current_a, *(circuit.limit_a for circuit in self.circuits)]
        amps += [charger.min_current_a for charger in self.chargers if charger.volts is None]
        if self.volts is None and any(amps):
            raise ValueError("a setting in amps needs the site's volts, such as 208 or 230")
        if self.pricing.search == "paper" and (problem := find_unsupported_by_paper_search(self)):
            raise ValueError(problem)
        if self.control.never_pause and not self.wiring.min_kw:
            raise ValueError("never_pause needs a minimum current; give the site's volts")
        return self

    def _build_wiring(self, others: Sequence[WiredCharger]) -> Wiring:
        connection = None
        if self.limit_kw or self.limit_a:
            connection = Circuit(id="site", limit_kw=self.limit_kw, limit_a=self.limit_a)
        chargers = list({c.id: c for c in (*self.chargers, *(o.charger for o in others))}.values())
        circuits = []
        for circuit in self.circuits:
            added = [o.charger.id for o in others if circuit.id not in o.off_circuit_ids]
            members = (*circuit.chargers, *added) if circuit.chargers else ()
            circuits.append(circuit.model_copy(update={"chargers": members}))
        circuits += self._former_circuits(others)
        min_kw = min_powers_kw(chargers, self.volts, self.min_current_a)
        has_building = self.building is not None
        return build_wiring(chargers, circuits, connection, self.volts, min_kw, has_building)

    def _former_circuits(self, others: Sequence[WiredCharger]) -> list[Circuit]:
        """The circuits that only removed chargers are still on."""
        removed = [each for each in others if each.charger.id not in self.ratings_kw]
        listed_ids = {circuit.id for circuit in self.circuits}
        found: dict[str, Circuit] = {}
        for charger, _, circuits in removed:
            for circuit in circuits:
                if circuit.id not in listed_ids and (self.volts or not circuit.limit_a):
                    before = found[circuit.id].chargers if circuit.id in found else ()
                    members = (*before, charger.id)
                    found[circuit.id] = circuit.model_copy(update={"chargers": members})
        return list(found.values())

    @cached_property
    def _wiring(self) -> Wiring:
        return self._build_wiring(())

    @property
    def wiring(self) -> Wiring:
        """The site's limits, in the form that planning uses."""
        return self._wiring

    @cached_property
    def _rewired(self) -> "dict[object, Site]":
        return {}

    @property
    def cap_ceiling_kw(self) -> float:
        """The limit that caps lower, which is far above anything that the site can draw."""
        return 2 * self.capacity_kw + 10 * (0.0 if self.building is None else self.building.max_kw)

    def has_limit_in_amps(self, charger_id: str) -> bool:
        """Whether a charger is under a limit on each phase."""
        return bool(self.limit_a) or any(c.limit_a and c.feeds(charger_id) for c in self.circuits)

    def wired(self, charger_id: str) -> WiredCharger:
        """One of the site's chargers, with its place on the circuits."""
        charger = next(each for each in self.chargers if each.id == charger_id)
        off_ids = tuple(each.id for each in self.circuits if not each.feeds(charger_id))
        own = (each for each in self.circuits if charger_id in each.chargers)
        alone = tuple(each.model_copy(update={"chargers": (charger_id,)}) for each in own)
        return WiredCharger(charger, off_ids, alone)

    def rewired(
        self, scopes: tuple[CapScope, ...], others: tuple[WiredCharger, ...] = ()
    ) -> "Site":
        """The same site, with more in its wiring: other chargers, and limits for caps to lower."""
        if not (scopes or others):
            return self
        if (scopes, others) not in self._rewired:
            site = Site.model_construct(self.model_fields_set, **dict(self))
            wiring = self._build_wiring(others)
            for scope in scopes:
                ids = {*self.ratings_kw, *(each.charger.id for each in others)}
                wiring = wiring.with_cap(ids, scope, self.cap_ceiling_kw)
            vars(site)["_wiring"] = wiring
            # These change seldom, so the last ones are all that is worth keeping.
            self._rewired.clear()
            self._rewired[scopes, others] = site
        return self._rewired[scopes, others]

    def share_fallbacks_kw(self, taken_kw: Mapping[str, float]) -> dict[str, float]:
        """Share out the limits for the time after the setpoints expire.

        `taken_kw` has what caps and chargers that cannot be controlled take first, by their keys.
        """
        each_kw = math.inf if self.control.fallback_kw is None else self.control.fallback_kw
        max_kw = {c.id: min(c.power_kw, each_kw) for c in self.chargers if c.id not in taken_kw}
        wiring = self.wiring
        building_kw = 0.0 if self.building is None else self.building.max_kw
        spare = wiring.limits - wiring.building_weights * building_kw
        spare = spare - sum(wiring.weights_of(key) * kw for key, kw in taken_kw.items())
        return share_fallbacks_kw(wiring, max_kw, spare, self.control.fallback_site_kw)

    @cached_property
    def _fallbacks_kw(self) -> dict[str, float]:
        return self.share_fallbacks_kw({})

    @property
    def fallbacks_kw(self) -> dict[str, float]:
        """Each charger's limit once its setpoint has expired."""
        return self._fallbacks_kw

    @property
    def zone(self) -> ZoneInfo:
        """The site's time zone."""
        return ZoneInfo(self.timezone)

    @property
    def calendar(self) -> BillingCalendar:
        """The billing cycles of the site's tariff."""
        return get_calendar(self.tariff, self.timezone)

    @cached_property
    def _ratings_kw(self) -> dict[str, float]:
        return {charger.id: charger.power_kw for charger in self.chargers}

    @property
    def ratings_kw(self) -> dict[str, float]:
        """Each charger's rated power, by its id."""
        return self._ratings_kw

    @property
    def capacity_kw(self) -> float:
        """The rated power of all the chargers together."""
        return sum(charger.power_kw for charger in self.chargers)

    def is_workday(self, time_s: int) -> bool:
        """Whether a time falls on a workday at the site."""
        return self.works_on(to_datetime(time_s, self.zone).date())

    def hour_at(self, time_s: int) -> float:
        """The time of day at the site, in hours."""
        local = to_datetime(time_s, self.zone)
        return local.hour + local.minute / 60

    def midnight_s(self, day: date) -> int:
        """The start of a day at the site, in seconds since 1970."""
        return local_midnight_s(day, self.zone)

    def works_on(self, day: date) -> bool:
        """Whether a date is a weekday and no public holiday."""
        is_holiday = bool(self.holidays) and day in public_holidays(self.holidays, day.year)
        return day.weekday() < 5 and not is_holiday

    def for_group(self, group_id: str | None) -> "Site":
        """The site as a group's drivers meet it, with their prices and fees."""
        pricing = self.pricing.for_group(group_id)
        return self if pricing is self.pricing else self.model_copy(update={"pricing": pricing})

    def changed(self, **settings: Any) -> "Site":
        """Make a validated copy with some settings changed.

        A dict changes just those keys of a section, as in `control={"controller": "benchmark"}`.
        """
        merged = dict(self) | settings
        for name, value in settings.items():
            if isinstance(value, dict) and isinstance(section := vars(self).get(name), FrozenModel):
                merged[name] = dict(section) | value
                if isinstance(section, PricingSettings):
                    merged[name] = section.with_changes(value)
        return Site.model_validate(merged, extra="forbid")


def find_unsupported_by_paper_search(site: Site) -> str | None:
    """Say why the paper's own search cannot serve a site, or return None if it can."""
    tariff = site.tariff
    has_energy_tiers = any(rate.tiers for rate in tariff.energy)
    for feature, is_used in (
        ("limits", site.wiring.names),
        ("a building", site.building),
        ("demand windows over 15 minutes", tariff.window_minutes > 15),
        ("a ratchet or a subscription", any(c.ratchet or c.subscription for c in tariff.demand)),
        ("tiers or steps", any(c.tiers or c.steps for c in tariff.demand) or has_energy_tiers),
        ("peaks of other spans", any(c.is_by_day or c.past_cycles for c in tariff.demand)),
        ("market prices, or changes of the tariff", tariff.prices or tariff.changes),
    ):
        if is_used:
            return f"the paper's search knows nothing of {feature}; use search = 'branches'"
    return None
