"""The rules of a stay: how it starts, is chosen for, is metered and ends."""

from wattfare.clock import DAY_S
from wattfare.load import MWH_PER_WH, Span
from wattfare.register import Register
from wattfare.site import MAX_STAY_S
from wattfare_schemas.inbound import Choice
from wattfare_services.handling.roster import MEMORY_S, Roster
from wattfare_services.handling.session import (
    Arrived,
    Chosen,
    Ended,
    Fact,
    Metered,
    Noticed,
    Refused,
    Requested,
    Session,
)

LONGEST_S = MAX_STAY_S + DAY_S


def to_mwh(register_wh: float) -> int:
    return round(register_wh * MWH_PER_WH)


def start(
    roster: Roster, session_id: str, charger_id: str, time_s: int, register_mwh: int | None
) -> tuple[Session, list[Fact]]:
    """One charger has one car, so of two sessions on it the later one ends the earlier."""
    outlet, pricing = roster.outlets[charger_id], roster.site.pricing
    is_latest = time_s >= outlet.last_start_s
    facts: list[Fact] = []
    if is_latest and outlet.session_id is not None:
        before = roster.present[outlet.session_id]
        message = f"session {session_id} began on the charger, so {before.id} was ended"
        facts.append(Noticed("charger-busy", message, before))
        if register_mwh is not None and time_s <= before.started_s + LONGEST_S:
            # Where the next session starts, the one before has stopped, if they share a count.
            since_s = before.register.read_s
            if (spans := before.register.read(time_s, register_mwh, before.rating_kw)) is not None:
                facts.append(book(roster, before, spans, since_s))
        facts += end(roster, before, time_s)
    session = Session(
        session_id,
        charger_id,
        outlet.rating_kw,
        Register.start(time_s, register_mwh, outlet.register_mwh if is_latest else None),
        energy_wh=pricing.default_energy_wh,
        departure_s=roster.now_s + pricing.default_stay_s,
        due_s=roster.now_s + pricing.request_wait_s,
        default_choice=pricing.usual_choice,
    )
    roster.present[session_id] = session
    roster.next_due_s = min(roster.next_due_s, session.due_s)
    if is_latest:
        outlet.session_id, outlet.last_start_s, outlet.register_mwh = session_id, time_s, None
    return session, [*facts, Arrived(session)]


def end_if_superseded(roster: Roster, session: Session) -> list[Fact]:
    """A session that is reported only after its charger's next one is already over."""
    # A session that is over may be on a charger that the site no longer has.
    if session.ended_s is not None:
        return []
    outlet = roster.outlets[session.charger_id]
    return [] if outlet.session_id == session.id else end(roster, session, outlet.last_start_s)


def request(roster: Roster, session: Session) -> list[Fact]:
    if session.offered:
        return []
    if not session.stated_departure:
        session.departure_s = roster.now_s + roster.site.pricing.default_stay_s
    session.offered, session.due_s = True, roster.now_s + roster.site.pricing.offer_life_s
    roster.next_due_s = min(roster.next_due_s, session.due_s)
    return [Requested(session)]


def choose_default(roster: Roster, session: Session) -> list[Fact]:
    facts = request(roster, session)
    if session.choice is None:
        session.choice, session.defaulted = session.default_choice, True
        facts.append(Chosen(session))
    return facts


def choose(roster: Roster, session: Session, event: Choice) -> list[Fact]:
    facts = request(roster, session)
    # A default that was taken only because the departure overtook the choice gives way to it.
    if session.choice is None or (session.defaulted and roster.now_s <= session.due_s):
        session.choice, session.defaulted = event.choice, False
        session.chosen_wh = None if event.energy_wh is None else round(event.energy_wh)
    elif event.choice in (session.choice, session.current_choice):
        return facts
    elif event.choice == "regular" and session.choice == "leave":
        session.choice = "regular"
    elif event.choice == "regular" and session.ended_s is None:
        session.switched_s = roster.now_s
    else:
        cause = "the offer has expired" if session.defaulted else "the driver has already chosen"
        reason = f"{cause}; {session.current_choice} stands"
        return [Refused(event, "choice-too-late", reason)]
    return [*facts, Chosen(session)]


def book(roster: Roster, session: Session, spans: list[Span], since_s: int) -> Metered:
    for span in spans:
        roster.load.add(span)
    register, switched_s = session.register, session.switched_s
    if switched_s is not None and session.switched_mwh is None and register.read_s >= switched_s:
        after_mwh = sum(
            energy_mwh * (end_s - max(start_s, switched_s)) // max(end_s - start_s, 1)
            for start_s, end_s, energy_mwh in spans
            if end_s > switched_s
        )
        session.switched_mwh = register.total_mwh - after_mwh
    return Metered(session, spans, since_s)


def backdate(roster: Roster, session: Session, time_s: int, register_wh: float) -> list[Fact]:
    """An arrival that comes after its session had to start without it brings the first register."""
    spans = session.register.backdate(time_s, to_mwh(register_wh), session.rating_kw)
    if session.switched_mwh is not None:
        session.switched_mwh += sum(span.energy_mwh for span in spans)
    return [book(roster, session, spans, session.register.read_s)]


def end(roster: Roster, session: Session, time_s: int) -> list[Fact]:
    facts = choose_default(roster, session)
    session.ended_s = max(time_s, session.register.read_s)
    if roster.present.pop(session.id, None) is not None:
        session.forget_s = roster.now_s + MEMORY_S
        roster.ended[session.id] = session
    outlet = roster.outlets.get(session.charger_id)
    if outlet is not None and outlet.session_id == session.id:
        outlet.session_id, outlet.free_since_s = None, session.ended_s
    return [*facts, Ended(session)]
