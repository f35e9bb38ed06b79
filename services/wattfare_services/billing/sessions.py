"""Keeps each session's account up to date, and notes which need a running cost or a receipt."""

from collections.abc import Iterable
from dataclasses import replace

from wattfare.clock import to_seconds
from wattfare_schemas.outbound import PriceOffer, Receipt, RunningCost, Setpoint
from wattfare_schemas.plans import Promise
from wattfare_schemas.schedules import setpoint_schedule
from wattfare_services.billing.costs import summarize_terms
from wattfare_services.billing.idle import IdleTimer
from wattfare_services.billing.receipts import build_receipt, summarize_receipt
from wattfare_services.billing.state import BillingState, LockedPrices, Sales, SessionAccount
from wattfare_services.state import facts
from wattfare_services.state.facts import Fact
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState

_CHANGES_COST = (facts.Metered, facts.Requested, facts.Chosen, facts.Ended)


def follow(state: BillingState, site_state: SiteState, fact: Fact) -> None:
    """Note what a fact means for the sessions that it touches."""
    if isinstance(fact, _CHANGES_COST):
        _mark(state, site_state, fact.session)
    elif isinstance(fact, facts.Ticked):
        for session in site_state.open_sessions.values():
            _mark(state, site_state, session)
    elif isinstance(fact, facts.StatusReported):
        charger = site_state.chargers[fact.status.charger_id]
        account = state.sessions.get(charger.session_id or "")
        if account and account.idle and not charger.is_working:
            account.idle.follow_fault(site_state.now_s)
    elif isinstance(fact, facts.ClockCorrected):
        for timer in filter(None, (each.idle for each in state.sessions.values())):
            timer.follow_clock(fact.restamp)
        for offers in (each.offers for each in state.sessions.values()):
            for key, offer in offers.items():
                offers[key] = replace(offer, departure_s=fact.restamp.future(offer.departure_s))


def _mark(state: BillingState, site_state: SiteState, session: Session) -> None:
    """Note whether a session needs a new running cost, or once it is over, a new receipt."""
    account = state.sessions.get(session.id)
    if session.id in state.outdated_costs:
        state.outdated_costs.remove(session.id)
    if account and account.idle:
        grace_s = account.standing_offer(session).fees.idle_grace_s
        account.idle.follow_session(site_state, session, grace_s)
    if session.is_over:
        if account and account.summary and _is_billed(site_state, session, account):
            state.unbilled.pop(session.id, None)
        else:
            state.unbilled[session.id] = session
            state.account_at(site_state, session.started_s)
    elif site_state.is_live and account and not _is_shown(site_state, session, account):
        state.outdated_costs.append(session.id)


def _is_billed(site_state: SiteState, session: Session, account: SessionAccount) -> bool:
    return account.summary == summarize_receipt(build_receipt(site_state, session, account))


def _is_shown(site_state: SiteState, session: Session, account: SessionAccount) -> bool:
    return account.cost_summary == summarize_terms(site_state, session, account)


def apply_offer(state: BillingState, site_state: SiteState, offer: PriceOffer) -> None:
    """Lock an offer's prices and fees."""
    account = state.sessions.setdefault(offer.session_id, SessionAccount())
    prices = offer.price_scheduled_per_kwh, offer.price_regular_per_kwh
    locked = LockedPrices(*prices, offer.energy_wh, offer.fees, to_seconds(offer.departure_at))
    account.offers.setdefault(offer.revision, locked)
    if (session := site_state.find_session(offer.session_id)) is not None:
        if offer.idle_fee_per_hour and account.idle is None:
            account.idle = IdleTimer()
        _mark(state, site_state, session)


def apply_setpoint(state: BillingState, site_state: SiteState, setpoint: Setpoint) -> None:
    """Note when a car that may pay an idle fee is paused."""
    key = setpoint.session_id or ""
    account = state.sessions.get(key)
    if account and account.idle and (session := site_state.find_session(key)):
        account.idle.follow_setpoint(
            session, setpoint_schedule(setpoint, to_seconds(setpoint.timestamp))
        )


def apply_promises(state: BillingState, promises: Iterable[Promise]) -> None:
    """Note which cars are full."""
    for promise in promises:
        if (account := state.sessions.get(promise.session_id)) is not None:
            account.is_full = promise.is_full


def apply_running_cost(state: BillingState, site_state: SiteState, cost: RunningCost) -> None:
    """Note that a running cost is out."""
    account = state.sessions[cost.session_id]
    account.cost_revision = cost.revision
    if cost.session_id in state.outdated_costs:
        state.outdated_costs.remove(cost.session_id)
        session = site_state.open_sessions[cost.session_id]
        account.cost_summary = summarize_terms(site_state, session, account)


def apply_receipt(state: BillingState, site_state: SiteState, receipt: Receipt) -> None:
    """Book a receipt in its cycle's account."""
    billed = state.sessions[receipt.session_id]
    account = state.account_at(site_state, to_seconds(receipt.arrival_at))
    account.changed = True
    billed.group = account.rebook(billed, receipt)
    billed.sales = Sales.of(receipt)
    billed.revision = receipt.revision
    billed.disputed_wh = receipt.disputed_wh
    billed.summary = summarize_receipt(receipt)
    state.unbilled.pop(receipt.session_id, None)
