"""Takes the operator's word on an ended session's energy, or on unassigned energy."""

import zlib

from wattfare.clock import HOUR_S, STEP_S
from wattfare.metering.ledger import Ledger
from wattfare.metering.load import MWH_PER_KWH, to_mwh, to_whole_wh
from wattfare.metering.occupancy import Occupancy, Settlement
from wattfare.metering.shares import divide, settle
from wattfare.metering.tolerance import MAX_OVER_RATING, is_plausible
from wattfare_schemas.inbound import Correction, WriteOff
from wattfare_services.state.booking import book
from wattfare_services.state.facts import Fact, Refused
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState


def unassigned_id(charger_id: str, occupancy: Occupancy) -> str:
    """The id of the unassigned energy in a stretch of a charger's meter."""
    name = f"{charger_id}\n{occupancy.started_s}\n{occupancy.left_s}"
    return f"u{zlib.crc32(name.encode()):08x}"


def take_correction(site_state: SiteState, event: Correction) -> list[Fact]:
    """Accept a session's disputed energy, give it unassigned energy, or set its total."""
    session = site_state.find_session(event.session_id)
    if session is None:
        reason = f"the site has no session {event.session_id!r}, or has closed its books on it"
        return [Refused(event, "unknown-session", reason)]
    if not session.is_over:
        return [Refused(event, "session-open", "the session has no receipt to correct yet")]
    if event.id in session.correction_ids:
        return []
    ledger = site_state.ledger(session.charger_id)
    settlement = _settlement(site_state, ledger, session, event)
    if not isinstance(settlement, Settlement):
        return [] if settlement is None else [settlement]
    session.correction_ids = [*session.correction_ids[-99:], event.id]
    occupancy = session.occupancy
    occupancy.settlement = None
    # A total that the meter gives by itself must not hold against counts that come later.
    if divide(occupancy, 0)[:2] != (settlement.total_mwh, 0) or settlement.earlier_mwh:
        occupancy.settlement = settlement
    ledger.divide(occupancy)
    return book(site_state, session.charger_id, ledger)


def take_write_off(site_state: SiteState, event: WriteOff) -> list[Fact]:
    """Take unassigned energy out of the site's load."""
    for key in site_state.charger_meters:
        ledger = site_state.ledger(key)
        for each in ledger.occupancies:
            if each.shares.unassigned_mwh and unassigned_id(key, each) == event.unassigned_id:
                each.write_off_mwh = each.shares.written_off_mwh + each.shares.unassigned_mwh
                ledger.divide(each)
                return book(site_state, key, ledger)
    return [Refused(event, "unknown-energy", "that energy is no longer unassigned")]


def _settlement(
    site_state: SiteState, ledger: Ledger, session: Session, event: Correction
) -> Settlement | Refused | None:
    """What a correction comes to, or None if it changes nothing."""
    occupancy = session.occupancy
    if event.unassigned_id is not None:
        return _give(ledger, session, event)
    total_mwh = session.drawn_mwh + occupancy.shares.disputed_mwh
    if event.energy_wh is not None and round(event.energy_wh) != to_whole_wh(total_mwh):
        total_mwh = to_mwh(event.energy_wh)
    elif not session.disputed_wh:
        return None
    settlement = settle(occupancy, total_mwh, ledger.unassigned_before_mwh(occupancy))
    # The site file's rating may have been corrected since.
    max_kw = max(session.max_kw, site_state.site.ratings_kw.get(session.charger_id, 0))
    return _check_possible(session, event, settlement, max_kw) or settlement


def _check_possible(
    session: Session, event: Correction, settlement: Settlement, max_kw: float
) -> Refused | None:
    """Refuse a total that the charger cannot have given.

    What rests on the operator's word alone must fit the charger's power and the stay. What the
    meter has shown may come from a wrong rating or a wrong clock, and so may be ten times that.

    Example: in an hour at 6.6 kW, up to 7.6 kWh may be typed. A disputed 22 kWh may be accepted,
    and a disputed 660 kWh may not.
    """
    stretch = session.occupancy.stretch
    stay_s = (session.ended_s or 0) - session.started_s
    own_mwh = settlement.total_mwh - settlement.earlier_mwh - stretch.later_mwh
    is_possible = settlement.total_mwh <= stretch.own_mwh or is_plausible(
        settlement.total_mwh, max(stay_s, HOUR_S), MAX_OVER_RATING * max_kw
    )
    if settlement.unshown_mwh:
        is_possible &= is_plausible(own_mwh, max(stay_s, STEP_S), max_kw)
    if is_possible:
        return None
    reason = (
        f"a charger of {max_kw:g} kW cannot give {settlement.total_mwh / MWH_PER_KWH:g} "
        f"kWh in {max(round(stay_s / 60), 1)} minutes; give the session's true energy"
    )
    return Refused(event, "over-limit", reason)


def _give(ledger: Ledger, session: Session, event: Correction) -> Settlement | Refused:
    """Add to a session the unassigned energy just before it or just after it."""
    occupancy = session.occupancy
    shares = occupancy.shares
    if session.disputed_wh:
        return Refused(event, "session-disputed", "settle the session's disputed energy first")
    own_mwh = shares.billed_mwh - shares.earlier_mwh
    for each in filter(None, (occupancy, ledger.before(occupancy))):
        given_mwh = each.shares.unassigned_mwh
        if given_mwh and unassigned_id(session.charger_id, each) == event.unassigned_id:
            settlement = settle(occupancy, own_mwh + (given_mwh if each is occupancy else 0), 0)
            earlier_mwh = shares.earlier_mwh + (0 if each is occupancy else given_mwh)
            total_mwh = settlement.total_mwh + earlier_mwh
            return settlement._replace(total_mwh=total_mwh, earlier_mwh=earlier_mwh)
    reason = "that energy is no longer unassigned, or does not lie next to this session"
    return Refused(event, "unknown-energy", reason)
