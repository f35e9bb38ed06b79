"""The start and the end of a session."""

from wattfare.clock import DAY_S
from wattfare.fields import MAX_STAY_S
from wattfare.metering.ledger import Ledger
from wattfare.metering.load import MWH_PER_KWH
from wattfare.metering.occupancy import Occupancy
from wattfare.metering.tolerance import NOTABLE_MWH, STAMP_SLACK_S
from wattfare_services.state import choices, facts
from wattfare_services.state.allowance import use_allowance
from wattfare_services.state.booking import book
from wattfare_services.state.facts import Fact
from wattfare_services.state.session import Session, SessionPhase
from wattfare_services.state.site import SESSION_RETENTION_S, SiteState
from wattfare_services.state.terms import SessionRequest

# A session with no departure is ended after this long.
MAX_SESSION_S = MAX_STAY_S + DAY_S


def start(
    site_state: SiteState, session_id: str, charger_id: str, time_s: int, register_mwh: int | None
) -> tuple[Session, list[Fact]]:
    """Open a session. A charger has one car, so of two sessions the later ends the earlier."""
    charger = site_state.chargers[charger_id]
    pricing = site_state.site.pricing
    request = SessionRequest(
        energy_wh=pricing.set_energy_wh,
        departure_s=pricing.set_departure_s(site_state.now_s),
        deadline_s=site_state.now_s + pricing.request_wait_s,
        default_choice=pricing.usual_choice,
        leave_price=pricing.leave_price,
    )
    occupancy = Occupancy.begin(session_id, time_s, charger.rating_kw, register_mwh)
    session = Session(session_id, charger_id, charger.rating_kw, occupancy, request)
    session.heard_s = site_state.now_s
    ledger = site_state.ledger(charger_id)
    ledger.begin(occupancy)
    site_state.open_sessions[session_id] = session
    site_state.next_deadline_s = min(site_state.next_deadline_s, request.deadline_s)
    found: list[Fact] = [facts.Arrived(session), *book(site_state, charger_id, ledger)]
    found += _check_jump(ledger, session)
    present = site_state.open_sessions.get(charger.session_id or "")
    if present is not None and present.started_s <= time_s:
        message = f"session {session_id} began on the charger, so {present.id} was ended"
        found += [facts.Irregularity("charger-busy", message, present), *end(site_state, present)]
    # A free charger takes even a session that seems to be an earlier one, as a car may be there.
    if charger.session_id is None and not _is_followed(ledger, occupancy):
        charger.session_id = session_id
        charger.closed_session_id = None
    return session, found


def _check_jump(ledger: Ledger, session: Session) -> list[Fact]:
    """Report a start that is too far above the meter's last count to follow on from it."""
    before = ledger.before(session.occupancy)
    last = before.stretch.last if before else None
    jump_mwh = (session.occupancy.start_mwh or 0) - last.count_mwh if last else 0
    if jump_mwh < NOTABLE_MWH:
        return []
    message = (
        f"the register rose by {jump_mwh / MWH_PER_KWH:.3f} kWh before this session, faster than "
        f"the charger's {session.max_kw:g} kW allow. No driver is billed for that"
    )
    return [facts.Irregularity("register-jumped", message, session)]


def _is_followed(ledger: Ledger, occupancy: Occupancy) -> bool:
    """Whether the count shows that another session came after this one."""
    following = ledger.after(occupancy)
    return following is not None and (following.start_mwh or 0) > (occupancy.start_mwh or 0) > 0


def end_at(site_state: SiteState, session: Session, time_s: int) -> list[Fact]:
    """End a session whose car has not been reported to leave."""
    ledger = site_state.ledger(session.charger_id)
    session.occupancy.left_s = time_s
    ledger.work_out(session.occupancy)
    return book(site_state, session.charger_id, ledger) + end(site_state, session)


def end(site_state: SiteState, session: Session) -> list[Fact]:
    """End a session whose end is in the ledger, and free its charger."""
    time_s = session.occupancy.stretch.ended_s or session.read_s
    if site_state.is_live and _missed_offer(site_state, session, time_s):
        session.is_answered = False
        session.default_menu = session.default_menu or site_state.pricing_of(session).default_menu
        if not (session.has_offer or session.request.has_stated_departure):
            session.request.departure_s = time_s
    found = choices.choose_default(site_state, session) + choices.drop_change(session)
    session.phase = SessionPhase.ENDED
    session.keep_until_s = site_state.now_s + SESSION_RETENTION_S
    site_state.ended_sessions[session.id] = site_state.open_sessions.pop(session.id)
    charger = site_state.chargers.get(session.charger_id)
    if charger is not None and charger.session_id == session.id:
        charger.session_id = None
    others = use_allowance(site_state, session)
    return [*found, facts.Ended(session), *others]


def _missed_offer(site_state: SiteState, session: Session, end_s: int) -> bool:
    """Whether a session that ends now was over before its driver could see an offer.

    A choice on the offer for a stated departure shows that it was seen, whatever the stamps say.

    Example: a station reports at noon a stay from 08:00 to 10:00. The offer is made at noon, and so
    the site's default prices hold in its place.
    """
    if not session.has_offer:
        return True
    if not session.is_waiting and session.request.has_stated_departure:
        return False
    offered_s = session.first_offered_s
    # Once the offer has run its time, an early stamp more likely comes from a slow clock.
    is_recent = (
        session.is_waiting or site_state.now_s <= offered_s + site_state.site.pricing.offer_life_s
    )
    return is_recent and end_s < offered_s - STAMP_SLACK_S
