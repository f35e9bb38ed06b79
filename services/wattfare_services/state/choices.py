"""Opens a session's offers, and closes them by the driver's choice or by the default."""

from dataclasses import replace

from wattfare_schemas.inbound import Choice
from wattfare_services.state import facts
from wattfare_services.state.facts import Fact, Refused
from wattfare_services.state.session import Session, SessionPhase
from wattfare_services.state.site import SiteState
from wattfare_services.state.terms import Agreement, SessionRequest

_MAX_AGREEMENTS = 200


def open_offer(site_state: SiteState, request: SessionRequest) -> None:
    """Start the time that a driver has for choosing."""
    request.offered_s = site_state.now_s
    request.deadline_s = site_state.now_s + site_state.site.pricing.offer_life_s
    site_state.next_deadline_s = min(site_state.next_deadline_s, request.deadline_s)


def settle_request(site_state: SiteState, session: Session) -> list[Fact]:
    """Stop waiting for what the driver has not said, so that the first offer is made."""
    if session.has_offer:
        return []
    site_state.fill_defaults(session)
    session.phase = SessionPhase.AWAITING_CHOICE
    open_offer(site_state, session.request)
    return [facts.Requested(session)]


def choose_default(site_state: SiteState, session: Session) -> list[Fact]:
    """Take the site's default for a driver who has not chosen."""
    if not session.is_waiting:
        return []
    found = settle_request(site_state, session)
    session.phase = SessionPhase.CHOSEN
    session.agreements = [_default(session.request, session.started_s)]
    return [*found, facts.Chosen(session)]


def _default(request: SessionRequest, start_s: int) -> Agreement:
    agreement = Agreement(request.revision, request.default_choice, start_s)
    return replace(agreement, is_default=True, stops_at_energy=request.stops_at_energy)


def pass_deadline(site_state: SiteState, session: Session) -> list[Fact]:
    """Go on without the request or the choice that has not come in time.

    The offer of a change lapses. But if the driver has never chosen, what they asked for is a
    better guess than the site's defaults, and so takes their place.
    """
    if not session.has_offer:
        return settle_request(site_state, session)
    if session.change is None:
        return choose_default(site_state, session)
    if all(agreement.is_default for agreement in session.agreements):
        return _accept_change(session, _default(session.change, site_state.now_s))
    return drop_change(session)


def drop_change(session: Session) -> list[Fact]:
    """Close the open offer of a change, if there is one. The promise stays as it was."""
    if session.change is None:
        return []
    session.past_requests.append(session.change)
    session.change = None
    return [facts.ChangeDropped(session)]


def _accept_change(session: Session, agreement: Agreement) -> list[Fact]:
    assert session.change is not None
    session.past_requests.append(session.request)
    session.request = session.change
    session.change = None
    session.agreements.append(agreement)
    return [facts.Changed(session), facts.Chosen(session)]


def choose(site_state: SiteState, session: Session, event: Choice) -> list[Fact]:
    """Take a choice: the first, one that accepts a change, a switch to REGULAR, or a stop."""
    if (event.revision or 1) > session.newest_request.revision:
        return [Refused(event, "unknown-offer", f"the session has no offer {event.revision}")]
    # A default that was taken only because the departure overtook the choice gives way to it.
    was_overtaken = session.is_default_choice and len(session.agreements) == 1
    if session.is_waiting or (was_overtaken and site_state.now_s <= session.request.deadline_s):
        return _choose_first(site_state, session, event)
    if _is_repeat(session, event):
        return []
    change = session.change
    if change and event.revision in (None, change.revision) and event.choice != "leave":
        return _accept_change(session, _agree(site_state, change, event))
    if problem := _why_too_late(session, event):
        return [Refused(event, "choice-too-late", problem)]
    return _choose_again(site_state, session, event)


def _agree(site_state: SiteState, request: SessionRequest, event: Choice) -> Agreement:
    stops = event.stop_at_energy
    return Agreement(
        request.revision,
        event.choice,
        site_state.now_s,
        # A sender whose clock is ahead must not make every later choice look old.
        stamp_s=min(event.timestamp.timestamp(), site_state.now_s + 1),
        chosen_wh=None if event.energy_wh is None else round(event.energy_wh),
        stops_at_energy=request.stops_at_energy if stops is None else stops,
        declines_rest=bool(stops),
    )


def _choose_first(site_state: SiteState, session: Session, event: Choice) -> list[Fact]:
    """Take the choice that prices the session from its start."""
    if event.revision not in (None, session.request.revision) and event.choice != "leave":
        return [Refused(event, "choice-too-late", "a newer offer has replaced that one")]
    request = session.request
    if request.has_stated_departure and (request.departure_s or 0) > request.offered_s:
        # The departure has overtaken this choice, so the offer was seen after all.
        session.default_menu = None
    session.is_answered = session.has_offer and not (event.automatic or session.default_menu)
    found = settle_request(site_state, session)
    if session.is_waiting:
        session.phase = SessionPhase.CHOSEN
    agreement = _agree(site_state, session.request, event)
    session.agreements = [replace(agreement, start_s=session.started_s)]
    found += [facts.Answered(session)] if session.is_answered else []
    return [*found, facts.Chosen(session)]


def _is_repeat(session: Session, event: Choice) -> bool:
    """Whether a choice has been taken before, and must not undo what has come since.

    Example: a driver chooses SCHEDULED, and then switches to REGULAR. If the first choice is sent
    again, REGULAR still holds.
    """
    last = session.agreements[-1]
    change = session.change
    same = [
        each
        for each in session.agreements
        if each.choice == event.choice and event.revision in (None, each.revision)
    ]
    if not same:
        return False
    asked_s = min(change.stamp_s, change.offered_s + 1) if change else 0
    is_older = event.timestamp.timestamp() < max(last.stamp_s, asked_s)
    # A sender that gives no timestamp gets a new one for each try.
    was_switched = event.choice == "scheduled" and last.choice == "regular" and not change
    is_this_offer = same[-1].revision == last.revision == session.newest_request.revision
    is_old_offer = (event.revision or last.revision) < last.revision
    return is_older or is_old_offer or session.is_over or (was_switched and is_this_offer)


def _why_too_late(session: Session, event: Choice) -> str | None:
    """Why a choice that accepts no open offer cannot be taken, or None if it can."""
    current = session.current_choice
    stands = f"{current} stands. Send a request for a new offer"
    has_lapsed = session.newest_request is not session.request and session.change is None
    means_lapsed = has_lapsed and event.revision is None and event.choice == current
    if event.choice == "leave":
        return None
    if session.is_over:
        return "the session is over"
    if means_lapsed or event.revision not in (None, session.request.revision):
        return f"the offer is no longer open; {stands}"
    if event.choice == "scheduled" != current:
        is_late = session.is_default_choice
        return (
            f"{'the offer has expired' if is_late else 'the driver has already chosen'}; {stands}"
        )
    if len(session.agreements) >= _MAX_AGREEMENTS:
        return f"a session may have {_MAX_AGREEMENTS} choices; {current} stands"
    return None


def _choose_again(site_state: SiteState, session: Session, event: Choice) -> list[Fact]:
    """Take another choice on the offer that stands. It declines any open one."""
    found = drop_change(session)
    last = session.agreements[-1]
    stops = last.stops_at_energy if event.stop_at_energy is None else event.stop_at_energy
    is_same = event.choice == last.choice and (
        event.choice == "leave" or stops == last.stops_at_energy
    )
    if is_same or session.is_over:
        return found
    agreement = _agree(site_state, session.request, event)
    if event.stop_at_energy is None:
        agreement.declines_rest = last.declines_rest
    session.agreements.append(replace(agreement, chosen_wh=last.chosen_wh, stops_at_energy=stops))
    return [*found, facts.Chosen(session)]
