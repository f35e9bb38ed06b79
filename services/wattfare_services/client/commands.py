"""Sends a command, and waits for its outcome."""

from wattfare_schemas.inbound import Inbound
from wattfare_schemas.outcomes import Outcome
from wattfare_services.client.site_view import SiteView
from wattfare_services.runtime.bus import Bus


def shown_outcome(view: SiteView, command_id: str) -> Outcome | None:
    """A command's outcome, once the view has also the session or the cap as that left it."""
    outcome = view.outcomes.get(command_id)
    if outcome is None or outcome.result == "refused" or not outcome.session_revision:
        return outcome
    session = view.session(outcome.session_id or "")
    if outcome.result == "unchanged" and session.record is None:
        return outcome if session.receipt else None
    is_done = outcome.result == "done"
    return outcome if session.has_caught_up(outcome.session_revision, with_plan=is_done) else None


async def send_command(bus: Bus, view: SiteView, event: Inbound, within_s: float) -> Outcome | None:
    """Store a command, and return its outcome, or None if that is slow to come."""
    await bus.publish([event])
    if event.id not in view.outcomes:
        view.unanswered[event.id] = event
    return await view.until(lambda: shown_outcome(view, event.id), within_s)
