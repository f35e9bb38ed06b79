"""Reads JSON as a table: a list of objects wherever it lies, JSON lines, or pandas's layouts."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from wattfare.errors import InputError

_DEEPEST = 4
_SAMPLE_ITEMS = 2_000
KeyPath = tuple[str | int, ...]


def json_rows(text: str, name: str) -> tuple[list[str], Iterator[Sequence[Any]]]:
    """Read JSON as a header and rows.

    A nested field's column is named by its path. Of a nested list, only the first entry counts.
    """
    items = _items(_parse(text, name))
    if not items:
        raise InputError(f"{name} holds no sessions or other records")
    if isinstance(items[0], list):
        rows = (row if isinstance(row, list) else [row] for row in items[1:])
        return [str(cell) for cell in items[0]], rows
    paths: dict[KeyPath, None] = {}
    for item in items[:: len(items) // _SAMPLE_ITEMS + 1]:
        paths.update(dict.fromkeys(_paths(item, ())))
    header = [".".join(key for key in path if isinstance(key, str)) for path in paths]
    return header, ([_at(item, path) for path in paths] for item in items)


def _parse(text: str, name: str) -> Any:
    line = 0
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
        items = []
        for line, each in enumerate(text.split("\n")):  # noqa: B007
            if each.strip():
                items.append(json.loads(each.lstrip("\ufeff")))
        return items
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name} is not valid JSON: {error.msg} at line {line + error.lineno}, column "
            f"{error.colno}. If it was cut short, export it again."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{name} is not a JSON list of records") from None


def _items(content: Any, depth: int = 0) -> list[Any]:
    """Find the records in a document: objects, or lists of which the first is the header."""
    if isinstance(content, list):
        return content if content and isinstance(content[0], dict | list) else []
    if not isinstance(content, dict) or not content or depth > _DEEPEST:
        return []
    if isinstance(content.get("columns"), list) and isinstance(content.get("data"), list):
        return [content["columns"], *content["data"]]
    return _nested_items(content, depth) if depth else _top_items(content)


def _nested_items(content: dict[str, Any], depth: int) -> list[Any]:
    """The longest list inside an object, unless that is only a detail of one record."""
    plain_count = sum(not isinstance(value, dict | list) for value in content.values())
    nested = max((_items(value, depth + 1) for value in content.values()), key=len)
    return [] if len(nested) == 1 and plain_count > len(nested[0]) else nested


def _top_items(content: dict[str, Any]) -> list[Any]:
    """The records of a document that is an object: of columns, of records, or one record."""
    values = list(content.values())
    if len(values) > 1 and all(isinstance(value, dict) and value for value in values):
        if all(key.isdigit() for key in values[0]):
            return [{k: column.get(row) for k, column in content.items()} for row in values[0]]
        if values[0].keys() & values[1].keys():
            return values
    if nested := _nested_items(content, 0):
        return nested
    if all(isinstance(value, list) for value in values):
        return [list(content), *map(list, zip(*values, strict=False))] if values[0] else []
    return [content]


def _paths(value: Any, path: KeyPath) -> Iterator[KeyPath]:
    if isinstance(value, dict):
        for key, inner in value.items() if len(path) < _DEEPEST else ():
            yield from _paths(inner, (*path, key))
    elif isinstance(value, list):
        if value and isinstance(value[0], dict):
            yield from _paths(value[0], (*path, 0))
    elif path:
        yield path


def _at(item: Any, path: KeyPath) -> Any:
    try:
        for key in path:
            item = item[key]
    except (LookupError, TypeError):
        return None
    return None if isinstance(item, dict | list) else item
