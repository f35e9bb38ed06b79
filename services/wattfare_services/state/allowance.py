"""Each driver's free energy for the month. Sessions use it up in the order in which they end."""

from wattfare.clock import DAY_S, to_datetime
from wattfare.metering.load import to_whole_wh
from wattfare_services.state.facts import Ended, Fact
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState
from wattfare_services.state.terms import SessionRequest

# A dispute may be settled two months after its session.
_KEPT_S = 93 * DAY_S


def _month(site_state: SiteState, time_s: int) -> str:
    return f"{to_datetime(time_s, site_state.site.zone):%Y-%m}"


def _key(site_state: SiteState, session: Session, request: SessionRequest) -> str:
    # No id holds a line break.
    return f"{_month(site_state, session.started_s)}\n{request.group}\n{session.driver_id}"


def free_wh(site_state: SiteState, session: Session, request: SessionRequest) -> int:
    """What the driver's other sessions have left of the allowance. An unknown driver has none."""
    if not request.allowance_wh or session.driver_id is None:
        return 0
    used_wh = site_state.free_used_wh.get(_key(site_state, session, request), {})
    others_wh = sum(each_wh for key, each_wh in used_wh.items() if key != session.id)
    return max(request.allowance_wh - others_wh, 0)


def sharers(site_state: SiteState, session: Session) -> list[Session]:
    """The ended sessions that draw on a session's allowance, in the order in which they ended."""
    used_wh = site_state.free_used_wh.get(_key(site_state, session, session.request), {})
    known = filter(None, map(site_state.ended_sessions.get, used_wh))
    return sorted(known, key=lambda each: (each.ended_s, each.id))


def use_allowance(site_state: SiteState, session: Session) -> list[Fact]:
    """Share an allowance out again, as an ended session's energy is new or has changed.

    It returns a fact for each other session whose receipt changes by that.

    Example: of 15 free kWh, two sessions of 10 kWh have 10 and 5. Once the first is corrected to
    4 kWh, the second has 10.
    """
    if not session.request.allowance_wh or session.driver_id is None:
        return []
    used_wh = site_state.free_used_wh.setdefault(_key(site_state, session, session.request), {})
    used_wh.setdefault(session.id, 0)
    sessions = sharers(site_state, session)
    total_wh = sum(used_wh.values()) - sum(used_wh[each.id] for each in sessions)
    found: list[Fact] = []
    for each in sessions:
        free_wh = min(max(each.request.allowance_wh - total_wh, 0), to_whole_wh(each.drawn_mwh))
        if free_wh != each.free_wh and each is not session:
            found.append(Ended(each))
        each.free_wh = used_wh[each.id] = free_wh
        total_wh += free_wh
    return found


def forget_old_months(site_state: SiteState, settled_s: int) -> None:
    """Drop the months whose receipts can no longer change."""
    first = _month(site_state, settled_s - _KEPT_S)
    site_state.free_used_wh = {k: v for k, v in site_state.free_used_wh.items() if k >= first}
