"""Billing's handler."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from wattfare.clock import to_datetime, to_seconds
from wattfare.metering.load import EnergySpan
from wattfare_schemas import outbound
from wattfare_schemas.inbound import GOOD_STATUSES
from wattfare_schemas.outbound import Outbound
from wattfare_schemas.outcomes import Outcome
from wattfare_schemas.sessions import UnassignedEnergy
from wattfare_schemas.signals import LimitReport
from wattfare_services.alerts import tracking as alerts
from wattfare_services.alerts.conditions import STATUS_MESSAGES
from wattfare_services.billing import metrics, outcomes, sessions, unassigned
from wattfare_services.billing.accounts import build_loads, build_totals
from wattfare_services.billing.caps import build_reports
from wattfare_services.billing.receipts import build_receipt, dispute_alert
from wattfare_services.billing.records import build_record, build_running_cost, describe_session
from wattfare_services.billing.state import BillingState, SessionAccount
from wattfare_services.state import facts
from wattfare_services.state.dead_letters import build_dead_letter
from wattfare_services.state.facts import Fact
from wattfare_services.state.handler import Handler
from wattfare_services.state.site import SiteState

# A decision must fit one record. The rest follow with the next input.
_MAX_RECEIPTS = 10_000


@dataclass
class BillingHandler(Handler[BillingState]):
    """Bills each offer on the metered energy, and reports what was refused or irregular.

    Attributes:
        bills_open_cycle: Whether it publishes the running bill of a cycle that has not ended.
    """

    bills_open_cycle: bool = True
    name = "billing"
    reports_refusals = True
    has_deadlines = True
    state_type = BillingState
    metric_samples = staticmethod(metrics.metric_samples)

    def observe(
        self, state: BillingState, site_state: SiteState, new_facts: Sequence[Fact]
    ) -> None:
        """Note which cycles and which sessions need a new bill."""
        for fact in new_facts:
            _take_fact(state, site_state, fact)
            sessions.follow(state, site_state, fact)
        # A replay has no operator, and works out its own baseline.
        if site_state.is_live:
            for fact in new_facts:
                state.unmanaged.observe(site_state, fact)
            unassigned.follow(state, site_state, new_facts)
            alerts.observe(state.alerts, site_state, new_facts)

    def decide(
        self, state: BillingState, site_state: SiteState, new_facts: Sequence[Fact]
    ) -> list[Outbound]:
        """Make the receipts, records and outcomes that are due, and at each tick the totals."""
        kinds = {type(fact) for fact in new_facts}
        if not self.awaits(state) and kinds <= {facts.Metered, facts.BuildingMetered}:
            return []
        outputs: list[Outbound] = [*_report(site_state, new_facts)]
        receipts = list(_build_receipts(state, site_state))
        outputs += receipts
        for receipt in receipts:
            last = state.sessions[receipt.session_id].receipt
            if receipt.disputed_wh and not (last and last.disputed_wh):
                outputs.append(dispute_alert(site_state, receipt))
        if kinds & {facts.Ticked, facts.LimitsChanged, facts.Closed}:
            outputs += build_reports(site_state, state.limit_reports)
        has_news = receipts or state.outdated_unassigned or facts.PricesChanged in kinds
        is_due = kinds & {facts.Ticked, facts.Configured, facts.Closed}
        if is_due or (site_state.is_live and has_news):
            outputs += build_totals(
                state,
                site_state,
                receipts,
                closing=facts.Closed in kinds,
                bills_open_cycle=self.bills_open_cycle,
            )
        elif site_state.is_live and facts.Ended in kinds:
            # A late reading has moved an ended session's load. Statements wait for the next tick,
            # or a station's queue would revise them once for each reading.
            outputs += build_loads(state, site_state)
        if site_state.is_live:
            outputs += alerts.decide(state.alerts, site_state)
            outputs += unassigned.build_lists(state, site_state)
            outputs += _build_records(state, site_state, receipts)
            outputs += list(outcomes.build_outcomes(state, site_state, outputs))
        return outputs

    def apply(self, state: BillingState, site_state: SiteState, output: Outbound) -> None:
        """Follow the offers and the setpoints, and remember what has been published."""
        if site_state.is_live:
            alerts.apply(state.alerts, site_state, output)
        if isinstance(output, outbound.MeteredLoad):
            state.unpublished_s = None
        elif isinstance(output, outbound.Peak | outbound.Statement):
            state.account_at(site_state, to_seconds(output.cycle_start)).note_published(output)
        elif isinstance(output, LimitReport):
            state.limit_reports[output.limit_id] = output
        elif isinstance(output, Outcome):
            state.due_outcomes = [due for due in state.due_outcomes if due.outcome.id != output.id]
            state.outcome_counts[output.result] = state.outcome_counts.get(output.result, 0) + 1
        elif isinstance(output, UnassignedEnergy):
            waiting = state.outdated_unassigned
            state.outdated_unassigned = [key for key in waiting if key != output.charger_id]
        else:
            sessions.apply(state, site_state, output)

    def awaits(self, state: BillingState) -> bool:
        """Whether something waits for an offer, or an output has changed a record or an alert."""
        return bool(
            state.unbilled or state.due_outcomes or state.outdated_records or state.alerts.changed
        )

    def is_due(self, state: BillingState, site_state: SiteState, now_s: int) -> bool:
        """Whether an offer has expired or an alert is to open, though no event has come."""
        if not site_state.is_live:
            return False
        if state.outdated_records:
            return True
        if now_s <= min(site_state.next_deadline_s, state.alerts.check_s):
            return False
        return now_s > min(site_state.first_deadline_s(), alerts.next_check_s(site_state))


def _take_fact(state: BillingState, site_state: SiteState, fact: Fact) -> None:
    if isinstance(fact, facts.Metered | facts.VacancyMetered | facts.BuildingMetered):
        for span in fact.load_spans:
            _mark_cycles(state, site_state, span)
    elif isinstance(fact, facts.Commanded):
        outcomes.note_command(state, site_state, fact)
    elif isinstance(fact, facts.PricesChanged):
        state.note_prices(fact.spans)
    elif isinstance(fact, facts.ClockCorrected):
        state.follow_clock(site_state)
    elif isinstance(fact, facts.Ticked | facts.Configured | facts.Closed):
        state.account_at(site_state, site_state.now_s).changed = True
        if state.pruned_s != site_state.pruned_s:
            state.prune(site_state)


def _build_receipts(state: BillingState, site_state: SiteState) -> Iterator[outbound.Receipt]:
    waiting = (site_state.find_session(key) or each for key, each in state.unbilled.items())
    for session in islice((each for each in waiting if each.offers), _MAX_RECEIPTS):
        yield build_receipt(site_state, session, state.sessions[session.id])


def _build_records(
    state: BillingState, site_state: SiteState, receipts: Sequence[outbound.Receipt]
) -> Iterator[Outbound]:
    """Make the record of each session that has changed or has a new receipt, and its cost."""
    due = dict.fromkeys(state.outdated_records, 0) | {r.session_id: r.revision for r in receipts}
    for key, receipt_revision in due.items():
        session = site_state.find_session(key) or state.unbilled[key]
        account = state.sessions.get(key) or SessionAccount()
        fields = describe_session(site_state, session, account, receipt_revision)
        yield build_record(site_state, fields, account)
        if (cost := build_running_cost(site_state, fields, account)) is not None:
            yield cost


def _mark_cycles(state: BillingState, site_state: SiteState, span: EnergySpan) -> None:
    if site_state.is_live:
        state.note_load(span.start_s, span.end_s)
    account = state.account_at(site_state, span.start_s)
    account.changed = True
    if account.end_s < span.end_s:
        _mark_cycles(state, site_state, span._replace(start_s=account.end_s))


def _report(site_state: SiteState, new_facts: Sequence[Fact]) -> list[Outbound]:
    """Make dead letters and alerts.

    Every service sees these facts, but only billing reports them.
    """
    outputs: list[Outbound] = []
    for fact in new_facts:
        name = f"{site_state.input_count}:{len(outputs)}"
        if isinstance(fact, facts.Refused):
            at = to_datetime(site_state.now_s)
            letter_id = f"dead-letter:{name}"
            letter = build_dead_letter(fact.event, letter_id, at, fact.code, fact.reason)
            session = site_state.find_session(getattr(fact.event, "session_id", None) or "")
            charger_id = letter.charger_id or (session and session.charger_id)
            outputs.append(letter.model_copy(update={"charger_id": charger_id}))
        elif isinstance(fact, facts.Irregularity):
            alert = site_state.alert(f"{fact.kind}:{name}", fact.kind, fact.message, fact.session)
            place = {"charger_id": alert.charger_id or fact.charger_id, "of_server": fact.of_server}
            outputs.append(alert.model_copy(update=place))
        elif isinstance(fact, facts.StatusReported) and fact.status.status not in GOOD_STATUSES:
            message = STATUS_MESSAGES[fact.status.status].format(fact.status.charger_id)
            alert = site_state.alert(f"charger:{name}", f"charger-{fact.status.status}", message)
            outputs.append(alert.model_copy(update={"charger_id": fact.status.charger_id}))
    return outputs
