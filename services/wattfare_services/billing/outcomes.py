"""Makes the outcome of each command, once all that it causes is published."""

from collections.abc import Iterator, Sequence

from wattfare_schemas.inbound import Acknowledgement
from wattfare_schemas.outbound import Outbound
from wattfare_schemas.outcomes import Outcome, OutcomeResult
from wattfare_schemas.sessions import SessionRecord
from wattfare_schemas.signals import Limit, LimitRemoved, LimitReport
from wattfare_services.billing.state import BillingState, DueOutcome
from wattfare_services.state.facts import Commanded
from wattfare_services.state.site import SiteState

# With these dead letters the rest of the event counts.
_PARTLY_TAKEN = ("already-offered", "implausible-reading")


def note_command(state: BillingState, site_state: SiteState, fact: Commanded) -> None:
    """Remember that a command's outcome is due. Call this before the alerts take the command."""
    event = fact.event
    has_effect = fact.has_effect
    if isinstance(event, Acknowledgement):
        alert = state.alerts.find(event.alert_id)
        has_effect = alert is not None and alert.acknowledged_s is None
    result: OutcomeResult = "done" if has_effect else "unchanged"
    refusal = fact.refusal
    if refusal is not None and refusal.code not in _PARTLY_TAKEN:
        result = "refused"
    outcome = Outcome(
        **site_state.header(f"outcome:{site_state.input_count}:{len(state.due_outcomes)}"),
        command_id=event.id,
        result=result,
        code=refusal.code if refusal else None,
        reason=refusal.reason if refusal else None,
        session_id=getattr(event, "session_id", None),
    )
    limit_id = (event.limit_id or event.id) if isinstance(event, Limit | LimitRemoved) else None
    state.due_outcomes.append(DueOutcome(outcome, limit_id))


def build_outcomes(
    state: BillingState, site_state: SiteState, outputs: Sequence[Outbound]
) -> Iterator[Outcome]:
    """Make the outcomes that wait for no offer. `outputs` are those that go out with them."""
    records = {each.session_id: each for each in outputs if isinstance(each, SessionRecord)}
    reports = state.limit_reports | {e.limit_id: e for e in outputs if isinstance(e, LimitReport)}
    for due, limit_id in state.due_outcomes:
        key = due.session_id or ""
        session = site_state.find_session(key)
        if session is not None and session.is_offer_due and due.result != "refused":
            continue
        account = state.sessions.get(key)
        revision = records[key].revision if key in records else account and account.record_revision
        report = reports.get(limit_id or "")
        named = {"session_revision": revision or None, "limit_revision": report and report.revision}
        yield due.model_copy(update=named)
