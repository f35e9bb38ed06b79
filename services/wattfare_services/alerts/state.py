"""A site's open and recently resolved alerts."""

from dataclasses import dataclass, field

from wattfare.clock import DAY_S
from wattfare_services.state.site import SiteState

# Within this time, an alert that comes again is the same one.
_FOLD_WITHIN_S = DAY_S
_MAX_ALERTS = 5_000


@dataclass(slots=True)
class TrackedAlert:
    """One alert, with all of its repeats.

    Attributes:
        last_s: When it last came.
        revision: That of its last `alert-state`.
        needs_alert: Whether it was found here, and has yet to have its `alert` event.
        of_server: Whether it is only for those who may see every site.
    """

    id: str
    kind: str
    charger_id: str | None
    opened_s: int
    session_id: str | None = None
    message: str = ""
    last_s: int = 0
    count: int = 0
    resolved_s: int | None = None
    acknowledged_by: str | None = None
    acknowledged_s: int | None = None
    revision: int = 0
    needs_alert: bool = False
    of_server: bool = False

    @property
    def key(self) -> str:
        """What its repeats have in common."""
        return alert_key(self.kind, self.charger_id, self.session_id, of_server=self.of_server)


def alert_key(
    kind: str, charger_id: str | None, session_id: str | None = None, *, of_server: bool = False
) -> str:
    """What repeats have in common. Each dispute is settled by itself, and so is its own alert."""
    subject = session_id if kind == "energy-disputed" else charger_id
    return f"{kind}\n{subject or ''}" + ("\nserver" if of_server else "")


@dataclass(slots=True)
class AlertBook:
    """A live site's alerts, by their keys.

    Attributes:
        changed: The keys of those that need a new `alert-state`.
        check_s: No alert opens by the passing of time alone before this.
        opened_count: How many alerts there have been. It numbers them.
    """

    alerts: dict[str, TrackedAlert] = field(default_factory=dict)
    changed: list[str] = field(default_factory=list)
    check_s: int = 0
    opened_count: int = 0

    def open_alerts(self) -> list[TrackedAlert]:
        """Those whose cause has not passed."""
        return [alert for alert in self.alerts.values() if alert.resolved_s is None]

    def find(self, alert_id: str) -> TrackedAlert | None:
        """Look an alert up by its id."""
        return next((each for each in self.alerts.values() if each.id == alert_id), None)

    def is_open(self, kind: str, charger_id: str | None) -> bool:
        """Whether a charger, or the site, has an open alert of a kind."""
        alert = self.alerts.get(alert_key(kind, charger_id))
        return alert is not None and alert.resolved_s is None

    def open(
        self,
        site_state: SiteState,
        kind: str,
        message: str,
        charger_id: str | None = None,
        session_id: str | None = None,
        *,
        of_server: bool = False,
    ) -> TrackedAlert | None:
        """Open an alert, or count a repeat of one. Past the most that are kept, it does nothing."""
        key = alert_key(kind, charger_id, session_id, of_server=of_server)
        if (alert := self.alerts.get(key)) is None:
            if len(self.alerts) >= _MAX_ALERTS:
                return None
            self.opened_count += 1
            # With the time, since a site that is closed and opened again counts from one.
            name = f"{site_state.now_s}-{self.opened_count}"
            alert = self.alerts[key] = TrackedAlert(name, kind, charger_id, site_state.now_s)
        elif alert.resolved_s is not None:
            alert.resolved_s = alert.acknowledged_by = alert.acknowledged_s = None
        alert.message = message
        alert.of_server = of_server
        alert.session_id = session_id
        alert.last_s = site_state.now_s
        alert.count += 1
        self.note_change(alert)
        return alert

    def resolve(self, site_state: SiteState, alert: TrackedAlert | None) -> None:
        """Resolve an alert, if it is open."""
        if alert is not None and alert.resolved_s is None:
            alert.resolved_s = site_state.now_s
            self.note_change(alert)

    def note_change(self, alert: TrackedAlert) -> None:
        """Note that an alert needs a new `alert-state`."""
        if alert.key not in self.changed:
            self.changed.append(alert.key)

    def forget_resolved(self, now_s: int) -> None:
        """Drop the alerts that were resolved so long ago that a repeat is a new one."""
        self.alerts = {
            key: alert
            for key, alert in self.alerts.items()
            if key in self.changed or (alert.resolved_s or now_s) > now_s - _FOLD_WITHIN_S
        }
