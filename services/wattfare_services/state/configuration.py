"""Opens a site, changes its settings, and closes it."""

from datetime import date, datetime

from wattfare.clock import to_datetime, to_seconds
from wattfare.site.settings import Site
from wattfare_schemas.inbound import SiteConfigured
from wattfare_services.state import facts, lifecycle, removals, signals
from wattfare_services.state.booking import book
from wattfare_services.state.clock import check_is_set
from wattfare_services.state.facts import Fact
from wattfare_services.state.session_events import give_up_waiting
from wattfare_services.state.site import SESSION_RETENTION_S, PastTariff, SiteState


def open_site(event: SiteConfigured, received_at: datetime) -> SiteState:
    """Make the state of a new site. The event must then be admitted like any other."""
    is_live = event.clock == "live"
    now_s = to_seconds(received_at if is_live else event.timestamp)
    return SiteState(event.site, is_live, opened_s=now_s, now_s=now_s)


def configure(site_state: SiteState, event: SiteConfigured) -> list[Fact]:
    """Replace a site's settings, and end the sessions on chargers that it no longer has."""
    site = event.site
    before = site_state.site
    for name, has_changed in (
        ("clock", (event.clock == "live") != site_state.is_live),
        ("time zone", site.timezone != before.timezone),
        ("currency", site.tariff.currency != before.tariff.currency),
        ("cycles that have begun", _cycles(site_state, site) != _cycles(site_state, before)),
    ):
        if has_changed:
            reason = f"a running site cannot change its {name}; close it first, or use a new id"
            return [facts.Refused(event, "site-change", reason)]
    if event.clock == "replay" and site.replay.cars.is_ideal:
        # Such cars draw exactly what is planned, so their plans need no time to catch up.
        site = site.changed(control={"margin_s": 0})
    found: list[Fact] = []
    removals.change_chargers(site_state, site)
    for session in list(site_state.open_sessions.values()):
        if session.charger_id in site.ratings_kw:
            session.rating_kw = site.ratings_kw[session.charger_id]
        else:
            message = "the charger was taken off the site; its final register is still billed"
            found.append(facts.Irregularity("charger-removed", message, session))
            found += lifecycle.end_at(site_state, session, site_state.now_s)
    for key in site_state.charger_meters:
        if key in site.ratings_kw and key not in before.ratings_kw:
            # Its meter may have counted under another id meanwhile.
            ledger = site_state.ledger(key)
            ledger.begin_anew(site_state.now_s, site.ratings_kw[key])
            found += book(site_state, key, ledger)
        if key in site.ratings_kw and site.ratings_kw[key] != before.ratings_kw.get(key):
            found += _change_rating(site_state, key, site.ratings_kw[key])
    _keep_past_tariff(site_state, site)
    site_state.site = site
    found += signals.follow_scopes(site_state)
    return [*found, *check_is_set(site_state), facts.Configured()]


def _change_rating(site_state: SiteState, charger_id: str, rating_kw: float) -> list[Fact]:
    """Give a meter a new rating. Its sessions so far keep any higher power that was believed."""
    ledger = site_state.ledger(charger_id)
    for each in ledger.occupancies:
        if each.stretch.ended_s is None or each.session_id is None:
            each.rating_kw = max(each.rating_kw, rating_kw)
        each.rating_kw = max(each.rating_kw, ledger.meter.shown_kw)
    ledger.meter.shown_kw = 0.0
    ledger.work_out(ledger.occupancies[-1])
    return book(site_state, charger_id, ledger)


def _keep_past_tariff(site_state: SiteState, site: Site) -> None:
    """Let the cycles that are over keep their tariff, in case late readings revise their bills."""
    before = site_state.site
    until_s = before.calendar.cycle_at(site_state.now_s).start_s
    if before.tariff.prices is not None and site.tariff.prices is None:
        site_state.prices.forget_from(until_s)
    is_kept = any(each.until_s >= until_s for each in site_state.past_tariffs)
    if site.tariff != before.tariff and site_state.opened_s < until_s and not is_kept:
        site_state.past_tariffs.append(PastTariff(until_s, before.tariff))


def _cycles(site_state: SiteState, site: Site) -> list[date]:
    """The days on which the cycles that may still be billed begin and end."""
    if not site_state.chargers:
        return []  # The site is only now opening.
    first_s = max(site_state.load_kept_from_s, site_state.opened_s - SESSION_RETENTION_S)
    first, today = (to_datetime(each_s, site.zone).date() for each_s in (first_s, site_state.now_s))
    days = list(site.calendar.cycle_dates(first))
    while days[-1] <= today:
        days.append(site.calendar.cycle_dates(days[-1])[1])
    return days


def close(site_state: SiteState) -> list[Fact]:
    """End every session, with those whose arrivals never came."""
    found: list[Fact] = []
    for session_id in list(site_state.early_events):
        found += give_up_waiting(site_state, session_id)
    for session in list(site_state.open_sessions.values()):
        found += lifecycle.end_at(site_state, session, site_state.now_s)
    return [*found, facts.Closed()]
