"""Takes what a driver asks for: with the arrival, late, or as a change of mind."""

from dataclasses import replace

from wattfare.clock import DAY_S, to_datetime, to_seconds
from wattfare.fields import MAX_STAY_S
from wattfare_schemas.inbound import Arrival, Request
from wattfare_schemas.repeats import ignored_request
from wattfare_services.state import choices, facts
from wattfare_services.state.checks import event_time_s
from wattfare_services.state.facts import Fact, Refused
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState
from wattfare_services.state.terms import SessionRequest

MAX_OFFERS = 50


def check_departure(site_state: SiteState, event: Arrival | Request) -> list[Fact]:
    """Refuse a departure that is too far ahead."""
    if event.departure_at and to_seconds(event.departure_at) > site_state.now_s + MAX_STAY_S:
        reason = f"departure_at is over {MAX_STAY_S // DAY_S} days ahead"
        return [Refused(event, "over-limit", reason)]
    return []


def take_arrival_request(site_state: SiteState, session: Session, event: Arrival) -> list[Fact]:
    """Take an arrival's energy, departure and group.

    A departure that has passed since the arrival is that of a session which is reported late. One
    that had passed even then is a slip, and counts as the default.
    """
    found = _take_car_limits(site_state, session, event)
    if session.has_offer:
        return found + _take_late_arrival(site_state, session, event)
    stated_s = site_state.now_s
    if site_state.is_live:
        stated_s = event_time_s(site_state, event, session.clock_behind_s)
    request = session.request
    found += _state(site_state, session, request, event, after_s=stated_s)
    has_left = request.departure_s is not None and request.departure_s <= site_state.now_s
    if request.has_stated_departure and event.departure_at and has_left:
        session.default_menu = site_state.pricing_of(session).default_menu
    if request.has_stated_energy and (request.has_stated_departure or event.departure_at):
        return found + choices.settle_request(site_state, session)
    site_state.fill_defaults(session)
    return found


def _take_car_limits(
    site_state: SiteState, session: Session, event: Arrival | Request
) -> list[Fact]:
    """Take the most and the least power of the car."""
    if session.is_over:
        return []
    before = session.car_kw, session.car_min_kw, session.phase_share
    session.phase_share = event.phase_share or session.phase_share
    if event.min_kw is not None:
        session.car_min_kw = min(event.min_kw, session.rating_kw)
    if max_kw := event.max_kw or session.car_kw:
        # No charger is set below the minimum current.
        session.car_kw = max(max_kw, site_state.min_kw(session))
    has_changed = before != (session.car_kw, session.car_min_kw, session.phase_share)
    return [facts.CarLimitsChanged(session)] if has_changed else []


def _take_late_arrival(site_state: SiteState, session: Session, event: Arrival) -> list[Fact]:
    """Take an arrival that comes after the offer. It is a change if it replaces a default."""
    requests = session.requests
    is_ahead = event.departure_at and to_seconds(event.departure_at) > site_state.now_s
    is_news = (
        (event.energy_wh and not any(each.has_stated_energy for each in requests))
        or (is_ahead and not any(each.has_stated_departure for each in requests))
        or (event.group and not any(each.group for each in requests))
    )
    if is_news and not session.is_over:
        return _ask_again(site_state, session, event)
    notes = [_ignored(event, each) for each in requests]
    return [Refused(event, "already-offered", notes[0] or "")] if all(notes) else []


def take_request(site_state: SiteState, session: Session, event: Request) -> list[Fact]:
    """Take a `request` event, which gets a new offer."""
    stamp_s = event.timestamp.timestamp()
    if any(each.stamp_s == stamp_s and _says(event, each) for each in session.requests):
        return []
    if session.is_over:
        return [Refused(event, "session-over", "the session is over, and cannot be changed")]
    if event.departure_at and to_seconds(event.departure_at) <= site_state.now_s:
        reason = "departure_at has passed. To stop now, send the choice 'leave'"
        return [Refused(event, "departure-passed", reason)]
    if refusal := check_departure(site_state, event):
        return refusal
    session.driver_id = session.driver_id or event.driver_id
    found = _take_car_limits(site_state, session, event)
    if session.has_offer:
        return found + _ask_again(site_state, session, event)
    session.request.stamp_s = stamp_s
    found += _state(site_state, session, session.request, event, after_s=site_state.now_s)
    return found + choices.settle_request(site_state, session)


def _says(event: Request, request: SessionRequest) -> bool:
    """Whether all that an event gives is in a request."""
    return _ignored(event, request) is None


def _ignored(event: Arrival | Request, request: SessionRequest) -> str | None:
    """What an event gives that is not in a request, in words, or None if nothing."""
    departure_at = to_datetime(request.departure_s or 0)
    return ignored_request(event, request.energy_wh or 0, departure_at, request.group)


def _state(
    site_state: SiteState,
    session: Session,
    request: SessionRequest,
    event: Arrival | Request,
    *,
    after_s: int,
) -> list[Fact]:
    """Write what an event gives into a request. Only a departure after `after_s` counts."""
    if event.energy_wh is not None:
        is_lower = round(event.energy_wh) < (request.energy_wh or 0)
        # Nobody lowers the energy in order to get more.
        request.stops_at_energy |= session.has_offer and is_lower
        request.energy_wh = round(event.energy_wh)
        request.has_stated_energy = True
    if isinstance(event, Request) and event.stop_at_energy is not None:
        request.stops_at_energy = event.stop_at_energy
    if event.departure_at and to_seconds(event.departure_at) > after_s:
        request.departure_s = to_seconds(event.departure_at)
        request.has_stated_departure = True
    if event.group in (None, request.group):
        return []
    pricing = site_state.site.pricing
    group = pricing.group(event.group)
    request.group = event.group
    request.default_choice = pricing.for_group(event.group).usual_choice
    request.leave_price = pricing.for_group(event.group).leave_price
    request.allowance_wh = round(group.free_kwh_per_month * 1000) if group else 0
    message = f"the site has no group {event.group!r}, so the session has the site's own prices"
    return [] if group else [facts.Irregularity("unknown-group", message, session)]


def _ask_again(site_state: SiteState, session: Session, event: Arrival | Request) -> list[Fact]:
    """Make a session's next request from the one that stands and what the event gives."""
    standing = session.request
    newest = session.newest_request
    if newest.revision >= MAX_OFFERS:
        return [Refused(event, "over-limit", f"a session may have {MAX_OFFERS} offers")]
    request = replace(standing, revision=newest.revision + 1, stamp_s=event.timestamp.timestamp())
    if session.agreements:
        if (chosen_wh := session.agreements[-1].chosen_wh) and request.energy_wh is not None:
            request.energy_wh = min(request.energy_wh, chosen_wh)
        request.stops_at_energy = session.agreements[-1].stops_at_energy
    if request.departure_s is not None and request.departure_s <= site_state.now_s:
        request.departure_s = site_state.site.pricing.set_departure_s(site_state.now_s)
        request.has_stated_departure = False
    found = _state(site_state, session, request, event, after_s=site_state.now_s)
    if (session.is_waiting or session.change) and _is_same(request, newest):
        newest.stops_at_energy = request.stops_at_energy
        newest.has_stated_energy |= request.has_stated_energy
        newest.has_stated_departure |= request.has_stated_departure
        return []
    choices.open_offer(site_state, request)
    if not session.is_waiting:
        choices.drop_change(session)
        session.change = request
        return [*found, facts.ChangeRequested(session)]
    # The first choice prices the energy from the start, so asking again must not put it off for
    # long. Otherwise a driver could charge as REGULAR, and choose SCHEDULED at the end.
    life_s = site_state.site.pricing.offer_life_s
    request.deadline_s = min(request.deadline_s, session.first_offered_s + 2 * life_s)
    session.past_requests.append(standing)
    session.request = request
    return [*found, facts.Requested(session)]


def _is_same(one: SessionRequest, other: SessionRequest) -> bool:
    return all(getattr(one, k) == getattr(other, k) for k in ("energy_wh", "departure_s", "group"))
