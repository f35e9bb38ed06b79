"""Which columns of a session export say when each car came and left."""

from collections.abc import Mapping
from itertools import permutations
from typing import Any, NamedTuple

from wattfare.clock import DAY_S
from wattfare.replaying import Meaning
from wattfare_services.files.columns import Columns
from wattfare_services.files.numbers import holds_numbers, span_s
from wattfare_services.files.stamps import bare_form, stamps_of
from wattfare_services.files.times import ORDER_WORDS, kind_of, wall_s
from wattfare_services.files.words import END, ENERGY, METER, NORDIC_TIME, START, TIME

ODD_STAY_S = 14 * DAY_S
DURATION = (
    r"durat|duree|dauer|durac|duur|varighe|kesto|elapsed|length|dwell|\bstay|standzeit|ladezeit"
)
_LOOSE_DURATION = (
    rf"(charg|connect|plug|total|park|session|lade).*(time|tijd)|(lad|total).*{NORDIC_TIME}"
    r"|(time|temps|tiempo).*(charg|carga|connect|plug|park)|hours|minutes|seconds|\b(hrs|mins|secs)\b"
)
_PLUG = r"connect|connex|conexi|plug|gesteckt|kobl|arriv|ankunft|depart|abfahrt|leav|park"
_CHARGING = r"charg|lade|laad|carga"
_STATED = (
    r"request|estimat|expect|planned|stated|desired|intend|deadline|prevu|geplant|souhait|target"
)
_CLERICAL = r"update|modif|export|invoic|billing|paid|payment|default|zone"
_NOT_A_STAY = r"idle|inactiv|overstay|availab|wait|block|price|cost|fee|per ?h"
_NOT_A_TIME = rf"{_CLERICAL}|{DURATION}|{METER}|{ENERGY}|{_NOT_A_STAY}|\bid\b|(?<!t)id$"
_SIDES: tuple[tuple[Meaning, Meaning], ...] = (
    ("arrival", "arrival_time"),
    ("departure", "departure_time"),
)
_MOST_CANDIDATES = 12


def find_times(columns: Columns) -> None:
    """By their names first, and what is then missing by what the columns hold."""
    _find_named(columns)
    for day, clock in _SIDES:
        _find_clock_beside(columns, day, clock)
    _find_duration(columns)
    _find_unnamed(columns)


def _strength(columns: Columns, at: int) -> int:
    """The stay is what matters, so plugging in outranks the start of charging."""
    return 3 if columns.says(_PLUG, at) else 1 if columns.says(_CHARGING, at) else 2


def _find_named(columns: Columns) -> None:
    named = columns.free(f"{START}|{END}|{TIME}|{_STATED}", f"{_NOT_A_TIME}|creat")
    kinds = {at: kind for at in named if (kind := kind_of(columns.cells[at]))}
    stated = {at for at in kinds if columns.says(_STATED, at)}
    deadlines = [at for at in stated if kinds[at] == "moment"]
    columns.pick(
        "stated_departure",
        {at: 0 for at in deadlines if not columns.says(r"arriv|start", at)},
        is_vital=False,
    )
    ends = {at: kinds[at] for at in kinds.keys() - stated if columns.says(END, at)}
    rest = kinds.keys() - stated - ends.keys()
    starts = {at: kinds[at] for at in rest if columns.says(START, at)}
    neutral = {
        at: kinds[at]
        for at in rest - starts.keys()
        if kinds[at] != "clock" or not columns.says(_LOOSE_DURATION, at)
    }
    _find_side(columns, *_SIDES[0], starts, neutral)
    _find_side(columns, *_SIDES[1], ends, {})


def _find_side(
    columns: Columns,
    day: Meaning,
    clock: Meaning,
    own: Mapping[int, str],
    shared: Mapping[int, str],
) -> None:
    found = columns.found

    def merits(*kinds: str) -> dict[int, tuple[int, bool, bool]]:
        return {
            at: (
                _strength(columns, at) * (at in own),
                kind == "moment",
                columns.says("utc|gmt", at),
            )
            for at, kind in sorted({**shared, **own}.items())
            if kind in kinds and at not in found.values()
        }

    if day in found:
        if (kind := kind_of(columns.cells[found[day]])) == "date":
            columns.pick(clock, merits("clock"))
        elif kind == "clock":
            found[clock] = found.pop(day)
            if dates := merits("date", "moment"):
                found[day] = max(dates, key=dates.__getitem__)
        return
    timed = merits("moment", "clock")
    if clock in found or (timed and not timed[max(timed, key=timed.__getitem__)][1]):
        columns.pick(clock, merits("clock"))
        columns.pick(day, merits("date", "moment"))
    else:
        columns.pick(day, timed or merits("date"))


def _is_clock(columns: Columns, at: int) -> bool:
    """Whole hours do not count, since the minutes would be lost."""
    cells = columns.cells[at]
    is_bare = columns.says(TIME, at) and bare_form(cells) not in (None, "h")
    return is_bare or kind_of(cells) == "clock"


def _find_clock_beside(columns: Columns, day: Meaning, clock: Meaning) -> None:
    """A merged header leaves the time's column with no name, and 0830 looks like any number."""
    at = columns.found.get(day)
    if at is None or clock in columns.found or clock in columns.given:
        return
    is_free = at + 1 in columns.free("", f"{_NOT_A_TIME}|{_LOOSE_DURATION}")
    if is_free and kind_of(columns.cells[at]) == "date" and _is_clock(columns, at + 1):
        columns.found[clock] = at + 1


def _find_duration(columns: Columns) -> None:
    unwanted = f"{_NOT_A_STAY}|{_STATED}|{ENERGY}|start|{END}"
    merits = {
        at: (
            1 if columns.says(_CHARGING, at) else 3 if columns.says(f"total|{_PLUG}", at) else 2,
            columns.says(DURATION, at),
        )
        for at in columns.free(f"{DURATION}|{_LOOSE_DURATION}", unwanted)
        if holds_numbers(columns.cells[at])
        or any(span_s(cell) is not None for cell in columns.cells[at][:20])
    }
    columns.pick("duration", merits, is_vital=False)
    found, given = columns.found, columns.given
    end = found.get("departure_time", found.get("departure"))
    if "duration" in found and "arrival" in found and end is not None:
        # The end of charging is no departure, if the file also says how long the car stayed.
        is_longer = "duration" in given or (
            _strength(columns, end) == 1 and merits[found["duration"]][0] == 3
        )
        if is_longer and given.keys().isdisjoint(_SIDES[1]):
            found.pop("departure", None)
            found.pop("departure_time", None)


class _Source(NamedTuple):
    """Where a time stands. A day may serve both ends of a stay."""

    day: int | None
    clock: int | None


def _unnamed_sources(columns: Columns) -> list[_Source]:
    sources, day = [], None
    for at in columns.free("", f"{_NOT_A_TIME}|{_STATED}"):
        if (kind := kind_of(columns.cells[at])) == "moment":
            sources.append(_Source(at, None))
        elif kind == "date":
            day = at
        elif kind == "clock" and day is not None:
            sources.append(_Source(day, at))
    return sources[:_MOST_CANDIDATES]


def _are_stays(columns: Columns, start: _Source, end: _Source) -> bool:
    """Whether nearly every row's end follows its start, by a stay's length."""

    def cells(at: int | None) -> list[Any] | None:
        return None if at is None else columns.table.column(at)

    pairs = zip(*(stamps_of(cells(day), cells(clock)) for day, clock in (start, end)), strict=True)
    known = [(a, b) for a, b in pairs if a and b]
    for order in ORDER_WORDS:
        spans = [(wall_s(a, order), wall_s(b, order)) for a, b in known]
        stays_s = [b - a for a, b in spans if a and b]
        # With one day for both times, an overnight stay seems to end before it starts.
        least_share = 0.6 if start.day == end.day else 0.9
        if sum(0 < s <= ODD_STAY_S for s in stays_s) >= least_share * len(known) > 0:
            return True
    return False


def _find_unnamed(columns: Columns) -> None:
    """Only where the cells leave one reading."""
    found = columns.found
    known = [_Source(found.get(day), found.get(clock)) for day, clock in _SIDES]
    lacks_start, lacks_end = (source == (None, None) for source in known)
    if not (lacks_start or (lacks_end and "duration" not in found)):
        return
    sources = _unnamed_sources(columns)
    if lacks_start and lacks_end:
        pairs = list(permutations(sources, 2))
    else:
        pairs = [(each, known[1]) if lacks_start else (known[0], each) for each in sources]
    fitting: list[tuple[_Source, ...]] = [pair for pair in pairs if _are_stays(columns, *pair)]
    if lacks_start and lacks_end and len(sources) == 1 and "duration" in found:
        fitting = [(sources[0], known[1])]
    if len(fitting) == 1:
        for meanings, source in zip(_SIDES, fitting[0], strict=True):
            for meaning, at in zip(meanings, source, strict=True):
                if at is not None and at not in found.values() and meaning not in columns.given:
                    columns.infer(meaning, at)
