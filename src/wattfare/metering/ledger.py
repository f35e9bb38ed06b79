"""One meter's ledger, which accounts for every watt-hour by which the meter has moved."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from wattfare.metering import shares
from wattfare.metering.load import EnergySpan
from wattfare.metering.observations import Observation, thin_out
from wattfare.metering.occupancy import Occupancy, Shares, Stretch
from wattfare.metering.placement import observations_in
from wattfare.metering.runs import find_span
from wattfare.metering.stretches import NextSession, work_out_stretch

_THIN_EVERY = 40


@dataclass(slots=True)
class Meter:
    """What is stored of a meter, beside the occupancy that each of its sessions holds.

    Attributes:
        session_ids: Those of its sessions that the site remembers.
        vacancies: Its occupancies with no session, or whose session is forgotten.
        unnamed: Its readings that name no session, in order.
        thin_at: How many of those there may be before they are next thinned out.
        shown_kw: A power above its rating that it has shown, or else zero.
    """

    session_ids: list[str] = field(default_factory=list)
    vacancies: list[Occupancy] = field(default_factory=list)
    unnamed: list[Observation] = field(default_factory=list)
    thin_at: int = 0
    shown_kw: float = 0.0


class Change(NamedTuple):
    """How one stretch has changed. Each list has spans to add, of which negative ones take back.

    Attributes:
        since_s: The time of the session's newest believed count before the change.
    """

    occupancy: Occupancy
    since_s: int
    load: list[EnergySpan]
    billed: list[EnergySpan]
    unassigned: list[EnergySpan]
    estimated: list[EnergySpan]


def _spans_of(occupancy: Occupancy) -> tuple[list[EnergySpan], ...]:
    billed = occupancy.billed_spans()
    estimated = occupancy.stretch.estimated
    return occupancy.load_spans(), billed, occupancy.unassigned_spans(), estimated


def _difference(before: list[EnergySpan], after: list[EnergySpan]) -> list[EnergySpan]:
    if after[: len(before)] == before:
        return after[len(before) :]
    counts = Counter(after)
    counts.subtract(before)
    return [span._replace(energy_mwh=n * span.energy_mwh) for span, n in counts.items() if n]


def _insert(readings: list[Observation], reading: Observation) -> bool:
    """Put a reading in its place, and return False if it is there already."""
    at = bisect_left(readings, reading.order(), key=Observation.order)
    if at < len(readings) and readings[at].order() == reading.order():
        return False
    readings.insert(at, reading)
    return True


class Ledger:
    """A meter and its sessions, while one event is taken.

    Billed, disputed and unassigned energy add up to the meter's movement, whatever the order of
    events. That holds because each stretch is a function of the stored observations alone, begins
    where the one before it ends, and is divided whole.

    Attributes:
        occupancies: In the order of their starts. The first has no session.
        changes: What has changed so far, for the caller to book.
        set_aside: The observations that were not believed when a stretch was last worked out.
        shown_before_kw: The meter's `shown_kw` before the event.
    """

    def __init__(self, meter: Meter, sessions: Iterable[Occupancy]) -> None:
        self.meter = meter
        self.occupancies = sorted([*meter.vacancies, *sessions], key=Occupancy.order)
        self.changes: list[Change] = []
        self.set_aside: list[Observation] = []
        self.shown_before_kw = meter.shown_kw

    def place_of(self, occupancy: Occupancy) -> int:
        """An occupancy's place in the order."""
        places = reversed(range(len(self.occupancies)))
        return next(at for at in places if self.occupancies[at] is occupancy)

    def before(self, occupancy: Occupancy) -> Occupancy | None:
        """The occupancy just before another, if there is one."""
        return self.occupancies[at - 1] if (at := self.place_of(occupancy)) else None

    def after(self, occupancy: Occupancy) -> Occupancy | None:
        """The occupancy just after another, if there is one."""
        return next(iter(self.occupancies[self.place_of(occupancy) + 1 :]), None)

    def occupancy_at(self, time_s: int) -> Occupancy:
        """The occupancy whose stretch holds a time."""
        begun = (each for each in reversed(self.occupancies) if each.started_s < time_s)
        return next(begun, self.occupancies[0])

    @property
    def known_from_s(self) -> int | None:
        """The time from which the ledger has all that the meter has shown, if it has anything."""
        if sealed_s := [each.closed_s for each in self.occupancies if each.is_sealed]:
            return max(sealed_s)
        starts_s = [each.started_s for each in self.occupancies if each.started_s]
        return min([*starts_s, *(each.time_s for each in self.meter.unnamed[:1])], default=None)

    def begin(self, occupancy: Occupancy) -> None:
        """Add a session. It comes after any other that began in the same second, and is open."""
        for each in self.occupancies:
            if each.started_s == occupancy.started_s and each.stretch.ended_s is None:
                each.stretch.ended_s = each.started_s
        self.occupancies.append(occupancy)
        self.occupancies.sort(key=Occupancy.order)
        self.meter.session_ids.append(occupancy.session_id or "")
        self.work_out(occupancy)

    def begin_anew(self, time_s: int, rating_kw: float) -> None:
        """Let no count after a time follow on from one before it, as it may be another meter's."""
        vacancy = Occupancy.begin(None, time_s, rating_kw)
        self.meter.vacancies.append(vacancy)
        self.occupancies.append(vacancy)
        self.work_out(vacancy)

    def read(self, reading: Observation, named: Occupancy | None, marks_s: Sequence[int]) -> bool:
        """Store a reading, and return False if it is a repeat.

        `marks_s` has the times at which the price of the session that it falls in has changed.
        """
        occupancy = named or self.occupancy_at(reading.time_s)
        holder = named or self.meter
        readings = self.meter.unnamed if named is None else named.readings
        if not _insert(readings, reading):
            return False
        if not self._append(occupancy, reading):
            self.work_out(occupancy, reading.time_s)
        if len(readings) > max(holder.thin_at, _THIN_EVERY):
            self._thin(occupancy, readings, marks_s)
            holder.thin_at = len(readings) + max(_THIN_EVERY, len(readings) // 4)
        return True

    def _append(self, occupancy: Occupancy, reading: Observation) -> bool:
        """Take an ordinary reading without working its whole stretch out, if this is one."""
        stretch = occupancy.stretch
        last = stretch.last
        if last is None or not stretch.is_open_ended or reading.kind == "resumed":
            return False
        if reading.order() <= last.order() or reading.time_s <= occupancy.started_s + 1:
            return False
        shown_kw = stretch.steady.shown_kw
        stretch.steady.add(reading.time_s, reading.count_mwh, occupancy.rating_kw)
        span = find_span(last, stretch.rose_s, reading, max(occupancy.rating_kw, shown_kw))
        if span is None or stretch.steady.shown_kw != shown_kw:
            return False
        spans = [span] if span.energy_mwh else []
        since_s = stretch.read_s
        stretch.last = reading
        stretch.read_s = reading.time_s
        stretch.rose_s = reading.time_s if spans else stretch.rose_s
        billed_mwh, disputed_mwh, unassigned_mwh, *_ = occupancy.shares
        if occupancy.session_id is None:
            stretch.later += spans
            occupancy.shares = occupancy.shares._replace(
                unassigned_mwh=unassigned_mwh + span.energy_mwh
            )
            self.changes.append(Change(occupancy, since_s, spans, [], spans, []))
        else:
            stretch.own += spans
            stretch.own_mwh += span.energy_mwh
            stretch.count_mwh = reading.count_mwh
            occupancy.shares = Shares(billed_mwh + span.energy_mwh, disputed_mwh)
            self.changes.append(Change(occupancy, since_s, spans, spans, [], []))
        return True

    def _thin(
        self, occupancy: Occupancy, readings: list[Observation], marks_s: Sequence[int]
    ) -> None:
        """Thin out the readings in a stretch, unless that would change what is believed."""
        if occupancy.is_sealed:
            return
        following = self.after(occupancy)
        whole = list(readings)
        first, end = (
            bisect_left(readings, (time_s + 1, False, -(2**62)), key=Observation.order)
            for time_s in (occupancy.started_s, following.started_s if following else 2**62)
        )
        marks_s = sorted([*marks_s, occupancy.left_s or 0])
        readings[first:end] = thin_out(readings[first:end], marks_s)
        if len(readings) == len(whole):
            return
        thinned = self._stretch_of(self.place_of(occupancy))[0]
        if _totals(thinned) == _totals(occupancy.stretch):
            # The same energy lies in the same quarter hours, so there is nothing to book.
            occupancy.stretch = thinned
        else:
            readings[:] = whole

    def _stretch_of(self, at: int) -> tuple[Stretch, list[Observation]]:
        occupancies = self.occupancies
        unnamed = self.meter.unnamed
        following = None
        if at + 1 < len(occupancies):
            later = occupancies[at + 1]
            first_two = observations_in(occupancies, at + 1, unnamed)[:2]
            following = NextSession(later.started_s, first_two if later.session_id else ())
        entry = occupancies[at - 1].stretch.last if at else None
        observations = observations_in(occupancies, at, unnamed)
        shown_kw = self.meter.shown_kw
        return work_out_stretch(occupancies[at], entry, observations, following, shown_kw)

    def work_out(self, changed: Occupancy, until_s: int = 0) -> None:
        """Work out again each stretch that depends on an occupancy, or on counts up to a time."""
        was_at = self.place_of(changed)
        self.occupancies.sort(key=Occupancy.order)
        now_at = self.place_of(changed)
        first = max(min(was_at, now_at) - 1, 0)
        if was_at == now_at > 0 and _ends_at_start(self.occupancies[first], changed):
            first = now_at
        until_s = max(until_s, changed.last_s, self.occupancies[max(was_at, now_at)].started_s)
        stretches: dict[int, Stretch] = {}
        for at in range(first, len(self.occupancies)):
            occupancy = self.occupancies[at]
            if occupancy.is_sealed:
                continue
            stretches[at] = occupancy.stretch
            occupancy.stretch, set_aside = self._stretch_of(at)
            self.set_aside += set_aside
            if occupancy.stretch.steady.shown_kw > self.meter.shown_kw:
                # That power is now believed of all the meter's sessions.
                self.meter.shown_kw = occupancy.stretch.steady.shown_kw
                for place, stretch in stretches.items():
                    self.occupancies[place].stretch = stretch
                self.set_aside = []
                return self.work_out(self.occupancies[0], 2**62)
            if occupancy.started_s > until_s and occupancy.stretch.last == stretches[at].last:
                break
        return self._divide(
            max(min(was_at, now_at) - 1, 0), max([now_at, *stretches]) + 1, stretches
        )

    def unassigned_before_mwh(self, occupancy: Occupancy) -> int:
        """The energy just before a session that is unassigned, or that it has been given."""
        before = self.before(occupancy)
        return occupancy.shares.earlier_mwh + (before.shares.unassigned_mwh if before else 0)

    def divide(self, changed: Occupancy) -> None:
        """Divide the energy again around a session whose settlement has changed."""
        at = self.place_of(changed)
        self._divide(max(at - 1, 0), at + 1, {})

    def _divide(self, first: int, last: int, stretches: dict[int, Stretch]) -> None:
        """Divide some stretches, and note each change. `stretches` has what they were before."""
        occupancies = self.occupancies
        end = min(last + 1, len(occupancies))
        # A session may have been given what its neighbour leaves, so one more is looked at.
        left_mwh = shares.divide(occupancies[first - 1], 0).unassigned_mwh if first else 0
        divided = []
        for occupancy in occupancies[first : end + 1]:
            divided.append(shares.divide(occupancy, left_mwh))
            left_mwh = divided[-1].unassigned_mwh
        for at, new, following in zip(
            range(first, end), divided, [*divided[1:], Shares()], strict=False
        ):
            new = new._replace(unassigned_mwh=new.unassigned_mwh - following.earlier_mwh)
            self._note_change(occupancies[at], stretches.get(at), new)

    def _note_change(self, occupancy: Occupancy, was: Stretch | None, new: Shares) -> None:
        stretch = occupancy.stretch
        was = was or stretch
        if new == occupancy.shares and _billed_fields(was) == _billed_fields(stretch):
            return
        occupancy.stretch = was
        before = _spans_of(occupancy)
        occupancy.stretch = stretch
        occupancy.shares = new
        spans = map(_difference, before, _spans_of(occupancy))
        self.changes.append(Change(occupancy, was.read_s, *spans))


def _ends_at_start(before: Occupancy, occupancy: Occupancy) -> bool:
    """Whether a stretch ends at the next session's start, and so depends on nothing later."""
    start = Observation(occupancy.started_s, occupancy.start_mwh or 0, "start")
    return before.stretch.last == start and before.last_s <= occupancy.started_s


def _billed_fields(stretch: Stretch) -> tuple[object, ...]:
    """All of a stretch that a receipt or the load depends on."""
    return stretch.own, stretch.later, stretch.estimated, stretch.read_s, stretch.ended_s


def _totals(stretch: Stretch) -> tuple[object, ...]:
    """What thinning must not change of a stretch: its sums, and its energy by quarter hour."""
    by_step_mwh = Counter[int]()
    for span in (*stretch.own, *stretch.later, *stretch.estimated):
        for step_s, energy_mwh in span.by_step():
            by_step_mwh[step_s] += energy_mwh
    sums = stretch.own_mwh, stretch.doubtful_mwh, stretch.steady.shown_kw
    return by_step_mwh, *sums, stretch.last, stretch.rose_s, stretch.ended_s
