"""The events that say where a live site's sessions stand, and what energy belongs to none."""

from datetime import datetime
from decimal import Decimal
from typing import Literal

from pydantic import AwareDatetime, Field

from wattfare.fields import FrozenModel, Option
from wattfare.pricing.fees import FeeSettings
from wattfare.receipts import EnergyPrice
from wattfare_schemas.base import Event

# An open session's record is repeated this often, so that a new reader need not go far back.
RECORD_AGAIN_S = 1800


class CostTerms(FeeSettings):
    """The terms on which an open session's cost grows."""

    prices: tuple[EnergyPrice, ...]
    free_wh: int
    idle_s: int = Field(description="Time that has cost the idle fee, before any `idle_from`.")
    idle_from: AwareDatetime | None = Field(description="From when a full car pays the idle fee.")

    def idle_until_s(self, moment: datetime) -> int:
        """The whole time that costs the idle fee, up to a moment."""
        return self.idle_s + max(int((moment - (self.idle_from or moment)).total_seconds()), 0)


class RunningCost(CostTerms, Event):
    """What a live site's open session has cost, and the terms on which that grows.

    A new one comes when the terms change, and not with every reading.
    """

    type: Literal["running-cost"] = "running-cost"
    session_id: str
    revision: int
    energy_wh: int
    amount: Decimal
    baseline_wh: float | None = Field(description="The register at which the energy is zero.")


class SessionFields(FrozenModel):
    """What a `session` event says, apart from its header and its revision."""

    session_id: str
    charger_id: str
    driver_id: str | None
    by_pin: bool = False
    group: str | None
    phase: Literal["awaiting-request", "awaiting-choice", "chosen", "ended"]
    arrival_at: AwareDatetime
    energy_wh: int = Field(description="What it is billed so far.")
    baseline_wh: float | None = Field(description="The register at which the energy is zero.")
    is_full: bool = Field(description="The car has drawn energy, and now takes no more.")
    has_stated_energy: bool = Field(description="Someone has said what the car needs.")
    has_stated_departure: bool
    is_offer_due: bool = Field(description="Its newest request has yet to get its offer.")
    offer_revision: int | None = Field(description="Of the offer that its promise rests on.")
    open_offer_revision: int | None = Field(description="Of the offer that waits for a choice.")
    choice: Option | None = Field(description="The one that holds, or null until there is one.")
    by_default: bool = Field(description="The choice is the site's, as the driver made none.")
    choice_count: int = Field(description="How many choices it has had, as its promise repeats.")
    promised_wh: int
    terms: CostTerms | None = Field(description="Null before its first offer, and after its end.")
    receipt_revision: int | None = Field(description="Of its newest receipt.")


class SessionRecord(SessionFields, Event):
    """A live site's session as it stands. It replaces any with a lower revision."""

    type: Literal["session"] = "session"
    revision: int


class UnassignedPart(FrozenModel):
    """Energy that a charger's meter has shown between two sessions, or that a correction left."""

    id: str = Field(description="For a correction's `unassigned_id`.")
    charger_id: str
    start: AwareDatetime
    end: AwareDatetime
    energy_wh: int
    session_before: str | None = Field(description="A session that it can be given to.")
    session_after: str | None


class UnassignedEnergy(Event):
    """All of a charger's energy that is on no receipt and in no dispute. It replaces the last."""

    type: Literal["unassigned-energy"] = "unassigned-energy"
    revision: int
    charger_id: str
    parts: tuple[UnassignedPart, ...]
