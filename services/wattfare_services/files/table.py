"""A file's rows, from JSON or from text with any common separator."""

import csv
import io
import json
import re
from collections.abc import Collection, Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

from wattfare.errors import InputError

Row = dict[str, Any]
_MOST_TITLE_LINES = 30
# One of SlrpEV's `power` cells holds a whole session's readings.
_MOST_CELL_CHARS = 2**24


@lru_cache(maxsize=1024)
def column_key(name: str) -> str:
    """Letter case, spaces and punctuation do not tell columns apart."""
    return re.sub(r"[\W_]+", "", name).lower()


def rows_of(text: str, name: str, wanted: Collection[str]) -> Iterator[tuple[str, Row]]:
    """Each row with its place in the file. The header is the first line to name a wanted column."""
    if text.lstrip()[:1] in "[{":
        return _json_rows(text, name)
    return _text_rows(text, name, wanted)


def _json_rows(text: str, name: str) -> Iterator[tuple[str, Row]]:
    try:
        try:
            items = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            items = [json.loads(line) for line in text.splitlines() if line.strip()]
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name} is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}. "
            "If it was cut short, export it again."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{name} is not a JSON list of sessions") from None
    if isinstance(items, dict):
        lists = [value for value in items.values() if isinstance(value, list)]
        items = lists[0] if len(lists) == 1 else [items]
    for number, item in enumerate(items, 1):
        if not isinstance(item, dict):
            raise InputError(f"item {number} of {name} is not an object; give a list of sessions")
        yield f"item {number}", {column_key(key): value for key, value in item.items()}


def _text_rows(text: str, name: str, wanted: Collection[str]) -> Iterator[tuple[str, Row]]:
    csv.field_size_limit(_MOST_CELL_CHARS)
    lines = io.StringIO(text, newline="")
    for skipped, line in enumerate(islice(lines, _MOST_TITLE_LINES)):
        for separator in ",;\t|":
            header = [column_key(cell) for cell in line.split(separator)]
            if len(header) > 1 and any(key in wanted for key in header):
                reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
                try:
                    for cells in reader:
                        if any(cell.strip() for cell in cells):
                            place = f"line {skipped + 1 + reader.line_num}"
                            yield place, dict(zip(header, cells, strict=False))
                except csv.Error as error:
                    place = f"line {skipped + 1 + reader.line_num}"
                    raise InputError(f"{place} of {name} is not valid CSV: {error}") from None
                return
    yield "line 1", {}
