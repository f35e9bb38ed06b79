"""Fills the driver's pages in the phone's language, with its forms of numbers and times."""

import io
from datetime import date, datetime
from decimal import Decimal
from functools import cache
from gettext import NullTranslations
from importlib.resources import files
from typing import Any

import jinja2
from babel import Locale, dates, negotiate_locale, numbers
from babel.localedata import locale_identifiers
from babel.messages.mofile import write_mo
from babel.messages.pofile import read_po
from babel.support import Translations
from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2.runtime import Context
from werkzeug.http import parse_accept_header

from wattfare_services.client.times import now
from wattfare_services.web.pages import base_of, code_key_of, web_templates

LANGUAGES = ("en", "fr", "de", "es")
# English with a 24-hour clock, which most of the world reads.
_FALLBACK = Locale("en", "GB")


def translatable(text: str) -> str:
    """Mark a text for the catalogues. It is translated when a page shows it."""
    return text


def locale_of(request: Request) -> Locale:
    """The first of a phone's languages that the pages speak, with its region if that is known."""
    wishes = parse_accept_header(request.headers.get("accept-language"))
    tags = [tag for tag, weight in wishes if weight]
    found = negotiate_locale(tags, _spoken_locales(), sep="-", aliases={})
    return Locale.parse(found, sep="-") if found else _FALLBACK


@cache
def _spoken_locales() -> list[str]:
    known = (each.replace("_", "-") for each in locale_identifiers())
    return [tag for tag in known if tag.partition("-")[0] in LANGUAGES]


@cache
def _translations(language: str) -> NullTranslations:
    """Compile a catalogue when it is first needed, so that no built file can be out of date."""
    if language == "en":
        return NullTranslations()
    compiled = io.BytesIO()
    source = files(__package__).joinpath("translations", f"{language}.po").read_bytes()
    write_mo(compiled, read_po(io.BytesIO(source)))
    compiled.seek(0)
    return Translations(compiled)


@jinja2.pass_context
def _money(context: Context, amount: Decimal) -> str:
    """Write an amount with the currency's digits, or with more if it has more, as a price may."""
    currency = context["site"].tariff.currency
    locale = context["locale"]
    return numbers.format_currency(amount, currency, locale=locale, decimal_quantization=False)


@jinja2.pass_context
def _number(context: Context, value: float, pattern: str = "#,##0.0") -> str:
    return numbers.format_decimal(value, pattern, locale=context["locale"])


@jinja2.pass_context
def _kwh(context: Context, energy_wh: float, digits: int = 1) -> str:
    return f"{_number(context, energy_wh / 1000, '#,##0.' + '0' * digits)}\N{NO-BREAK SPACE}kWh"


@jinja2.pass_context
def _kw(context: Context, power_kw: float) -> str:
    return f"{_number(context, power_kw)}\N{NO-BREAK SPACE}kW"


@jinja2.pass_context
def _percent(context: Context, share: Decimal) -> str:
    return numbers.format_percent(share, locale=context["locale"], decimal_quantization=False)


@jinja2.pass_context
def _day(context: Context, day: date) -> str:
    """Name a day plainly: as today or tomorrow, or else by its weekday and date."""
    days = (day - now().astimezone(context["site"].zone).date()).days
    if days in (0, 1):
        word = translatable("tomorrow") if days else translatable("today")
        return _translations(context["locale"].language).gettext(word)
    return dates.format_skeleton("MMMEd", day, locale=context["locale"])


@jinja2.pass_context
def _when(context: Context, moment: datetime, *, always_day: bool = False) -> str:
    """Write a time in the site's zone, with its day unless that is today."""
    zone = context["site"].zone
    clock = dates.format_time(moment, "short", zone, context["locale"])
    day = moment.astimezone(zone).date()
    is_today = day == now().astimezone(zone).date()
    return clock if is_today and not always_day else f"{clock} ({_day(context, day)})"


@jinja2.pass_context
def _date_and_time(context: Context, moment: datetime) -> str:
    local = moment.astimezone(context["site"].zone)
    clock = dates.format_time(local, "short", local.tzinfo, context["locale"])
    return f"{dates.format_date(local.date(), 'medium', context['locale'])}, {clock}"


@cache
def _templates(language: str) -> jinja2.Environment:
    templates = web_templates()
    templates.add_extension("jinja2.ext.i18n")
    templates.install_gettext_translations(_translations(language), newstyle=True)  # type: ignore[attr-defined]
    templates.filters |= {
        "money": _money,
        "number": _number,
        "kwh": _kwh,
        "kw": _kw,
        "percent": _percent,
        "day": _day,
        "when": _when,
        "date_and_time": _date_and_time,
    }
    return templates


def driver_page(request: Request, template: str, status: int = 200, **shown: Any) -> HTMLResponse:
    """Fill one of the driver's templates, as a response."""
    locale = locale_of(request)
    text = (
        _templates(locale.language)
        .get_template(f"driver/{template}")
        .render(shown, locale=locale, base=base_of(request), code_key=code_key_of(request))
    )
    return HTMLResponse(text, status, {"Content-Language": locale.language})
