"""The steps of a session's life: it starts, is metered, and ends."""

from wattfare.clock import DAY_S
from wattfare.fields import MAX_STAY_S
from wattfare.metering.load import EnergySpan, to_mwh
from wattfare.metering.register import Register
from wattfare_services.state import choices, facts
from wattfare_services.state.allowance import use_allowance
from wattfare_services.state.checks import STAMP_SLACK_S
from wattfare_services.state.facts import Fact
from wattfare_services.state.session import Session, SessionPhase
from wattfare_services.state.site import SESSION_RETENTION_S, BuildingMeter, ChargerState, SiteState
from wattfare_services.state.terms import SessionRequest

# A session with no departure is ended after this long.
MAX_SESSION_S = MAX_STAY_S + DAY_S
# Over less time, a power says more of the readings' stamps than of the car.
_MIN_SPAN_S = 30


def start(
    site_state: SiteState, session_id: str, charger_id: str, time_s: int, register_mwh: int | None
) -> tuple[Session, list[Fact]]:
    """Open a session. A charger has one car, so of two sessions the later ends the earlier."""
    charger = site_state.chargers[charger_id]
    pricing = site_state.site.pricing
    behind_s = _clock_behind_s(site_state, charger, time_s, register_mwh)
    time_s += behind_s
    is_latest = time_s >= charger.last_start_s
    found: list[Fact] = []
    if is_latest and charger.session_id is not None:
        before = site_state.open_sessions[charger.session_id]
        message = f"session {session_id} began on the charger, so {before.id} was ended"
        found.append(facts.Irregularity("charger-busy", message, before))
        if register_mwh and time_s <= before.started_s + MAX_SESSION_S:
            # Where the next session starts, the one before has stopped, if they share a count.
            found += read(site_state, before, time_s, register_mwh)
        found += end(site_state, before, time_s)
    session = Session(
        session_id,
        charger_id,
        charger.rating_kw,
        Register.start(time_s, register_mwh, charger.final_register_mwh if is_latest else None),
        SessionRequest(
            energy_wh=pricing.set_energy_wh,
            departure_s=pricing.set_departure_s(site_state.now_s),
            deadline_s=site_state.now_s + pricing.request_wait_s,
            default_choice=pricing.usual_choice,
            leave_price=pricing.leave_price,
        ),
    )
    session.register.steady.shown_kw = charger.shown_kw
    session.heard_s = site_state.now_s
    site_state.open_sessions[session_id] = session
    site_state.next_deadline_s = min(site_state.next_deadline_s, session.request.deadline_s)
    # A free charger takes even a session that seems to be an earlier one, as a car may be there.
    charger.session_id = charger.session_id or session_id
    if is_latest:
        charger.last_start_s = time_s
        charger.final_register_mwh = None
        charger.closed_session_id = None
    found.append(facts.Arrived(session))
    return session, found + (set_clock_behind(session, behind_s) if behind_s else [])


def _clock_behind_s(
    site_state: SiteState, charger: ChargerState, time_s: int, register_mwh: int | None
) -> int:
    """How far a clock is behind, if a start is stamped before the count that it follows."""
    seen_s = charger.free_since_s
    seen_mwh = charger.final_register_mwh
    if charger.session_id is not None:
        present = site_state.open_sessions[charger.session_id].register
        seen_s = present.read_s
        seen_mwh = present.count_mwh
    follows = seen_mwh and register_mwh and register_mwh >= seen_mwh
    is_behind = site_state.is_live and follows and time_s < seen_s - STAMP_SLACK_S
    return site_state.now_s - time_s if is_behind else 0


def set_clock_behind(session: Session, behind_s: int) -> list[Fact]:
    """Note that a session's charger has set its clock back, and tell the operator."""
    session.clock_behind_s = behind_s
    message = (
        f"the charger's clock went back, and is {round(behind_s / 60)} minutes behind. "
        "This session's times are corrected; set the charger's clock"
    )
    return [facts.Irregularity("charger-clock-wrong", message, session)]


def read(site_state: SiteState, session: Session, time_s: int, register_mwh: int) -> list[Fact]:
    """Take a reading of the session's meter. It returns nothing if that cannot be believed."""
    since_s = session.register.read_s
    spans = session.register.read(time_s, register_mwh, session.rating_kw)
    if spans is None:
        return []
    return [add_energy(site_state, session, spans, since_s), *check_rating(site_state, session)]


def check_rating(site_state: SiteState, session: Session) -> list[Fact]:
    """Report a power above the charger's rating, the first time that its meter has shown it."""
    shown_kw = session.register.steady.shown_kw
    charger = site_state.chargers.get(session.charger_id)
    if charger is None or shown_kw <= max(charger.shown_kw, charger.rating_kw):
        return []
    charger.shown_kw = shown_kw
    message = (
        f"the charger's rating is {charger.rating_kw:g} kW, but its meter shows a steady "
        f"{shown_kw:g} kW. The readings are billed; correct power_kw in the site file"
    )
    return [facts.RatingExceeded(session), facts.Irregularity("rating-wrong", message, session)]


def add_energy(
    site_state: SiteState, session: Session, spans: list[EnergySpan], since_s: int
) -> Fact:
    """Add a session's new energy to the site's load, and note how much came before each choice."""
    for span in spans:
        if span.end_s - span.start_s >= _MIN_SPAN_S:
            session.highest_kw = max(session.highest_kw, span.power_kw)
        if site_state.meters_at_grid:
            # That meter has counted this already, and the building's part is what is left.
            building = site_state.meters.setdefault("building", BuildingMeter())
            building.load.add(span._replace(energy_mwh=-span.energy_mwh))
        else:
            site_state.load.add(span)
    for agreement in session.agreements:
        chosen_s = agreement.start_s
        if agreement.start_mwh is None and session.register.read_s >= chosen_s:
            after_mwh = sum(
                energy_mwh * (end_s - max(start_s, chosen_s)) // max(end_s - start_s, 1)
                for start_s, end_s, energy_mwh in spans
                if end_s > chosen_s
            )
            agreement.start_mwh = session.register.total_mwh - after_mwh
    if session.is_over:
        use_allowance(site_state, session)
    return facts.Metered(session, spans, since_s)


def add_start_register(
    site_state: SiteState, session: Session, time_s: int, start_wh: float
) -> list[Fact]:
    """Take the first register from an arrival that came after its session had to start."""
    spans = session.register.add_start_register(time_s, to_mwh(start_wh), session.rating_kw)
    for agreement in session.agreements[1:]:
        if agreement.start_mwh is not None:
            agreement.start_mwh += sum(span.energy_mwh for span in spans)
    return [add_energy(site_state, session, spans, session.register.read_s)]


def end(
    site_state: SiteState, session: Session, time_s: int, *, is_final: bool = False
) -> list[Fact]:
    """End a session, and free its charger. `is_final` says that the final register has come."""
    if site_state.is_live and _missed_offer(session, time_s):
        session.default_menu = session.default_menu or site_state.pricing_of(session).default_menu
        if not (session.has_offer or session.request.has_stated_departure):
            session.request.departure_s = time_s
    found = choices.choose_default(site_state, session) + choices.drop_change(session)
    session.move_to(SessionPhase.FINAL if is_final else SessionPhase.ENDED)
    session.ended_s = max(time_s, session.register.read_s)
    if site_state.open_sessions.pop(session.id, None) is not None:
        session.keep_until_s = site_state.now_s + SESSION_RETENTION_S
        site_state.ended_sessions[session.id] = session
    use_allowance(site_state, session)
    charger = site_state.chargers.get(session.charger_id)
    if charger is not None and charger.session_id == session.id:
        charger.session_id = None
        charger.free_since_s = session.ended_s
    return [*found, facts.Ended(session)]


def _missed_offer(session: Session, end_s: int) -> bool:
    """Whether a session that ends now was over before its driver could see an offer."""
    if not session.has_offer:
        return True
    # Once the offer has run its time, an early stamp more likely comes from a slow clock.
    return session.is_waiting and end_s < session.first_offered_s - STAMP_SLACK_S
