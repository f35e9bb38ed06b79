"""Chargers that are taken off the site file, which is also how one is renamed.

Such a charger is still in the wires, with the last profiles that it was sent. So it counts under
the limits until it is known to draw nothing.
"""

from dataclasses import replace

from wattfare.site.settings import Site
from wattfare.site.wiring import CapScope
from wattfare_schemas.inbound import SCHEDULE_STATUSES, SERVICE_STATUSES, ChargerStatus, Departure
from wattfare_services.state import facts
from wattfare_services.state.facts import Fact
from wattfare_services.state.session import Session
from wattfare_services.state.site import ChargerState, SiteState


def change_chargers(site_state: SiteState, site: Site) -> None:
    """Give a site the chargers of its new settings. Their sessions must be ended after this."""
    before = site_state.chargers
    gone = [key for key in before if key not in site.ratings_kw]
    added = [key for key in site.ratings_kw if key not in before]
    # A site with no limit may get a cap at any moment.
    is_budgeted = site_state.is_live and not site.control.watch_only
    for key in gone:
        charger = before[key]
        car_id = charger.session_id or charger.closed_session_id
        is_kept = is_budgeted and bool(car_id or charger.reports_limits)
        site_state.set_other_charger(key, site_state.site.wired(key) if is_kept else None)
        if is_kept:
            site_state.removed[key] = replace(charger, session_id=None, closed_session_id=car_id)
    known = before | site_state.removed
    site_state.chargers = {
        key: replace(
            known.get(key, ChargerState(kw)), rating_kw=kw, holds_nothing=False, successor_ids=()
        )
        for key, kw in site.ratings_kw.items()
    }
    for key, rating_kw in site.ratings_kw.items():
        site_state.removed.pop(key, None)
        if site_state.site.ratings_kw.get(key) != rating_kw:
            site_state.set_other_charger(key, None)
    for at, key in enumerate(gone):
        successors = [added[at]] if len(added) == len(gone) else added
        _pass_on(site_state, key, before[key], successors)


def _pass_on(site_state: SiteState, key: str, charger: ChargerState, successors: list[str]) -> None:
    """Put what held a removed charger down on the new ones that may be the same device.

    Example: the chargers 1 and 2 become A and B. A cap on 1 now covers A too. Had they become A, B
    and C, it would cover all three.
    """
    for each in successors:
        site_state.chargers[each].in_service &= charger.in_service
    for other, removed in site_state.removed.items():
        if key == other or key in removed.successor_ids:
            removed.successor_ids = (*removed.successor_ids, *successors)
    for cap in site_state.caps.values():
        if key in cap.scope and cap.end_s > site_state.now_s:
            cap.scope = tuple(sorted({*cap.scope, *successors}))


def with_former_names(site_state: SiteState, scope: CapScope) -> CapScope:
    """A cap's chargers, with the removed ones that may be the same devices."""
    former = (k for k, each in site_state.removed.items() if set(each.successor_ids) & set(scope))
    return tuple(sorted({*scope, *former}))


def is_of_removed(site_state: SiteState, event: ChargerStatus) -> bool:
    """Whether a status is a removed charger's. One may repeat its zero after it is released."""
    is_zero = event.status in SCHEDULE_STATUSES and bool(event.holds and event.holds.is_zero)
    key = event.charger_id
    return key in site_state.removed or (is_zero and key not in site_state.chargers)


def take_status(site_state: SiteState, event: ChargerStatus) -> list[Fact]:
    """Take a removed charger's status. Out of service is the operator's word that it is dead."""
    if (charger := site_state.removed.get(event.charger_id)) is None:
        return []
    if event.holds is not None:
        charger.reports_limits = True
        charger.holds_nothing = event.holds.is_zero
    # While its car is there, it may still draw more than it says.
    is_done = charger.holds_nothing and charger.closed_session_id is None
    if event.status == "out-of-service" or is_done:
        return _release(site_state, event.charger_id)
    return [] if event.status in SERVICE_STATUSES else [facts.RemovedChargerReported(event)]


def take_departure(site_state: SiteState, session: Session, event: Departure) -> list[Fact]:
    """Note that a removed charger's car has left."""
    charger = site_state.removed.get(session.charger_id)
    if charger is None or charger.closed_session_id != session.id or event.still_plugged_in:
        return []
    charger.closed_session_id = None
    if charger.reports_limits and not charger.holds_nothing:
        return [facts.LimitsChanged()]
    return _release(site_state, session.charger_id)


def _release(site_state: SiteState, charger_id: str) -> list[Fact]:
    del site_state.removed[charger_id]
    site_state.set_other_charger(charger_id, None)
    return [facts.ChargerReleased(charger_id)]
