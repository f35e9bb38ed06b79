"""Keeps one connector's charging profiles in step with its setpoint, and says what it holds."""

import math
import time
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from wattfare.schedule import (
    ROUNDING_KW,
    Schedule,
    envelope,
    exceeds,
    scaled,
    schedule_from,
    splice,
)
from wattfare_schemas.outbound import Setpoint
from wattfare_schemas.plans import Promise
from wattfare_schemas.schedules import (
    default_schedule,
    setpoint_schedule,
    to_held_limits,
    to_schedule,
)
from wattfare_services.client.rate_limit import RateLimit
from wattfare_services.gateway.core import profiles
from wattfare_services.gateway.core.availability import ConnectorAvailability
from wattfare_services.gateway.core.default_profile import RETRY_S, DefaultProfile
from wattfare_services.gateway.core.profile_writer import ProfileWriter
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.gateway.core.transactions import Transaction

_RETRY_REJECTED_S = 300
# A transaction that has no setpoint after this long is not about to get one.
_SETPOINT_WITHIN_S = 60
_CHOICE_OF = attrgetter("choice", "revision", "stop_at_energy")


def _new_write_limit() -> RateLimit:
    """Profiles are written to flash, so allow five at once, and then one each half minute."""
    return RateLimit(1 / 30, 5)


class _Answer(NamedTuple):
    """What the services were told of a setpoint."""

    revision: int
    is_applied: bool
    present: Schedule
    next_car: Schedule

    def from_time(self, time_s: int) -> "_Answer":
        present, next_car = (schedule_from(each, time_s) for each in self[2:])
        return self._replace(present=present, next_car=next_car)


@dataclass(slots=True)
class ConnectorSync:
    """What one connector has been sent, and the steps that bring it up to date.

    Attributes:
        schedule: The installed schedule, or None if it is to be sent again.
        held: What the transaction's profile allows, or None if that is not known.
        is_overridden: Whether the station has said that it allows more than it accepted.
        choice: What the driver last chose, on which offer, and whether that stops at its energy.
        retry_s: When a schedule that was rejected is to be tried again.
    """

    connection: StationConnection
    writer: ProfileWriter
    number: int
    charger_id: str
    availability: ConnectorAvailability
    default: DefaultProfile
    transaction_id: int | None = None
    schedule: Schedule | None = None
    held: profiles.CutSchedule | None = None
    is_overridden: bool = False
    choice: tuple[str | None, int, bool] | None = None
    answer: _Answer | None = None
    retry_s: float = 0.0
    writes: RateLimit = field(default_factory=_new_write_limit)

    async def update(self) -> float | None:
        """Send whatever the connector lacks, and return when to look again, if before any news."""
        view = self.connection.context.view
        if (setpoint := view.charger(self.charger_id).setpoint) is None:
            return None
        transaction = self.connection.open_transaction(self.number)
        promise = view.promises.get(setpoint.session_id or "")
        self._note_session(transaction, promise)
        is_removed = view.rating_kw(self.charger_id) is None
        if not is_removed:
            await self.availability.update(in_service=setpoint.in_service)
        wanted = transaction and self._wanted(setpoint, transaction)
        if not (wanted and self.connection.about.profiles):
            await self._update_default(setpoint, has_car=bool(wanted))
        if not is_removed:
            await self.availability.start_waiting_car()
        if transaction is None or not wanted:
            await self._answer(setpoint, None)
            given_up_s = transaction.started_s + _SETPOINT_WITHIN_S + 1 if transaction else 0
            return given_up_s if given_up_s > time.time() else None
        due_s = await self._install_schedule(wanted, transaction)
        await self._update_default(setpoint, has_car=True)
        if self.connection.is_open(transaction):
            await self._answer(setpoint, wanted)
        # A driver who has stopped may go on later, so their transaction ends only if it must.
        has_stopped = promise is not None and promise.choice == "leave"
        is_closed = setpoint.closed_session_id == transaction.session_id and not is_removed
        if is_closed or (has_stopped and self.retry_s):
            await self.availability.stop_car(transaction, is_held=not self.retry_s)
        return due_s

    def forget_profiles(self) -> None:
        """Have the profiles sent again, as a test has replaced one."""
        self.default.forget()
        self.schedule = None
        self.retry_s = 0.0

    def _note_session(self, transaction: Transaction | None, promise: Promise | None) -> None:
        """Start afresh with a new transaction. A driver's choice lifts the write limit."""
        if self.transaction_id != (transaction_id := transaction.id if transaction else None):
            if self.writer.schedule_format.is_lasting and self.held is not None:
                self.default.forget()
            self.transaction_id = transaction_id
            self.schedule = None
            self.held = None
            self.is_overridden = False
            self.retry_s = 0.0
            self.writes = _new_write_limit()
        if promise is not None and (choice := _CHOICE_OF(promise)) != self.choice:
            self.choice = choice
            self.writes = _new_write_limit()

    def _wanted(self, setpoint: Setpoint, transaction: Transaction) -> Schedule | None:
        """The schedule for a transaction's own profile, or None if the default will do."""
        now_s = int(time.time())
        # The car of a session that the operator has closed is held at zero.
        if (setpoint.session_id or setpoint.closed_session_id) != transaction.session_id:
            # One whose session has ended or moved may still have a profile, which nothing budgets.
            is_left = self.held is not None or now_s > transaction.started_s + _SETPOINT_WITHIN_S
            return default_schedule(setpoint, now_s) if is_left and setpoint.shares_limit else None
        schedule = setpoint_schedule(setpoint, now_s)
        if self.connection.pausing.stays_open:
            return schedule
        # A pause would end the transaction, so only the last one is sent as zero.
        last_s = max((s for s, kw in to_schedule(setpoint.periods) if kw), default=0)
        min_kw = self.connection.describe_connector(self.number, transaction).min_kw
        return [(s, min_kw if s < last_s and not kw else kw) for s, kw in schedule]

    async def _update_default(self, setpoint: Setpoint, *, has_car: bool) -> None:
        # A lasting schedule has taken the default's place.
        is_replaced = has_car and self.writer.schedule_format.is_lasting
        if not is_replaced and await self.default.update(setpoint) and self.held is not None:
            self.writes.take()

    async def _install_schedule(self, exact: Schedule, transaction: Transaction) -> float | None:
        connector = self.connection.describe_connector(self.number, transaction)
        now_s = int(time.time())
        if now_s < self.retry_s:
            return self.retry_s
        renew_s = self.held.renew_s if self.held else None
        if self.schedule is not None and now_s < (renew_s or math.inf):
            wanted = profiles.round_down(exact, connector, self.writer.schedule_format)
            above_kw, below_kw = profiles.difference_kw(self.schedule, wanted)
            # Less than is wanted is safe for a while. More is safe only where no limit is shared.
            is_safe = above_kw <= 1e-6 or not connector.is_shared
            is_asked_for = self.number in self.connection.wants_profile
            if is_safe and max(above_kw, below_kw) < connector.deadband_kw and not is_asked_for:
                return renew_s
            if is_safe and (wait_s := self.writes.wait_s()):
                return min(time.time() + wait_s, renew_s or math.inf)
        return await self._write_schedule(connector, exact, transaction)

    async def _write_schedule(
        self, connector: profiles.Connector, exact: Schedule, transaction: Transaction
    ) -> float | None:
        self.writes.take()
        self.schedule = None
        self.connection.wants_profile.discard(self.number)
        # One that has taken a profile before may just be busy.
        wait_s = _RETRY_REJECTED_S if self.writes.wait_s() else RETRY_S
        try:
            installed = await self.writer.write_schedule(connector, exact, transaction)
        except TimeoutError:
            installed = None
            wait_s = _RETRY_REJECTED_S
            # It may have taken the profile all the same.
            most = envelope([self._present(), exact], exact[0][0])
            self._hold(connector, profiles.CutSchedule(most))
        if installed is None:
            if not self.connection.is_open(transaction):
                return time.time()
            self.retry_s = int(time.time()) + wait_s
            return self.retry_s
        self.schedule = installed.schedule
        self._hold(connector, installed.profile)
        self.retry_s = 0.0
        return installed.profile.renew_s

    def _hold(self, connector: profiles.Connector, held: profiles.CutSchedule) -> None:
        self.held = held
        if self.writer.schedule_format.is_lasting:
            # The next car may take the same current on more phases.
            more = connector.phases / (connector.car_phases or connector.phases)
            self.default.held = scaled(held.kept, more)

    def _unlimited(self) -> Schedule:
        rating_kw = self.connection.context.view.described(self.charger_id).power_kw
        return [(int(time.time()), rating_kw)]

    def _present(self) -> Schedule:
        """The most that the open transaction is allowed, by its profile and then the default."""
        if self.held is None or self.is_overridden:
            return self._unlimited()
        if self.held.end_s is None:
            return self.held.kept
        default = self.default.held or self._unlimited()
        return splice(self.held.kept, schedule_from(default, self.held.end_s))

    async def _answer(self, setpoint: Setpoint, wanted: Schedule | None) -> None:
        """Say whether the connector keeps to a setpoint, and what it holds, if either is news."""
        now_s = int(time.time())
        next_car = schedule_from(self.default.held or self._unlimited(), now_s)
        if wanted is None:
            present = next_car
            is_above = exceeds(next_car, default_schedule(setpoint, now_s), now_s)
            is_applied = not (is_above and setpoint.shares_limit)
        else:
            present = schedule_from(self._present(), now_s)
            is_raised = wanted[0][1] > setpoint_schedule(setpoint, wanted[0][0])[0][1] + ROUNDING_KW
            is_applied = not (self.retry_s or self.is_overridden or is_raised)
        answer = _Answer(setpoint.revision, is_applied, present, next_car)
        is_news = self.answer is None or self.answer.from_time(now_s) != answer
        if is_news:
            event = self.connection.status(
                self.number,
                "schedule-accepted" if is_applied else "schedule-rejected",
                charger_id=self.charger_id,
                revision=setpoint.revision,
                holds=to_held_limits(present, next_car),
            )
            await self.connection.context.bus.publish([event])
            self.answer = answer
