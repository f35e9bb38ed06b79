"""The bodies of the API's requests and answers."""

from datetime import datetime
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ConfigDict, Field, create_model

from wattfare.receipts import Cost
from wattfare_schemas import inbound, outbound, plans
from wattfare_schemas.base import InboundEvent, Timestamp
from wattfare_schemas.outcomes import Outcome
from wattfare_schemas.sessions import SessionRecord


def _body_of(event: type[InboundEvent]) -> Any:
    """Make a request's body from an event, without the fields that the server fills in."""
    fields: dict[str, Any] = {
        name: (info.annotation, info)
        for name, info in event.model_fields.items()
        if name not in InboundEvent.model_fields
    }
    stamp = Field(None, description="When it happened. Left out, now.")
    return create_model(
        f"{event.__name__}Request",
        __config__=ConfigDict(extra="forbid", allow_inf_nan=False),
        __doc__=event.__doc__,
        timestamp=(Timestamp | None, stamp),
        **fields,
    )


if TYPE_CHECKING:
    ArrivalBody = BaseModel
    RequestBody = BaseModel
    ChoiceBody = BaseModel
    ReadingBody = BaseModel
    DepartureBody = BaseModel
    StatusBody = BaseModel
    CorrectionBody = BaseModel
    AcknowledgementBody = BaseModel
else:
    ArrivalBody = _body_of(inbound.Arrival)
    RequestBody = _body_of(inbound.Request)
    ChoiceBody = _body_of(inbound.Choice)
    ReadingBody = _body_of(inbound.MeterReading)
    DepartureBody = _body_of(inbound.Departure)
    StatusBody = _body_of(inbound.ChargerStatus)
    CorrectionBody = _body_of(inbound.Correction)
    AcknowledgementBody = _body_of(inbound.Acknowledgement)


class ErrorResponse(BaseModel):
    """Why a request was refused."""

    detail: str


PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": ErrorResponse, "description": meaning}
    for status, meaning in {
        401: "The token is missing or wrong.",
        403: "The token is not for this site, or may only read.",
        404: "There is no such site, charger or session.",
        409: "The services refused the event.",
        422: "The request is not valid.",
        429: "Too many requests. See Retry-After.",
        503: "Nothing is known to be stored. Send it again.",
    }.items()
}


class ChargerResponse(BaseModel):
    """A charger's setpoint."""

    charger_id: str
    limit_kw: float = Field(description="What the setpoint allows at this moment.")
    cursor: int = Field(description="Rises with each setpoint. For `after`.")
    setpoint: outbound.Setpoint


class SessionResponse(BaseModel):
    """A session. Each part is null until the services have published it."""

    session_id: str
    session: SessionRecord | None = Field(description="Its record, until it is long over.")
    outcome: Outcome | None = Field(None, description="Of the request, once that has come.")
    offer: outbound.PriceOffer | None = Field(description="The open one, or else that which holds.")
    promise: plans.Promise | None
    setpoint: outbound.Setpoint | None
    receipt: outbound.Receipt | None
    cost: Cost | None = Field(None, description="So far, until there is a receipt.")
    notes: list[str] = Field([], description="What of the request was ignored, and why.")


class SiteResponse(BaseModel):
    """The site's bill so far, and its plan."""

    site_id: str
    time: datetime
    peak: outbound.Peak | None
    plan: plans.PowerPlan | None


class RefusedItem(BaseModel):
    """An item of a list that was not stored, by its place from zero."""

    index: int
    detail: str


class StoredResponse(BaseModel):
    """How many events were stored, and which were not."""

    stored: int
    refused: list[RefusedItem] = Field([], exclude_if=lambda items: not items)
