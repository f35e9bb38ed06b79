"""What a report is made from."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from wattfare.fields import Option
from wattfare.load import Load
from wattfare.site import Site
from wattfare_schemas.outbound import ForecastScore


@dataclass(frozen=True, slots=True)
class CycleResult:
    """The `unmanaged_` figures are for the same energy, had every car charged at once."""

    start: datetime
    sessions: int
    peak_kw: float
    energy_kwh: float
    demand_charge: Decimal
    energy_cost: Decimal
    revenue: Decimal
    profit: Decimal
    unmanaged_peak_kw: float
    unmanaged_demand_charge: Decimal
    unmanaged_energy_cost: Decimal


@dataclass(frozen=True, slots=True)
class SessionResult:
    """`power_kw` is the mean power in each quarter hour in which the car drew any."""

    session_id: str
    charger_id: str
    arrival: datetime
    departure: datetime
    choice: Option
    requested_kwh: float
    delivered_kwh: float
    shortfall_kwh: float
    price_scheduled: Decimal
    price_regular: Decimal
    paid: Decimal
    power_kw: dict[datetime, float]


@dataclass(frozen=True, slots=True)
class Outcome:
    cycles: tuple[CycleResult, ...]
    sessions: tuple[SessionResult, ...]
    load: Load
    unmanaged_load: Load
    alerts: Counter[str]
    forecast_score: ForecastScore | None


@dataclass(frozen=True, slots=True)
class Provenance:
    """Enough to run it again. `dropped` counts the sessions that were not played, by reason."""

    site: Site
    data_name: str
    data_sha256: str
    is_generated: bool
    settings: dict[str, str]
    dropped: dict[str, int]
    notes: tuple[str, ...]

    def remarks(self) -> list[str]:
        dropped = "; ".join(f"{count} {reason}" for reason, count in self.dropped.items())
        return [*self.notes, *([f"Not played: {dropped}."] if dropped else [])]
