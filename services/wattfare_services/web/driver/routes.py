"""The routes of the driver's pages."""

import contextlib
import re
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Form, HTTPException, Query, Request
from fastapi.responses import Response

from wattfare.fields import Option
from wattfare.site.groups import Group
from wattfare_schemas import inbound
from wattfare_services.client.security import is_from_this_machine
from wattfare_services.client.session_view import SessionView
from wattfare_services.web.access import DriverWeb
from wattfare_services.web.context import RefusedByServices, WebContext
from wattfare_services.web.driver import phone as phones
from wattfare_services.web.driver.languages import driver_page, translatable
from wattfare_services.web.driver.request_form import TypedRequest, form_page, read_form
from wattfare_services.web.driver.session_page import session_page
from wattfare_services.web.pages import charger_path, code_key_of, redirect, session_path

router = APIRouter(include_in_schema=False)

PATHS = re.compile(r"(/sites/[^/]+)?/(c/|session|receipts)")
_TAKEN = translatable(
    "If this is your car, scan the code on the charger. If that fails, ask the operator."
)
_RECORD_WITHIN_S = 2
_SessionId = Annotated[str, Query(alias="id", max_length=200)]


class _ClaimForm(TypedRequest):
    session: str = ""
    action: Literal["claim", "ask", "scheduled", "regular", "plug-in"] = "ask"


def _has_only_defaults(session: SessionView) -> bool:
    """Whether nobody has said what the car needs, so that the driver is asked first."""
    if not session.offers:
        return True
    is_unstated = not (session.record and session.record.has_stated_energy)
    return is_unstated and not session.has_chosen and len(session.offers) == 1


async def _may_claim(
    request: Request, web: WebContext, charger_id: str, session_id: str | None
) -> bool:
    """Whether a request has come by a charger's printed code, in time for the session there."""
    is_local = is_from_this_machine(request)
    has_code = web.demo is not None or web.codes.admit(
        charger_id, code_key_of(request), is_local=is_local
    )
    if not has_code or session_id is None:
        return False
    # Its setpoint may have overtaken its record.
    await web.view.until(lambda: session_id in web.view.records, _RECORD_WITHIN_S)
    return web.claims.is_open(session_id) or (
        web.demo is not None and not web.claims.is_claimed(session_id)
    )


@router.get("/c/{charger_id:path}")
async def charger(charger_id: str, request: Request, web: DriverWeb) -> Response:
    """Show the page behind a charger's QR code. It claims nothing, since link previews look too."""
    view = web.view
    phone = phones.phone_or_new(request)
    if view.rating_kw(charger_id) is None:
        raise HTTPException(
            404, translatable("This site has no such charger. Scan the code again.")
        )
    seen = view.charger(charger_id)
    session_id = seen.session_id
    if session_id is not None and web.claims.owns(phone, session_id):
        return redirect(web.base + session_path(session_id))
    state = "free" if session_id is None else "taken"
    if await _may_claim(request, web, charger_id, session_id):
        state = "unclaimed"
    if not seen.in_service or (state == "free" and not seen.is_working):
        state = "out"
    if state == "unclaimed" and _has_only_defaults(session := view.session(session_id or "")):
        response = form_page(request, web, session)
    else:
        response = driver_page(
            request,
            "charger.html",
            403 if state == "taken" else 200,
            site=view.site,
            charger_id=charger_id,
            state=state,
            session_id=session_id if state == "unclaimed" else None,
            is_demo=web.demo is not None,
        )
    # Given out before the claim, so that a form which is sent twice comes from one phone.
    phones.keep_phone(request, response, phone)
    return response


@router.post("/c/{charger_id:path}")
async def claim(
    charger_id: str, request: Request, web: DriverWeb, form: Annotated[_ClaimForm, Form()]
) -> Response:
    """Give the session at a charger to this phone, with the driver's energy and departure."""
    view = web.view
    phone = phones.phone_or_new(request)
    if form.action == "plug-in" and web.demo is not None and view.rating_kw(charger_id):
        await web.demo.plug_in(charger_id)
        await view.until(lambda: view.charger(charger_id).session_id, 5)
        return redirect(web.base + charger_path(charger_id))
    session_id = view.charger(charger_id).session_id
    if session_id is None or form.session not in ("", session_id):
        gone = translatable("That car is no longer plugged in here. Scan the code again.")
        raise HTTPException(409, gone)
    is_own = web.claims.owns(phone, session_id)
    if not (is_own or await _may_claim(request, web, charger_id, session_id)):
        raise HTTPException(403, _TAKEN)
    session = view.session(session_id)
    if form.action in ("claim", "plug-in"):
        web.claims.claim(phone, session_id)
        if not session.group and (group := web.groups.group_of(phone)):
            await _ask(web, phone, session_id, group)
        response: Response = redirect(web.base + session_path(session_id))
    elif web.claims.is_claimed(session_id) and session.has_chosen:
        # A second tap, or the back button.
        response = redirect(web.base + session_path(session_id))
    else:
        response = await _take_form(request, web, phone, session, form, form.action)
    phones.keep_phone(request, response, phone)
    return response


async def _ask(
    web: WebContext, phone: str, session_id: str, group: Group | None, **asked: Any
) -> None:
    if group is not None:
        asked |= {"group": group.id, "driver_id": phones.driver_id(phone)}
    await web.send(inbound.Request(**web.view.header(), session_id=session_id, **asked))


async def _take_form(
    request: Request,
    web: WebContext,
    phone: str,
    session: SessionView,
    form: TypedRequest,
    action: str,
) -> Response:
    """Ask for an offer. If `action` is the driver's usual choice, and all is as usual, take it."""
    is_change = action == "change"
    energy_wh, departure_at, group, problems = read_form(request, web, phone, session, form)
    if problems:
        return form_page(request, web, session, is_change=is_change, typed=form, problems=problems)
    web.claims.claim(phone, session.id)
    asked = {"energy_wh": energy_wh, "departure_at": departure_at, "stop_at_energy": True}
    await _ask(web, phone, session.id, group, **asked)
    response = redirect(web.base + session_path(session.id))
    if not (is_change and session.has_chosen):
        last = phones.last_answers(request)
        answers = phones.LastAnswers(energy_wh, departure_at.time(), last and last.choice)
        phones.keep_answers(request, response, answers)
    offer = web.view.session(session.id).open_offer
    # With a new code, the driver has not yet seen the group's prices.
    if action in ("scheduled", "regular") and offer and not form.code.strip():
        is_whole = offer.requested_wh == energy_wh <= offer.energy_wh
        has_power = offer.regular_power_kw >= session.site.ratings_kw[offer.charger_id]
        if is_whole and (action == "scheduled" or has_power or not session.has_limits):
            usual = {"choice": action, "automatic": True, "stop_at_energy": True}
            await _choose(web, session.id, revision=offer.revision, **usual)
    return response


async def _choose(web: WebContext, session_id: str, **chosen: Any) -> None:
    await web.send(inbound.Choice(**web.view.header(), session_id=session_id, **chosen))


def _own_session(request: Request, web: WebContext, session_id: str) -> SessionView:
    if not web.claims.owns(phones.known_phone(request), session_id):
        not_yours = translatable("This phone does not have that session. Scan the charger's code.")
        raise HTTPException(403, not_yours)
    if (session := web.view.session(session_id)).charger_id is None:
        raise HTTPException(404, translatable("That session is no longer known."))
    return session


@router.get("/session")
async def show_session(session_id: _SessionId, request: Request, web: DriverWeb) -> Response:
    """Show a session as it stands: the form, the offer, the progress or the receipt."""
    return session_page(request, web, _own_session(request, web, session_id))


@router.post("/session")
async def choose(
    session_id: _SessionId,
    request: Request,
    web: DriverWeb,
    choice: Annotated[Literal[Option, "keep", "offer", "unplug"], Form()],
    revision: Annotated[int | None, Form(ge=1, le=10_000)] = None,
    go_on: Annotated[bool, Form()] = False,
) -> Response:
    """Take the driver's choice, decline a change, or get a new offer for the same request."""
    session = _own_session(request, web, session_id)
    response = redirect(web.base + session_path(session_id))
    if not session.offers or session.receipt is not None:
        return response
    if choice == "unplug":
        if web.demo is not None and session.charger_id is not None:
            await web.demo.unplug(session.charger_id)
            await web.view.until(lambda: web.view.history.receipt(session_id), 5)
    elif choice == "keep":
        if session.choice and session.open_offer and (standing := session.standing_offer):
            await _choose(web, session_id, choice=session.choice, revision=standing.revision)
    elif choice == "offer" or not await _take_choice(web, session, choice, revision, go_on):
        await _ask(web, phones.phone_or_new(request), session_id, None)
    elif choice != "leave" and session.open_offer and (last := phones.last_answers(request)):
        phones.keep_answers(request, response, last._replace(choice=choice))
    return response


def _stops_at_energy(session: SessionView, choice: Option, go_on: bool) -> bool | None:
    """Whether a choice stops the car at its promise. None leaves it at what was asked for."""
    if (offer := session.open_offer) is not None and offer.top_up_wh:
        return None if go_on or choice == "leave" else True
    standing = session.standing_offer
    is_switch = offer is None and session.choice != choice
    if choice != "regular" or (
        is_switch and standing and (standing.top_up_wh or not standing.requested_wh)
    ):
        return None
    return not go_on


async def _take_choice(
    web: WebContext, session: SessionView, choice: Option, revision: int | None, go_on: bool
) -> bool:
    """Send a choice, and return False if it came too late, so that a new offer is needed."""
    stops = _stops_at_energy(session, choice, go_on)
    with contextlib.suppress(RefusedByServices):
        await _choose(web, session.id, choice=choice, revision=revision, stop_at_energy=stops)
        return True
    return web.view.history.receipt(session.id) is not None


@router.get("/session/change")
async def show_change(session_id: _SessionId, request: Request, web: DriverWeb) -> Response:
    """Show the form for another energy or departure."""
    session = _own_session(request, web, session_id)
    if session.receipt is not None:
        return redirect(web.base + session_path(session_id))
    return form_page(request, web, session, is_change=True)


@router.post("/session/change")
async def change(
    session_id: _SessionId, request: Request, web: DriverWeb, form: Annotated[TypedRequest, Form()]
) -> Response:
    """Get an offer for another energy or departure."""
    session = _own_session(request, web, session_id)
    if session.receipt is not None:
        return redirect(web.base + session_path(session_id))
    return await _take_form(request, web, phones.phone_or_new(request), session, form, "change")


@router.get("/session/stop")
async def show_stop(session_id: _SessionId, request: Request, web: DriverWeb) -> Response:
    """Say what a stop would cost, before the driver confirms it."""
    session = _own_session(request, web, session_id)
    if (offer := session.standing_offer) is None or session.receipt is not None:
        return redirect(web.base + session_path(session_id))
    cost = session.cost()
    if cost is None or not session.choice:
        # With LEAVE as the first choice, the energy so far costs the REGULAR price.
        cost = session.cost_with(offer.model_copy(update={"energy_wh": 0}), "regular")
    shown: dict[str, Any] = {"site": session.site, "charger_id": session.charger_id}
    return driver_page(request, "stop.html", **shown, session=session, offer=offer, cost=cost)


@router.get("/receipts")
async def receipts(request: Request, web: DriverWeb) -> Response:
    """List this phone's receipts, newest first."""
    keys = web.claims.sessions_of(phones.known_phone(request))
    own = list(filter(None, map(web.view.history.receipt, keys)))
    return driver_page(request, "receipts.html", site=web.view.site, charger_id=None, receipts=own)
