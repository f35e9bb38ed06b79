"""OpenADR's events, and the value that they give each moment. See its User Guide, 7.1 and 7.3."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, NamedTuple

from dateutil.relativedelta import relativedelta
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, TypeAdapter
from pydantic.alias_generators import to_camel

# The specification writes "for ever" as P9999Y.
_FOR_EVER_YEARS = 100
_MAX_SPANS = 20_000
_NUMBER = TypeAdapter(Decimal)
_TIMEDELTA = TypeAdapter(timedelta)


class _Message(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, frozen=True)


class Descriptor(_Message):
    """The unit of one type of payload."""

    payload_type: str
    units: str | None = None
    currency: str | None = None


class Described(_Message):
    """An event or a program. An event has its program's units, unless it names its own."""

    payload_descriptors: list[Descriptor] | None = None

    def descriptor(self, payload_type: str) -> Descriptor | None:
        """What it says of one type of payload, if anything."""
        own = (each for each in self.payload_descriptors or () if each.payload_type == payload_type)
        return next(own, None)


class _Duration(NamedTuple):
    """An ISO 8601 duration, whose years and months are the calendar's."""

    months: int
    rest: timedelta

    def after_s(self, start_s: float, zone: tzinfo) -> float:
        """The time that is this long after another."""
        if self.months >= 12 * _FOR_EVER_YEARS or self.rest.days >= 365 * _FOR_EVER_YEARS:
            return math.inf
        if self.months and math.isfinite(start_s):
            start = datetime.fromtimestamp(start_s, zone)
            start_s = (start + relativedelta(months=self.months)).timestamp()
        return start_s + self.rest.total_seconds()


def _read_duration(text: object) -> _Duration:
    if not (found := re.fullmatch(r"P(?:(\d{1,9})Y)?(?:(\d{1,9})M)?(.*)", str(text))):
        return _Duration(0, _TIMEDELTA.validate_python(text))
    years, months, rest = found.groups()
    is_whole = not rest and (years or months)
    fixed = timedelta() if is_whole else _TIMEDELTA.validate_python(f"P{rest}")
    return _Duration(12 * int(years or 0) + int(months or 0), fixed)


_AnyDuration = Annotated[_Duration, PlainValidator(_read_duration)]


class _Period(_Message):
    start: datetime | None = None
    duration: _AnyDuration | None = None

    @property
    def start_s(self) -> float | None:
        """The year 1 stands for "now", or for "after the interval before"."""
        if self.start is None or self.start.year == 1:
            return None
        return self.start.replace(tzinfo=self.start.tzinfo or UTC).timestamp()


class _Payload(_Message):
    type: str
    values: list[Any]


class _Interval(_Message):
    interval_period: _Period | None = None
    payloads: list[_Payload]


class Span(NamedTuple):
    """One value of an event, and when it holds. It may never end."""

    start_s: float
    end_s: float
    value: Decimal
    event: "Event"
    # It counts only where no other does.
    is_default: bool = False


class Event(Described):
    """An event, as far as wattfare reads it."""

    id: str
    program_id: str = Field(alias="programID")
    modification_date_time: datetime
    priority: int | None = None
    duration: _AnyDuration | None = None
    interval_period: _Period | None = None
    intervals: list[_Interval] | None = None

    @property
    def rank(self) -> float:
        """The lower, the more it counts. One with no priority counts least."""
        return math.inf if self.priority is None else self.priority

    def has(self, payload_type: str) -> bool:
        """Whether it has any payload of a type."""
        return any(p.type == payload_type for each in self.intervals or () for p in each.payloads)

    @property
    def _zone(self) -> tzinfo:
        """That in which its months are counted."""
        own = (each.interval_period for each in self.intervals or ())
        starts = (each.start for each in (self.interval_period, *own) if each and each.start)
        return next((each.tzinfo for each in starts if each.tzinfo), UTC)

    def _timed(self) -> Iterator[tuple[float, float, _Interval]]:
        """Each interval with its start and its end."""
        usual = self.interval_period or _Period()
        zone = self._zone
        # "Now" is taken as when the event was written, which is the same at every poll.
        end_s = usual.start_s or self.modification_date_time.timestamp()
        for interval in self.intervals or ():
            own = interval.interval_period or _Period()
            if (duration := usual.duration if own.duration is None else own.duration) is None:
                raise ValueError("an interval has no duration")
            start_s = own.start_s or end_s
            end_s = duration.after_s(start_s, zone)
            if start_s < end_s:
                yield start_s, end_s, interval

    def spans(self, payload_type: str, from_s: float, until_s: float) -> list[Span]:
        """Its values of one type that hold at any time between two moments."""
        if not (timed := list(self._timed())):
            return []
        first_s = min(start_s for start_s, _, _ in timed)
        length_s = max(end_s for _, end_s, _ in timed) - first_s
        # An event's own duration cuts its intervals short, or repeats them. PT0S is its default.
        last_s = first_s + length_s
        if self.duration and any(self.duration):
            last_s = self.duration.after_s(first_s, self._zone)
        if months := self._whole_months(first_s, first_s + length_s):
            timed = list(self._repeat_monthly(timed, months, min(until_s, last_s)))
            length_s = math.inf
        once = [span for each in timed for span in self._values(payload_type, *each)]
        shifts_s = [0.0]
        if math.isfinite(length_s):
            rounds = ((at_s - first_s) / length_s for at_s in (from_s, min(until_s, last_s)))
            first, last = max(math.floor(next(rounds)), 0), math.ceil(next(rounds))
            if (last - first) * len(once) > _MAX_SPANS:
                raise ValueError(f"it has over {_MAX_SPANS:,} values")
            shifts_s = [number * length_s for number in range(first, last) if once]
        moved = (
            span._replace(start_s=span.start_s + by_s, end_s=min(span.end_s + by_s, last_s))
            for by_s in shifts_s
            for span in once
        )
        return [s for s in moved if s.start_s < min(s.end_s, until_s) and s.end_s > from_s]

    def _whole_months(self, start_s: float, end_s: float) -> int:
        """How many months its intervals last together, if they are given in months."""
        periods = self.interval_period, *(each.interval_period for each in self.intervals or ())
        if end_s == math.inf or not any(p and p.duration and p.duration.months for p in periods):
            return 0
        start, end = (datetime.fromtimestamp(each, self._zone) for each in (start_s, end_s))
        length = relativedelta(end, start)
        months = 12 * length.years + length.months
        return months if length == relativedelta(months=months) else 0

    def _repeat_monthly(
        self, timed: list[tuple[float, float, _Interval]], months: int, until_s: float
    ) -> Iterator[tuple[float, float, _Interval]]:
        for number in range(_MAX_SPANS // len(timed)):
            shift = partial(_Duration(number * months, timedelta()).after_s, zone=self._zone)
            if shift(timed[0][0]) >= until_s:
                return
            yield from ((shift(start_s), shift(end_s), each) for start_s, end_s, each in timed)

    def _values(self, kind: str, start_s: float, end_s: float, interval: _Interval) -> list[Span]:
        """Several values share their interval in equal parts."""
        values = next((each.values for each in interval.payloads if each.type == kind), [])
        inner_s = [start_s + (end_s - start_s) * n / len(values) for n in range(1, len(values))]
        spans_s = pairwise([start_s, *inner_s, end_s])
        pairs = zip(spans_s, map(_NUMBER.validate_python, values), strict=False)
        return [Span(*span_s, value, self) for span_s, value in pairs]


def by_priority(spans: Sequence[Span], tie: Callable[[Span], Any]) -> list[Span]:
    """Cut spans so that none overlap. The highest priority wins, and then the lowest `tie`."""
    waiting = sorted(spans, key=lambda span: span.start_s, reverse=True)
    holding: list[Span] = []
    won: list[Span] = []
    winner = None
    for start_s, end_s in pairwise(sorted({time_s for span in spans for time_s in span[:2]})):
        while waiting and waiting[-1].start_s <= start_s:
            holding.append(waiting.pop())
        holding = [span for span in holding if span.end_s > start_s]
        before = winner
        winner = min(holding, key=lambda s: (s.is_default, s.event.rank, tie(s)), default=None)
        if winner is not None:
            from_s = won.pop().start_s if winner is before else start_s
            won.append(winner._replace(start_s=from_s, end_s=end_s))
    return won
