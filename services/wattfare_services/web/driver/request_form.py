"""The form in which a driver says what they need: at first, or as a change."""

from datetime import datetime, time, timedelta
from typing import Any, NamedTuple

from fastapi import Request
from fastapi.responses import Response
from pydantic import BaseModel, Field

from wattfare.site.groups import Group
from wattfare_services.client.rate_limit import client_key
from wattfare_services.client.session_view import SessionView
from wattfare_services.client.times import next_at
from wattfare_services.web.context import WebContext
from wattfare_services.web.driver.languages import driver_page, translatable
from wattfare_services.web.driver.phone import known_phone, last_answers
from wattfare_services.web.forms import read_energy_wh

_MAX_DAYS = 14
_MAX_TYPED_CHARS = 20


class TypedRequest(BaseModel):
    """The form's fields, as they were typed."""

    energy: str = ""
    departure: str = ""
    days: int = Field(0, ge=0, le=_MAX_DAYS)
    code: str = ""


class ReadRequest(NamedTuple):
    """What the form says. If there are `problems`, by field, the rest means nothing."""

    energy_wh: float
    departure_at: datetime
    group: Group | None
    problems: dict[str, str]


def read_form(
    request: Request, web: WebContext, phone: str, session: SessionView, typed: TypedRequest
) -> ReadRequest:
    """Check the form. A right code puts the phone into its group."""
    problems = {}
    leaves = time()
    if not (energy_wh := read_energy_wh(typed.energy) or 0):
        problems["energy"] = translatable("Enter the energy in kWh, such as 12 or 7.5.")
    try:
        leaves = time.fromisoformat(typed.departure.strip().zfill(5)).replace(tzinfo=None)
    except ValueError:
        problems["departure"] = translatable("Enter the time at which you leave, such as 17:30.")
    # A card's group holds, unless the driver enters a code.
    group = None if session.group else web.groups.group_of(phone)
    if typed.code.strip():
        if web.groups.must_wait(client_key(request)):
            problems["code"] = translatable("Too many wrong codes. Wait a minute.")
        elif (group := web.groups.join(phone, typed.code, client_key(request))) is None:
            problems["code"] = translatable("This code is not known. Check it, or leave it empty.")
    departure_at = next_at(leaves, session.now, session.site.zone, typed.days)
    return ReadRequest(energy_wh, departure_at, group, problems)


def _suggested(
    request: Request, session: SessionView, *, is_change: bool
) -> tuple[float, datetime]:
    """The energy and the departure that the form starts with."""
    now = session.now
    site = session.site
    offer = session.open_offer or session.standing_offer
    if is_change and offer is not None and offer.requested_wh:
        is_ahead = offer.departure_at > now
        return offer.requested_wh, offer.departure_at if is_ahead else now + timedelta(hours=1)
    if not is_change and (last := last_answers(request)):
        return last.energy_wh, next_at(last.departure, now, site.zone)
    energy_wh = site.pricing.default_energy_wh
    departure_at = now + timedelta(seconds=site.pricing.default_stay_s)
    # Until the driver speaks, the plan has the site file's defaults, or else what is expected.
    if promise := session.promise:
        energy_wh = round(promise.energy_wh or promise.expected_wh or energy_wh, -3) or 1000
        departure_at = max(promise.departure_at, now + timedelta(minutes=30))
    return energy_wh, departure_at + timedelta(minutes=-departure_at.minute % 15)


def form_page(
    request: Request,
    web: WebContext,
    session: SessionView,
    *,
    is_change: bool = False,
    typed: TypedRequest | None = None,
    problems: dict[str, str] | None = None,
) -> Response:
    """Show the form, with what was typed if that has problems."""
    site = session.site
    energy_wh, departure_at = _suggested(request, session, is_change=is_change)
    local = departure_at.astimezone(site.zone)
    soonest = next_at(local.time().replace(second=0, microsecond=0), session.now, site.zone)
    today = session.now.astimezone(site.zone)
    values: dict[str, Any] = {"energy": None, "departure": f"{local:%H:%M}"}
    values["days"] = min(max((local.date() - soonest.date()).days, 0), _MAX_DAYS)
    if typed is not None:
        values = {key: str(value)[:_MAX_TYPED_CHARS] for key, value in typed}
    group = site.pricing.group(session.group) or web.groups.group_of(known_phone(request))
    last = None if is_change else last_answers(request)
    return driver_page(
        request,
        "ask.html",
        422 if problems else 200,
        site=site,
        session=session,
        charger_id=session.charger_id,
        problem=session.charger_problem,
        is_change=is_change,
        energy_wh=energy_wh,
        values=values,
        problems=problems or {},
        day=local.date(),
        days=[today.date() + timedelta(days) for days in range(_MAX_DAYS + 2)],
        clock=f"{today:%H:%M}",
        group=group,
        pricing=site.pricing.for_group(None if group is None else group.id),
        usual_choice=last and last.choice,
    )
