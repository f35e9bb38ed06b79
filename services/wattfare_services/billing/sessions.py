"""Keeps each session's account up to date, and notes which need a new record or receipt."""

from wattfare.clock import to_seconds
from wattfare.metering.load import to_whole_wh
from wattfare_schemas.outbound import Outbound, PriceOffer, Receipt, Setpoint
from wattfare_schemas.plans import PlanChange, PowerPlan
from wattfare_schemas.schedules import setpoint_schedule
from wattfare_schemas.sessions import (
    RECORD_AGAIN_S,
    RunningCost,
    SessionFields,
    SessionRecord,
)
from wattfare_services.billing.idle import PowerLog
from wattfare_services.billing.receipts import is_billed
from wattfare_services.billing.records import describe_session
from wattfare_services.billing.state import BillingState, Sales, SessionAccount
from wattfare_services.state import facts
from wattfare_services.state.facts import Fact
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState


def follow(state: BillingState, site_state: SiteState, fact: Fact) -> None:
    """Note what a fact means for the sessions that it touches."""
    if isinstance(fact, facts.SessionFact):
        _mark(state, site_state, fact.session)
    elif isinstance(fact, facts.Ticked) and site_state.is_live:
        for session in site_state.open_sessions.values():
            _mark(state, site_state, session)
    elif isinstance(fact, facts.StatusReported):
        charger = site_state.chargers[fact.status.charger_id]
        account = state.sessions.get(charger.session_id or "")
        if account and account.power_log and not charger.is_working:
            account.power_log.take_fault(site_state.now_s)
    elif isinstance(fact, facts.ClockCorrected):
        for log in filter(None, (each.power_log for each in state.sessions.values())):
            log.follow_clock(fact.restamp)


def _mark(state: BillingState, site_state: SiteState, session: Session) -> None:
    """Note whether a session needs a new record, or once it is over, a new receipt."""
    if (account := state.sessions.get(session.id)) is None:
        account = state.sessions[session.id] = SessionAccount()
    if session.id in state.outdated_records:
        state.outdated_records.remove(session.id)
    if session.is_over:
        if is_billed(site_state, session, account):
            state.unbilled.pop(session.id, None)
        else:
            state.unbilled[session.id] = session
            state.account_at(site_state, session.started_s)
    elif site_state.is_live:
        last = account.record
        is_old = abs(site_state.now_s - account.record_s) >= RECORD_AGAIN_S
        # Most readings change the energy, and then the record need not be made twice.
        has_drawn = last is None or last.energy_wh != to_whole_wh(session.drawn_mwh)
        if is_old or has_drawn or describe_session(site_state, session, account, 0) != last:
            state.outdated_records.append(session.id)


def apply(state: BillingState, site_state: SiteState, output: Outbound) -> None:
    """Note what an output means for the sessions."""
    if isinstance(output, Setpoint):
        account = state.sessions.get(output.session_id or "")
        if account and account.power_log:
            account.power_log.take_setpoint(setpoint_schedule(output, to_seconds(output.timestamp)))
    elif isinstance(output, PowerPlan | PlanChange):
        for promise in output.promises if site_state.is_live else ():
            session = site_state.open_sessions.get(promise.session_id)
            record = (account := state.sessions.get(promise.session_id)) and account.record
            if session and not (record and record.is_full == promise.is_full):
                _mark(state, site_state, session)
    elif isinstance(output, PriceOffer):
        _apply_offer(state, site_state, output)
    elif isinstance(output, Receipt):
        _apply_receipt(state, site_state, output)
    elif isinstance(output, SessionRecord):
        account = state.sessions.setdefault(output.session_id, SessionAccount())
        account.record_revision = output.revision
        account.record_s = to_seconds(output.timestamp)
        account.record = None if output.phase == "ended" else SessionFields(**dict(output))
        state.outdated_records = [key for key in state.outdated_records if key != output.session_id]
    elif isinstance(output, RunningCost):
        account = state.sessions.setdefault(output.session_id, SessionAccount())
        account.cost_revision = output.revision


def _apply_offer(state: BillingState, site_state: SiteState, offer: PriceOffer) -> None:
    key = offer.session_id
    # The site may have forgotten a session whose receipt has waited for long.
    if (session := site_state.find_session(key) or state.unbilled.get(key)) is None:
        return
    session.take_offer(offer)
    account = state.sessions.setdefault(key, SessionAccount())
    if offer.idle_fee_per_hour and account.power_log is None:
        account.power_log = PowerLog()
    _mark(state, site_state, session)


def _apply_receipt(state: BillingState, site_state: SiteState, receipt: Receipt) -> None:
    """Book a receipt in its cycle's account."""
    billed = state.sessions[receipt.session_id]
    arrival_s = to_seconds(receipt.arrival_at)
    account = state.account_at(site_state, arrival_s)
    if billed.revision and not account.holds(billed.arrival_s):
        before = state.account_at(site_state, billed.arrival_s)
        before.rebook(billed, receipt)
        before.changed = True
    account.changed = True
    billed.group = account.rebook(billed, receipt)
    billed.arrival_s = arrival_s
    billed.sales = Sales.of(receipt)
    billed.revision = receipt.revision
    billed.receipt = receipt
    state.unbilled.pop(receipt.session_id, None)
