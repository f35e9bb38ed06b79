"""The fields that every event has."""

from datetime import UTC, datetime
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from wattfare.clock import DAY_S
from wattfare.fields import FrozenModel, Id, SiteId
from wattfare.site.equipment import MAX_CHARGERS

# A reading from every charger, the building and its solar, and the tick.
MAX_STEP_EVENTS = MAX_CHARGERS + 3
# A charger whose clock was never set counts from 1970, 1980 or 2000.
UNSET_CLOCK_BEFORE = datetime(2001, 1, 1, tzinfo=UTC)

# The services refuse an event that is older than this, since they could not tell it from a repeat.
MAX_EVENT_AGE_S = 7 * DAY_S
# Wide enough for a charger whose clock was never set, and narrow enough for date arithmetic.
Timestamp = Annotated[
    AwareDatetime, Field(ge=datetime(1900, 1, 1, tzinfo=UTC), lt=datetime(2200, 1, 1, tzinfo=UTC))
]


class Event(FrozenModel):
    """The base of all events."""

    type: str
    version: Literal[1] = 1
    id: str = Field(description="Unique within the site. An event that is sent again keeps it.")
    site_id: str
    timestamp: AwareDatetime


class Step(FrozenModel):
    """An event's place in a replay. The services hold a step's events until all are in."""

    number: int = Field(ge=0, lt=2**53)
    index: int = Field(ge=0)
    count: int = Field(ge=1, le=MAX_STEP_EVENTS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.index >= self.count:
            raise ValueError("a step's index must be below its count")
        return self


class InboundEvent(Event):
    """The base of the events that are sent to wattfare."""

    id: Id
    site_id: SiteId
    timestamp: Timestamp
    step: Step | None = Field(None, description="Only in a replay.")


class LargeEvent(InboundEvent):
    """Settings or history, which may be large. In a replay, such an event is a step by itself."""

    @model_validator(mode="after")
    def _check_alone(self) -> Self:
        if self.step is not None and self.step.count > 1:
            raise ValueError(f"a {self.type} event must be its step's only one")
        return self
