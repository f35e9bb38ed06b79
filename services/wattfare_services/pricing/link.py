"""What each charger was told, and so what it may be drawing."""

from dataclasses import dataclass

from wattfare.clock import to_seconds
from wattfare.schedule import Schedule, envelope, replaced
from wattfare_schemas.inbound import ChargerStatus
from wattfare_schemas.outbound import Setpoint


@dataclass(slots=True)
class Link:
    """The last setpoint that a charger was sent.

    For a charger that acknowledges setpoints, `older` covers those since the last that it did.
    One in `trouble` cannot be steered, so all that it may draw stays reserved.
    """

    revision: int
    session_id: str | None
    periods: Schedule
    expires_s: int
    fallback_kw: float
    in_service: bool = True
    watch_only: bool = False
    answers: bool = False
    older: Schedule | None = None
    trouble: str | None = None

    @classmethod
    def after(cls, before: "Link | None", sent: Setpoint) -> "Link":
        periods = [(to_seconds(period.start), period.limit_kw) for period in sent.periods]
        expires_s = to_seconds(sent.expires_at)
        link = cls(
            sent.revision,
            sent.session_id,
            periods,
            expires_s,
            sent.fallback_kw,
            sent.in_service,
            sent.watch_only,
        )
        if before is not None:
            link.answers, link.trouble = before.answers, before.trouble
            if before.answers or before.trouble:
                link.older = before.possible(to_seconds(sent.timestamp))
        return link

    def possible(self, now_s: int) -> Schedule:
        """The most that the charger may allow at each moment from now on."""
        own = replaced(self.periods, [(self.expires_s, self.fallback_kw)])
        # A car that comes while its charger is cut off gets the fallback.
        unseen = (
            [(now_s, self.fallback_kw)] if self.trouble == "offline" and not self.session_id else []
        )
        return envelope([own, self.older or [], unseen], now_s)

    def hear(self, status: ChargerStatus, now_s: int, rating_kw: float) -> None:
        is_latest = status.revision in (None, self.revision)
        if status.status == "schedule-accepted":
            self.answers = True
            if is_latest:
                self.older = None
                self.trouble = None if self.trouble == "schedule-rejected" else self.trouble
        elif status.status == "online":
            self.trouble = self.trouble if self.trouble == "schedule-rejected" else None
        elif status.status in ("offline", "faulted"):
            self.trouble = status.status
        elif is_latest and status.status == "schedule-rejected":
            self.trouble = status.status
            if not self.answers:
                self.older = [(now_s, rating_kw)]
