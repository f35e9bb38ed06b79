"""A file as a header and rows: from delimited text, JSON or a workbook, packed or not."""

import csv
import hashlib
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any

from wattfare.clock import HOUR_S
from wattfare.errors import InputError
from wattfare.replaying import Spelling
from wattfare_services.files.json_rows import json_rows
from wattfare_services.files.text import decode_as, read_bytes, unpack
from wattfare_services.files.workbook import is_workbook, sheets_of

MAX_FILE_BYTES = 200_000_000
MAX_ROWS = 1_000_000
_MOST_COLUMNS = 2_000
_MOST_TITLE_ROWS = 50
_SAMPLE_ROWS = 500
# One of SlrpEV's `power` cells holds a whole session's readings.
_MOST_CELL_CHARS = 2**24
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_MISSING = frozenset(["", "nan", "nat", "na", "n/a", "#n/a", "null", "none", "-", "--", "\u2014"])
_SUBHEADING = re.compile(
    r"[(\[]?(k?wh?|s|sec|min|h|hours?|hh:mm(:ss)?|%|[a-z]{3}|[$€£]|date|time|datum|(uhr)?zeit|heure)"
    r"[)\]]?",
    re.I,
)
_CLOCK_NAME = re.compile(
    r"(\d\d?):(\d\d)(?::00)?\s*([ap]m)?(?:\s*(?:-|to)\s*\d\d?:\d\d\s*(?:[ap]m)?)?(?:\s*\(?k?wh?\)?)?",
    re.I,
)
# A header with so many times of day has a column for each interval.
LEAST_CLOCK_COLUMNS = 24

Row = tuple[int, Sequence[Any]]
# How much a row looks like the header that is wanted; zero if not at all.
Scorer = Callable[[Sequence[str]], int]


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A column's name in lower case, with no accents, and spaces for punctuation."""
    letters = unicodedata.normalize("NFKD", name[:300].casefold().replace("ø", "o"))
    return " ".join(
        re.findall(r"[^\W_]+|[/%]", "".join(c for c in letters if not unicodedata.combining(c)))
    )


def clock_named_s(name: str) -> int | None:
    """The time of day in a name such as '0:30', '12:30 AM' or '00:30-01:00'."""
    if (found := _CLOCK_NAME.fullmatch(name)) is None:
        return None
    hours, half = int(found[1]), (found[3] or "").lower()
    return (hours % 12 + 12 * (half == "pm") if half else hours) * HOUR_S + int(found[2]) * 60


def cleaned(cell: Any) -> Any:
    """None for a cell that is empty, or says that it is."""
    if type(cell) is not str:
        return None if cell != cell else cell
    text = cell.strip()
    if len(text) > 4:
        # This keeps a spreadsheet from changing a cell.
        return text[2:-1] if text[-1] == '"' and text[:2] == '="' else text
    return None if text.lower() in _MISSING else text


@dataclass(slots=True)
class Table:
    """Rows come with their place in the file, which is a `unit`: a line, a row or an item."""

    name: str
    sha256: str
    form: str
    unit: str
    header: list[str]
    sample: list[Row]
    rest: Iterator[Row]

    def column(self, at: int) -> list[Any]:
        """The sample's cells in a column."""
        return [cleaned(row[at]) if at < len(row) else None for _, row in self.sample]

    def values(self, at: int) -> list[Any]:
        """Those of them that are not empty."""
        return [cell for cell in self.column(at) if cell is not None]

    def some_cells(self) -> list[Any]:
        return [cell for _, row in self.sample[:100] for cell in row]

    def find(self, name: str, option: str) -> int:
        """The column that a user names."""
        for same in (str.strip, lambda text: plain(text).replace(" ", "")):
            found = [at for at, each in enumerate(self.header) if same(each) == same(name)]
            if found:
                return found[0]
        raise InputError(f"{option}: {self.name} has no column {name!r}; it has {self.listed()}")

    def listed(self) -> str:
        return ", ".join(repr(name[:40]) for name in self.header[:40] if name) or "none"

    def take(self, columns: Sequence[int]) -> tuple[list[int], list[list[Any]], dict[int, str]]:
        """Every row's place, the cells of these columns, and why some rows cannot be trusted."""
        places: list[int] = []
        rows, faults = [], {}
        width, first, picked = len(self.header), columns[0], itemgetter(*columns)
        name = self.header[first]
        for place, row in chain(self.sample, self.rest):
            if len(row) < width:
                row = [*row, *[None] * (width - len(row))]
            elif len(row) > width and any(cleaned(cell) is not None for cell in row[width:]):
                faults[len(places)] = "has more cells than the header"
            if row[first] == name and not name.isdecimal():
                faults[len(places)] = "repeats the header"
            places.append(place)
            rows.append(picked(row))
            if len(places) > MAX_ROWS:
                raise InputError(f"{self.name} has over {MAX_ROWS:,} rows; split it")
        return places, [list(map(cleaned, cells)) for cells in zip(*rows, strict=True)], faults


def read_table(path: Path, spelling: Spelling, score: Scorer) -> Table:
    name, packed = str(path), read_bytes(path, MAX_FILE_BYTES)
    sha256, data = hashlib.sha256(packed).hexdigest(), unpack(packed, name, MAX_FILE_BYTES)
    form = "" if data is packed else "packed "
    del packed
    if is_workbook(data):
        sheets = sheets_of(data, name, spelling.sheet, MAX_FILE_BYTES)
        options = {f"{form}workbook, sheet {key!r}": enumerate(rows, 1) for key, rows in sheets}
        return _best(name, sha256, "row", options, score, are_rivals=True)
    if data.count(b"\n") > 40 * MAX_ROWS:
        raise InputError(f"{name} has over {MAX_ROWS:,} rows; split it")
    text, encoding = decode_as(data, name, spelling.encoding)
    del data
    if re.match(r"\s*(\{|\[\s*[\[{\]])", text):
        header, items = json_rows(text, name)
        rows = enumerate(items, 1)
        sample = list(islice(rows, _SAMPLE_ROWS))
        return Table(name, sha256, f"{form}JSON", "item", header, sample, rows)
    if re.match(r"\s*<[!?a-zA-Z]", text):
        raise InputError(f"{name} is a web page or XML, not a table; export it as CSV or xlsx")
    delimited = {
        f"{form}text in {encoding}, with {word}": _delimited(text, name, separator)
        for separator, word in _SEPARATORS.items()
        if separator == "," or separator in text[:100_000]
    }
    return _best(name, sha256, "line", delimited, score, are_rivals=False)


def _lines(text: str) -> Iterator[str]:
    """In pieces, since a StringIO of the whole text would take four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline="")
        start = end


def _delimited(text: str, name: str, separator: str) -> Iterator[Row]:
    csv.field_size_limit(_MOST_CELL_CHARS)
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=separator != "\t")
    line, width = 1, 0
    try:
        for cells in reader:
            if reader.line_num > line and (len(cells) < width or reader.line_num > line + 100):
                raise InputError(f"a quote on line {line} of {name} is never closed; remove it")
            yield line, cells
            line, width = reader.line_num + 1, max(len(cells) - 1, 0) or width
    except csv.Error as error:
        raise InputError(f"line {line} of {name} is not valid CSV: {error}") from None


def _is_filled(row: Sequence[Any]) -> bool:
    # A generator for each row would cost a tenth of the reading.
    for cell in row:  # noqa: SIM110
        if cell is not None and (type(cell) is not str or cell.strip()):
            return True
    return False


def _names(row: Sequence[Any]) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in row]


def _holds_times(names: Sequence[str]) -> bool:
    """A title such as "From, 1 May, To, 31 May" holds dates, and a header holds none."""
    times = [name for name in names if name[:1].isdigit() and re.search(r"\d\d[:/.-]\d\d", name)]
    clocks = sum(clock_named_s(name) is not None for name in names)
    return bool(times) and clocks < LEAST_CLOCK_COLUMNS


def _with_subheadings(names: list[str], below: list[str]) -> list[str]:
    """A cell that is merged over two columns leaves the second with no name."""
    joined, above = [], ""
    for name, subheading in zip(names, below + [""] * len(names), strict=False):
        above = name or above
        joined.append(f"{above} {subheading}".strip() if subheading else name)
    return joined


def _best(
    name: str,
    sha256: str,
    unit: str,
    options: Mapping[str, Iterable[Row]],
    score: Scorer,
    *,
    are_rivals: bool,
) -> Table:
    """Of several ways to read a file, the one whose first rows hold the likeliest header."""
    found, failure = [], None
    for form, all_rows in options.items():
        rows = (row for row in all_rows if _is_filled(row[1]))
        try:
            top = list(islice(rows, _MOST_TITLE_ROWS))
        except InputError as error:
            failure = error
            continue
        merits = [
            (0 if _holds_times(names) else score(names), sum(map(bool, names)))
            for names in (_names(row[:_MOST_COLUMNS]) for _, row in top)
        ]
        if merits:
            # A header in unknown words is the first full row, though later ones may be fuller.
            best = max(merits)
            is_full = [2 * count > best[1] for _, count in merits]
            at = merits.index(best) if best[0] else is_full.index(True)
            found.append((merits[at], form, top[at], chain(top[at + 1 :], rows)))
    found.sort(key=lambda each: each[0], reverse=True)
    if not found or (failure and found[0][0][0] < 2):
        raise failure or InputError(f"{name} is empty")
    merit, form, (place, header), rest = found[0]
    if are_rivals and len(found) > 1 and found[1][0] == merit and merit[0]:
        raise InputError(f"{name} has like tables in {form} and {found[1][1]}; pick with --sheet")
    if len(header) > _MOST_COLUMNS:
        raise InputError(f"{name} has over {_MOST_COLUMNS} columns; export fewer")
    names, form = _names(header), f"{form}; the header is {unit} {place}"
    if _holds_times(names):
        names, rest = [str(at + 1) for at in range(len(names))], chain([(place, header)], rest)
        form = form.partition(";")[0] + "; with no header, columns go by their numbers"
    sample = list(islice(rest, _SAMPLE_ROWS))
    below = _names(sample[0][1]) if sample else []
    if any(below) and all(_SUBHEADING.fullmatch(each) for each in below if each):
        names = _with_subheadings(names, below)
        del sample[0]
    return Table(name, sha256, form, unit, names, sample, rest)
