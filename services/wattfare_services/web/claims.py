"""Remembers which phone has which session."""

import time
from dataclasses import dataclass

from wattfare.clock import DAY_S
from wattfare_services.client.local_store import LocalStore
from wattfare_services.client.site_view import SiteView
from wattfare_services.web.auth import digest

_KEPT_S = 400 * DAY_S
# A driver with a card or a PIN may never scan the code, and no passer-by must get the car.
_CARD_CLAIM_S = 10 * 60
# In place of a phone, for a session that the operator has released.
_NOBODY = ""


@dataclass(frozen=True)
class SessionClaims:
    """The first phone to claim a session owns it, and no other can see or change it.

    A phone is known by the token in its cookie.
    """

    store: LocalStore
    view: SiteView

    def _owner(self, session_id: str) -> str | None:
        sql = "SELECT phone FROM claims WHERE site = ? AND session = ?"
        found = self.store.query(sql, self.view.site.id, session_id)
        return (found[0][0] or None) if found else None

    def is_claimed(self, session_id: str) -> bool:
        """Whether any phone has a session."""
        return self._owner(session_id) is not None

    def is_open(self, session_id: str) -> bool:
        """Whether a phone may claim a session: a card's only soon after its start or release."""
        sql = "SELECT phone, time_s FROM claims WHERE site = ? AND session = ?"
        phone, released_s = next(
            iter(self.store.query(sql, self.view.site.id, session_id)), (_NOBODY, 0)
        )
        record = self.view.records.get(session_id)
        if phone != _NOBODY or record is None:
            return False
        since_s = max(record.arrival_at.timestamp(), released_s)
        is_anonymous = record.driver_id is None and not record.by_pin
        return is_anonymous or time.time() < since_s + _CARD_CLAIM_S

    def owns(self, phone: str | None, session_id: str) -> bool:
        """Whether this phone has a session."""
        return phone is not None and self._owner(session_id) == digest(phone)

    def claim(self, phone: str, session_id: str) -> None:
        """Give a session to a phone, unless one has it already."""
        if not self.is_claimed(session_id):
            self.store.write("DELETE FROM claims WHERE time_s < ?", time.time() - _KEPT_S)
            row = (self.view.site.id, session_id, digest(phone), time.time())
            self.store.write("INSERT OR REPLACE INTO claims VALUES (?, ?, ?, ?)", *row)

    def release(self, session_id: str) -> None:
        """Let another phone claim a session."""
        row = self.view.site.id, session_id, _NOBODY, time.time()
        self.store.write("INSERT OR REPLACE INTO claims VALUES (?, ?, ?, ?)", *row)

    def sessions_of(self, phone: str | None) -> list[str]:
        """The sessions that a phone has claimed, newest first."""
        sql = "SELECT session FROM claims WHERE site = ? AND phone = ? ORDER BY time_s DESC"
        return [key for (key,) in self.store.query(sql, self.view.site.id, digest(phone or ""))]
