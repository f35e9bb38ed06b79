"""The answer to a command, which is an inbound event whose sender waits for its effect."""

from typing import Literal

from pydantic import Field

from wattfare_schemas import inbound, signals
from wattfare_schemas.base import Event

OutcomeResult = Literal["done", "unchanged", "refused"]
_COMMANDS = {
    inbound.Arrival,
    inbound.Request,
    inbound.Choice,
    inbound.Departure,
    inbound.Correction,
    inbound.WriteOff,
    inbound.Acknowledgement,
    signals.Limit,
    signals.LimitRemoved,
    signals.Prices,
}


def is_command(event: Event) -> bool:
    """Whether an event gets an outcome at a live site."""
    if isinstance(event, inbound.ChargerStatus):
        return event.status in inbound.SERVICE_STATUSES
    return type(event) in _COMMANDS


class Outcome(Event):
    """What became of a command to a live site. It comes once its session's record shows that."""

    type: Literal["outcome"] = "outcome"
    command_id: str = Field(description="The id of the event that it answers.")
    result: OutcomeResult = Field(description="`unchanged` if all was as asked, as after a repeat.")
    code: str | None = Field(None, description="Of any dead letter for it, or for a part of it.")
    reason: str | None = None
    session_id: str | None = None
    session_revision: int | None = Field(
        None, description="Of the first `session` event that shows its effect."
    )
    limit_revision: int | None = Field(None, description="The same of a cap's `limit-report`.")
