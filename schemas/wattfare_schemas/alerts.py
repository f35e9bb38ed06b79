"""The event that follows an alert from its opening to its end."""

from typing import Literal

from pydantic import AwareDatetime, Field

from wattfare_schemas.base import Event

# The gravest comes first.
Severity = Literal["critical", "warning", "info"]


class AlertState(Event):
    """A live site's alert as it stands. It replaces any earlier revision of that `alert_id`."""

    type: Literal["alert-state"] = "alert-state"
    alert_id: str
    revision: int
    kind: str
    state: Literal["open", "resolved"]
    severity: Severity
    charger_id: str | None
    session_id: str | None
    message: str
    action: str = Field(description="What the operator can do.")
    count: int = Field(description="How often it has come. Repeats within a day fold into it.")
    opened_at: AwareDatetime
    last_at: AwareDatetime = Field(description="When it last came.")
    resolved_at: AwareDatetime | None
    acknowledged_by: str | None
    acknowledged_at: AwareDatetime | None
    of_server: bool = Field(False, description="It is only for those who may see every site.")
