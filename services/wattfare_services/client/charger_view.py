"""One charger, as the public topics show it."""

from dataclasses import dataclass, field
from datetime import timedelta

from wattfare.clock import HOUR_S
from wattfare.metering.load import to_mwh
from wattfare.metering.tolerance import MAX_OVER_RATING, is_plausible
from wattfare_schemas import inbound
from wattfare_schemas.outbound import Setpoint
from wattfare_schemas.schedules import limit_at
from wattfare_schemas.sessions import SessionRecord
from wattfare_services.client.times import now


@dataclass(slots=True)
class ChargerView:
    """The newest events of one charger.

    Attributes:
        cursor: The place of its setpoint among all that were seen. Revisions cannot serve for
            that, since the setpoints of one revision do not all come at once.
        status: Its last report of its connection.
        was_faulted: Whether it had a fault when it was last connected.
        answer: Its last answer to a setpoint.
        readings: Its last two.
    """

    setpoint: Setpoint | None = None
    cursor: int = 0
    status: inbound.ChargerStatus | None = None
    was_faulted: bool = False
    answer: inbound.ChargerStatus | None = None
    about: inbound.ChargerInfo | None = None
    readings: list[inbound.MeterReading] = field(default_factory=list)

    @property
    def session_id(self) -> str | None:
        """The session of the car that is plugged in, if any."""
        return None if self.setpoint is None else self.setpoint.session_id

    @property
    def occupant_id(self) -> str | None:
        """That session, or one that the operator has closed and whose car may still be there."""
        return None if self.setpoint is None else self.session_id or self.setpoint.closed_session_id

    @property
    def in_service(self) -> bool:
        """Whether the operator lets it charge."""
        return self.setpoint is None or self.setpoint.in_service

    @property
    def is_working(self) -> bool:
        """Whether it is in service, and has reported no trouble with itself."""
        return self.in_service and (self.status is None or self.status.status == "online")

    def limit_kw(self) -> float | None:
        """What its setpoint allows at this moment, if it has one."""
        return None if self.setpoint is None else limit_at(self.setpoint, now())

    def apply(self, event: inbound.MeterReading | inbound.ChargerStatus) -> None:
        """Take a reading or a status of this charger."""
        if isinstance(event, inbound.MeterReading):
            last = self.readings[-1:]
            if all(r.timestamp < event.timestamp or r.session_id != event.session_id for r in last):
                self.readings = [*last, event]
        elif event.status in inbound.SCHEDULE_STATUSES:
            self.answer = event
            self.about = event.about or self.about
        elif event.status in inbound.CONNECTION_STATUSES:
            self.status = event
            if event.status != "offline":
                self.was_faulted = event.status == "faulted"
            self.about = event.about or self.about

    def power_kw(
        self, record: SessionRecord | None, rating_kw: float, max_age: timedelta
    ) -> float | None:
        """The power between the present car's last two counts, if they are recent and plausible."""
        own = [each for each in self.readings if each.session_id in (self.occupant_id, None)]
        counts = [(each.timestamp, each.register_wh) for each in own]
        if record is not None:
            counts = [each for each in counts if each[0] >= record.arrival_at]
            if record.baseline_wh is not None:
                counts.insert(0, (record.arrival_at, record.baseline_wh))
        if len(counts) < 2 or now() - counts[-1][0] > max_age:
            return None
        (from_at, from_wh), (to_at, to_wh) = counts[-2:]
        duration_s = (to_at - from_at).total_seconds()
        is_believed = is_plausible(to_mwh(to_wh - from_wh), duration_s, MAX_OVER_RATING * rating_kw)
        if not is_believed or duration_s <= 0:
            return None
        return (to_wh - from_wh) / 1000 * HOUR_S / duration_s
