"""What an operator can do from the site's page. Each action is recorded."""

import uuid
from datetime import datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Form, HTTPException
from fastapi.responses import Response
from pydantic import ValidationError

from wattfare.errors import explain
from wattfare.fields import MAX_ID_LENGTH
from wattfare_schemas.inbound import Acknowledgement, ChargerStatus, Correction, Departure
from wattfare_schemas.outcomes import Outcome
from wattfare_schemas.signals import Limit, LimitRemoved
from wattfare_services.web.access import OperatorWeb
from wattfare_services.web.context import ANSWER_WITHIN_S, WebContext
from wattfare_services.web.forms import read_energy_wh
from wattfare_services.web.pages import redirect

router = APIRouter(prefix="/operator", include_in_schema=False)

# What the site's page says after an action. Most are for a tab that was out of date.
NOTICES = {
    "done": "That is done.",
    "slow": "That is stored, but the services have not carried it out yet.",
    "unchanged": "That was so already, so nothing was changed.",
    "changed": "That receipt has changed meanwhile, so nothing was done.",
    "session": "That session had ended already, so nothing was done.",
    "receipt": "That session has no receipt, so nothing was done.",
    "energy": "That energy is no longer unassigned, so nothing was done.",
    "charger": "The site no longer has that charger, so nothing was done.",
    "limit": "That limit is no longer known, so nothing was done.",
    "alert": "That alert is no longer known, so nothing was done.",
}


def _back(web: WebContext, notice: str = "done") -> Response:
    return redirect(f"{web.base}/?notice={notice}")


def _after(web: WebContext, outcome: Outcome | None) -> Response:
    return _back(web, "slow" if outcome is None else outcome.result)


@router.post("/sessions")
async def change_session(
    web: OperatorWeb,
    session: Annotated[str, Form()],
    action: Annotated[Literal["close", "unplugged", "release"], Form()],
) -> Response:
    """Close a session, note that a closed one's car has left, or release one from its phone."""
    view = web.view
    charger_id = next((key for key, c in view.chargers.items() if c.occupant_id == session), None)
    if charger_id is None or (action != "unplugged" and not view.charger(charger_id).session_id):
        return _back(web, "session")
    about = f"session {session} at charger {charger_id}"
    if action == "release":
        web.record("release-phone", about)
        web.claims.release(session)
        return _back(web)
    is_there = action == "close"
    place = {"session_id": session, "charger_id": charger_id}
    event = Departure(**view.header() | place, still_plugged_in=is_there)
    web.record("close-session" if is_there else "free-charger", about, event)
    if outcome := await web.send(event):
        # The page shows the charger by its setpoint.
        seen = view.charger(charger_id)
        await view.until(
            lambda: session != (seen.session_id if is_there else seen.occupant_id), ANSWER_WITHIN_S
        )
    return _after(web, outcome)


@router.post("/receipts")
async def change_receipt(
    web: OperatorWeb,
    session: Annotated[str, Form()],
    action: Annotated[Literal["accept", "correct", "give"], Form()],
    revision: Annotated[int | None, Form()] = None,
    part: Annotated[str, Form(max_length=MAX_ID_LENGTH, pattern=r"^\w*$")] = "",
    energy: Annotated[str, Form()] = "",
) -> Response:
    """Bill a receipt's disputed energy, the total that is given, or unassigned energy."""
    energy_wh = None
    if action == "correct" and (energy_wh := read_energy_wh(energy)) is None:
        raise HTTPException(422, "enter the session's whole energy in kWh, such as 12 or 7.5")
    if (receipt := web.view.history.receipt(session)) is None:
        return _back(web, "receipt")
    if revision not in (None, receipt.revision):
        return _back(web, "changed")
    if action == "give" and web.view.unassigned_part(part) is None:
        return _back(web, "energy")
    given = {"energy_wh": energy_wh, "unassigned_id": part if action == "give" else None}
    event = Correction(**web.view.header() | given, session_id=session)
    return _after(web, await web.correct(event))


@router.post("/write-offs")
async def write_off(web: OperatorWeb, part: Annotated[str, Form()]) -> Response:
    """Take unassigned energy out of the site's load."""
    if web.view.unassigned_part(part) is None:
        return _back(web, "energy")
    return _after(web, await web.write_off(part))


@router.post("/chargers")
async def change_charger(
    web: OperatorWeb,
    charger: Annotated[str, Form()],
    action: Annotated[Literal["in-service", "out-of-service"], Form()],
) -> Response:
    """Put a charger in or out of service."""
    if action == "out-of-service" and web.is_removed(charger):
        event = ChargerStatus(**web.view.header(), charger_id=charger, status=action)
        web.record("switched-off", f"removed charger {charger}", event)
        outcome = await web.send(event)
        await web.view.until(lambda: not (outcome and web.is_removed(charger)), ANSWER_WITHIN_S)
        return _after(web, outcome)
    if web.view.rating_kw(charger) is None:
        return _back(web, "charger")
    event = ChargerStatus(**web.view.header(), charger_id=charger, status=action)
    is_wanted = action == "in-service"
    web.record(action, f"charger {charger}", event)
    if outcome := await web.send(event):
        view = web.view
        await view.until(lambda: view.charger(charger).in_service == is_wanted, ANSWER_WITHIN_S)
    return _after(web, outcome)


@router.post("/alerts")
async def acknowledge(web: OperatorWeb, alert: Annotated[str, Form()]) -> Response:
    """Note that the operator has seen an alert."""
    if web.history.alert(alert) is None:
        return _back(web, "alert")
    return _after(web, await web.acknowledge(Acknowledgement(**web.view.header(), alert_id=alert)))


@router.post("/limits")
async def set_limit(
    web: OperatorWeb,
    limit_kw: Annotated[str, Form()],
    start: Annotated[datetime | None, Form()] = None,
    end: Annotated[datetime | None, Form()] = None,
) -> Response:
    """Cap the site's import. The times are the site's own."""
    zone = web.view.site.zone
    span = {"start": start, "end": end}
    fields = {key: at and at.replace(tzinfo=at.tzinfo or zone) for key, at in span.items()}
    given = {"limit_id": f"operator-{uuid.uuid4().hex[:6]}", "limit_kw": limit_kw}
    try:
        event = Limit.model_validate(web.view.header() | fields | given)
    except ValidationError as error:
        raise HTTPException(422, explain(error)) from None
    return _after(web, await web.change_limit(event))


@router.post("/limits/remove")
async def remove_limit(web: OperatorWeb, limit: Annotated[str, Form()]) -> Response:
    """End a cap now, or call it off."""
    if limit not in web.view.limits:
        return _back(web, "limit")
    return _after(web, await web.change_limit(LimitRemoved(**web.view.header(), limit_id=limit)))
