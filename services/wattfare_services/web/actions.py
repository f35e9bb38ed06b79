"""The record of what operators have done."""

import contextlib
import time
from dataclasses import dataclass

from pydantic import AwareDatetime, BaseModel, Field

from wattfare.clock import to_datetime
from wattfare_schemas.outcomes import Outcome
from wattfare_services.client.history.queries import Cursor, Page
from wattfare_services.client.local_store import LocalStore
from wattfare_services.runtime.bus import NotStored


class Action(BaseModel):
    """Something that an operator did, by a page or by the API."""

    at: AwareDatetime
    who: str
    action: str
    about: str = Field(description="The charger, session or alert, in words.")
    confirmed: bool = Field(description="False while the services have yet to carry it out.")


@dataclass(frozen=True)
class ActionLog:
    """One site's actions. They are kept for ever."""

    store: LocalStore
    site_id: str

    def add(self, who: str, action: str, about: str, command_id: str | None) -> None:
        """Record an action. One that is a command is unconfirmed until its outcome has come."""
        row = self.site_id, time.time(), who, action, about, command_id
        self.store.write("INSERT INTO actions VALUES (NULL, ?, ?, ?, ?, ?, ?)", *row)

    def newest(self, after: Cursor | None, limit: int) -> Page[Action]:
        """The actions, newest first."""
        sql = "SELECT number, CAST(time_s AS INT), who, action, about, command IS NULL FROM actions"
        sql += " WHERE site = ? AND number < ?"
        values = self.site_id, *(after or (2**62,)), limit + 1
        rows = self.store.query(f"{sql} ORDER BY number DESC LIMIT ?", *values)
        items = [
            Action(at=to_datetime(time_s), who=who, action=action, about=about, confirmed=is_done)
            for _, time_s, who, action, about, is_done in rows[:limit]
        ]
        return Page(items, (rows[limit - 1][0],) if len(rows) > limit else None)


def follow_outcome(store: LocalStore, event: object) -> None:
    """Confirm the action that an outcome says is done, and drop one that came to nothing."""
    if isinstance(event, Outcome):
        rows = "WHERE command = ? AND site = ?", event.command_id, event.site_id
        is_done = event.result == "done"
        change = "UPDATE actions SET command = NULL" if is_done else "DELETE FROM actions"
        if store.query(f"SELECT 1 FROM actions {rows[0]}", *rows[1:]):
            with contextlib.suppress(NotStored):
                store.write(f"{change} {rows[0]}", *rows[1:])
