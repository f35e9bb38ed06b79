"""Reads numbers and durations as people write them."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, time, timedelta
from typing import Any

from wattfare.clock import DAY_S, HOUR_S
from wattfare.errors import InputError
from wattfare_services.io.tables.table import Table

MARKS = {"point": ".", "comma": ","}
WH_PER = {"wh": 1, "kwh": 1_000, "mwh": 1_000_000}
SECONDS = {"ms": 0.001, "s": 1, "min": 60, "h": HOUR_S, "d": DAY_S}
_NUMBER = re.compile(r"'?([+-]?(?:\d[\d.,\s'\u2019]*|[.,]\d+)(?:[eE][+-]?\d+)?)\s*([a-zA-Z]*)\.?")
_GROUPED = {
    ".": re.compile(r"[+-]?([1-9]\d{0,2}(,\d{2,3})*,\d{3}|\d*)(\.\d*)?([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?([eE][+-]?\d+)?"),
}
_CLOCK_SPAN = re.compile(
    r"(?:(\d+)\s*(?:days?,?|d|[.:](?=\d+:\d+:))\s*)?(\d+):(\d{1,4})(?::(\d\d?(?:[.,]\d+)?))?\s*h?",
    re.I,
)
_PART = re.compile(r"(\d+(?:[.,]\d+)?)\s*([a-z]*)[\s,.]*")
_PART_S = {"d": DAY_S, "j": DAY_S, "h": HOUR_S, "std": HOUR_S, "m": 60, "s": 1}


def split_unit(text: str) -> tuple[str, str] | None:
    """Split a text such as '1 234,5 kWh' into its digits and marks, and its unit in lower case."""
    text = unicodedata.normalize("NFKC", text[:100]).replace("\u2212", "-")
    # Accountants write a negative in brackets, or with the minus last.
    found = _NUMBER.fullmatch(re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text))
    return found and (re.sub(r"[\s'\u2019]", "", found[1]), found[2].lower())


def to_number(cell: Any, mark: str) -> float | None:
    """Read a cell as a finite number with that decimal mark, or return None."""
    if type(cell) is str:
        if not cell.replace(mark, "", 1).isdecimal():
            parts = split_unit(cell)
            if not parts or not _GROUPED[mark].fullmatch(cell := parts[0]):
                return None
            cell = cell.replace("," if mark == "." else ".", "")
        number = float(cell.replace(",", "."))
    elif type(cell) is float or (type(cell) is int and abs(cell) < 10**18):
        number = float(cell)
    else:
        return None
    return number if math.isfinite(number) else None


def holds_numbers(cells: Sequence[Any]) -> bool:
    """Whether at least half of a column's first cells are numbers."""
    numbers = [c for c in cells[:60] if any(to_number(c, mark) is not None for mark in ".,")]
    return 2 * len(numbers) >= len(cells[:60]) > 0


def unit_in_cell(cell: Any) -> str:
    """The unit that follows a cell's number, in lower case, or an empty text."""
    parts = split_unit(cell) if type(cell) is str and cell[-1].isalpha() else None
    return parts[1] if parts else ""


def _votes(cells: Iterable[Any]) -> dict[str, str]:
    """Find, for each decimal mark, a cell that can only be read with it."""
    votes: dict[str, str] = {}
    for cell in cells:
        if type(cell) is str and ("," in cell or "." in cell) and split_unit(cell):
            marks = [mark for mark in ".," if to_number(cell, mark) is not None]
            if len(marks) == 1:
                votes.setdefault(marks[0], cell)
    return votes


def decimal_mark(
    cells: Sequence[Any],
    column: str,
    given: str | None,
    table: Table,
    is_plausible: Callable[[str], bool] = lambda _mark: True,
    usual: str | None = None,
) -> str:
    """Find a column's decimal mark, unless it is `given`.

    A cell such as 1.234 could have either. So the column's other cells decide, then the file's
    `others`, then which reading is plausible, and then what is `usual` for such a file.
    """
    if given is not None:
        return MARKS[given]
    marked = [cell for cell in cells if type(cell) is str and ("," in cell or "." in cell)]
    marked = list(filter(split_unit, marked[:: len(marked) // 5_000 + 1]))
    if not marked:
        return "."
    votes = _votes(marked)
    if len(votes) == 2:
        both = f"{votes['.']} and {votes[',']}"
        raise InputError(f"{column!r} has both {both}; make them alike, or give --decimal")
    other_votes = _votes(cell for _, row in table.sample[:100] for cell in row)
    for marks in (votes, other_votes, [mark for mark in ".," if is_plausible(mark)], usual or ""):
        if len(marks) == 1:
            return next(iter(marks))
    raise InputError(
        f"in {column!r}, {marked[0]} could hold a decimal mark or a thousands separator; give "
        "--decimal point or --decimal comma"
    )


def parse_duration_s(cell: Any) -> float | None:
    """Read a duration such as '3:45', '1 day 03:45:10', '3h 45m' or 'PT3H45M'.

    A bare number gives None, since it has no unit.
    """
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    if isinstance(cell, datetime):
        # A spreadsheet counts a long duration from the end of 1899.
        return parse_duration_s(cell.time()) + DAY_S * cell.day if cell.year == 1900 else None  # type: ignore[operator]
    if isinstance(cell, time):
        return seconds_of_day(cell)
    if type(cell) is not str or len(cell) > 60:
        return None
    if found := _CLOCK_SPAN.fullmatch(cell):
        days, hours, minutes = (int(found[at] or 0) for at in (1, 2, 3))
        seconds = float((found[4] or "0").replace(",", "."))
        return days * DAY_S + hours * HOUR_S + minutes * 60 + seconds
    text = re.sub(r"^p|(?<=^p)t|(?<=d)t(?=\d)", "", cell.lower())
    parts = _PART.findall(text)
    if not parts or not parts[0][1] or _PART.sub("", text):
        return None
    total_s = 0.0
    for digits, unit in parts:
        # The minutes of '3h45' have no unit.
        if (unit_s := _PART_S.get(unit) or _PART_S.get(unit[:1] or "m")) is None:
            return None
        total_s += float(digits.replace(",", ".")) * unit_s
    return total_s


def seconds_of_day(clock: time) -> int:
    """The seconds since midnight, rounded because spreadsheets store times inexactly."""
    return clock.hour * HOUR_S + clock.minute * 60 + clock.second + round(clock.microsecond / 1e6)
