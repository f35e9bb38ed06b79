"""A session export's energies and durations, with their units and decimal marks."""

import statistics
from collections.abc import Sequence
from typing import Any

from wattfare.errors import InputError
from wattfare.replaying import Export
from wattfare_services.files.numbers import (
    SECONDS,
    WH_PER,
    decimal_mark,
    span_s,
    to_number,
    unit_in_cell,
)
from wattfare_services.files.table import Table
from wattfare_services.files.words import UNIT, says

_UNIT_NAMES = {"wh": "Wh", "kwh": "kWh", "mwh": "MWh"}
# A typical session lies in here, and no figure does so both in Wh and in kWh.
_TYPICAL_WH = (400, 400_000)
_ABSURD_WH = 1_000_000
_ENERGY_WORDS = {"kwh": r"k ?wh|kilo ?watt", "mwh": r"\bmwh", "wh": r"wh\b|watt"}
_DURATION_WORDS = {
    "ms": r"\bms\b|milli",
    "s": r"sec|sek|seg|\bs\b",
    "min": r"min|\bm\b",
    "h": r"hour|hrs?\b|heure|stund|\bstd\b|hora|timer|uur|\bh\b",
    "d": r"days|tage|jours",
}


def _typical(cells: Sequence[Any], mark: str) -> float:
    numbers = [n for cell in cells[:2_000] if (n := to_number(cell, mark))]
    return statistics.median(numbers) if numbers else 0.0


def unit_column(table: Table) -> str:
    """The one unit that a column of units holds, if the table has that."""
    columns = (at for at, name in enumerate(table.header) if says(UNIT, name))
    units = {str(cell).lower() for at in columns for cell in table.values(at)}
    return units.pop() if len(units) == 1 else ""


def energies_wh(
    table: Table, name: str, cells: Sequence[Any], export: Export, less: Sequence[Any] | None = None
) -> tuple[list[float | None], str, bool]:
    """Each cell's energy; how it was read; and whether its unit had to be inferred.

    With `less`, the cells are registers, and the energy is the difference.
    """
    hints = f"{name} {unit_column(table)}"
    named = next((each for each, word in _ENERGY_WORDS.items() if says(word, hints)), None)
    written = next((each for each in map(unit_in_cell, cells[:200]) if each in WH_PER), None)
    unit = export.energy_unit or written or named

    def is_plausible(mark: str) -> bool:
        typical_wh = _typical(cells, mark) * WH_PER[unit or "kwh"]
        return less is not None or _TYPICAL_WH[0] / 4 <= typical_wh < _TYPICAL_WH[1] / 4

    usual = "." if "commas" in table.form or "JSON" in table.form else None
    mark = decimal_mark(cells, name, export.decimal, table.some_cells(), is_plausible, usual)
    numbers = [to_number(cell, mark) for cell in cells]
    if less is not None:
        starts = (to_number(cell, mark) for cell in less)
        numbers = [
            None if a is None or b is None else a - b for a, b in zip(numbers, starts, strict=True)
        ]
    typical = _typical(numbers, ".")
    if unit and not export.energy_unit and typical * WH_PER[unit] > _ABSURD_WH:
        raise InputError(
            f"a session in {name!r} takes about {typical:,.0f} {_UNIT_NAMES[unit]}, which no car "
            "does; give --energy-unit wh, or kwh if it is so"
        )
    if is_inferred := unit is None:
        fitting = [
            u for u in ("wh", "kwh") if _TYPICAL_WH[0] <= typical * WH_PER[u] < _TYPICAL_WH[1]
        ]
        if not fitting:
            raise InputError(f"{name!r} names no unit; give --energy-unit wh or --energy-unit kwh")
        unit = fitting[0]
    scales = [WH_PER[unit]] * len(cells)
    if written:
        scales = [WH_PER.get(unit_in_cell(cell) or unit, 0) for cell in cells]
    how = f"in {_UNIT_NAMES[unit]}" + (", with a decimal comma" if mark == "," else "")
    energies = [
        None if n is None or not scale else n * scale
        for n, scale in zip(numbers, scales, strict=True)
    ]
    return energies, how, is_inferred


def durations_s(
    table: Table, name: str, cells: Sequence[Any], export: Export, *, is_needed: bool
) -> tuple[list[float | None], str]:
    spans = [span_s(cell) for cell in cells[:200] if cell is not None]
    if 2 * sum(each is not None for each in spans) >= len(spans):
        if says(r"(?<!hh )(?<!h )\b(mm|min) (ss|sec)\b", name) or export.duration_unit == "min":
            cells = [f"0:{c}" if type(c) is str and c.count(":") == 1 else c for c in cells]
            return [span_s(cell) for cell in cells], "as minutes and seconds"
        return [span_s(cell) for cell in cells], "as hours and minutes"
    named = [each for each, word in _DURATION_WORDS.items() if says(word, name)]
    unit = export.duration_unit or (named[0] if named else None)
    if unit is None:
        if is_needed:
            raise InputError(f"{name!r} names no unit; give --duration-unit ms, s, min, h or d")
        return [None] * len(cells), "not used, as it names no unit"

    def is_plausible(mark: str) -> bool:
        return 300 <= _typical(cells, mark) * SECONDS[unit] < 300_000

    mark = decimal_mark(cells, name, export.decimal, table.some_cells(), is_plausible, ".")
    numbers = (to_number(cell, mark) for cell in cells)
    return [None if number is None else number * SECONDS[unit] for number in numbers], f"in {unit}"
