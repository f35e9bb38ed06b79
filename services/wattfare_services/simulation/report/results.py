"""The results of replays and studies, from which their files and reports are made."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import date, datetime
from decimal import Decimal
from typing import NamedTuple

from wattfare.fields import Floats, Option
from wattfare.metering.load import Load
from wattfare.metering.stay import Stay
from wattfare.site.settings import Site
from wattfare.tariffs.prices import PriceSeries
from wattfare_schemas.forecasts import Calibration, ChoiceFit, ForecastScore
from wattfare_schemas.signals import LimitReport


@dataclass(frozen=True, slots=True)
class CycleResult:
    """One billing cycle of a replay. Amounts are in the site's currency.

    The `unmanaged_` figures are for the same energy with every car charging at once, and the
    `hindsight_` ones for the best plan had every stay been known.

    Attributes:
        profit: The revenue, less what the chargers add to the energy cost and the demand charge.
        partial: Whether some of the cycle's days were not played.
        asked: False for a cycle that only a late departure reaches into. It is in no total.
    """

    start: datetime
    sessions: int
    peak_kw: float
    energy_kwh: float
    demand_charge: Decimal
    energy_cost: Decimal
    fixed_charge: Decimal
    revenue: Decimal
    profit: Decimal
    unmanaged_peak_kw: float
    unmanaged_demand_charge: Decimal
    unmanaged_energy_cost: Decimal
    hindsight_peak_kw: float
    hindsight_demand_charge: Decimal
    hindsight_energy_cost: Decimal
    bill_without_cars: Decimal
    energy_cost_without_cars: Decimal = Decimal(0)
    partial: bool = False
    asked: bool = True


@dataclass(frozen=True, slots=True)
class SessionResult:
    """One session of a replay.

    Attributes:
        asked_kwh: What the driver asked for.
        requested_kwh: What was promised of that.
        power_kw: The mean power in each quarter hour in which the car drew any.
        limits_kw: Each limit that the car had, with its start.
        chance_scheduled: What the choice model gave at the offer, for a driver who stays.
        withheld_kwh: What unmanaged charging would have delivered, and the plan did not.
        paid: The whole sum, with the `fees` and the `tax`.
        discount: What the energy would have earned more as REGULAR, without tax.
        was_full: Whether the car took all that it needed, which its driver did not name exactly.
        answered: Whether its driver opened the page.
    """

    session_id: str
    charger_id: str
    arrival: datetime
    departure: datetime
    choice: Option
    asked_kwh: float
    requested_kwh: float
    delivered_kwh: float
    shortfall_kwh: float
    counter_offer: bool
    left_early: bool
    price_scheduled: Decimal
    price_regular: Decimal
    paid: Decimal
    power_kw: dict[datetime, float]
    limits_kw: tuple[tuple[datetime, float], ...]
    chance_scheduled: float | None = None
    withheld_kwh: float = 0.0
    group: str | None = None
    fees: Decimal = Decimal(0)
    tax: Decimal = Decimal(0)
    discount: Decimal = Decimal(0)
    was_full: bool = False
    answered: bool = True


class LimitResult(NamedTuple):
    """One of the site's limits, and the most that was allowed on it at any instant."""

    name: str
    unit: str
    limit: float
    highest: float


class Check(NamedTuple):
    """Two figures of a replay that must agree, in words, and whether they do."""

    text: str
    holds: bool


@dataclass(frozen=True, slots=True)
class ReplayOutcome:
    """All the results of one replay. `wanted` has the stays with what each car would have taken."""

    cycles: tuple[CycleResult, ...]
    sessions: tuple[SessionResult, ...]
    load: Load
    unmanaged_load: Load
    building_load: Load
    limits: tuple[LimitResult, ...]
    alerts: Counter[str]
    forecast_score: ForecastScore | None
    calibration: Calibration | None
    choice_fit: ChoiceFit | None
    checks: tuple[Check, ...]
    caps: tuple[LimitReport, ...]
    prices: PriceSeries
    wanted: tuple[Stay, ...]

    @property
    def asked_cycles(self) -> list[CycleResult]:
        """The cycles that the totals cover."""
        return [cycle for cycle in self.cycles if cycle.asked]

    @property
    def whole_cycles(self) -> list[CycleResult]:
        """The cycles that a yearly figure rests on."""
        return [cycle for cycle in self.cycles if not cycle.partial]

    @property
    def adds_up(self) -> bool:
        """Whether every check holds."""
        return all(check.holds for check in self.checks)


@dataclass(frozen=True, slots=True)
class YearOfRun:
    """One run's whole cycles, scaled to a year. `gain` is the bill's fall less the discounts."""

    gain: Decimal
    demand_charge: Decimal
    discounts: Decimal


@dataclass(frozen=True, slots=True)
class RunSaving:
    """What one run of a replay saved, and what its drivers gave up."""

    seed: int
    stated_departures: bool
    year: YearOfRun | None
    withheld_share: float
    lost_over_quarter: int


@dataclass(frozen=True, slots=True)
class WorthTrial:
    """One replay at one worth of a withheld kWh."""

    worth_per_kwh: float
    withheld_share: float
    lost_over_quarter: int
    bill: Decimal
    cost_per_kwh: float


@dataclass(frozen=True, slots=True)
class ProgrammeCost:
    """What a replay's caps added to its bill, took from its revenue, and withheld from drivers."""

    added_to_bill: Decimal
    lost_revenue: Decimal
    withheld_kwh: float
    promises_broken: int


@dataclass(frozen=True, slots=True)
class FixedLimit:
    """Equal shares under the lowest limit on the chargers that withholds no more than the plan.

    Attributes:
        planning_saves: This bill, less the plan's.
    """

    limit_kw: float
    bill: Decimal
    withheld_kwh: float
    lost_over_quarter: int
    planning_saves: Decimal


class Variants(NamedTuple):
    """What a replay gave with other draws, departures and worths, with no caps, or no plan."""

    runs: tuple[RunSaving, ...]
    worths: tuple[WorthTrial, ...]
    programme: ProgrammeCost | None
    fixed_limit: FixedLimit


@dataclass(frozen=True, slots=True)
class SizeTrial:
    """One replay under a limit."""

    limit_kw: float
    served_share: float
    bill: Decimal


@dataclass(frozen=True, slots=True)
class SizeResult:
    """The smallest limit for one growth in demand.

    Attributes:
        limit_kw: None if no limit serves the share. The other figures are then for full power.
        served_share: Of the energy that unmanaged charging would deliver.
        bill: The utility's bill for the played days, under that limit.
        hindsight_kw: The limit that would do if every stay were known, and all cars SCHEDULED.
    """

    growth: float
    chargers: int
    limit_kw: float | None
    served_share: float
    unmanaged_peak_kw: float
    bill: Decimal
    hindsight_kw: float
    sessions: int
    trials: tuple[SizeTrial, ...]


@dataclass(frozen=True, slots=True)
class Sizing:
    """All the results of sizing. `max_growth` is what fits under any `connection_kw`."""

    serve_share: float
    sizes: tuple[SizeResult, ...]
    connection_kw: float | None
    max_growth: float | None
    warnings: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Provenance:
    """Where a result came from, in enough detail to run it again.

    `dropped` counts the sessions that were not played, by reason.
    """

    site: Site
    data_name: str
    data_sha256: str
    is_generated: bool
    settings: dict[str, str]
    dropped: dict[str, int]
    notes: tuple[str, ...]
    stated_departures: bool = False
    drivers_leave: bool = False
    has_baseline: bool = False
    answer_share: float = 1.0

    def data(self) -> dict[str, object]:
        """Describe the file of sessions, for a summary."""
        return {"name": self.data_name, "sha256": self.data_sha256, "generated": self.is_generated}

    def noting(self, note: str) -> "Provenance":
        """Make a copy with one more note."""
        return replace(self, notes=(*self.notes, note))

    def remarks(self) -> list[str]:
        """All that the user should be told before the run."""
        dropped = "; ".join(f"{count} {reason}" for reason, count in self.dropped.items())
        return [*self.notes, *([f"Not played: {dropped}."] if dropped else [])]


@dataclass(frozen=True, slots=True)
class RunResult:
    """One run of one cycle under one controller.

    `hindsight_cost` is the least cost for the same cars and choices.
    """

    controller: str
    run: int
    cycle: date
    peak_kw: float
    demand_charge: Decimal
    energy_cost: Decimal
    revenue: Decimal
    profit: Decimal
    hindsight_cost: Decimal
    scheduled_share: float
    shortfall_kwh: float
    sessions: int
    left_share: float
    energy_kwh: float
    hindsight_peak_kw: float


class Change(NamedTuple):
    """A mean difference from the baseline, and half the width of its 95% interval."""

    mean: float
    margin: float | None


@dataclass(frozen=True, slots=True)
class ControllerResult:
    """One controller's means for a cycle, and its changes from the baseline.

    The changes are in percent of the baseline's mean, but that of profit is money.
    """

    name: str
    means: dict[str, float]
    changes: dict[str, Change]
    test_rmse_kw: float | None
    step_rmse_kw: float | None
    peak_rmse_kw: float | None


@dataclass(frozen=True, slots=True)
class Profile:
    """One controller's mean prices by hour and load by quarter hour, with one day's sessions."""

    scheduled_per_kwh: Floats
    regular_per_kwh: Floats
    load_kw: Floats
    day: tuple[SessionResult, ...]


@dataclass(frozen=True, slots=True)
class StudyFindings:
    """All the results of a study. `paired_by` says whether cycles or runs give the intervals."""

    runs: tuple[RunResult, ...]
    baseline: str
    paired_by: str
    controllers: tuple[ControllerResult, ...]
    day: date
    profiles: dict[str, Profile]
