"""Forgets a site's old sessions and load, so that its state does not grow with its age."""

from datetime import date
from functools import partial
from itertools import zip_longest

from wattfare.clock import DAY_S
from wattfare.fields import MAX_STAY_S
from wattfare.metering import sealing
from wattfare.metering.ledger import Ledger
from wattfare.metering.occupancy import Occupancy
from wattfare.metering.tolerance import NOTABLE_MWH
from wattfare.tariffs.bill import BillCalculator
from wattfare.tariffs.peaks import Peaks
from wattfare_services.state import allowance, lifecycle, signals
from wattfare_services.state.facts import Fact, Irregularity
from wattfare_services.state.site import (
    LATE_RETENTION_S,
    LOAD_RETENTION_S,
    SESSION_RETENTION_S,
    SiteState,
)

PRUNE_EVERY_S = DAY_S // 4


def prune(site_state: SiteState) -> list[Fact]:
    """End the sessions that never departed, and drop what no service needs any more.

    Age counts up to the previous tick, since after a long outage the services still need it all.
    """
    site_state.pruned_s = site_state.tick_s
    settled_s = min(site_state.tick_s, site_state.clock.settled_s(site_state.now_s))
    found = [] if site_state.clock.is_doubted(site_state.now_s) else _end_abandoned(site_state)
    ledgers = {key: site_state.ledger(key) for key in site_state.charger_meters}
    _forget_sessions(site_state, ledgers, settled_s)
    for charger in site_state.chargers.values():
        # After a week its car has surely left.
        closed = site_state.ended_sessions.get(charger.closed_session_id or "")
        if closed is None or closed.keep_until_s < settled_s:
            charger.closed_session_id = None
    for building in site_state.meters.values():
        # Beside a meter at the grid, the chargers' load is known only as the rest of the site's.
        from_s = site_state.load_kept_from_s if site_state.meters_at_grid else settled_s
        building.load.forget_before(min(from_s, settled_s - LOAD_RETENTION_S))
        building.history.forget_before(settled_s - LOAD_RETENTION_S)
        building.known_from_s = max(building.known_from_s, settled_s - LOAD_RETENTION_S)
        if building.meter.vacancies:
            sealing.trim(Ledger(building.meter, ()), settled_s - SESSION_RETENTION_S)
    _prune_site_load(site_state, list(ledgers.values()), settled_s)
    signals.prune(site_state, settled_s)
    allowance.forget_old_months(site_state, settled_s)
    return found


def _is_settled(
    site_state: SiteState, settled_s: int, ledger: Ledger, occupancy: Occupancy
) -> bool:
    """Whether a session's receipt can no longer change but by a correction.

    Example: the operator closes a session whose station is offline. While nothing more is heard of
    that meter, its final register is awaited for two months, and not for the usual week.
    """
    if (session := site_state.ended_sessions.get(occupancy.session_id or "")) is None:
        return occupancy.session_id is None
    is_awaited = occupancy is ledger.occupancies[-1] and not occupancy.stretch.is_read_to_end
    is_quiet = occupancy.closed_s < settled_s - SESSION_RETENTION_S and not is_awaited
    return session.keep_until_s < settled_s - (0 if is_quiet else LATE_RETENTION_S)


def _awaits_operator(settled_s: int, occupancy: Occupancy) -> bool:
    shares = occupancy.shares
    has_question = shares.disputed_mwh or shares.unassigned_mwh >= NOTABLE_MWH
    return bool(has_question) and occupancy.closed_s >= settled_s - LATE_RETENTION_S


def _forget_sessions(site_state: SiteState, ledgers: dict[str, Ledger], settled_s: int) -> None:
    """Seal the sessions that have been quiet for a week, and forget those that nobody needs.

    One with disputed or unassigned energy waits two months for the operator. So do the session
    after it, which may be given that energy, and the later ones that share its allowance.
    """
    ended = site_state.ended_sessions
    is_waiting = partial(_awaits_operator, settled_s)
    kept: set[str | None] = set()
    for ledger in ledgers.values():
        sealing.seal(ledger, partial(_is_settled, site_state, settled_s, ledger))
        sealing.trim(ledger, settled_s - LATE_RETENTION_S)
        for each, following in zip_longest(ledger.occupancies, ledger.occupancies[1:]):
            if not each.is_sealed or is_waiting(each):
                kept |= {each.session_id, following.session_id if following else None}
    kept |= {key for key, each in ended.items() if each.keep_until_s >= settled_s}
    for session in [each for key, each in ended.items() if key in kept]:
        if session.request.allowance_wh and session.keep_until_s < settled_s:
            sharers = allowance.sharers(site_state, session)
            kept |= {each.id for each in sharers if (each.ended_s or 0) >= (session.ended_s or 0)}
    kept.discard(None)
    site_state.ended_sessions = {key: each for key, each in ended.items() if key in kept}
    for key, ledger in ledgers.items():
        sealing.forget(ledger, kept, is_waiting)
        if key not in site_state.chargers and not ledger.meter.session_ids:
            del site_state.charger_meters[key]


def _end_abandoned(site_state: SiteState) -> list[Fact]:
    found: list[Fact] = []
    for session in list(site_state.open_sessions.values()):
        if session.started_s < site_state.tick_s - lifecycle.MAX_SESSION_S:
            message = f"no departure came within {MAX_STAY_S // DAY_S} days, so it was ended"
            found.append(Irregularity("no-departure", message, session))
            found += lifecycle.end_at(site_state, session, session.read_s)
    return found


def _prune_site_load(site_state: SiteState, ledgers: list[Ledger], settled_s: int) -> None:
    """Keep whole cycles, back to the oldest energy that may yet change or come."""
    sessions = [*site_state.open_sessions.values(), *site_state.ended_sessions.values()]
    times_s = [each.started_s for each in sessions]
    if site_state.is_live:
        late_s = settled_s - LATE_RETENTION_S
        buildings = [Ledger(each.meter, ()) for each in site_state.meters.values()]
        for occupancies in (each.occupancies for each in (*ledgers, *buildings)):
            silent_s = (each.stretch.read_s for each in occupancies[-1:])
            times_s += (max(time_s, late_s) for time_s in silent_s if time_s)
            times_s += (span.start_s for each in occupancies for span in each.load_spans())
    oldest_s = min([settled_s - LOAD_RETENTION_S, *times_s])
    from_s = max(site_state.load_kept_from_s, site_state.site.calendar.cycle_at(oldest_s).start_s)
    site_state.load_kept_from_s = from_s
    site_state.past_peaks = prune_load(site_state.bills, from_s)
    site_state.unassigned.forget_before(from_s)
    site_state.unmetered.forget_before(from_s)


def prune_load(bills: BillCalculator, from_s: int) -> dict[date, Peaks]:
    """Forget a calculator's load before a cycle, and return the peaks that later bills need."""
    past_peaks = dict(bills.past_peaks)
    if bills.load.start_s < from_s and (count := bills.calendar.tariff.past_cycles):
        past_peaks = dict(sorted(bills.to_remember(from_s).items())[-count:])
    bills.load.forget_before(from_s)
    return past_peaks
