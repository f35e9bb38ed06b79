"""Works out for how long a car has stood full at its charger, for the idle fee."""

from dataclasses import dataclass, field

from wattfare.clock import STEP_S
from wattfare.metering.load import MWH_PER_WH
from wattfare.schedule import Schedule, allowed_s, schedule_from, splice
from wattfare_services.state.clock_history import Restamp
from wattfare_services.state.session import Session
from wattfare_services.state.site import SiteState

# A car that may draw for this long, and does not, has stopped by itself.
_FULL_AFTER_S = STEP_S
# Meters and plans round, so a car may end this far below what it asked for.
_ROUNDING_WH = 10


@dataclass(slots=True)
class IdleTimer:
    """What billing follows of a session that may pay an idle fee.

    Attributes:
        from_s: When the fee begins, or None unless the meter shows that the car is full.
        rose_s: When the car last drew, as far as was known when `from_s` was worked out.
        limits: Whether the charger allowed any power, from before the car last drew.
        broken_s: The last time at which the charger was known not to work.
        earlier_s: Idle time that has run up before, which nothing that follows can undo.
        counted_until_s: The end of that time.
    """

    from_s: int | None = None
    rose_s: int = 0
    limits: Schedule = field(default_factory=lambda: [(0, 1.0)])
    broken_s: int = 0
    earlier_s: int = 0
    counted_until_s: int = 0

    def follow_setpoint(self, session: Session, limits: Schedule) -> None:
        """Note a setpoint."""
        is_on = [(start_s, float(limit_kw > 0)) for start_s, limit_kw in limits]
        kept = schedule_from(splice(self.limits, is_on), _drew_from_s(session))
        self.limits = [each for at, each in enumerate(kept) if not at or each[1] != kept[at - 1][1]]

    def follow_fault(self, now_s: int) -> None:
        """Note that the charger does not work. That excuses no car that was full already."""
        if self.from_s is None:
            self.broken_s = now_s

    def follow_session(self, site_state: SiteState, session: Session, grace_s: int) -> None:
        """Bring `from_s` up to date, and keep the time that has run up if it moves."""
        register = session.register
        full_s = self._full_s(site_state, session)
        from_s = None if full_s is None else max(full_s, session.departure_s or 0) + grace_s
        if self.from_s not in (None, from_s and max(from_s, self.counted_until_s)):
            until_s = session.ended_s or site_state.now_s
            if register.rose_s != self.rose_s:
                until_s = _drew_from_s(session)
            elif session.disputed_wh:
                until_s = register.read_s
            self.earlier_s = self.idle_s(until_s)
            self.counted_until_s = max(until_s, self.counted_until_s)
        self.from_s = from_s and max(from_s, self.counted_until_s)
        self.rose_s = register.rose_s

    def follow_clock(self, restamp: Restamp) -> None:
        """Drop what was noted by a wrong clock. Until it draws again, the car counts as paused."""
        self.from_s = None
        self.limits = [(0, 1.0)]
        self.broken_s = restamp.step.to_s
        self.counted_until_s = restamp.past(self.counted_until_s)

    def idle_s(self, now_s: int) -> int:
        """The whole time so far that costs the fee."""
        return self.earlier_s + (0 if self.from_s is None else max(now_s - self.from_s, 0))

    def _full_s(self, site_state: SiteState, session: Session) -> int | None:
        """Since when a car has wanted no more, if its driver named a departure that it can miss."""
        register = session.register
        is_still = register.read_s > register.rose_s and not session.disputed_wh
        if not (is_still and register.total_mwh and session.request.has_stated_departure):
            return None
        if _has_its_energy(site_state, session) or self._stopped_by_itself(session):
            return register.rose_s
        if session.current_choice == "leave":
            return max(register.rose_s, session.agreements[-1].start_s)
        return None

    def _stopped_by_itself(self, session: Session) -> bool:
        """A car that stopped during a pause or a fault may be asleep, and is not taken for full."""
        from_s = _drew_from_s(session)
        until_s = session.register.rose_s + _FULL_AFTER_S
        was_allowed = allowed_s(self.limits, from_s, until_s) == until_s - from_s
        return was_allowed and session.register.read_s >= until_s and self.broken_s < from_s


def _drew_from_s(session: Session) -> int:
    """The start of the last span between two readings in which the car drew."""
    rise = session.register.last_rise
    return session.register.rose_s if rise is None else min(rise.start_s, session.register.rose_s)


def _has_its_energy(site_state: SiteState, session: Session) -> bool:
    """Whether a car was stopped at the energy that its driver named."""
    chosen_wh = session.agreements[-1].chosen_wh if session.agreements else None
    if chosen_wh is None and not session.request.has_stated_energy:
        return False
    wanted_wh = chosen_wh or (session.energy_wh or 0) / site_state.site.control.efficiency
    # A car that may go on past that energy is full only when it stops by itself.
    is_cut_off = session.current_choice != "regular" or session.stops_at_energy
    return is_cut_off and session.register.total_mwh / MWH_PER_WH >= wanted_wh - _ROUNDING_WH
