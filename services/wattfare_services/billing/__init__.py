"""Billing: running peaks, receipts and cycle statements, from standing offers and readings."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import islice

from wattfare.clock import to_datetime, to_seconds
from wattfare_schemas.outbound import Alert, Outbound, Peak, PriceOffer, Receipt, Statement
from wattfare_services.billing.accounts import Account, peak_of, statement_of
from wattfare_services.billing.figures import figures
from wattfare_services.billing.receipts import Terms, receipt_of, summary_of
from wattfare_services.handling.gauges import Figure
from wattfare_services.handling.letters import refusal
from wattfare_services.handling.roster import Roster
from wattfare_services.handling.session import (
    Booked,
    Chosen,
    Closed,
    Configured,
    Ended,
    Fact,
    Metered,
    Noticed,
    Refused,
    Reported,
    Session,
    Ticked,
)

# A decision must fit one record. The rest follow with the next input.
_MOST_RECEIPTS = 10_000
_GOOD_STATUSES = ("online", "schedule-accepted", "in-service")


@dataclass(slots=True)
class BillingState:
    """`unbilled` holds the ended sessions that need a receipt, or a new revision of one.

    A session stays there for as long as pricing has not made its offer.
    """

    terms: dict[str, Terms] = field(default_factory=dict)
    unbilled: dict[str, Session] = field(default_factory=dict)
    accounts: list[Account] = field(default_factory=list)
    tidied_s: int = 0

    def account_at(self, roster: Roster, time_s: int) -> Account:
        for account in reversed(self.accounts):
            if account.start_s <= time_s < account.end_s:
                return account
        cycle = roster.site.calendar.cycle_at(time_s)
        account = Account(cycle.start_s, cycle.end_s)
        self.accounts = sorted([*self.accounts, account], key=lambda each: each.start_s)
        return account


class Billing:
    name = "billing"
    reports_refusals = True
    state_type = BillingState

    def observe(self, state: BillingState, roster: Roster, facts: Sequence[Fact]) -> None:
        for fact in facts:
            if isinstance(fact, Metered | Booked):
                for span in fact.spans:
                    time_s = span.start_s
                    while True:
                        account = state.account_at(roster, time_s)
                        account.changed, time_s = True, account.end_s
                        if time_s >= span.end_s:
                            break
            elif isinstance(fact, Ticked | Configured | Closed):
                state.account_at(roster, roster.now_s).changed = True
                if state.tidied_s != roster.tidied_s:
                    _tidy(state, roster)
            if isinstance(fact, Metered | Chosen | Ended) and fact.session.ended_s is not None:
                _note_change(state, roster, fact.session)

    def decide(self, state: BillingState, roster: Roster, facts: Sequence[Fact]) -> list[Outbound]:
        if not state.unbilled and all(isinstance(fact, Metered | Booked) for fact in facts):
            return []
        priced = (session for key, session in state.unbilled.items() if key in state.terms)
        receipts = [
            receipt_of(roster, s, state.terms[s.id]) for s in islice(priced, _MOST_RECEIPTS)
        ]
        outputs: list[Outbound] = [*_irregularities(roster, facts), *receipts]
        kinds = {type(fact) for fact in facts}
        if kinds & {Ticked, Configured, Closed} or (receipts and roster.live):
            outputs += _totals(state, roster, receipts, closing=Closed in kinds)
        return outputs

    def apply(self, state: BillingState, roster: Roster, output: Outbound) -> None:
        if isinstance(output, Peak):
            account = state.account_at(roster, to_seconds(output.cycle_start))
            account.peak, account.changed = output, False
        elif isinstance(output, PriceOffer):
            terms = Terms(
                output.price_scheduled_per_kwh, output.price_regular_per_kwh, output.energy_wh
            )
            state.terms.setdefault(output.session_id, terms)
        elif isinstance(output, Receipt):
            terms = state.terms[output.session_id]
            account = state.account_at(roster, to_seconds(output.arrival_at))
            account.revenue += output.amount - terms.amount
            account.sessions += not terms.revision
            account.changed = True
            terms.revision, terms.amount = output.revision, output.amount
            terms.summary = summary_of(output)
            state.unbilled.pop(output.session_id, None)
        elif isinstance(output, Statement):
            state.account_at(roster, to_seconds(output.cycle_start)).statement = output

    def awaits(self, state: BillingState) -> bool:
        return bool(state.unbilled)

    def figures(self, state: BillingState, roster: Roster) -> Iterable[Figure]:
        return figures(state.accounts, roster)


def _note_change(state: BillingState, roster: Roster, session: Session) -> None:
    terms = state.terms.get(session.id)
    if terms and terms.revision and terms.summary == summary_of(receipt_of(roster, session, terms)):
        state.unbilled.pop(session.id, None)
    else:
        state.unbilled[session.id] = session
        state.account_at(roster, session.started_s)


def _tidy(state: BillingState, roster: Roster) -> None:
    state.tidied_s = roster.tidied_s
    state.terms = {
        key: terms
        for key, terms in state.terms.items()
        if key in state.unbilled or roster.session(key) is not None
    }
    keep_s = min([roster.load_from_s, *(s.started_s for s in state.unbilled.values())])
    state.accounts = [a for a in state.accounts if a.end_s > keep_s or a.changed or not a.statement]


def _totals(
    state: BillingState, roster: Roster, receipts: list[Receipt], *, closing: bool
) -> list[Outbound]:
    """A peak for each cycle that changed, and a statement for those of them that are over."""
    outputs: list[Outbound] = []
    for account in state.accounts:
        own = [r for r in receipts if account.start_s <= to_seconds(r.arrival_at) < account.end_s]
        is_over = closing or account.end_s <= roster.now_s
        if not (own or account.changed or (is_over and not account.statement)):
            continue
        added = sum((r.amount - state.terms[r.session_id].amount for r in own), Decimal(0))
        peak = peak_of(roster, account, account.revenue + added)
        outputs.append(peak)
        sessions = account.sessions + sum(receipt.revision == 1 for receipt in own)
        if is_over and (statement := statement_of(roster, account, peak, sessions)):
            outputs.append(statement)
    return outputs


def _irregularities(roster: Roster, facts: Sequence[Fact]) -> list[Outbound]:
    """Every service sees these facts. Billing is the one that reports them."""
    outputs: list[Outbound] = []
    for fact in facts:
        name = f"{roster.inputs}:{len(outputs)}"
        if isinstance(fact, Refused):
            at = to_datetime(roster.now_s)
            outputs.append(refusal(fact.event, f"dead-letter:{name}", at, fact.code, fact.reason))
        elif isinstance(fact, Noticed):
            outputs.append(
                Alert(
                    **roster.header(f"alert:{fact.kind}:{name}"),
                    kind=fact.kind,
                    message=fact.message,
                    session_id=fact.session.id,
                    charger_id=fact.session.charger_id,
                )
            )
        elif isinstance(fact, Reported) and fact.status.status not in _GOOD_STATUSES:
            outputs.append(
                Alert(
                    **roster.header(f"alert:charger:{name}"),
                    kind=f"charger-{fact.status.status}",
                    message=f"charger {fact.status.charger_id} reports {fact.status.status}",
                    charger_id=fact.status.charger_id,
                )
            )
    return outputs
