"""A session's time on a meter: what is known of it, and what has been worked out from that."""

from dataclasses import dataclass, field
from typing import NamedTuple

from wattfare.metering.load import EnergySpan
from wattfare.metering.observations import Observation
from wattfare.metering.steady_power import SteadyPower


@dataclass(slots=True)
class Stretch:
    """A meter's movement from one session's start up to the next session's.

    Attributes:
        read_s: The time of the session's newest believed count. `count_mwh` is that count.
        rose_s: When the count last rose during the session.
        own: The believed energy of the session itself. `own_mwh` is its sum.
        later: The believed energy after the session's last count.
        estimated: The energy of the times in which a building's meter did not count.
        doubtful_mwh: What the meter showed during the session, and is not believed.
        last: The count from which the next stretch goes on.
        ended_s: When the session ended, by its departure or by the next session's start.
        is_final: Whether a count marks the session's end, so that `later` cannot be its energy.
        is_open_ended: Whether a count that follows on from `last` would change nothing before it.
    """

    read_s: int
    rose_s: int
    count_mwh: int | None = None
    own: list[EnergySpan] = field(default_factory=list)
    own_mwh: int = 0
    later: list[EnergySpan] = field(default_factory=list)
    estimated: list[EnergySpan] = field(default_factory=list)
    doubtful_mwh: int = 0
    last: Observation | None = None
    ended_s: int | None = None
    is_final: bool = False
    is_open_ended: bool = False
    steady: SteadyPower = field(default_factory=SteadyPower)

    @property
    def later_mwh(self) -> int:
        """The sum of `later`."""
        return sum(span.energy_mwh for span in self.later)

    @property
    def is_read_to_end(self) -> bool:
        """Whether a believed count from the session's end, or from after it, bounds its energy."""
        is_read_later = self.last is not None and self.last.time_s > self.read_s
        return self.is_final or (is_read_later and not self.doubtful_mwh)

    def own_mwh_at(self, time_s: int) -> int:
        """The session's energy up to a time. Between two counts it was drawn evenly."""
        return sum(
            energy_mwh if end_s <= time_s else energy_mwh * (time_s - start_s) // (end_s - start_s)
            for start_s, end_s, energy_mwh in self.own
            if start_s < time_s or end_s <= time_s
        )


class Settlement(NamedTuple):
    """The operator's word on a session's energy.

    Attributes:
        total_mwh: The most that is billed.
        earlier_mwh: How much of it is the unassigned energy before the session.
        later_mwh: How much of it is the unassigned energy after the session.
        unshown_mwh: How much of it the meter had not shown at all.
        is_guess: Whether that part stands in for a count that had not come, and so gives way to it.
    """

    total_mwh: int
    earlier_mwh: int = 0
    later_mwh: int = 0
    unshown_mwh: int = 0
    is_guess: bool = False


class Shares(NamedTuple):
    """Whose a stretch's energy is.

    Attributes:
        billed_mwh: The session's, with `earlier_mwh` of the stretch before.
        added_mwh: The part of that which rests on the operator's word, and on no believed count.
        written_off_mwh: Believed energy that the operator says was never drawn.
    """

    billed_mwh: int = 0
    disputed_mwh: int = 0
    unassigned_mwh: int = 0
    added_mwh: int = 0
    earlier_mwh: int = 0
    written_off_mwh: int = 0


@dataclass(slots=True)
class Occupancy:
    """One session's time on a meter, or with no `session_id`, a time in which it had none.

    Attributes:
        rating_kw: The power that is believed of the meter during it.
        readings: Those that name the session, in order.
        thin_at: How many of those there may be before they are next thinned out.
        left_s: The time of its departure, if one has come. `stop_mwh` is any count that came too.
        drawn_since_s: The earliest that its car can have drawn, if its stamps are wrong.
        write_off_mwh: The most of its unassigned energy that is left out of the site's load.
        is_sealed: Whether its observations are dropped, so that its stretch can no longer change.
    """

    session_id: str | None
    started_s: int
    rating_kw: float
    stretch: Stretch
    start_mwh: int | None = None
    readings: list[Observation] = field(default_factory=list)
    thin_at: int = 0
    left_s: int | None = None
    stop_mwh: int | None = None
    drawn_since_s: int | None = None
    settlement: Settlement | None = None
    write_off_mwh: int = 0
    shares: Shares = field(default_factory=Shares)
    is_sealed: bool = False

    @classmethod
    def begin(
        cls, session_id: str | None, time_s: int, rating_kw: float, start_mwh: int | None = None
    ) -> "Occupancy":
        """Begin one at a time. One with no session is over as it begins."""
        left_s = time_s if session_id is None else None
        stretch = Stretch(time_s, time_s, ended_s=left_s, is_final=session_id is None)
        return cls(session_id, time_s, rating_kw, stretch, start_mwh, left_s=left_s)

    def order(self) -> tuple[int, float, str]:
        """The key by which a meter's sessions are sorted: by their starts, and then their ends."""
        ended_s = self.stretch.ended_s if self.left_s is None else self.left_s
        return self.started_s, float("inf") if ended_s is None else ended_s, self.session_id or ""

    @property
    def last_s(self) -> int:
        """The latest time of any count that names the session."""
        return max(self.readings[-1].time_s if self.readings else 0, self.left_s or 0)

    @property
    def closed_s(self) -> int:
        """When the meter last moved in its stretch, or the session ended if that is later."""
        stretch = self.stretch
        return max(stretch.ended_s or 0, stretch.later[-1].end_s if stretch.later else 0)

    def load_spans(self) -> list[EnergySpan]:
        """What its stretch adds to the site's load."""
        stretch = self.stretch
        spans = [*stretch.own, *stretch.later, *stretch.estimated, *self._added_spans()]
        if self.shares.written_off_mwh:
            nobodys = self._last_part(self.shares.unassigned_mwh + self.shares.written_off_mwh)
            spans += [span._replace(energy_mwh=-span.energy_mwh) for span in nobodys]
            spans += self.unassigned_spans()
        return spans

    def billed_spans(self) -> list[EnergySpan]:
        """The part of that load which is on the session's receipt."""
        shares = self.shares
        metered_mwh = shares.billed_mwh - shares.added_mwh - shares.earlier_mwh
        metered = _first_part([*self.stretch.own, *self.stretch.later], metered_mwh)
        return [*metered, *self._added_spans()]

    def unassigned_spans(self) -> list[EnergySpan]:
        """The part of that load which is on no receipt, and in no dispute."""
        return self._last_part(self.shares.unassigned_mwh)

    def _last_part(self, energy_mwh: int) -> list[EnergySpan]:
        spans = [*self.stretch.own, *self.stretch.later]
        return _first_part(spans[::-1], energy_mwh)[::-1]

    def _added_spans(self) -> list[EnergySpan]:
        # It is spread over the whole stay, so that it cannot make a false peak.
        span = EnergySpan(self.started_s, self.stretch.ended_s or 0, self.shares.added_mwh)
        return [span] if span.energy_mwh else []


def _first_part(spans: list[EnergySpan], energy_mwh: int) -> list[EnergySpan]:
    """The first spans that hold some energy together. The last of them is cut down to fit."""
    found = []
    for span in spans:
        if energy_mwh <= 0:
            break
        is_whole = span.energy_mwh <= energy_mwh
        found.append(span if is_whole else span._replace(energy_mwh=energy_mwh))
        energy_mwh -= span.energy_mwh
    return found
