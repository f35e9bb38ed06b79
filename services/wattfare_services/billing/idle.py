"""Works out for how long a car has stood full at its charger, for the idle fee."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

from wattfare.clock import STEP_S
from wattfare.metering.load import MWH_PER_WH
from wattfare.schedule import Schedule, allowed_s, splice
from wattfare_services.state.clock_history import Restamp
from wattfare_services.state.session import Session
from wattfare_services.state.site import NEVER_S, SiteState
from wattfare_services.state.terms import Agreement

# A car that may draw for this long, and does not, has stopped by itself.
_FULL_AFTER_S = STEP_S
# Meters and plans round, so a car may end this far below what it asked for.
_ROUNDING_WH = 10


@dataclass(slots=True)
class PowerLog:
    """When a car that may pay an idle fee could have drawn power.

    Attributes:
        limits: One while its charger allowed any power, and else zero.
        faults_s: The times at which its charger was reported not to work.
        earlier_s: Its idle time up to `kept_from_s`, from when its readings are stored.
    """

    limits: Schedule = field(default_factory=lambda: [(0, 1.0)])
    faults_s: list[int] = field(default_factory=list)
    earlier_s: int = 0
    kept_from_s: int = 0

    def take_setpoint(self, limits: Schedule) -> None:
        """Note a setpoint."""
        whole = splice(self.limits, [(start_s, float(kw > 0)) for start_s, kw in limits])
        self.limits = [
            each for at, each in enumerate(whole) if not at or each[1] != whole[at - 1][1]
        ]

    def take_fault(self, now_s: int) -> None:
        """Note that the charger does not work. Faults that follow closely count as one."""
        if not self.faults_s or now_s >= self.faults_s[-1] + _FULL_AFTER_S // 3:
            self.faults_s.append(now_s)

    def follow_clock(self, restamp: Restamp) -> None:
        """Convert the times of a wrong clock."""
        self.limits = sorted({restamp.past(s): is_on for s, is_on in self.limits}.items())
        self.faults_s = sorted(map(restamp.past, self.faults_s))
        self.kept_from_s = restamp.past(self.kept_from_s)


class IdleTime(NamedTuple):
    """The time that has cost the idle fee, and from when it goes on doing so, if it does."""

    past_s: int = 0
    from_s: int | None = None


class _Rest(NamedTuple):
    """A time in which a car drew nothing, as readings show up to `read_s`.

    It last drew from `drew_from_s` on, and by then had had `drawn_mwh`.
    """

    drew_from_s: int
    from_s: int
    read_s: int
    until_s: int
    drawn_mwh: int


def _rests(session: Session) -> Iterator[_Rest]:
    spans = session.occupancy.stretch.own
    drawn_mwh = 0
    for span, following in zip_longest(spans, spans[1:]):
        drawn_mwh += span.energy_mwh
        read_s = session.read_s if following is None else following.start_s
        if read_s > span.end_s:
            is_last = following is None and not session.disputed_wh
            until_s = (session.ended_s or NEVER_S) if is_last else read_s
            yield _Rest(span.start_s, span.end_s, read_s, until_s, drawn_mwh)


def find_idle_time(site_state: SiteState, session: Session, log: PowerLog | None) -> IdleTime:
    """Work a session's idle time out from its meter and its driver's choices.

    A full car pays from the later of when it was full and the departure that its driver named,
    after the grace. It stops paying when it draws again, or when the driver takes a later
    departure. Neither undoes what has run up.

    Example: a car is full at 08:30, and is to leave at 09:00, with ten minutes' grace. At 10:10 its
    driver changes the departure to 15:00, and leaves at noon. It has been idle for an hour.
    """
    if log is None or (offer := session.standing_offer) is None:
        return IdleTime()
    request = session.request
    agreements = session.agreements or [Agreement(request.revision, request.default_choice, 0)]
    ends_s = [*(each.start_s for each in agreements[1:]), NEVER_S]
    past_s = log.earlier_s
    for rest in _rests(session):
        for agreement, end_s in zip(agreements, ends_s, strict=True):
            if (due_s := _due_to_leave_s(site_state, session, log, rest, agreement)) is None:
                continue
            from_s = max(due_s + offer.fees.idle_grace_s, agreement.start_s, log.kept_from_s)
            if (until_s := min(rest.until_s, end_s)) == NEVER_S:
                return IdleTime(past_s, from_s)
            past_s += max(until_s - from_s, 0)
    return IdleTime(past_s)


def _due_to_leave_s(
    site_state: SiteState, session: Session, log: PowerLog, rest: _Rest, agreement: Agreement
) -> int | None:
    """When a resting car was both full and past its driver's departure, if it was full."""
    request = next(each for each in session.requests if each.revision == agreement.revision)
    if not request.has_stated_departure:
        return None
    wanted_wh = agreement.chosen_wh or (request.energy_wh or 0) / site_state.site.control.efficiency
    # A car that may go on past that energy is full only when it stops by itself.
    is_cut_off = agreement.choice != "regular" or agreement.stops_at_energy
    is_named = agreement.chosen_wh or request.has_stated_energy
    is_served = is_named and is_cut_off and rest.drawn_mwh / MWH_PER_WH >= wanted_wh - _ROUNDING_WH
    if is_served or _stopped_by_itself(log, rest):
        return max(rest.from_s, request.departure_s or 0)
    if agreement.choice == "leave":
        return max(rest.from_s, agreement.start_s, request.departure_s or 0)
    return None


def _stopped_by_itself(log: PowerLog, rest: _Rest) -> bool:
    """A car that stopped during a pause or a fault may be asleep, and is not taken for full."""
    from_s = rest.drew_from_s
    until_s = rest.from_s + _FULL_AFTER_S
    if rest.read_s < until_s or any(from_s <= fault_s < until_s for fault_s in log.faults_s):
        return False
    return allowed_s(log.limits, from_s, until_s) == until_s - from_s
