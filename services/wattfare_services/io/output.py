"""Writes result files."""

import csv
import io
import json
import os
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from wattfare.errors import InputError


def check_folder(folder: Path) -> None:
    """Check before a run that its results can be written, so that none is run in vain."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{nearest} is not a folder that can be written to; change --out")


def make_folder(folder: Path) -> None:
    """Make a folder and its parents, if they do not exist."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


def write_text(path: Path, text: str) -> None:
    """Write a file whole or not at all, so that a full disk leaves the earlier one as it was."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_text(text, encoding="utf-8", newline="")
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def json_text(content: Any) -> str:
    """Write JSON, with decimals as numbers."""

    def as_number(value: object) -> float:
        if isinstance(value, Decimal):
            return float(value)
        raise TypeError(f"{type(value).__name__} has no JSON form")

    return json.dumps(content, indent=2, default=as_number, allow_nan=False) + "\n"


def write_json(path: Path, content: Any) -> None:
    """Write a JSON file."""
    write_text(path, json_text(content))


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{round(value, 6) + 0.0:.6f}".rstrip("0").rstrip(".")
    # A spreadsheet would run such text as a formula.
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return value


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Write CSV in which no text can run as a spreadsheet's formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file."""
    write_text(path, csv_text(header, rows))
