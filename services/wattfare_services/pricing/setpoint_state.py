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


@dataclass(slots=True)
class SetpointState:
    """The last setpoint that a charger was sent, and how the charger has answered.

    Attributes:
        schedule: The setpoint's periods, and then its fallback.
        planned: Its periods, with any power that waits for other chargers' cuts.
        lowered_s: When a setpoint last lowered its limit.
        acknowledges: Whether this charger has ever acknowledged a setpoint.
        earlier: What the charger may still be following, until it acknowledges this setpoint.
        held: What it last said that it allows, if it says. `next_car` is for another car.
        needs_watching: Whether it has held more than its setpoint for a later time, or for another
            car, so that it keeps to that only while it can be reached.
        answer_due_s: When such a charger's answer is overdue, if one is awaited.
        connection_problem: Its status, if that says that it is away or faulted.
        answer_problem: 'schedule-rejected' or 'no-answer', if it does not take its setpoints.
        has_new_chance: Whether a car has come since, and it has yet to answer for that one.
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
    lowered_s: int = 0
    acknowledges: bool = False
    earlier: Schedule | None = None
    held: Schedule | None = None
    next_car: Schedule | None = None
    needs_watching: bool = False
    answer_due_s: int | None = None
    connection_problem: str | None = None
    answer_problem: str | None = None
    has_new_chance: bool = False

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
        if before is not None:
            past_kw = max((kw for start_s, kw in before.schedule if start_s <= now_s), default=0.0)
            state.lowered_s = now_s if past_kw > state.schedule[0][1] else before.lowered_s
        if before is not None and (before.acknowledges or before.problem):
            state.acknowledges = before.acknowledges
            state.connection_problem = before.connection_problem
            state.answer_problem = before.answer_problem
            state.has_new_chance = before.has_new_chance
            state.earlier = envelope([before.schedule, before.earlier or []], now_s)
            state.held = before.held
            state.next_car = before.next_car
            state.needs_watching = before.needs_watching
            if before.held is not None and setpoint.shares_limit and not before.problem:
                state.answer_due_s = before.answer_due_s or now_s + _ANSWER_WITHIN_S
        return state

    @property
    def problem(self) -> str | None:
        """Why it cannot be controlled, if it cannot."""
        return self.connection_problem or (None if self.has_new_chance else self.answer_problem)

    @property
    def is_trusted(self) -> bool:
        """Whether it is taken to follow each setpoint at once, as it says nothing else."""
        return self.held is None and not self.problem

    @property
    def is_unknown(self) -> bool:
        """Whether it was to say what it holds, and has failed before it ever did."""
        has_failed = bool(self.problem or self.answer_problem)
        return has_failed and self.held is not None and self.next_car is None

    @property
    def is_short_now(self) -> bool:
        """Whether some power that was planned from the setpoint's start on was held back."""
        return self.is_held_back and self.schedule[0][1] < self.planned[0][1]

    def most_since(self, start_s: int, *, is_same_car: bool = False) -> Schedule:
        """The most that it may have allowed since a recent time, as far as that is still known."""
        next_car = None if is_same_car else self.next_car
        parts = filter(None, (self.schedule, self.earlier, self.held, next_car))
        return envelope(([(0, each[0][1]), *each[1:]] for each in parts), start_s)

    def take_status(self, event: ChargerStatus, now_s: int, rating_kw: float) -> None:
        """Note what the charger says of its connection, or of a setpoint."""
        if event.status in SCHEDULE_STATUSES:
            self._take_answer(event, now_s, rating_kw)
        elif event.status in CONNECTION_STATUSES and event.status not in GOOD_STATUSES:
            self.connection_problem = event.status
        elif event.status == "online":
            self._reconnect()
            will_answer = event.about is not None and event.about.reports_limits
            if will_answer and self.shares_limit and self.held is None:
                self.acknowledges = True
                self.held = [(now_s, 0.0)]
                self.answer_due_s = now_s + _ANSWER_WITHIN_S

    def take_arrival(self, now_s: int) -> None:
        """Note a new car. A charger that reports one can be reached, and may obey this time."""
        self._reconnect()
        self.answer_problem = self.answer_problem if self.held else None
        self.has_new_chance = self.answer_problem is not None
        if self.held and self.next_car:
            self.held = envelope([self.held, self.next_car], now_s)

    def _reconnect(self) -> None:
        """Until it has answered, it holds what it did while it was away."""
        if self.connection_problem and self.held and self.earlier:
            self.miss_answer()
        self.connection_problem = None

    def miss_answer(self) -> None:
        """Note that no answer has come."""
        self.answer_problem = self.answer_problem or "no-answer"
        self.has_new_chance = False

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
            self.answer_problem = None
            self.has_new_chance = False
        elif not is_accepted and (is_latest or self.held):
            self.answer_problem = event.status
            self.has_new_chance = False
            if not self.acknowledges:
                self.earlier = [(now_s, rating_kw)]
