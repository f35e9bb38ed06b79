"""Turns inbound events, which may be repeated, late, early or wrong, into facts."""

from datetime import datetime

from wattfare.clock import DAY_S, STEP_S, floor_step, to_seconds
from wattfare.site import MAX_STAY_S, Site
from wattfare_schemas import inbound
from wattfare_schemas.base import UNSET_CLOCK_BEFORE
from wattfare_services.handling import building, stays
from wattfare_services.handling.roster import (
    LOAD_MEMORY_S,
    MEMORY_S,
    NEVER_S,
    Early,
    Outlet,
    Roster,
)
from wattfare_services.handling.session import (
    Closed,
    Configured,
    Fact,
    Noticed,
    Recalled,
    Refused,
    Reported,
    Session,
    Ticked,
)

MAX_SESSIONS = 50_000
MAX_EARLY_EVENTS = 6_000
# Readings may not take the last places: a lost one loses no energy, but a lost departure does.
_MOST_EARLY_READINGS = 4_000
_LONGEST_SKIP_S = 20 * 365 * DAY_S
_EARLY_WAIT_S = STEP_S
_UNSET_CLOCK_S = to_seconds(UNSET_CLOCK_BEFORE)

SessionEvent = inbound.Choice | inbound.MeterReading | inbound.Departure


def open_roster(event: inbound.SiteConfigured, received_at: datetime) -> Roster:
    live = event.clock == "live"
    now_s = to_seconds(received_at if live else event.timestamp)
    return Roster(event.site, live, opened_s=now_s, now_s=now_s)


def admit(roster: Roster, event: inbound.Inbound, received_at: datetime) -> list[Fact]:
    """Advance the site's clock, and change the roster as the event says."""
    roster.inputs += 1
    time_s = to_seconds(received_at if roster.live else event.timestamp)
    if time_s > roster.now_s + _LONGEST_SKIP_S:
        return [Refused(event, "over-limit", "it would move the site's clock by over 20 years")]
    roster.now_s = max(roster.now_s, time_s)
    facts = _expire(roster) if roster.now_s > roster.next_due_s else []
    match event:
        case inbound.MeterReading() if event.meter != "charger":
            facts += _check_age(roster, event) or building.read(
                roster, event, _stamp_s(roster, event)
            )
        case inbound.MeterReading() | inbound.Departure() | inbound.Choice():
            facts += _route(roster, event)
        case inbound.Tick():
            facts += _tick(roster)
        case inbound.Arrival():
            facts += _arrive(roster, event)
        case inbound.ChargerStatus():
            facts += _check_charger(roster, event, event.charger_id) or _report(roster, event)
        case inbound.History() | inbound.ModelPart():
            facts.append(Recalled(event))
        case inbound.BuildingHistory():
            facts += building.recall(roster, event)
        case inbound.SiteConfigured():
            facts += _configure(roster, event)
        case inbound.SiteClosed():
            facts += _close(roster)
    return facts


def _stamp_s(roster: Roster, event: inbound.Inbound) -> int:
    """When the event happened: by the sender's stamp, unless that is unset or in the future."""
    stamp_s = to_seconds(event.timestamp)
    return stamp_s if _UNSET_CLOCK_S <= stamp_s < roster.now_s else roster.now_s


def _check_age(roster: Roster, event: inbound.Inbound) -> list[Fact]:
    if _stamp_s(roster, event) >= roster.now_s - MEMORY_S:
        return []
    reason = f"it is stamped over {MEMORY_S // DAY_S} days ago, and so may be a repeat"
    return [Refused(event, "too-old", reason)]


def _check_charger(roster: Roster, event: inbound.Inbound, charger_id: str) -> list[Fact]:
    if charger_id in roster.outlets:
        return []
    return [Refused(event, "unknown-charger", f"the site has no charger {charger_id!r}")]


def _check_same_charger(session: Session, event: inbound.Inbound, charger_id: str) -> list[Fact]:
    if charger_id == session.charger_id:
        return []
    reason = f"session {session.id!r} is on charger {session.charger_id!r}"
    return [Refused(event, "wrong-charger", reason)]


def _report(roster: Roster, event: inbound.ChargerStatus) -> list[Fact]:
    if event.status in ("in-service", "out-of-service"):
        roster.outlets[event.charger_id].in_service = event.status == "in-service"
    return [Reported(event)]


def _arrive(roster: Roster, event: inbound.Arrival) -> list[Fact]:
    departure_s = None if event.departure_at is None else to_seconds(event.departure_at)
    if departure_s is not None and departure_s > roster.now_s + MAX_STAY_S:
        reason = f"departure_at is over {MAX_STAY_S // DAY_S} days ahead"
        return [Refused(event, "over-limit", reason)]
    session = roster.session(event.session_id)
    facts: list[Fact] = []
    if session is None:
        if refused := _check_age(roster, event) or _check_charger(roster, event, event.charger_id):
            return refused
        if len(roster.ended) >= MAX_SESSIONS:
            reason = f"the site has had {MAX_SESSIONS} sessions within a week"
            return [Refused(event, "over-limit", reason)]
        register_mwh = None if event.register_wh is None else stays.to_mwh(event.register_wh)
        session, facts = stays.start(
            roster, event.session_id, event.charger_id, _stamp_s(roster, event), register_mwh
        )
    elif refused := _check_same_charger(session, event, event.charger_id):
        return refused
    elif event.register_wh is not None and session.register.first_read_s is not None:
        facts += _check_age(roster, event) or stays.backdate(
            roster, session, _stamp_s(roster, event), event.register_wh
        )
    session.driver_id = session.driver_id or event.driver_id
    session.reference = session.reference or event.reference
    if not session.offered:
        if event.energy_wh is not None:
            session.energy_wh, session.stated_energy = round(event.energy_wh), True
        if departure_s is not None and departure_s > roster.now_s:
            session.departure_s, session.stated_departure = departure_s, True
        if session.stated_energy and (session.stated_departure or departure_s is not None):
            facts += stays.request(roster, session)
    return facts + _catch_up(roster, session)


def _catch_up(roster: Roster, session: Session) -> list[Fact]:
    """Handle what overtook the session's arrival."""
    facts: list[Fact] = []
    if (early := roster.early.pop(session.id, None)) is not None:
        readings = sorted(early.readings, key=lambda reading: reading.timestamp)
        waiting: list[SessionEvent] = [*early.choices, *readings, *early.departures]
        for event in waiting:
            facts += _route(roster, event)
    return facts + stays.end_if_superseded(roster, session)


def _route(roster: Roster, event: SessionEvent) -> list[Fact]:
    assert event.session_id is not None
    session = roster.session(event.session_id)
    if session is None:
        return _check_age(roster, event) or _hold(roster, event.session_id, event)
    if isinstance(event, inbound.Choice):
        return stays.choose(roster, session, event)
    # A session that is still open is remembered however old it is, as after a long stop.
    refused = [] if session.ended_s is None else _check_age(roster, event)
    if _stamp_s(roster, event) > session.started_s + stays.LONGEST_S:
        refused = [Refused(event, "over-limit", f"the stay is over {MAX_STAY_S // DAY_S} days")]
    refused = refused or _check_same_charger(session, event, event.charger_id or "")
    if refused:
        return refused
    if isinstance(event, inbound.Departure):
        return _depart(roster, session, event)
    return _read(roster, session, event)


def _set_aside(session: Session, event: inbound.Inbound) -> Refused:
    reason = (
        f"the register fell, or rose faster than the charger's {session.rating_kw:g} kW allow; "
        "the reading is not billed"
    )
    return Refused(event, "implausible-reading", reason)


def _read(roster: Roster, session: Session, event: inbound.MeterReading) -> list[Fact]:
    time_s, since_s = _stamp_s(roster, event), session.register.read_s
    if session.ended_s is not None and time_s > session.ended_s:
        return [] if session.departed else [Refused(event, "session-over", "the session is over")]
    spans = session.register.read(time_s, stays.to_mwh(event.register_wh), session.rating_kw)
    if spans is None:
        return [_set_aside(session, event)]
    return [stays.book(roster, session, spans, since_s)]


def _depart(roster: Roster, session: Session, event: inbound.Departure) -> list[Fact]:
    if session.departed or (session.ended_s is not None and event.register_wh is None):
        return []
    # After one with no register, as when the operator closes a session, the charger's may follow.
    session.departed = event.register_wh is not None
    time_s, since_s = _stamp_s(roster, event), session.register.read_s
    facts: list[Fact] = []
    if event.register_wh is not None:
        register_mwh = stays.to_mwh(event.register_wh)
        spans = session.register.stop(time_s, register_mwh, session.rating_kw)
        if event.drawn_since is not None:
            from_s = max(
                to_seconds(event.drawn_since), min(session.started_s, roster.now_s - MEMORY_S)
            )
            if more := session.register.make_up(from_s, time_s, register_mwh, session.rating_kw):
                spans = [*(spans or ()), *more]
        if spans is None:
            facts.append(_set_aside(session, event))
        else:
            facts.append(stays.book(roster, session, spans, since_s))
            outlet = roster.outlets.get(session.charger_id)
            if outlet is not None and outlet.session_id == session.id:
                outlet.register_mwh = register_mwh
    return facts + stays.end(roster, session, time_s)


def _hold(roster: Roster, session_id: str, event: SessionEvent) -> list[Fact]:
    if not isinstance(event, inbound.Choice) and (
        refused := _check_charger(roster, event, event.charger_id or "")
    ):
        return refused
    most = _MOST_EARLY_READINGS if isinstance(event, inbound.MeterReading) else MAX_EARLY_EVENTS
    if sum(map(len, roster.early.values())) >= most:
        reason = f"{most} events already wait for their sessions' arrivals"
        return [Refused(event, "over-limit", reason)]
    early = roster.early.setdefault(session_id, Early(roster.now_s + _EARLY_WAIT_S))
    roster.next_due_s = min(roster.next_due_s, early.due_s)
    if isinstance(event, inbound.Choice):
        early.choices.append(event)
    elif isinstance(event, inbound.Departure):
        early.departures.append(event)
    else:
        early.readings.append(event)
    return []


def _give_up_waiting(roster: Roster, session_id: str) -> list[Fact]:
    """No arrival came. Energy was drawn all the same, so it gets a session on default terms."""
    early = roster.early[session_id]
    metered: list[inbound.MeterReading | inbound.Departure] = [*early.readings, *early.departures]
    first = min(metered, key=lambda event: event.timestamp, default=None)
    if first is None or first.charger_id not in roster.outlets or len(roster.ended) >= MAX_SESSIONS:
        del roster.early[session_id]
        reason = f"no arrival came for session {session_id!r}"
        waiting: list[SessionEvent] = [*early.choices, *metered]
        return [Refused(event, "unknown-session", reason) for event in waiting]
    outlet, time_s = roster.outlets[first.charger_id], _stamp_s(roster, first)
    if outlet.register_mwh is not None and outlet.free_since_s <= time_s:
        # The register may have been rising ever since the charger's last session.
        time_s = max(outlet.free_since_s, time_s - DAY_S)
    if outlet.session_id is not None and not early.readings:
        # A lone stop that nobody knows must not end the car that is charging there.
        time_s = min(time_s, outlet.last_start_s - 1)
    session, facts = stays.start(roster, session_id, first.charger_id, time_s, None)
    message = f"no arrival came for session {session_id}; it is billed on default terms"
    return [*facts, Noticed("no-arrival", message, session), *_catch_up(roster, session)]


def _expire(roster: Roster) -> list[Fact]:
    facts: list[Fact] = []
    for session_id in [key for key, early in roster.early.items() if early.due_s < roster.now_s]:
        facts += _give_up_waiting(roster, session_id)
    for session in roster.present.values():
        if session.choice is None and session.due_s < roster.now_s:
            expire = stays.choose_default if session.offered else stays.request
            facts += expire(roster, session)
    waiting_s = [session.due_s for session in roster.present.values() if session.choice is None]
    waiting_s += [early.due_s for early in roster.early.values()]
    roster.next_due_s = min(waiting_s, default=NEVER_S)
    return facts


def _tick(roster: Roster) -> list[Fact]:
    if floor_step(roster.now_s) <= roster.tick_s:
        return []
    facts = _tidy(roster) if roster.tick_s >= roster.tidied_s + DAY_S // 4 else []
    roster.tick_s = floor_step(roster.now_s)
    return [*facts, Ticked()]


def _tidy(roster: Roster) -> list[Fact]:
    """Forget by the tick before this one: after a long stop, the services still need it all."""
    roster.tidied_s = roster.tick_s
    facts: list[Fact] = []
    for session in list(roster.present.values()):
        if session.started_s < roster.tick_s - stays.LONGEST_S:
            message = f"no departure came within {MAX_STAY_S // DAY_S} days, so it was ended"
            facts += [Noticed("no-departure", message, session)]
            facts += stays.end(roster, session, session.register.read_s)
    roster.ended = {key: s for key, s in roster.ended.items() if s.forget_s >= roster.tick_s}
    sessions = [*roster.present.values(), *roster.ended.values()]
    oldest_s = min([roster.tick_s - LOAD_MEMORY_S, *(session.started_s for session in sessions)])
    roster.load_from_s = max(roster.load_from_s, roster.site.calendar.cycle_at(oldest_s).start_s)
    ratchets = [charge.ratchet.cycles for charge in roster.site.tariff.demand if charge.ratchet]
    if ratchets and roster.load.start_s < roster.load_from_s:
        past_peaks = sorted(roster.books.peaks_before(roster.load_from_s).items())
        roster.past_peaks = dict(past_peaks[-max(ratchets) :])
    roster.load.forget_before(roster.load_from_s)
    building.forget_before(roster, roster.tick_s - LOAD_MEMORY_S)
    return facts


def _bounds_s(roster: Roster, site: Site) -> list[tuple[int, int]]:
    """Of the cycles that are still remembered. A site that is only now opening has none."""
    if not roster.outlets:
        return []
    first_s = max(roster.load_from_s, roster.opened_s - MEMORY_S)
    return [
        (cycle.start_s, cycle.end_s) for cycle in site.calendar.cycles(first_s, roster.now_s + 1)
    ]


def _configure(roster: Roster, event: inbound.SiteConfigured) -> list[Fact]:
    site, before = event.site, roster.site
    for name, changed in (
        ("clock", (event.clock == "live") != roster.live),
        ("time zone", site.timezone != before.timezone),
        ("currency", site.tariff.currency != before.tariff.currency),
        ("cycles that have begun", _bounds_s(roster, site) != _bounds_s(roster, before)),
    ):
        if changed:
            reason = f"a running site cannot change its {name}; close it first, or use a new id"
            return [Refused(event, "site-change", reason)]
    ratings_kw = site.ratings_kw
    facts: list[Fact] = []
    for session in list(roster.present.values()):
        if session.charger_id in ratings_kw:
            session.rating_kw = ratings_kw[session.charger_id]
        else:
            facts += [Noticed("charger-removed", "the charger was taken off the site", session)]
            facts += stays.end(roster, session, roster.now_s)
    roster.site = site
    roster.outlets = {key: roster.outlets.get(key, Outlet(kw)) for key, kw in ratings_kw.items()}
    for charger_id, outlet in roster.outlets.items():
        outlet.rating_kw = ratings_kw[charger_id]
    return [*facts, Configured()]


def _close(roster: Roster) -> list[Fact]:
    facts: list[Fact] = []
    for session_id in list(roster.early):
        facts += _give_up_waiting(roster, session_id)
    for session in list(roster.present.values()):
        facts += stays.end(roster, session, roster.now_s)
    return [*facts, Closed()]
