"""Under a shared limit, power is given to one charger only once it has been taken from another."""

import time

from wattfare.schedule import Schedule, onward
from wattfare_schemas.outbound import Setpoint
from wattfare_services.client.view import SiteView, limit_at, now


class Holdings:
    """The most that each charging car may be allowed by the profiles that its charger has."""

    def __init__(self, view: SiteView) -> None:
        self._view = view
        self._held: dict[str, tuple[str, Schedule]] = {}
        self._over: set[str] = set()
        view.listeners.append(self._hear)

    def _hear(self, event: object) -> None:
        if isinstance(event, Setpoint):
            self._compare(event.charger_id)

    def _compare(self, charger_id: str) -> None:
        setpoint = self._view.charger(charger_id).setpoint
        held = setpoint and self.of(charger_id, setpoint.session_id)
        if setpoint and held and held[0][1] > limit_at(setpoint, now()) + 1e-6:
            self._over.add(charger_id)
        else:
            self._over.discard(charger_id)

    def of(self, charger_id: str, session_id: str | None) -> Schedule:
        """From now on. Empty if nothing is known."""
        owner, schedule = self._held.get(charger_id, ("", []))
        return onward(schedule, int(time.time())) if owner == session_id else []

    def note(self, charger_id: str, session_id: str, schedule: Schedule) -> None:
        self._held[charger_id] = session_id, schedule
        self._compare(charger_id)

    def awaits_cut(self, charger_id: str) -> bool:
        """Whether a charger that shares a limit with this one has more than its setpoint."""
        site = self._view.site
        weights = site.wiring.weights_of(charger_id)
        others = (self._over & site.ratings_kw.keys()) - {charger_id}
        return any(weights @ site.wiring.weights_of(key) for key in others)
