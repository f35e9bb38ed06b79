"""Fills the pages' templates. Everything is escaped."""

from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from typing import Any
from urllib.parse import quote, urlencode

import jinja2
from fastapi import Request
from fastapi.responses import HTMLResponse, RedirectResponse, Response

from wattfare_services.client.times import now
from wattfare_services.io.html import html_templates

_KEY_PARAMETER = "k"


@jinja2.pass_context
def _clock(context: jinja2.runtime.Context, moment: datetime) -> str:
    """Write a time in the site's zone, with its day unless that is today."""
    zone = context["site"].zone
    local = moment.astimezone(zone)
    is_today = local.date() == now().astimezone(zone).date()
    return f"{local:%H:%M}" if is_today else f"{local:%a} {local.day} {local:%b %H:%M}"


@jinja2.pass_context
def _money(context: jinja2.runtime.Context, amount: Decimal) -> str:
    tariff = context["site"].tariff
    digits = max(tariff.currency_digits, -int(amount.normalize().as_tuple().exponent))
    return f"{amount:,.{digits}f}\N{NO-BREAK SPACE}{tariff.currency}"


def _local(context: jinja2.runtime.Context, moment: datetime, form: str) -> str:
    return moment.astimezone(context["site"].zone).strftime(form)


def site_path(site_id: str) -> str:
    """What the addresses of a site's pages begin with."""
    return f"/sites/{quote(site_id, safe='')}"


def base_of(request: Request) -> str:
    """The same for a request's site. It is empty if the request has the first site's short form."""
    site_id = request.path_params.get("site_id")
    return "" if site_id is None else site_path(site_id)


def charger_path(charger_id: str, key: str = "") -> str:
    """The address of a charger's page. Its QR code holds that with a secret `key`."""
    query = f"?{urlencode({_KEY_PARAMETER: key})}" if key else ""
    return f"/c/{quote(charger_id, safe='')}{query}"


def code_key_of(request: Request) -> str:
    """The secret of the QR code that a request has come by, if any."""
    return request.query_params.get(_KEY_PARAMETER, "")


def session_path(session_id: str, part: str = "") -> str:
    """The address of a session's page, or of one below it."""
    return f"/session{part}?id={quote(session_id, safe='')}"


def web_templates() -> jinja2.Environment:
    """Make an environment for the web service's templates, which can write its addresses."""
    templates = html_templates("wattfare_services.web")

    def at_site(path: Callable[..., str]) -> Callable[..., str]:
        return jinja2.pass_context(lambda context, *parts: context["base"] + path(*parts))

    templates.filters |= {
        "site_path": site_path,
        "charger_path": at_site(charger_path),
        "session_path": at_site(session_path),
    }
    return templates


_templates = web_templates()
_templates.filters |= {
    "clock": _clock,
    "day": jinja2.pass_context(lambda context, moment: _local(context, moment, "%Y-%m-%d")),
    "time": jinja2.pass_context(lambda context, moment: _local(context, moment, "%H:%M")),
    "money": _money,
    "kwh": lambda energy_wh, digits=1: f"{energy_wh / 1000:,.{digits}f}\N{NO-BREAK SPACE}kWh",
    "kw": lambda power_kw: f"{power_kw:,.1f}\N{NO-BREAK SPACE}kW",
}


def page(request: Request, template: str, status: int = 200, **context: Any) -> HTMLResponse:
    """Fill a template, as a response."""
    return HTMLResponse(
        _templates.get_template(template).render(context, base=base_of(request)), status
    )


def redirect(path: str) -> RedirectResponse:
    """Send the browser to another page, as after a form."""
    return RedirectResponse(path, 303)


def set_cookie(request: Request, response: Response, name: str, value: str, life_s: int) -> None:
    """Set a cookie that scripts cannot read, and that needs HTTPS if the request used it."""
    is_secure = request.url.scheme == "https"
    response.set_cookie(name, value, life_s, httponly=True, samesite="lax", secure=is_secure)
