"""The operator's pages."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import segno
from fastapi import APIRouter, Depends, Form, HTTPException, Query, Request
from fastapi.responses import PlainTextResponse, Response

from wattfare_schemas.inbound import ChargerStatus, Departure
from wattfare_schemas.outbound import Receipt
from wattfare_services.client.guard import host_of, is_loopback
from wattfare_services.client.view import NoSite, limit_at, now
from wattfare_services.web import chart, sheets
from wattfare_services.web.context import OPERATOR_COOKIE, SIGNED_IN_S, TheWeb, Web
from wattfare_services.web.pages import charger_path, page, see, set_cookie

_SHOWN_NOTICES = 12
_Month = Annotated[str | None, Query(pattern=r"^(\d{4}-\d\d)?$")]


async def _signed_in(request: Request, web: TheWeb) -> None:
    if not web.is_operator(request):
        raise HTTPException(401, "sign in first")


open_router = APIRouter(include_in_schema=False)
router = APIRouter(prefix="/operator", include_in_schema=False, dependencies=[Depends(_signed_in)])


def _chargers(web: Web) -> Iterator[dict[str, Any]]:
    view, moment = web.view, now()
    ignored = {
        (a.charger_id, a.session_id) for a in view.alerts.values() if a.kind == "limit-ignored"
    }
    for charger in view.site.chargers:
        seen = view.charger(charger.id)
        key, arrival = seen.session_id, view.arrivals.get(seen.session_id or "")
        yield {
            "id": charger.id,
            "seen": seen,
            "session_id": key,
            "driver_id": None if arrival is None else arrival.driver_id,
            "promise": view.promises.get(key or ""),
            "has_offer": key in view.offers,
            "delivered_wh": view.delivered_wh(key or ""),
            "power_kw": seen.power_kw(charger.power_kw),
            "limit_kw": None if seen.setpoint is None else limit_at(seen.setpoint, moment),
            "is_claimed": key is not None and web.is_claimed(key),
            "overdraws": (charger.id, key) in ignored,
            "overdrew": any(charger_id == charger.id for charger_id, _ in ignored),
        }


@open_router.get("/")
async def home(request: Request, web: TheWeb) -> Response:
    if not web.is_operator(request):
        return page("sign_in.html", is_wrong=False, has_password=web.operator_password is not None)
    view = web.view
    try:
        chargers = list(_chargers(web))
    except NoSite as error:
        return page("refused.html", message=str(error).capitalize(), code=200)
    return page(
        "operator.html",
        site=view.site,
        peak=view.peak,
        chargers=chargers,
        power_kw=sum(each["power_kw"] or 0 for each in chargers),
        chart=chart.chart_of(view, now()),
        frame=chart,
        alerts=list(view.alerts.values())[: -_SHOWN_NOTICES - 1 : -1],
        letters=list(view.letters.values())[: -_SHOWN_NOTICES - 1 : -1],
        trouble=web.trouble(),
        is_demo=web.demo is not None,
        can_sign_out=not web.lets_in(request),
    )


@open_router.post("/sign-in")
async def sign_in(request: Request, web: TheWeb, password: Annotated[str, Form()] = "") -> Response:
    if not web.check_secret(request, password, web.operator_password, "password"):
        return page(
            "sign_in.html", 401, is_wrong=True, has_password=web.operator_password is not None
        )
    response = see("/")
    set_cookie(request, response, OPERATOR_COOKIE, web.sign_in(), SIGNED_IN_S)
    return response


@open_router.post("/sign-out")
async def sign_out(request: Request, web: TheWeb) -> Response:
    web.sign_out(request)
    return see("/")


@router.post("/sessions")
async def change_session(
    web: TheWeb,
    session: Annotated[str, Form()],
    action: Annotated[Literal["close", "release"], Form()],
) -> Response:
    view = web.view
    seated = [key for key, charger in view.chargers.items() if charger.session_id == session]
    if not seated:
        raise HTTPException(404, "that session is not plugged in")
    if action == "release":
        web.release(session)
    else:
        event = Departure(**view.header(), session_id=session, charger_id=seated[0])
        await web.tell(event, lambda: view.charger(seated[0]).session_id != session)
    return see("/")


@router.post("/chargers")
async def change_charger(
    web: TheWeb,
    charger: Annotated[str, Form()],
    action: Annotated[Literal["in-service", "out-of-service"], Form()],
) -> Response:
    if web.view.rating_kw(charger) is None:
        raise HTTPException(404, "the site has no such charger")
    event = ChargerStatus(**web.view.header(), charger_id=charger, status=action)
    await web.tell(event, lambda: web.view.charger(charger).in_service == (action == "in-service"))
    return see("/")


def _receipts(web: Web, month: str | None, driver: str | None = None) -> list[Receipt]:
    site = web.view.site
    return [
        receipt
        for receipt in web.view.receipts.values()
        if month in (None, "", sheets.month_of(site, receipt))
        and driver in (None, "", receipt.driver_id)
    ]


def _download(name: str, text: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    # Without the mark, spreadsheets misread names that are not ASCII.
    return PlainTextResponse("\ufeff" * (not text.isascii()) + text, 200, headers, "text/csv")


@router.get("/sessions.csv")
async def sessions(web: TheWeb, month: _Month = None, driver: str | None = None) -> Response:
    return _download(
        "sessions.csv", sheets.sessions_csv(web.view.site, _receipts(web, month, driver))
    )


@router.get("/statements.csv")
async def statements(web: TheWeb, month: _Month = None) -> Response:
    return _download("statements.csv", sheets.statements_csv(web.view.site, _receipts(web, month)))


@router.get("/codes")
async def codes(request: Request, web: TheWeb) -> Response:
    base = web.public_url or str(request.base_url).rstrip("/")
    urls = {charger.id: base + charger_path(charger.id) for charger in web.view.site.chargers}
    return page(
        "codes.html",
        site=web.view.site,
        codes=[
            (key, url, segno.make_qr(url, error="m").svg_data_uri(scale=6))
            for key, url in urls.items()
        ],
        is_local=is_loopback(host_of(base)),
    )
