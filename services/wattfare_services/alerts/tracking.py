"""Opens and resolves a live site's alerts, and publishes their states."""

from collections.abc import Iterable, Iterator, Sequence

from wattfare.clock import to_datetime
from wattfare_schemas.alerts import AlertState
from wattfare_schemas.forecasts import Forecast, PeakForecast, StayForecast
from wattfare_schemas.inbound import Acknowledgement, ChargerStatus
from wattfare_schemas.outbound import Alert, Outbound
from wattfare_schemas.plans import PlanChange, PowerPlan
from wattfare_services.alerts import conditions
from wattfare_services.alerts.kinds import kind_of
from wattfare_services.alerts.state import AlertBook, TrackedAlert, alert_key
from wattfare_services.state import facts
from wattfare_services.state.facts import Fact
from wattfare_services.state.session import Session
from wattfare_services.state.site import NEVER_S, SiteState

_RISK_KINDS = ("limit-at-risk", "limit-unwatched")
# Pricing and the forecaster raise these. All others are known from the facts alone.
_RAISED_ELSEWHERE = (
    "promise-at-risk",
    "no-draw",
    "limit-ignored",
    "building-meter-silent",
    "forecast-missing",
    "solver-failed",
    "controller-missing",
    "model-refused",
    "answers-alike",
    "cars-cut-short",
    *_RISK_KINDS,
)
# No event comes before these, so their `alert` is made here.
_FOUND_HERE = ("charger-silent", "promise-overdue", "removed-charger-live")


def observe(book: AlertBook, site_state: SiteState, new_facts: Sequence[Fact]) -> None:
    """Open and resolve what an input's facts, or the time that has passed, call for."""
    chargers: set[str] = set()
    for fact in new_facts:
        if isinstance(fact, facts.SessionFact):
            chargers.add(fact.session.charger_id)
        elif isinstance(fact, facts.StatusReported):
            chargers.add(fact.status.charger_id)
            _take_status(book, site_state, fact.status)
        elif isinstance(fact, facts.Ticked | facts.Configured | facts.ChargerReleased):
            book.check_s = 0
            book.forget_resolved(site_state.now_s)
        _take_fact(book, site_state, fact)
    if site_state.now_s > book.check_s:
        book.check_s = NEVER_S
        chargers = {
            *site_state.chargers,
            *site_state.removed,
            *(each.charger_id or "" for each in book.open_alerts()),
        }
    _review(book, site_state, sorted(chargers))
    for alert in book.open_alerts() if any(isinstance(f, facts.Closed) for f in new_facts) else ():
        book.resolve(site_state, alert)


def _take_fact(book: AlertBook, site_state: SiteState, fact: Fact) -> None:
    if isinstance(fact, facts.Irregularity) and fact.kind not in _RAISED_ELSEWHERE:
        session = fact.session
        place = (fact.charger_id, None) if session is None else (session.charger_id, session.id)
        book.open(site_state, fact.kind, fact.message, *place, of_server=fact.of_server)
    elif isinstance(fact, facts.Ended) and fact.session.disputed_wh:
        _take_dispute(book, site_state, fact.session)
    elif isinstance(fact, facts.Acknowledged):
        _acknowledge(book, site_state, fact.acknowledgement)
    elif isinstance(fact, facts.Resolved) and kind_of(fact.kind).is_told:
        key = alert_key(fact.kind, fact.charger_id, of_server=fact.of_server)
        book.resolve(site_state, book.alerts.get(key))
    elif isinstance(fact, facts.ClockCorrected):
        book.resolve(site_state, book.alerts.get(alert_key("clock-jumped", None)))


def _take_dispute(book: AlertBook, site_state: SiteState, session: Session) -> None:
    alert = book.alerts.get(alert_key("energy-disputed", None, session.id))
    if alert is None or alert.resolved_s is not None:
        meter = f"The meter of charger {session.charger_id}"
        doubt = "that cannot be believed"
        if session.occupancy.stretch.later:
            doubt = "between this session's last reading and the next car. It may be another car's"
        message = f"{meter} showed {session.disputed_wh / 1000:.3f} kWh {doubt}."
        book.open(site_state, "energy-disputed", message, session.charger_id, session.id)


def _take_status(book: AlertBook, site_state: SiteState, status: ChargerStatus) -> None:
    kind = "charger-schedule-rejected"
    if status.status == "schedule-rejected":
        message = conditions.STATUS_MESSAGES[status.status].format(status.charger_id)
        book.open(site_state, kind, message, status.charger_id)
    elif status.status == "schedule-accepted":
        book.resolve(site_state, book.alerts.get(alert_key(kind, status.charger_id)))


def _acknowledge(book: AlertBook, site_state: SiteState, event: Acknowledgement) -> None:
    alert = book.find(event.alert_id)
    if alert is not None and alert.acknowledged_s is None:
        alert.acknowledged_by = event.by
        alert.acknowledged_s = site_state.now_s
        book.note_change(alert)
        if kind_of(alert.kind).lasts_s is not None:
            book.resolve(site_state, alert)


def _review(book: AlertBook, site_state: SiteState, charger_ids: Iterable[str]) -> None:
    """Bring some chargers' alerts up to date, and resolve any other whose cause has passed."""
    for key in charger_ids:
        found = dict(conditions.charger_conditions(book, site_state, key))
        charger = site_state.chargers.get(key)
        session = site_state.open_sessions.get((charger and charger.session_id) or "")
        for kind in conditions.CHARGER_KINDS if found or book.alerts else ():
            if kind not in found:
                book.resolve(site_state, book.alerts.get(alert_key(kind, key)))
            elif not book.is_open(kind, key):
                session_id = None if session is None else session.id
                if alert := book.open(site_state, kind, found[kind], key, session_id):
                    alert.needs_alert = kind in _FOUND_HERE
        if session is not None:
            book.check_s = min([book.check_s, *conditions.due_times_s(site_state, session)])
    for alert in book.open_alerts():
        if conditions.has_passed(alert, site_state):
            book.resolve(site_state, alert)


def next_check_s(site_state: SiteState) -> int:
    """The time after which an alert opens, unless an event comes first."""
    sessions = site_state.open_sessions.values()
    due_s = (time_s for each in sessions for time_s in conditions.due_times_s(site_state, each))
    return min(due_s, default=NEVER_S)


def decide(book: AlertBook, site_state: SiteState) -> Iterator[Outbound]:
    """Make the state of each alert that has changed."""
    for alert in map(book.alerts.__getitem__, book.changed):
        name = f"{alert.id}:{alert.revision + 1}"
        place = {"session_id": alert.session_id, "charger_id": alert.charger_id}
        if alert.needs_alert:
            yield site_state.alert(name, alert.kind, alert.message).model_copy(update=place)
        yield _build_state(site_state, alert, name)


def _as_sentence(message: str) -> str:
    """A message that begins with a file's name keeps that as it is."""
    first_word = message.partition(" ")[0]
    start = message[:1] if "." in first_word or "/" in first_word else message[:1].upper()
    return start + message[1:] + "." * (not message.endswith((".", "?", "!")))


def _build_state(site_state: SiteState, alert: TrackedAlert, name: str) -> AlertState:
    kind = kind_of(alert.kind)
    return AlertState(
        **site_state.header(f"alert-state:{name}"),
        alert_id=alert.id,
        revision=alert.revision + 1,
        kind=alert.kind,
        state="open" if alert.resolved_s is None else "resolved",
        severity=kind.severity,
        charger_id=alert.charger_id,
        session_id=alert.session_id,
        message=_as_sentence(alert.message),
        action=kind.action,
        count=alert.count,
        opened_at=to_datetime(alert.opened_s),
        last_at=to_datetime(alert.last_s),
        resolved_at=None if alert.resolved_s is None else to_datetime(alert.resolved_s),
        acknowledged_by=alert.acknowledged_by,
        acknowledged_at=None if alert.acknowledged_s is None else to_datetime(alert.acknowledged_s),
        of_server=alert.of_server,
    )


def apply(book: AlertBook, site_state: SiteState, output: Outbound) -> None:
    """Note that a state is out, or what another service's output means for the alerts."""
    if isinstance(output, AlertState):
        key = alert_key(
            output.kind, output.charger_id, output.session_id, of_server=output.of_server
        )
        if (alert := book.alerts.get(key)) is not None:
            alert.revision = output.revision
            alert.needs_alert = False
        book.changed = [each for each in book.changed if each != key]
    elif isinstance(output, Alert) and output.kind in _RAISED_ELSEWHERE:
        book.open(site_state, output.kind, output.message, output.charger_id, output.session_id)
        _review(book, site_state, ())
    elif isinstance(output, PowerPlan | PlanChange):
        _apply_plan(book, site_state, output)
    elif isinstance(output, Forecast | PeakForecast):
        book.resolve(site_state, book.alerts.get(alert_key("forecast-missing", None)))
    elif isinstance(output, StayForecast) and not output.is_often_cut_short:
        book.resolve(site_state, book.alerts.get(alert_key("cars-cut-short", None)))


def _apply_plan(book: AlertBook, site_state: SiteState, plan: PowerPlan | PlanChange) -> None:
    listed = {each.session_id: each for each in plan.promises}

    def is_covered(key: str | None) -> bool:
        return isinstance(plan, PowerPlan) or key in listed or key in plan.ended

    at_risk = {key for key, each in listed.items() if each.at_risk}
    for alert in book.open_alerts():
        key = alert.session_id
        if alert.kind == "promise-at-risk" and is_covered(key) and key not in at_risk:
            book.resolve(site_state, alert)
    if isinstance(plan, PowerPlan):
        for kind in sorted(set(_RISK_KINDS) - {each.kind for each in plan.risks}):
            book.resolve(site_state, book.alerts.get(alert_key(kind, None)))
    _review(book, site_state, [each.charger_id for each in plan.promises])
