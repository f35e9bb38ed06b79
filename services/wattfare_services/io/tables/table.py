"""Reads a file as a header and rows: from delimited text, JSON or a workbook, packed or not."""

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
from typing import Any, NamedTuple

from wattfare.clock import HOUR_S
from wattfare.errors import InputError
from wattfare.site.replay_settings import FileFormat
from wattfare_services.io.tables.json_rows import json_rows
from wattfare_services.io.tables.text import decode, read_bytes, unpack
from wattfare_services.io.tables.workbook import is_workbook, read_sheets

MAX_FILE_BYTES = 200_000_000
REPEATS_HEADER = "repeats the header"
MAX_ROWS = 1_000_000
_MAX_COLUMNS = 2_000
_MAX_TITLE_ROWS = 50
_SAMPLE_ROWS = 500
# One of SlrpEV's `power` cells holds a whole session's readings.
_MAX_CELL_CHARS = 2**24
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
MIN_CLOCK_COLUMNS = 24

Row = tuple[int, Sequence[Any]]
# How much a row looks like the header that is wanted; zero if not at all.
Scorer = Callable[[Sequence[str]], int]


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """Bring a column's name to lower case, with no accents, and with spaces for punctuation."""
    letters = unicodedata.normalize("NFKD", name[:300].casefold().replace("ø", "o"))
    unaccented = "".join(c for c in letters if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+|[/%]", unaccented))


def clock_named_s(name: str) -> int | None:
    """The time of day in a name such as '0:30', '12:30 AM' or '00:30-01:00'."""
    if (found := _CLOCK_NAME.fullmatch(name)) is None:
        return None
    hours = int(found[1])
    half = (found[3] or "").lower()
    return (hours % 12 + 12 * (half == "pm") if half else hours) * HOUR_S + int(found[2]) * 60


def cleaned(cell: Any) -> Any:
    """Strip a cell. One that is empty, or says that it is, becomes None."""
    if type(cell) is not str:
        return None if cell != cell else cell
    text = cell.strip()
    if len(text) > 4:
        # This keeps a spreadsheet from changing a cell.
        return text[2:-1] if text[-1] == '"' and text[:2] == '="' else text
    return None if text.lower() in _MISSING else text


@dataclass(slots=True)
class Table:
    """A file's header and rows. Each row comes with its number in the file.

    Attributes:
        form: How the file was read, in words.
        unit: What those numbers count: 'line', 'row' or 'item'.
        sample: The first rows, by which columns are recognised.
        rest: The other rows, which can be read only once.
    """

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
        """The sample's cells in a column that are not empty."""
        return [cell for cell in self.column(at) if cell is not None]

    def find(self, name: str, option: str) -> int:
        """Find the column that a user names with an option."""
        for same in (str.strip, lambda text: plain(text).replace(" ", "")):
            found = [at for at, each in enumerate(self.header) if same(each) == same(name)]
            if found:
                return found[0]
        raise InputError(f"{option}: {self.name} has no column {name!r}; it has {self.listed()}")

    def listed(self) -> str:
        """The columns' names, for a message."""
        return ", ".join(repr(name[:40]) for name in self.header[:40] if name) or "none"

    def take(self, columns: Sequence[int]) -> tuple[list[int], list[list[Any]], dict[int, str]]:
        """Read all rows.

        It returns their numbers, the cells of some columns, and each row's fault.
        """
        places: list[int] = []
        rows = []
        faults = {}
        width = len(self.header)
        first = columns[0]
        picked = itemgetter(*columns)
        name = self.header[first]
        for place, row in chain(self.sample, self.rest):
            if len(row) < width:
                row = [*row, *[None] * (width - len(row))]
            elif len(row) > width and any(cleaned(cell) is not None for cell in row[width:]):
                faults[len(places)] = "has more cells than the header"
            if row[first] == name and not name.isdecimal():
                faults[len(places)] = REPEATS_HEADER
            places.append(place)
            rows.append(picked(row))
            if len(places) > MAX_ROWS:
                raise InputError(f"{self.name} has over {MAX_ROWS:,} rows; split it")
        return places, [list(map(cleaned, cells)) for cells in zip(*rows, strict=True)], faults


def read_table(path: Path, spelling: FileFormat, score: Scorer) -> Table:
    """Read a file. Its header is the row to which `score` gives the most."""
    name = str(path)
    packed = read_bytes(path, MAX_FILE_BYTES)
    sha256 = hashlib.sha256(packed).hexdigest()
    data = unpack(packed, name, MAX_FILE_BYTES)
    form = "" if data is packed else "packed "
    del packed
    if is_workbook(data):
        sheets = read_sheets(data, name, spelling.sheet, MAX_FILE_BYTES)
        options = {f"{form}workbook, sheet {key!r}": enumerate(rows, 1) for key, rows in sheets}
        return _to_table(name, sha256, "row", _best(name, options, score, are_sheets=True))
    if data.count(b"\n") > 40 * MAX_ROWS:
        raise InputError(f"{name} has over {MAX_ROWS:,} rows; split it")
    text, encoding = decode(data, name, spelling.encoding)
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
    return _to_table(name, sha256, "line", _best(name, delimited, score, are_sheets=False))


def _lines(text: str) -> Iterator[str]:
    """Split a text into lines, in pieces, since a StringIO takes four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline="")
        start = end


def _delimited(text: str, name: str, separator: str) -> Iterator[Row]:
    csv.field_size_limit(_MAX_CELL_CHARS)
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=separator != "\t")
    line = 1
    width = 0
    try:
        for cells in reader:
            if reader.line_num > line and (len(cells) < width or reader.line_num > line + 100):
                raise InputError(f"a quote on line {line} of {name} is never closed; remove it")
            yield line, cells
            line = reader.line_num + 1
            width = max(len(cells) - 1, 0) or width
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
    """Whether a row has dates or times, as a title or a record does, and a header does not."""
    times = [name for name in names if name[:1].isdigit() and re.search(r"\d\d[:/.-]\d\d", name)]
    clocks = sum(clock_named_s(name) is not None for name in names)
    return bool(times) and clocks < MIN_CLOCK_COLUMNS


def _with_subheadings(names: list[str], below: list[str]) -> list[str]:
    """Join a header's two rows. A cell merged over two columns names both."""
    joined = []
    above = ""
    for name, subheading in zip(names, below + [""] * len(names), strict=False):
        above = name or above
        joined.append(f"{above} {subheading}".strip() if subheading else name)
    return joined


class _Candidate(NamedTuple):
    """One way to read a file. Its `merit` is its header's score, and then its count of names."""

    merit: tuple[int, int]
    form: str
    header: Row
    rest: Iterator[Row]


def _find_header(form: str, all_rows: Iterable[Row], score: Scorer) -> _Candidate | None:
    rows = (row for row in all_rows if _is_filled(row[1]))
    if not (top := list(islice(rows, _MAX_TITLE_ROWS))):
        return None
    merits = [
        (0 if _holds_times(names) else score(names), sum(map(bool, names)))
        for names in (_names(row[:_MAX_COLUMNS]) for _, row in top)
    ]
    # A header in unknown words is the first full row, though later ones may be fuller.
    best = max(merits)
    at = merits.index(best) if best[0] else [2 * n > best[1] for _, n in merits].index(True)
    return _Candidate(merits[at], form, top[at], chain(top[at + 1 :], rows))


def _best(
    name: str, options: Mapping[str, Iterable[Row]], score: Scorer, *, are_sheets: bool
) -> _Candidate:
    """Of several ways to read a file, pick the one whose first rows hold the likeliest header."""
    found: list[_Candidate] = []
    failure = None
    for form, rows in options.items():
        try:
            found += filter(None, [_find_header(form, rows, score)])
        except InputError as error:
            failure = error
    found.sort(key=lambda each: each.merit, reverse=True)
    if not found or (failure and found[0].merit[0] < 2):
        raise failure or InputError(f"{name} is empty")
    best, *others = found
    if are_sheets and others and others[0].merit == best.merit and best.merit[0]:
        places = f"{best.form} and {others[0].form}"
        raise InputError(f"{name} has like tables in {places}; pick with --sheet")
    return best


def _to_table(name: str, sha256: str, unit: str, found: _Candidate) -> Table:
    _, form, (place, header), rest = found
    if len(header) > _MAX_COLUMNS:
        raise InputError(f"{name} has over {_MAX_COLUMNS} columns; export fewer")
    names = _names(header)
    if _holds_times(names):
        names = [str(at + 1) for at in range(len(names))]
        rest = chain([found.header], rest)
        form += "; with no header, columns go by their numbers"
    else:
        form += f"; the header is {unit} {place}"
    sample = list(islice(rest, _SAMPLE_ROWS))
    below = _names(sample[0][1]) if sample else []
    if any(below) and all(_SUBHEADING.fullmatch(each) for each in below if each):
        names = _with_subheadings(names, below)
        del sample[0]
    return Table(name, sha256, form, unit, names, sample, rest)
