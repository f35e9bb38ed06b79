"""The routes of the HTTP API that take events, and that give a session or a setpoint."""

from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Body, HTTPException, Query, Request, Response
from pydantic import BaseModel, Field, SkipValidation, ValidationError

from wattfare.errors import explain
from wattfare_schemas import inbound, outbound
from wattfare_schemas.alerts import AlertState
from wattfare_schemas.base import MAX_EVENT_AGE_S, InboundEvent
from wattfare_schemas.outcomes import Outcome
from wattfare_schemas.repeats import reused_session_id
from wattfare_schemas.schedules import limit_at
from wattfare_services.client.site_view import SiteView
from wattfare_services.client.times import now
from wattfare_services.web.access import ApiWeb
from wattfare_services.web.api import models
from wattfare_services.web.api.models import ChargerResponse, SessionResponse, StoredResponse

EventType = TypeVar("EventType", bound=InboundEvent)
MAX_READINGS = 1_000
router = APIRouter(responses=models.PROBLEMS)


def _event(
    kind: type[EventType], body: BaseModel, view: SiteView, *, is_removed: bool = False
) -> EventType:
    fields = dict(body)
    try:
        event = kind.model_validate(fields | view.header(fields["timestamp"]))
    except ValidationError as error:
        raise HTTPException(422, explain(error)) from None
    charger_id = fields.get("charger_id")
    own_id = view.session(key).charger_id if (key := fields.get("session_id")) else None
    if is_removed or (own_id is not None and view.rating_kw(own_id) is None):
        return event  # Its charger was renamed or removed, and may go by either name.
    if charger_id is not None and view.rating_kw(charger_id) is None:
        raise HTTPException(404, f"the site has no charger {charger_id!r}")
    if own_id is not None and charger_id not in (None, own_id):
        raise HTTPException(409, f"session {key!r} is on charger {own_id!r}")
    return event


def _session(view: SiteView, session_id: str) -> SessionResponse:
    session = view.session(session_id)
    return SessionResponse(
        session_id=session_id,
        session=session.record,
        offer=session.open_offer or session.standing_offer,
        promise=session.promise,
        setpoint=session.setpoint,
        receipt=session.receipt,
        cost=session.cost(),
    )


def _answer(
    view: SiteView, session_id: str, outcome: Outcome | None, response: Response
) -> SessionResponse:
    response.status_code = 200 if outcome else 202
    notes = [outcome.reason] if outcome and outcome.reason else []
    return _session(view, session_id).model_copy(update={"outcome": outcome, "notes": notes})


_STORED: dict[int | str, dict[str, Any]] = {
    202: {"model": SessionResponse, "description": "Stored, but not yet answered."}
}
# A list's items are checked one by one, so that a bad one does not take the rest with it.
_Readings = (
    Annotated[list[SkipValidation[models.ReadingBody]], Field(max_length=MAX_READINGS)]
    | models.ReadingBody
)


@router.post("/arrivals", responses=_STORED)
async def post_arrival(
    body: models.ArrivalBody, web: ApiWeb, response: Response
) -> SessionResponse:
    """Report that a car is plugged in. With energy and departure, the answer has its offer."""
    view = web.view
    event = _event(inbound.Arrival, body, web.view)
    key = event.session_id
    receipt = view.history.receipt(key)
    # The services have forgotten such a session, and would take its id for a new one.
    is_old = receipt and (now() - receipt.timestamp).total_seconds() > MAX_EVENT_AGE_S
    if receipt and is_old and (reason := reused_session_id(event, receipt.departure_at, None)):
        raise HTTPException(409, reason)
    answer = _answer(view, key, await web.send(event), response)
    if event.departure_at and event.departure_at <= event.timestamp:
        answer.notes.append("departure_at had passed at the arrival, so it was ignored")
    return answer


@router.post("/requests", responses=_STORED)
async def post_request(
    body: models.RequestBody, web: ApiWeb, response: Response
) -> SessionResponse:
    """Ask for another energy, departure or group. The answer has an offer, for a choice to take."""
    event = _event(inbound.Request, body, web.view)
    if web.view.session(event.session_id).charger_id is None:
        raise HTTPException(404, "no such session is known")
    return _answer(web.view, event.session_id, await web.send(event), response)


@router.post("/choices", responses=_STORED)
async def post_choice(body: models.ChoiceBody, web: ApiWeb, response: Response) -> SessionResponse:
    """Report the driver's answer to the open offer, a switch to REGULAR, or a stop."""
    event = _event(inbound.Choice, body, web.view)
    answer = _answer(web.view, event.session_id, await web.send(event), response)
    session = web.view.session(event.session_id)
    # A late repeat of an earlier choice is not refused, and does not undo what has come since.
    if answer.outcome and session.choice not in (None, event.choice) and not session.receipt:
        offer = session.open_offer
        remedy = "send a request" if offer is None else f"answer the offer {offer.revision}"
        answer.notes = [f"{session.choice} holds so far. To change that, {remedy}"]
    return answer


@router.post("/readings", status_code=202)
async def post_readings(
    body: Annotated[_Readings, Body()], web: ApiWeb, request: Request
) -> StoredResponse:
    """Report one reading or a list.

    The good ones of a list are stored, and `refused` names the others. Any that is later set aside
    becomes a dead letter.
    """
    if not isinstance(body, list):
        await web.bus.publish([_event(inbound.MeterReading, body, web.view)])
        return StoredResponse(stored=1)
    readings = []
    errors = {}
    for index, item in enumerate(body):
        try:
            readings.append(
                _event(inbound.MeterReading, models.ReadingBody.model_validate(item), web.view)
            )
        except ValidationError as error:
            errors[index] = HTTPException(422, explain(error))
        except HTTPException as error:
            errors[index] = error
    detail = "; ".join(f"reading {index}: {error.detail}" for index, error in errors.items())
    if errors and not readings:
        raise HTTPException(errors[0].status_code, detail)
    await web.bus.publish(readings)
    if errors:
        await web.report_refusal(request.url.path, detail)
    refused = [models.RefusedItem(index=index, detail=e.detail) for index, e in errors.items()]
    return StoredResponse(stored=len(readings), refused=refused)


@router.post("/departures", responses=_STORED)
async def post_departure(
    body: models.DepartureBody, web: ApiWeb, response: Response
) -> SessionResponse:
    """Report that a car is unplugged. The answer has its receipt."""
    view = web.view
    event = _event(inbound.Departure, body, web.view)
    key = event.session_id
    if event.still_plugged_in:
        web.record("close-session", f"session {key} at charger {event.charger_id}", event)
    answer = _answer(view, key, await web.send(event), response)
    if answer.receipt and (disputed_wh := answer.receipt.disputed_wh):
        answer.notes = [f"{disputed_wh} Wh could not be believed, and await a correction"]
    return answer


@router.post("/corrections", responses=_STORED)
async def post_correction(
    body: models.CorrectionBody, web: ApiWeb, response: Response
) -> SessionResponse:
    """Accept a receipt's disputed energy, give its true total, or give it unassigned energy."""
    event = _event(inbound.Correction, body, web.view)
    return _answer(web.view, event.session_id, await web.correct(event), response)


@router.delete("/unassigned/{part_id}", status_code=204, responses=_STORED)
async def delete_unassigned(part_id: str, web: ApiWeb) -> Response:
    """Write off unassigned energy that was never drawn, as when a meter was replaced."""
    return Response(status_code=204 if await web.write_off(part_id) else 202)


@router.post("/charger-status", status_code=202)
async def post_charger_status(body: models.StatusBody, web: ApiWeb) -> StoredResponse:
    """Report a charger's connection, its answer to a setpoint, or whether it is in service."""
    key = dict(body)["charger_id"]
    is_removed = web.view.rating_kw(key) is None and web.is_removed(key)
    event = _event(inbound.ChargerStatus, body, web.view, is_removed=is_removed)
    if event.status in inbound.SERVICE_STATUSES:
        web.record(event.status, f"charger {event.charger_id}", event)
    await web.bus.publish([event])
    return StoredResponse(stored=1)


@router.post("/acknowledgements")
async def post_acknowledgement(body: models.AcknowledgementBody, web: ApiWeb) -> AlertState:
    """Say that an alert has been seen. The answer is the alert."""
    event = _event(inbound.Acknowledgement, body, web.view)
    await web.acknowledge(event)
    alert = web.history.alert(event.alert_id)
    assert alert is not None
    return alert


@router.get("/setpoints")
async def get_setpoints(
    web: ApiWeb,
    after: Annotated[int, Query(description="Only those with a higher cursor.")] = 0,
    wait_s: Annotated[float, Query(ge=0, le=30, description="How long to wait for one.")] = 0,
) -> list[ChargerResponse]:
    """Get each charger's setpoint. To follow them, pass the highest cursor seen, and a wait."""
    view = web.view
    chargers = web.view.site.chargers
    after = after if after <= view.cursor else 0
    await view.until(lambda: view.cursor > after, wait_s)
    seen = (view.charger(charger.id) for charger in chargers)
    return [_charger(s.setpoint, s.cursor) for s in seen if s.setpoint and s.cursor > after]


@router.get("/setpoints/{charger_id:path}")
async def get_setpoint(charger_id: str, web: ApiWeb) -> ChargerResponse:
    """Get one charger's setpoint."""
    seen = web.view.charger(charger_id)
    if web.view.rating_kw(charger_id) is None or seen.setpoint is None:
        raise HTTPException(404, "the site has no such charger")
    return _charger(seen.setpoint, seen.cursor)


def _charger(setpoint: outbound.Setpoint, cursor: int) -> ChargerResponse:
    limit_kw = limit_at(setpoint, now())
    return ChargerResponse(
        charger_id=setpoint.charger_id, limit_kw=limit_kw, cursor=cursor, setpoint=setpoint
    )


@router.get("/sessions/{session_id:path}")
async def get_session(session_id: str, web: ApiWeb) -> SessionResponse:
    """Get a session's offer, promise, setpoint, cost so far and receipt."""
    state = _session(web.view, session_id)
    if web.view.site and not (state.session or state.offer or state.promise or state.receipt):
        raise HTTPException(404, "no such session is known")
    return state


@router.get("/site")
async def get_site(web: ApiWeb) -> models.SiteResponse:
    """Get the bill so far, and the plan."""
    view = web.view
    return models.SiteResponse(site_id=view.site.id, time=now(), peak=view.peak, plan=view.plan)
