"""Reads interval data: a utility's or a building's meter, a solar array, or a replay's load."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal
from zoneinfo import ZoneInfo

from pydantic import Field

from wattfare.clock import DAY_S, HOUR_S, STEP_S, to_datetime
from wattfare.errors import InputError
from wattfare.load import Load, Span
from wattfare.replaying import Spelling
from wattfare_services.files import times
from wattfare_services.files.meanings import END, ENERGY, START, TIME, holds_numbers, says
from wattfare_services.files.numbers import decimal_mark, to_number
from wattfare_services.files.quantities import other_cells, unit_in_cell
from wattfare_services.files.table import Table, plain, read_table
from wattfare_services.files.times import Stamp

LoadMeaning = Literal["start", "start_time", "end", "end_time", "value"]
Unit = Literal["w", "kw", "mw", "wh", "kwh", "mwh"]
_UNITS: dict[str, str] = {
    "kwh": r"k ?wh",
    "mwh": r"\bmwh\b",
    "wh": r"wh\b",
    "kw": r"kw\b|kilowatt",
    "mw": r"\bmw\b",
    "w": r"\bw\b|watts?\b|powerw$",
}
_POWER = (
    r"power|load|demand|leistung|puissance|potencia|vermogen|effekt|solar|\bpv\b|value|wert|import"
)
_NOT_LOAD = r"price|cost|rate\b|tarif|per ?k?w|/ ?k?w|kvar|kva\b|factor|volt|temp|reactive"
_LONGEST_S = 30 * 366 * DAY_S
_MOST_KW = 10_000_000


class LoadFormat(Spelling):
    columns: dict[LoadMeaning, str] = Field({})
    unit: Unit | None = None
    interval_minutes: float | None = Field(None, gt=0, le=1440)


@dataclass(frozen=True, slots=True)
class LoadRecord:
    """The file runs from `start_s` to `end_s`. `gaps_s` of that has no row, and counts as zero."""

    load: Load
    start_s: int
    end_s: int
    gaps_s: int
    sha256: str
    notes: tuple[str, ...]


def read_load(path: Path, timezone: str, form: LoadFormat) -> LoadRecord:
    def score(names: Sequence[str]) -> int:
        kinds = (f"{START}|{END}|{TIME}", f"{ENERGY}|{_POWER}", "|".join(_UNITS.values()))
        named = set(map(plain, form.columns.values())) & set(map(plain, names))
        found = sum(any(says(kind, name) for name in names if len(name) < 80) for kind in kinds)
        return (found + 5 * len(named)) * (sum(map(bool, names)) > 1)

    table = read_table(path, form, score)
    if not table.sample:
        raise InputError(f"{path} holds no load: no row follows its header")
    columns = _columns(table, form)
    places, taken, faults = table.take(list(columns.values()))
    cells, name = dict(zip(columns, taken, strict=True)), table.header[columns["value"]]
    side: LoadMeaning = "start" if "start" in cells else "end"
    stamps = _stamps(table, columns, cells, side)
    ends = _stamps(table, columns, cells, "end") if side == "start" else [None] * len(stamps)

    def jumps(order: str) -> int:
        shown_s = sorted(filter(None, (times.wall_s(stamp, order) for stamp in stamps)))
        return sum(b - a > DAY_S for a, b in pairwise(shown_s)) if len(shown_s) > 24 else 0

    order, why = times.date_order([stamps], form.date_order, jumps)
    unit = form.unit or _unit(name, cells["value"])
    usual = "," if "semicolons" in table.form and "," in str(cells["value"][0]) else "."
    is_told = (
        "commas" in table.form
        or "JSON" in table.form
        or usual == ","
        or ("." in str(cells["value"][0]) and "tabs" in table.form)
    )
    mark = decimal_mark(
        cells["value"], name, form.decimal, other_cells(table), usual=usual if is_told else None
    )
    notes = [f"Dates are read {why}."] if why and "--" in why else []
    rows: dict[int, tuple[float, int | None]] = {}
    zone, others = ZoneInfo(timezone), []
    for at, (stamp, end, cell) in enumerate(zip(stamps, ends, cells["value"], strict=True)):
        place, shown_s = f"{table.unit} {places[at]} of {path}", times.wall_s(stamp, order)
        value = to_number(cell, mark)
        if faults.get(at) == "repeats the header":
            continue
        if cell is None and at not in faults:
            others.append(f"{table.unit} {places[at]}")
            continue
        if stamp is None or shown_s is None:
            # A row of totals has no time, and one whose time is garbled has digits in it.
            if not any(c.isdigit() for c in str(cells[side][at])):
                others.append(f"{table.unit} {places[at]}")
                continue
            raise InputError(f"{place} has no time that can be read: {str(cells[side][at])[:40]!r}")
        if value is None or at in faults or abs(value) > _MOST_KW * 1000:
            raise InputError(
                f"{place} {faults.get(at, f'has no usable number in {name!r}')}; correct it"
            )
        time_s = times.instant_s(shown_s, stamp.offset_s, zone)
        later_s = times.instant_s(shown_s, stamp.offset_s, zone, second=True)
        if later_s < time_s and not value:
            continue  # A zero for the hour that the clocks skip.
        if time_s in rows:
            time_s = max(time_s, later_s)
        if time_s in rows and rows[time_s][0] != value:
            raise InputError(
                f"{place} gives a second value for {to_datetime(time_s, zone):%F %R}; keep one "
                "meter's rows"
            )
        rows[time_s] = value, _length_s(stamp, end, order)
    if others:
        notes.append(
            f"{len(others)} rows lack a time or a value, and are left out; first {others[0]}."
        )
    if not rows:
        raise InputError(f"no row of {path} has both a time and a number in {name!r}")
    is_own = [plain(each) for each in table.header if each] == ["start", "power kw"]
    interval_s = _interval_s(rows, form, path, is_own)
    if not is_own or interval_s != STEP_S:
        notes.append(
            f"{path.name}: {name!r} is read as {unit.replace('w', 'W').replace('m', 'M')} for each "
            f"{interval_s / 60:g} minutes that {side} at its time; see --interval-minutes."
        )
    load, start_s, end_s, gaps_s = _spread(rows, interval_s, unit, side == "end", path)
    return LoadRecord(load, start_s, end_s, gaps_s, table.sha256, tuple(notes))


def _columns(table: Table, form: LoadFormat) -> dict[LoadMeaning, int]:
    found = {m: table.find(name, f"--load-column {m}") for m, name in form.columns.items() if name}
    free = {at: name for at, name in enumerate(table.header) if at not in found.values()}
    cells = {at: table.values(at) for at in free}
    kinds = {
        at: times.kind_of(cells[at])
        for at, name in free.items()
        if says(f"{START}|{END}|{TIME}", name) or not holds_numbers(cells[at])
    }
    dates = [at for at, kind in kinds.items() if kind in ("moment", "date")]
    clocks = [at for at, kind in kinds.items() if kind == "clock"]
    if not found.keys() & {"start", "end"}:
        ends = [at for at in (*dates, *clocks) if says(END, free[at])]
        own_dates, own_clocks = ([at for at in each if at not in ends] for each in (dates, clocks))
        has_start = own_clocks or any(kinds[at] == "moment" for at in own_dates) or not ends
        sides: list[tuple[LoadMeaning, list[int]]] = [
            ("start", own_dates if has_start else []),
            ("start_time", own_clocks if own_dates and kinds[own_dates[0]] == "date" else []),
            ("end", [at for at in ends if at in dates] or ([] if has_start else own_dates)),
            ("end_time", [at for at in ends if at in clocks]),
        ]
        found = {meaning: each[0] for meaning, each in sides if each} | found
    if not found.keys() & {"start", "end"}:
        raise InputError(
            f"no column of {table.name} holds dates; name one with --load-column start=NAME. It "
            "has "
            f"{table.listed()}"
        )
    if "value" not in found:
        numeric = [
            at
            for at, name in free.items()
            if name
            and at not in found.values()
            and holds_numbers(cells[at])
            and not says(_NOT_LOAD, name)
        ]
        for pattern in ("|".join(_UNITS.values()), f"{ENERGY}|{_POWER}"):
            numeric = [at for at in numeric if says(pattern, free[at])] or numeric
        if len(numeric) != 1:
            options = " or ".join(repr(free[at]) for at in numeric)
            problem = f"{options} could be the load" if numeric else "no column holds the load"
            raise InputError(f"in {table.name}, {problem}; name one with --load-column value=NAME")
        found["value"] = numeric[0]
    return found


def _stamps(
    table: Table,
    columns: dict[LoadMeaning, int],
    cells: dict[LoadMeaning, list[Any]],
    side: LoadMeaning,
) -> list[Stamp | None]:
    clock: LoadMeaning = "start_time" if side == "start" else "end_time"
    parts = [
        [None if c is None else times.stamp_of(c) for c in cells[m]]
        for m in (side, clock)
        if m in cells
    ]
    if not parts:
        return [None] * len(cells["value"])
    stamps = list(map(times.joined, *parts)) if len(parts) == 2 else parts[0]
    if any(says("utc|gmt", table.header[columns[m]]) for m in (side, clock) if m in columns):
        return [s and (s if s.offset_s is not None else s._replace(offset_s=0)) for s in stamps]
    return stamps


def _length_s(start: Stamp, end: Stamp | None, order: str) -> int | None:
    """By the row's own end. Some utilities write 00:14 for the end of a quarter hour."""
    if end is None or end.clock_s is None:
        return None
    length_s = (end.clock_s - (start.clock_s or 0)) % DAY_S
    if end.day is not None:
        length_s = (times.wall_s(end, order) or 0) - (times.wall_s(start, order) or 0)
    length_s += next((rest_s for rest_s in (60, 1) if (length_s + rest_s) % 300 == 0), 0)
    return length_s if 0 < length_s <= HOUR_S else None


def _unit(name: str, cells: Sequence[Any]) -> str:
    written = (each for each in map(unit_in_cell, cells[:50]) if each in _UNITS)
    unit = next(written, None) or next((u for u, word in _UNITS.items() if says(word, name)), None)
    if unit is None:
        raise InputError(
            f"{name!r} names no unit; add one to the header, or give --load-unit kw or kwh"
        )
    return unit


def _interval_s(
    rows: dict[int, tuple[float, int | None]], form: LoadFormat, path: Path, is_own: bool
) -> int:
    if form.interval_minutes is not None:
        return max(round(form.interval_minutes * 60), 1)
    if stated := Counter(length_s for _, length_s in rows.values() if length_s):
        return stated.most_common(1)[0][0]
    gaps_s = Counter(b - a for a, b in pairwise(sorted(rows)))
    usual_s, count = gaps_s.most_common(1)[0] if gaps_s else (STEP_S, 0)
    if usual_s <= STEP_S:
        return usual_s
    # A replay's own file leaves out the quarter hours with no load.
    is_even = count >= 23 and 10 * count >= 9 * gaps_s.total() and usual_s <= HOUR_S
    if is_own and not is_even:
        return min(*gaps_s, STEP_S)
    if min(gaps_s) > HOUR_S:
        raise InputError(
            f"the rows of {path} are {min(gaps_s) / HOUR_S:g} hours apart or more, which shows no "
            "peak; give finer data, or say with --interval-minutes how long each row lasts"
        )
    return min(gaps_s)


def _spread(
    rows: dict[int, tuple[float, int | None]], interval_s: int, unit: str, at_end: bool, path: Path
) -> tuple[Load, int, int, int]:
    times_s = sorted(rows)
    starts_s = [time_s - interval_s for time_s in times_s] if at_end else times_s
    if starts_s[-1] - starts_s[0] > _LONGEST_S:
        raise InputError(f"{path} spans over 30 years; correct its first or last date")
    per_mwh = {"": 1e3, "k": 1e6, "m": 1e9}[unit[: unit.index("w")]]
    load, covered_s, rest_mwh = Load(), 0, 0.0
    load.add(Span(starts_s[0], starts_s[0], 0))
    load.add(Span(starts_s[-1], starts_s[-1], 0))
    for time_s, start_s, next_s in zip(times_s, starts_s, [*starts_s[1:], 2**62], strict=True):
        value, length_s = rows[time_s]
        end_s = min(start_s + (length_s or interval_s), next_s)
        hours = 1.0 if unit.endswith("h") else (end_s - start_s) / HOUR_S
        if abs(value) * per_mwh * hours > _MOST_KW * 1e6:
            raise InputError(f"{path} has a load over {_MOST_KW:,} kW; check its unit")
        # Rounding is carried through a quarter hour, so that short rows add up exactly.
        exact_mwh = value * per_mwh * hours + (rest_mwh if start_s % STEP_S else 0.0)
        load.add(Span(start_s, end_s, round(exact_mwh)))
        rest_mwh = exact_mwh - round(exact_mwh)
        covered_s += end_s - start_s
    return load, starts_s[0], end_s, end_s - starts_s[0] - covered_s
