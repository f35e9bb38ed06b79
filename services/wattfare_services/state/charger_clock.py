"""Notices a charger's clock that has gone back. A higher count then has an earlier stamp."""

from wattfare.clock import to_seconds
from wattfare.metering.tolerance import STAMP_SLACK_S, is_plausible
from wattfare_schemas.inbound import Inbound
from wattfare_services.state.checks import event_time_s
from wattfare_services.state.facts import Fact, Irregularity
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState


def behind_at_start_s(site_state: SiteState, charger_id: str, time_s: int, start_mwh: int) -> int:
    """How far a clock is behind, if a start is stamped before the count that it follows.

    Example: a car leaves at 09:30 and 4 kWh. At 09:45 comes a start of 4 kWh that is stamped 08:45,
    so the clock is an hour behind. With a start of 1 kWh, that would be a session reported late.
    """
    newest = site_state.ledger(charger_id).occupancies[-1]
    stretch = newest.stretch
    # Readings that have overtaken the start may come after it, but no session can.
    seen_mwh = (newest.start_mwh if newest.session_id is None else stretch.count_mwh) or 0
    seen_s = max(newest.started_s, stretch.read_s if newest.session_id else 0)
    is_behind = 0 < seen_mwh <= start_mwh and time_s < seen_s - STAMP_SLACK_S
    if time_s < site_state.remembers_from_s:
        # So old a stamp is more likely a repeat, unless its count surely comes next.
        is_behind &= is_plausible(start_mwh - seen_mwh, site_state.now_s - seen_s, newest.rating_kw)
    return site_state.now_s - time_s if is_behind and site_state.is_live else 0


def check_count(
    site_state: SiteState, session: Session, event: Inbound, count_mwh: int
) -> list[Fact]:
    """Correct an open session's clock, if a count is stamped before a lower one."""
    time_s = event_time_s(site_state, event, session.clock_behind_s)
    if not site_state.is_live or session.is_over or time_s >= session.read_s - STAMP_SLACK_S:
        return []
    rise_mwh = count_mwh - (session.occupancy.stretch.count_mwh or count_mwh)
    if rise_mwh and is_plausible(rise_mwh, site_state.now_s - session.read_s, session.max_kw):
        return set_behind(session, site_state.now_s - to_seconds(event.timestamp))
    return []


def set_behind(session: Session, behind_s: int) -> list[Fact]:
    """Note that a session's charger has set its clock back, and tell the operator."""
    session.clock_behind_s = behind_s
    message = (
        f"the charger's clock went back, and is {round(behind_s / 60)} minutes behind. "
        "This session's times are corrected; set the charger's clock"
    )
    return [Irregularity("charger-clock-wrong", message, session)]


def check_overlap(session: Session, following_s: int | None) -> list[Fact]:
    """Report a session that ends after the next one on its charger has started."""
    left_s = session.occupancy.left_s or 0
    if following_s is None or not session.started_s < following_s < left_s - STAMP_SLACK_S:
        return []
    message = (
        "by its timestamps, this session overlaps another on the charger, so the peak may be too "
        "high. Check the charger's clock"
    )
    return [Irregularity("charger-clock-wrong", message, session)]
