"""Applies an inbound event to a site's state. Events may be repeated, late, early or wrong."""

from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

from wattfare.clock import DAY_S, floor_step, to_seconds
from wattfare_schemas import inbound
from wattfare_schemas.signals import Limit, LimitRemoved, Prices
from wattfare_services.state import (
    building,
    choices,
    configuration,
    facts,
    removals,
    retention,
    signals,
)
from wattfare_services.state.checks import check_charger
from wattfare_services.state.clock import follow_host
from wattfare_services.state.commands import with_outcome
from wattfare_services.state.corrections import take_correction, take_write_off
from wattfare_services.state.facts import Fact
from wattfare_services.state.readings import take_unnamed_reading
from wattfare_services.state.session_events import arrive, give_up_waiting, take_session_event
from wattfare_services.state.site import NEVER_S, SiteState

_MAX_REPLAY_JUMP_S = 20 * 365 * DAY_S


def admit(site_state: SiteState, event: inbound.Inbound, received_at: datetime) -> list[Fact]:
    """Advance the site's clock, change its state as the event says, and return what changed."""
    site_state.input_count += 1
    found: list[Fact] = []
    if site_state.is_live:
        found = follow_host(site_state, to_seconds(received_at))
    elif (time_s := to_seconds(event.timestamp)) > site_state.now_s + _MAX_REPLAY_JUMP_S:
        reason = "it would move the site's clock by over 20 years"
        return [facts.Refused(event, "over-limit", reason)]
    else:
        site_state.now_s = max(site_state.now_s, time_s)
    if site_state.now_s > site_state.next_deadline_s:
        found += _pass_deadlines(site_state)
    if isinstance(event, inbound.Request | inbound.Choice | inbound.Departure):
        # These may have to wait for their arrival, and have their outcome only then.
        return found + take_session_event(site_state, event)
    return found + with_outcome(site_state, event, _TAKERS[type(event)](site_state, event))


def _pass_deadlines(site_state: SiteState) -> list[Fact]:
    """Go on with the defaults wherever an arrival, a request or a choice has not come in time."""
    found: list[Fact] = []
    for session_id, early in list(site_state.early_events.items()):
        if early.deadline_s < site_state.now_s:
            found += give_up_waiting(site_state, session_id)
    for session in site_state.open_sessions.values():
        if (session.deadline_s or NEVER_S) < site_state.now_s:
            found += choices.pass_deadline(site_state, session)
    site_state.next_deadline_s = site_state.first_deadline_s()
    return found


def _take_reading(site_state: SiteState, event: inbound.MeterReading) -> list[Fact]:
    if event.meter != "charger":
        return building.take_reading(site_state, event.meter, event)
    if event.session_id is None:
        return take_unnamed_reading(site_state, event)
    return take_session_event(site_state, event)


def _take_status(site_state: SiteState, event: inbound.ChargerStatus) -> list[Fact]:
    if removals.is_of_removed(site_state, event):
        return removals.take_status(site_state, event)
    if refusal := check_charger(site_state, event, event.charger_id):
        return refusal
    charger = site_state.chargers[event.charger_id]
    if event.status == ("in-service" if charger.in_service else "out-of-service"):
        return []
    charger.take_status(event)
    return [facts.StatusReported(event)]


def _take_notice(_site_state: SiteState, event: inbound.Notice) -> list[Fact]:
    if event.resolved:
        return [facts.Resolved(event.kind, event.charger_id, event.of_server)]
    return [facts.Irregularity(event.kind, event.message, None, event.charger_id, event.of_server)]


def _take_tick(site_state: SiteState, _event: inbound.Tick) -> list[Fact]:
    if floor_step(site_state.now_s) <= site_state.tick_s:
        return []
    is_due = site_state.tick_s >= site_state.pruned_s + retention.PRUNE_EVERY_S
    found = retention.prune(site_state) if is_due else []
    site_state.tick_s = floor_step(site_state.now_s)
    return [*found, *signals.pass_tick(site_state), facts.Ticked()]


_TAKERS: Mapping[type, Callable[[SiteState, Any], list[Fact]]] = {
    inbound.SiteConfigured: configuration.configure,
    inbound.SiteClosed: lambda site_state, _event: configuration.close(site_state),
    inbound.Arrival: arrive,
    inbound.MeterReading: _take_reading,
    inbound.Correction: take_correction,
    inbound.WriteOff: take_write_off,
    inbound.Notice: _take_notice,
    inbound.Acknowledgement: lambda _site_state, event: [facts.Acknowledged(event)],
    inbound.ChargerStatus: _take_status,
    # The gateway carries it out.
    inbound.LimitTest: lambda site_state, event: check_charger(site_state, event, event.charger_id),
    inbound.Tick: _take_tick,
    inbound.History: lambda _site_state, event: [facts.HistoryReceived(event)],
    inbound.ModelPart: lambda _site_state, event: [facts.HistoryReceived(event)],
    inbound.BuildingHistory: building.take_history,
    Prices: signals.take_prices,
    Limit: signals.take_limit,
    LimitRemoved: signals.remove_limit,
}
