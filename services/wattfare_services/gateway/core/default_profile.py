"""Keeps a connector's default profile, which holds for a car that has no profile of its own."""

import math
import time
from dataclasses import dataclass

from wattfare.schedule import Schedule, envelope, schedule_from
from wattfare_schemas.outbound import Setpoint
from wattfare_schemas.schedules import default_schedule
from wattfare_services.gateway.core.profile_writer import ProfileWriter
from wattfare_services.gateway.core.profiles import FALLBACK_BACKDATE_S, Connector, difference_kw

RETRY_S = 5
_RAISE_AFTER_S = 30


@dataclass(slots=True)
class DefaultProfile:
    """One connector's default profile. Under a shared limit it is zero until the setpoint expires.

    Attributes:
        held: The most that it allows, or None if that is not known.
        due_s: When one that was refused, or has had to wait, is to be sent.
    """

    writer: ProfileWriter
    number: int
    held: Schedule | None = None
    due_s: float | None = None
    _tried: Schedule | None = None
    _failures: int = 0
    _behind_s: int = 0
    _written_s: int = 0
    _knows_format: bool = False

    def forget(self) -> None:
        """Have it sent again, as another profile has replaced it."""
        self._tried = None

    async def update(self, setpoint: Setpoint) -> bool:
        """Send the setpoint's default unless the station has had it, and return whether it did."""
        connection = self.writer.connection
        connector = connection.describe_connector(self.number, None)
        now_s = int(time.time())
        wanted = default_schedule(setpoint, now_s)
        if setpoint.shares_limit and setpoint.in_service and not connection.pausing.starts:
            wanted = [(now_s, connector.min_kw)]
        has_not_begun = connector.behind_s > self._behind_s + FALLBACK_BACKDATE_S
        is_due = has_not_begun or now_s >= (self.due_s or math.inf)
        if not is_due and self._tried is not None and schedule_from(self._tried, now_s) == wanted:
            return False
        # A raise can wait, as a cap that keeps changing would wear the station's flash.
        is_safe = self._tried and self.held and difference_kw(self.held, wanted)[0] <= 0
        if (
            is_safe
            and not (has_not_begun or self._failures)
            and now_s < self._written_s + _RAISE_AFTER_S
        ):
            self.due_s = self._written_s + _RAISE_AFTER_S
            return False
        self._written_s = now_s
        self._tried = wanted
        self._behind_s = connector.behind_s
        try:
            is_installed = await self._write(connector, wanted)
        except TimeoutError:
            self.held = self.held and envelope([self.held, wanted], now_s)
            is_installed = False
        # It may only have been busy. One that never takes any is asked ever less often.
        self._failures = 0 if is_installed else min(self._failures + 1, 6)
        self.due_s = None if is_installed else time.time() + RETRY_S * 6 ** (self._failures - 1)
        if is_installed != connection.about.fallback_installed:
            connection.learn(fallback_installed=is_installed)
            await connection.publish_status()
        return True

    async def _write(self, connector: Connector, wanted: Schedule) -> bool:
        """A station that cannot be told when to change its limit keeps the first one for good."""
        has_later = len(wanted) > 1
        if has_later and self._knows_format and await self.writer.write_default(connector, wanted):
            self.held = wanted
            return True
        was_known = self._knows_format
        is_held = (
            was_known and self.held is not None and [kw for _, kw in self.held] == [wanted[0][1]]
        )
        if not (has_later and is_held):
            if not await self.writer.write_fallback(connector, wanted[0][1]):
                # One that takes no limit of zero can at least be held to its fallback.
                if has_later and await self.writer.write_fallback(connector, wanted[-1][1]):
                    self.held = [(wanted[0][0], wanted[-1][1])]
                return False
            self.held = wanted[:1]
            self._knows_format = True
        if has_later and not was_known and await self.writer.write_default(connector, wanted):
            self.held = wanted
        return True
