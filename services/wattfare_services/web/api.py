"""The HTTP API, for a charging back end that speaks no Kafka."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from fastapi import APIRouter, Body, Depends, HTTPException, Query, Request, Response
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from wattfare.errors import explain
from wattfare_schemas import inbound, outbound
from wattfare_schemas.base import InboundEvent, Timestamp
from wattfare_services.client.view import SiteView, limit_at, now
from wattfare_services.web.context import TheWeb

Event = TypeVar("Event", bound=InboundEvent)
MAX_READINGS = 1_000
_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


async def _has_token(request: Request, web: TheWeb, bearer: _Bearer) -> None:
    if not web.lets_in(request) and not (
        bearer is not None and web.check_secret(request, bearer.credentials, web.api_token, "token")
    ):
        detail = "send the server's WATTFARE_API_TOKEN as `Authorization: Bearer TOKEN`"
        raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})


class Problem(BaseModel):
    detail: str


_PROBLEMS = {
    401: "The token is missing or wrong.",
    404: "The site has no such charger or session.",
    409: "The services refused the event.",
    422: "The request is not valid.",
    429: "Too many requests. See Retry-After.",
    503: "Nothing is known to be stored. Send it again.",
}
router = APIRouter(
    prefix="/api/v1",
    dependencies=[Depends(_has_token)],
    responses={code: {"model": Problem, "description": text} for code, text in _PROBLEMS.items()},
)


def _body_of(event: type[InboundEvent]) -> Any:
    """The event without the fields that the server fills in."""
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
    ChoiceBody = BaseModel
    ReadingBody = BaseModel
    DepartureBody = BaseModel
    StatusBody = BaseModel
else:
    ArrivalBody, ChoiceBody, ReadingBody, DepartureBody, StatusBody = map(
        _body_of,
        (
            inbound.Arrival,
            inbound.Choice,
            inbound.MeterReading,
            inbound.Departure,
            inbound.ChargerStatus,
        ),
    )


class ChargerState(BaseModel):
    charger_id: str
    limit_kw: float = Field(description="What the setpoint allows at this moment.")
    cursor: int = Field(description="Rises with each setpoint. For `after`.")
    setpoint: outbound.Setpoint


class SessionState(BaseModel):
    """Each part is null until the services have published it."""

    session_id: str
    offer: outbound.PriceOffer | None
    promise: outbound.Promise | None
    setpoint: outbound.Setpoint | None
    receipt: outbound.Receipt | None


class SiteState(BaseModel):
    site_id: str
    time: datetime
    peak: outbound.Peak | None
    plan: outbound.PowerPlan | None
    alerts: list[outbound.Alert]
    dead_letters: list[outbound.DeadLetter]


class Stored(BaseModel):
    stored: int


def _event(kind: type[Event], body: BaseModel, view: SiteView) -> Event:
    fields = dict(body)
    try:
        event = kind.model_validate(fields | view.header(fields["timestamp"]))
    except ValidationError as error:
        raise HTTPException(422, explain(error)) from None
    charger_id, first = fields.get("charger_id"), view.arrivals.get(fields.get("session_id", ""))
    if charger_id is not None and view.rating_kw(charger_id) is None:
        raise HTTPException(404, f"the site has no charger {charger_id!r}")
    if first is not None and charger_id not in (None, first.charger_id):
        raise HTTPException(409, f"session {first.session_id!r} is on charger {first.charger_id!r}")
    return event


def _session(view: SiteView, session_id: str) -> SessionState:
    known = view.offers.get(session_id) or view.promises.get(session_id)
    setpoint = None if known is None else view.charger(known.charger_id).setpoint
    return SessionState(
        session_id=session_id,
        offer=view.offers.get(session_id),
        promise=view.promises.get(session_id),
        setpoint=setpoint if setpoint and setpoint.session_id == session_id else None,
        receipt=view.receipts.get(session_id),
    )


def _answer(view: SiteView, session_id: str, is_done: bool, response: Response) -> SessionState:
    response.status_code = 200 if is_done else 202
    return _session(view, session_id)


_STORED: dict[int | str, dict[str, Any]] = {
    202: {"model": SessionState, "description": "Stored, but the services have not answered yet."}
}


@router.post("/arrivals", responses=_STORED)
async def post_arrival(body: ArrivalBody, web: TheWeb, response: Response) -> SessionState:
    """A car is plugged in. With energy and departure, the answer holds its offer."""
    view, event = web.view, _event(inbound.Arrival, body, web.view)
    key, is_whole = event.session_id, bool(event.energy_wh and event.departure_at)

    def is_done() -> bool:
        is_seated = view.charger(event.charger_id).session_id == key
        return key in view.receipts or (is_seated and (key in view.offers or not is_whole))

    return _answer(view, key, await web.tell(event, is_done), response)


@router.post("/choices", responses=_STORED)
async def post_choice(body: ChoiceBody, web: TheWeb, response: Response) -> SessionState:
    """The driver's answer, or a later switch to REGULAR."""
    view, event = web.view, _event(inbound.Choice, body, web.view)

    def is_done() -> bool:
        known = view.receipts.get(event.session_id) or view.promises.get(event.session_id)
        return known is not None and known.choice == event.choice

    # A late repeat of the first choice is not refused, and does not undo a switch.
    await web.tell(event, is_done)
    known = view.receipts.get(event.session_id) or view.promises.get(event.session_id)
    return _answer(view, event.session_id, known is not None and bool(known.choice), response)


@router.post("/readings", status_code=202)
async def post_readings(
    body: Annotated[
        Annotated[list[ReadingBody], Field(max_length=MAX_READINGS)] | ReadingBody, Body()
    ],
    web: TheWeb,
) -> Stored:
    """One reading, or a list. Any that is later set aside shows among the site's dead letters."""
    bodies = body if isinstance(body, list) else [body]
    await web.bus.publish([_event(inbound.MeterReading, each, web.view) for each in bodies])
    return Stored(stored=len(bodies))


@router.post("/departures", responses=_STORED)
async def post_departure(body: DepartureBody, web: TheWeb, response: Response) -> SessionState:
    """The car is unplugged. The answer holds its receipt."""
    view, event = web.view, _event(inbound.Departure, body, web.view)
    key = event.session_id
    outdated, arrival = view.receipts.get(key), view.arrivals.get(key)
    start_wh = None if arrival is None else arrival.register_wh
    if (
        outdated is None
        or start_wh is None
        or event.register_wh is None
        or abs(event.register_wh - start_wh - outdated.energy_wh) < 1
    ):
        outdated = None
    await web.tell(event, lambda: view.receipts.get(key) is not outdated)
    return _answer(view, key, key in view.receipts, response)


@router.post("/charger-status", status_code=202)
async def post_charger_status(body: StatusBody, web: TheWeb) -> Stored:
    await web.bus.publish([_event(inbound.ChargerStatus, body, web.view)])
    return Stored(stored=1)


@router.get("/setpoints")
async def get_setpoints(
    web: TheWeb,
    after: Annotated[int, Query(description="Only those with a higher cursor.")] = 0,
    wait_s: Annotated[float, Query(ge=0, le=30, description="How long to wait for one.")] = 0,
) -> list[ChargerState]:
    """Each charger's setpoint. To follow them, pass the highest cursor seen, and a wait."""
    view, chargers = web.view, web.view.site.chargers
    after = after if after <= view.cursor else 0
    await view.until(lambda: view.cursor > after, wait_s)
    seen = (view.charger(charger.id) for charger in chargers)
    return [_charger(s.setpoint, s.cursor) for s in seen if s.setpoint and s.cursor > after]


@router.get("/setpoints/{charger_id:path}")
async def get_setpoint(charger_id: str, web: TheWeb) -> ChargerState:
    seen = web.view.charger(charger_id)
    if web.view.rating_kw(charger_id) is None or seen.setpoint is None:
        raise HTTPException(404, "the site has no such charger")
    return _charger(seen.setpoint, seen.cursor)


def _charger(setpoint: outbound.Setpoint, cursor: int) -> ChargerState:
    limit_kw = limit_at(setpoint, now())
    return ChargerState(
        charger_id=setpoint.charger_id, limit_kw=limit_kw, cursor=cursor, setpoint=setpoint
    )


@router.get("/sessions/{session_id:path}")
async def get_session(session_id: str, web: TheWeb) -> SessionState:
    state = _session(web.view, session_id)
    if web.view.site and not (state.offer or state.promise or state.receipt):
        raise HTTPException(404, "no such session is known")
    return state


@router.get("/site")
async def get_site(web: TheWeb) -> SiteState:
    """The bill so far, the plan, and the newest alerts and refused events."""
    view = web.view
    return SiteState(
        site_id=view.site.id,
        time=now(),
        peak=view.peak,
        plan=view.plan,
        alerts=list(view.alerts.values()),
        dead_letters=list(view.letters.values()),
    )
