"""What a session's page shows: the open offer, the progress, or the receipt."""

from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

from fastapi import Request
from fastapi.responses import Response

from wattfare.clock import to_datetime, to_seconds
from wattfare.schedule import schedule_from
from wattfare_schemas.outbound import PriceOffer
from wattfare_schemas.schedules import SOONER_BY_S, to_schedule
from wattfare_services.client.session_view import SessionView
from wattfare_services.web.context import WebContext
from wattfare_services.web.driver.languages import driver_page
from wattfare_services.web.driver.request_form import form_page

# A shorter pause is not worth a line on the page.
_SHORT_PAUSE_S = 300
# A car that has had what was expected, and still draws, wants at least about this much more.
_SOME_MORE_WH = 1_000


def _is_sooner(end_at: datetime | None, departure_at: datetime) -> bool:
    return end_at is not None and end_at < departure_at - timedelta(seconds=SOONER_BY_S)


def _charging_times(session: SessionView) -> list[tuple[datetime, datetime]]:
    """The spans in which the setpoint lets the car charge, from now on."""
    if (setpoint := session.setpoint) is None:
        return []
    spans: list[tuple[int, int]] = []
    schedule = schedule_from(
        to_schedule(setpoint.planned or setpoint.periods), to_seconds(session.now)
    )
    for (start_s, limit_kw), (end_s, _) in pairwise(schedule):
        if limit_kw:
            is_joined = spans and start_s - spans[-1][1] < _SHORT_PAUSE_S
            spans.append((spans.pop()[0] if is_joined else start_s, end_s))
    return [(to_datetime(start_s), to_datetime(end_s)) for start_s, end_s in spans]


def _capped_time(session: SessionView, offer: PriceOffer) -> tuple[datetime, datetime] | None:
    """From when until when caps on the import hold during the rest of a stay, if any do."""
    on_import = (cap for cap in session.caps if not cap.charger_ids)
    if not (caps := [cap for cap in on_import if cap.start < offer.departure_at]):
        return None
    end_at = min(max(cap.end or offer.departure_at for cap in caps), offer.departure_at)
    return (max(caps[0].start, session.now), end_at) if end_at > session.now else None


def _offer(session: SessionView, offer: PriceOffer) -> dict[str, Any]:
    is_sooner = _is_sooner(offer.regular_end_at, offer.departure_at)
    rating_kw = session.site.ratings_kw.get(offer.charger_id, 0)
    is_slowed = session.has_limits and offer.regular_power_kw < rating_kw
    is_unasked = session.is_unasked and not offer.requested_wh
    is_served = offer.requested_wh <= offer.delivered_wh and not is_unasked
    has_no_room = offer.regular_power_kw == 0 and offer.energy_wh < offer.requested_wh
    return {
        "offer": offer,
        "is_change": session.choice is not None,
        "has_no_room": has_no_room,
        "is_served": is_served,
        "is_unasked": is_unasked,
        "is_sooner": is_sooner,
        "shows_regular": not is_served and (is_sooner or not is_slowed),
        "starts_now": offer.regular_start_at is None or offer.regular_start_at <= session.now,
        "costs": {choice: session.cost_with(offer, choice) for choice in ("scheduled", "regular")},
        "left_s": int((offer.expires_at - session.now).total_seconds()),
    }


def _progress(session: SessionView, offer: PriceOffer) -> dict[str, Any]:
    promise = session.promise
    record = session.record
    choice = session.choice or offer.default_choice
    promised_wh = offer.energy_wh if record is None else record.promised_wh
    is_full = record is not None and record.is_full
    goes_on = promise is not None and not promise.stop_at_energy
    # After a counter-offer, the car goes on toward what was asked for.
    goal_wh = promised_wh + offer.top_up_wh if goes_on or not promised_wh else promised_wh
    if session.is_unasked and promise is not None and not is_full:
        goal_wh = max(promise.expected_wh or 0, session.delivered_wh + _SOME_MORE_WH)
    goal_wh = 0 if choice == "leave" else goal_wh
    owed_wh = goal_wh - session.delivered_wh
    limit_kw = session.charger.limit_kw() if session.setpoint else None
    # Under limits only pricing knows what REGULAR would get, so the driver asks for an offer.
    full_at = None
    if not session.has_limits and offer.regular_power_kw:
        full_at = session.now + timedelta(hours=owed_wh / 1000 / offer.regular_power_kw)
    newest = session.newest_offer
    return {
        "offer": offer,
        "promise": promise,
        "choice": choice,
        "promised_wh": promised_wh,
        "is_full": is_full,
        "goal_wh": goal_wh,
        "is_served": owed_wh <= 1,
        "is_waiting": limit_kw == 0 and owed_wh > 1 and session.delivered_wh >= promised_wh,
        "is_default": not session.has_chosen,
        "has_lapsed": newest is not None and newest.revision > offer.revision,
        "cost": session.cost(),
        "limit_kw": limit_kw,
        "capped": _capped_time(session, offer),
        "times": _charging_times(session),
        "full_at": full_at,
        "could_be_sooner": owed_wh > 1
        and (session.is_unasked or not full_at or _is_sooner(full_at, offer.departure_at)),
    }


def _lacks_offer(session: SessionView) -> bool:
    """Whether the driver has asked for an offer that is still to come."""
    if (record := session.record) is None:
        return False
    is_due = record.is_offer_due or not session.has_caught_up(0, with_plan=False)
    return is_due and record.has_stated_energy


def session_page(request: Request, web: WebContext, session: SessionView) -> Response:
    """Show a session as it stands."""
    shown: dict[str, Any] = {
        "site": session.site,
        "session": session,
        "charger_id": session.charger_id,
        "problem": session.charger_problem,
        "is_demo": web.demo is not None,
    }
    if session.receipt is not None:
        return driver_page(request, "receipt.html", **shown, receipt=session.receipt)
    if web.view.is_awaiting(session.id) or _lacks_offer(session):
        return driver_page(request, "waiting.html", **shown)
    if (offer := session.open_offer) is not None:
        return driver_page(request, "offer.html", **shown, **_offer(session, offer))
    if (offer := session.standing_offer) is not None:
        return driver_page(request, "progress.html", **shown, **_progress(session, offer))
    return form_page(request, web, session)
