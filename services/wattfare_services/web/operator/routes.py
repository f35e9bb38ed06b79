"""The operator's pages about the present: the sites, one site, and its records."""

from datetime import timedelta
from typing import Annotated, Any, Literal

import segno
from fastapi import APIRouter, Depends, Form, Request
from fastapi.responses import Response

from wattfare_schemas.forecasts import ChoiceFit
from wattfare_services.client.security import is_loopback, parse_host
from wattfare_services.client.site_view import NoSite, SiteView
from wattfare_services.client.times import now
from wattfare_services.web.access import Operator, OperatorWeb, whole_history
from wattfare_services.web.context import WebContext
from wattfare_services.web.operator import chart
from wattfare_services.web.operator.commands import NOTICES
from wattfare_services.web.overview import summarize_charger, summarize_sites
from wattfare_services.web.pages import charger_path, page, redirect, site_path
from wattfare_services.web.periods import cycle_span
from wattfare_services.web.service import Service

_SHOWN_ALERTS = 30
_SHOWN_CAPS = 8
_SHOWN_RECORDS = 200
_SHOWN_UNASSIGNED_WH = 100
# A site that learns gets one every day.
_CHOICE_FORECAST_LIFE = timedelta(days=2)

router = APIRouter(include_in_schema=False)
all_sites_router = APIRouter(include_in_schema=False)


def operator_page(request: Request, web: WebContext, template: str, **shown: Any) -> Response:
    """Fill one of a site's pages, with what their common header needs."""
    assert web.who is not None
    others = [each for each in web.service.views.all() if web.who.may_see(each.site_id)]
    common = {
        "site": web.view.site,
        "may_act": not web.who.read_only,
        "has_other_sites": len(others) > 1,
        "can_sign_out": not web.service.auth.needs_no_credentials(request),
    }
    return page(request, f"operator/{template}", 200, **common, **shown)


@all_sites_router.get("/sites")
async def sites(request: Request, service: Service, who: Operator) -> Response:
    """Show the sites, with those that most need attention first."""
    can_sign_out = not service.auth.needs_no_credentials(request)
    summaries = summarize_sites(service.views, who)
    return page(request, "operator/sites.html", sites=summaries, can_sign_out=can_sign_out)


def _choice_fit(view: SiteView) -> ChoiceFit | None:
    """What is learnt of the drivers, unless the site has stopped learning."""
    forecast = view.choice_forecast
    pricing = view.site.pricing
    if forecast is None or pricing.is_flat or pricing.choice.learn is False:
        return None
    return forecast.fit if now() - forecast.timestamp < _CHOICE_FORECAST_LIFE else None


@router.get("/")
async def home(request: Request, web: OperatorWeb, notice: str = "") -> Response:
    """Show a site as it is now, beginning with what needs attention."""
    view = web.view
    try:
        chargers = [summarize_charger(view, charger.id) for charger in view.site.chargers]
    except NoSite as error:
        return page(request, "refused.html", message=str(error).capitalize(), code=200)
    history = web.history
    alerts = history.alerts({"state": "open"}, None, 10_000).items
    caps = view.caps_ahead()
    past_caps = [cap for cap in view.limits.values() if cap.state == "over"]
    parts = view.unassigned_parts()
    unassigned = [each for each in parts if each.energy_wh >= _SHOWN_UNASSIGNED_WH]
    return operator_page(
        request,
        web,
        "site.html",
        notice=NOTICES.get(notice),
        peak=view.peak,
        alerts=alerts[:_SHOWN_ALERTS],
        more_alerts=len(alerts[_SHOWN_ALERTS:]),
        alerted={(each.charger_id, each.kind) for each in alerts},
        promises=history.promises(cycle_span(view.site)),
        chargers=chargers,
        is_claimed=web.claims.is_claimed,
        is_open_to_phones=web.claims.is_open,
        chart=chart.build_chart(view, now()),
        frame=chart,
        cap_kw=view.cap_kw(),
        caps=caps[:_SHOWN_CAPS],
        more_caps=len(caps[_SHOWN_CAPS:]),
        past_caps=sorted(past_caps, key=lambda cap: cap.start, reverse=True)[:_SHOWN_CAPS],
        letters=history.dead_letters(None, 5).items,
        disputed=history.disputed(),
        unassigned=unassigned[-_SHOWN_ALERTS:],
        other_unassigned_wh=sum(each.energy_wh for each in parts)
        - sum(each.energy_wh for each in unassigned[-_SHOWN_ALERTS:]),
        receipt_of=history.receipt,
        choice_fit=_choice_fit(view),
        stays=view.stay_forecast,
        trouble=web.service.health_problem(),
        is_demo=web.demo is not None,
    )


@router.get("/operator/log", dependencies=[Depends(whole_history)])
async def log(request: Request, web: OperatorWeb) -> Response:
    """Show the newest alerts, refused events and actions."""
    history = web.history
    return operator_page(
        request,
        web,
        "log.html",
        alerts=history.alerts({}, None, _SHOWN_RECORDS).items,
        letters=history.dead_letters(None, _SHOWN_RECORDS).items,
        actions=web.actions.newest(None, _SHOWN_RECORDS).items,
    )


@router.get("/operator/codes")
async def codes(request: Request, web: OperatorWeb) -> Response:
    """Show each charger's QR code, for printing. A code can claim a car, so a reader sees none."""
    view = web.view
    assert web.who is not None
    root = web.service.public_url or str(request.base_url).rstrip("/")
    root += "" if view is web.service.views.first() else site_path(view.site_id)
    keys = () if web.who.read_only else view.site.ratings_kw
    urls = {key: root + charger_path(key, web.codes.key(key)) for key in keys}
    codes = [
        (k, url, segno.make_qr(url, error="m").svg_data_uri(scale=6)) for k, url in urls.items()
    ]
    shown = {
        "is_local": is_loopback(parse_host(root)),
        "plain": list(filter(web.codes.takes_plain, keys)),
    }
    return operator_page(request, web, "codes.html", codes=codes, **shown)


@router.post("/operator/codes")
async def change_codes(web: OperatorWeb, action: Annotated[Literal["renew"], Form()]) -> Response:
    """End the printed codes, and show the new ones."""
    web.record(f"{action}-codes", "every charger")
    web.codes.renew()
    return redirect(f"{web.base}/operator/codes")
