"""What each charger was told, and what it has said that it holds."""

from dataclasses import dataclass, field

from wattfare.clock import to_seconds
from wattfare.schedule import Schedule, envelope, exceeds
from wattfare_schemas.inbound import (
    CONNECTION_STATUSES,
    GOOD_STATUSES,
    SCHEDULE_STATUSES,
    ChargerStatus,
)
from wattfare_schemas.outbound import Setpoint
from wattfare_schemas.schedules import setpoint_schedule, to_schedule

# The gateway gives up on a station after 90 s, and says so.
_ANSWER_WITHIN_S = 120
_ANSWER_PROBLEMS = ("schedule-rejected", "no-answer")


@dataclass(slots=True)
class SetpointState:
    """The last setpoint that a charger was sent, and how the charger has answered.

    Attributes:
        schedule: The setpoint's periods, and then its fallback.
        planned: Its periods, with any power that waits for other chargers' cuts.
        acknowledges: Whether this charger has ever acknowledged a setpoint.
        earlier: What the charger may still be following, until it acknowledges this setpoint.
        held: What it last said that it allows, if it says. `next_car` is for another car.
        needs_watching: Whether it has held more than its setpoint for a later time, or for another
            car, so that it keeps to that only while it can be reached.
        answer_due_s: When such a charger's answer is overdue, if one is awaited.
        problem: Why it cannot be controlled, if it cannot: its status, or 'no-answer'.
    """

    revision: int
    session_id: str | None
    schedule: Schedule
    expires_s: int
    fallback_kw: float
    in_service: bool = True
    watch_only: bool = False
    closed_session_id: str | None = None
    shares_limit: bool = False
    planned: Schedule = field(default_factory=list)
    is_held_back: bool = False
    acknowledges: bool = False
    earlier: Schedule | None = None
    held: Schedule | None = None
    next_car: Schedule | None = None
    needs_watching: bool = False
    answer_due_s: int | None = None
    problem: str | None = None

    @classmethod
    def after(cls, before: "SetpointState | None", setpoint: Setpoint) -> "SetpointState":
        """Make a charger's state once it has been sent another setpoint."""
        now_s = to_seconds(setpoint.timestamp)
        state = cls(
            setpoint.revision,
            setpoint.session_id,
            setpoint_schedule(setpoint, now_s),
            to_seconds(setpoint.expires_at),
            setpoint.fallback_kw,
            setpoint.in_service,
            setpoint.watch_only,
            setpoint.closed_session_id,
            setpoint.shares_limit,
            to_schedule(setpoint.planned or setpoint.periods),
            bool(setpoint.planned),
        )
        if before is not None and (before.acknowledges or before.problem):
            state.acknowledges = before.acknowledges
            state.problem = before.problem
            state.earlier = envelope([before.schedule, before.earlier or []], now_s)
            state.held = before.held
            state.next_car = before.next_car
            state.needs_watching = before.needs_watching
            if before.held is not None and setpoint.shares_limit and not before.problem:
                state.answer_due_s = before.answer_due_s or now_s + _ANSWER_WITHIN_S
        return state

    @property
    def is_trusted(self) -> bool:
        """Whether it is taken to follow each setpoint at once, as it says nothing else."""
        return self.held is None and not self.problem

    @property
    def is_short_now(self) -> bool:
        """Whether some power that was planned from the setpoint's start on was held back."""
        return self.is_held_back and self.schedule[0][1] < self.planned[0][1]

    def take_status(self, event: ChargerStatus, now_s: int, rating_kw: float) -> None:
        """Note what the charger says of its connection, or of a setpoint."""
        if event.status in SCHEDULE_STATUSES:
            self._take_answer(event, now_s, rating_kw)
        elif event.status in CONNECTION_STATUSES and event.status not in GOOD_STATUSES:
            self.problem = event.status
        elif event.status == "online" and self.problem not in _ANSWER_PROBLEMS:
            # Until it has answered, it holds what it did while it was away.
            self.problem = "no-answer" if self.problem and self.held and self.earlier else None

    def _take_answer(self, event: ChargerStatus, now_s: int, rating_kw: float) -> None:
        is_latest = event.revision in (None, self.revision)
        is_accepted = event.status == "schedule-accepted"
        self.held = to_schedule(event.holds.present) if event.holds else None
        self.next_car = to_schedule(event.holds.next_car) if event.holds else None
        if is_latest or not self.held:
            self.answer_due_s = None
        elif self.answer_due_s is not None:
            self.answer_due_s = now_s + _ANSWER_WITHIN_S
        self.acknowledges |= is_accepted or bool(self.held)
        if is_latest and (is_accepted or self.held):
            self.earlier = None
        if is_latest and self.held:
            most = envelope([self.held, self.next_car or []], now_s)
            # It stays until the car has left, or its alert would come and go with each plan.
            self.needs_watching &= self.session_id is not None
            self.needs_watching |= self.shares_limit and exceeds(most, self.schedule, now_s + 1)
        if is_latest and is_accepted:
            self.problem = None if self.problem in _ANSWER_PROBLEMS else self.problem
        elif not is_accepted and (is_latest or self.held):
            self.problem = event.status
            if not self.acknowledges:
                self.earlier = [(now_s, rating_kw)]
