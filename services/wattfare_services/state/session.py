"""One car's stay at a charger, and the phases that it goes through."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from wattfare.fields import Option
from wattfare.forecasting.stays import Newcomer
from wattfare.metering.load import to_whole_wh
from wattfare.metering.register import Register
from wattfare.pricing.menu import Menu
from wattfare_services.state.terms import Agreement, SessionRequest


class SessionPhase(StrEnum):
    """Where a session is in its life. It goes through these in order, and may skip ENDED."""

    # The car is plugged in, and its driver has not yet given both energy and departure.
    AWAITING_REQUEST = "awaiting-request"
    # The first offer is out, or one that has replaced it.
    AWAITING_CHOICE = "awaiting-choice"
    # The driver has chosen, or the default was taken. The offer of a change may be open.
    CHOSEN = "chosen"
    # The session is over, but its final register may still come, and correct the receipt.
    ENDED = "ended"
    # The final register has come.
    FINAL = "final"


_NEXT_PHASES = {
    SessionPhase.AWAITING_REQUEST: (SessionPhase.AWAITING_CHOICE,),
    SessionPhase.AWAITING_CHOICE: (SessionPhase.CHOSEN,),
    SessionPhase.CHOSEN: (SessionPhase.ENDED, SessionPhase.FINAL),
    SessionPhase.ENDED: (SessionPhase.FINAL,),
}


class NextCount(NamedTuple):
    """The next session's first count, as a time and an energy since an earlier session's start."""

    after_s: int
    total_mwh: int


@dataclass(slots=True)
class Session:
    """One car's stay at a charger.

    Attributes:
        request: What the driver has asked for, as it stands.
        change: What they ask for in its place, while the offer for that is open.
        past_requests: The requests that were replaced, or whose offers were not taken.
        agreements: The choices so far, of which the last one holds.
        car_kw: The most that the car takes, if that is known. `car_min_kw` is the least.
        highest_kw: The most that it has drawn between two readings.
        is_answered: Whether the first choice is the driver's own answer to an offer that was out.
        free_wh: Once the session is over, its energy from the driver's allowance.
        heard_s: When its start or its last reading was received.
        keep_until_s: When an ended session is forgotten.
        clock_behind_s: How far its charger's clock has shown itself to be behind.
        default_menu: The prices that hold in place of the offer's, if nobody can have seen that.
        next_count: While the final register is missing, the count up to which energy is disputed.
    """

    id: str
    charger_id: str
    rating_kw: float
    register: Register
    request: SessionRequest
    change: SessionRequest | None = None
    past_requests: list[SessionRequest] = field(default_factory=list)
    agreements: list[Agreement] = field(default_factory=list)
    phase: SessionPhase = SessionPhase.AWAITING_REQUEST
    driver_id: str | None = None
    reference: str | None = None
    car_kw: float | None = None
    car_min_kw: float | None = None
    is_answered: bool = False
    free_wh: int = 0
    ended_s: int | None = None
    heard_s: int = 0
    keep_until_s: int = 0
    clock_behind_s: int = 0
    default_menu: Menu | None = None
    next_count: NextCount | None = None
    highest_kw: float = 0.0

    def move_to(self, phase: SessionPhase) -> None:
        """Enter the next phase."""
        assert phase in _NEXT_PHASES.get(self.phase, ()), f"{phase} cannot follow {self.phase}"
        self.phase = phase
        if phase is SessionPhase.FINAL:
            self.next_count = None

    @property
    def has_offer(self) -> bool:
        """Whether the request is settled, so that the offer is made or is being made."""
        return self.phase is not SessionPhase.AWAITING_REQUEST

    @property
    def is_waiting(self) -> bool:
        """Whether the driver has yet to give the request or the choice."""
        return self.phase in (SessionPhase.AWAITING_REQUEST, SessionPhase.AWAITING_CHOICE)

    @property
    def is_over(self) -> bool:
        """Whether the car has left, or the session was ended for it."""
        return self.phase in (SessionPhase.ENDED, SessionPhase.FINAL)

    @property
    def started_s(self) -> int:
        """When the car was plugged in."""
        return self.register.started_s

    @property
    def power_kw(self) -> float:
        """The most that is planned for the car: the lower of its own power and the rating."""
        return min(self.rating_kw, self.car_kw or self.rating_kw)

    @property
    def max_kw(self) -> float:
        """The charger's rating, or the higher power that its meter has shown."""
        return self.register.steady.max_kw(self.rating_kw)

    @property
    def disputed_mwh(self) -> int:
        """The energy that the meter may have shown, and that is not billed."""
        unread_mwh = self.next_count.total_mwh - self.register.total_mwh if self.next_count else 0
        return max(self.register.disputed_mwh(self.rating_kw), unread_mwh)

    @property
    def disputed_wh(self) -> int:
        """The disputed energy, as a receipt counts it."""
        return to_whole_wh(self.disputed_mwh)

    @property
    def energy_wh(self) -> int | None:
        """The energy that was asked for, if any."""
        return self.request.energy_wh

    @property
    def departure_s(self) -> int | None:
        """The departure that was given, if any."""
        return self.request.departure_s

    @property
    def requests(self) -> list[SessionRequest]:
        """Every request so far, beginning with the one that stands."""
        return [self.request, *self.past_requests, *([self.change] if self.change else [])]

    @property
    def newest_request(self) -> SessionRequest:
        """The request with the highest revision."""
        return max(self.requests, key=lambda each: each.revision)

    @property
    def first_offered_s(self) -> int:
        """When the first offer was made."""
        return min(each.offered_s for each in self.requests)

    @property
    def deadline_s(self) -> int | None:
        """When the wait for the driver's request or choice runs out, or None if there is none."""
        if self.is_waiting:
            return self.request.deadline_s
        return None if self.change is None else self.change.deadline_s

    @property
    def choice(self) -> Option | None:
        """The first choice, or if that was LEAVE, the one by which the driver charged after all."""
        if not self.agreements:
            return None
        return next((each.choice for each in self.agreements if each.choice != "leave"), "leave")

    @property
    def current_choice(self) -> Option | None:
        """The choice that holds now."""
        return self.agreements[-1].choice if self.agreements else None

    @property
    def is_default_choice(self) -> bool:
        """Whether that is the site's, as the driver made none."""
        return bool(self.agreements) and self.agreements[-1].is_default

    @property
    def choices_on_offer(self) -> set[Option]:
        """All that was chosen on the offer that stands. More than one means a switch or a stop."""
        return {each.choice for each in self.agreements if each.revision == self.request.revision}

    @property
    def stops_at_energy(self) -> bool:
        """Whether the driver wants no more than the energy asked for, even as REGULAR."""
        return (self.agreements[-1] if self.agreements else self.request).stops_at_energy

    @property
    def newcomer(self) -> Newcomer:
        """What there is to go by, for an expectation of the car."""
        return self.newcomer_with(self.request)

    def newcomer_with(self, request: SessionRequest) -> Newcomer:
        """The same under another request. A site's default is no word of the driver's."""
        departure_s = request.departure_s if request.has_stated_departure else None
        energy_wh = request.energy_wh if request.has_stated_energy else None
        return Newcomer(
            self.started_s, self.rating_kw, self.driver_id, departure_s, energy_wh or None
        )

    def promised_wh(self, offered_wh: int) -> int:
        """The energy that the site owes, given what it offered and what the driver chose."""
        if not self.agreements:
            return offered_wh
        last = self.agreements[-1]
        return 0 if last.choice == "leave" else min(offered_wh, last.chosen_wh or offered_wh)
