"""A session export's energies and durations, with their units and decimal marks."""

import statistics
from collections.abc import Sequence
from typing import Any

from wattfare.errors import InputError
from wattfare.replaying import Export
from wattfare_services.files.meanings import says
from wattfare_services.files.numbers import SECONDS, decimal_mark, span_s, split_unit, to_number
from wattfare_services.files.table import Table

WH_PER = {"wh": 1, "kwh": 1_000, "mwh": 1_000_000}
_UNIT_NAMES = {"wh": "Wh", "kwh": "kWh", "mwh": "MWh"}
# A typical session lies in here, and no figure does so both in Wh and in kWh.
_TYPICAL_WH = (400, 400_000)
_DURATION_WORDS = {
    "s": r"sec|sek|seg|\bs\b",
    "min": r"min|\bm\b",
    "h": r"hour|hrs?\b|heure|stund|\bstd\b|hora|timer|uur|\bh\b",
    "d": r"days|tage|jours",
}


def _typical(cells: Sequence[Any], mark: str) -> float:
    numbers = [n for cell in cells[:2_000] if (n := to_number(cell, mark))]
    return statistics.median(numbers) if numbers else 0.0


def other_cells(table: Table) -> list[Any]:
    return [cell for _, row in table.sample[:100] for cell in row]


def unit_in_cell(cell: Any) -> str:
    parts = split_unit(cell) if type(cell) is str and cell[-1].isalpha() else None
    return parts[1] if parts else ""


def energies_wh(
    table: Table, name: str, cells: Sequence[Any], export: Export, less: Sequence[Any] | None = None
) -> tuple[list[float | None], str, bool]:
    """Each cell's energy; how it was read; and whether its unit had to be inferred.

    With `less`, the cells are registers, and the energy is the difference.
    """
    named = next(
        (
            u
            for u, word in (("kwh", "k ?wh|kilowatt"), ("mwh", r"\bmwh"), ("wh", r"wh\b|watt"))
            if says(word, name)
        ),
        None,
    )
    written = next((each for each in map(unit_in_cell, cells[:200]) if each in WH_PER), None)
    unit = export.energy_unit or written or named

    def is_plausible(mark: str) -> bool:
        typical_wh = _typical(cells, mark) * WH_PER[unit or "kwh"]
        return less is not None or _TYPICAL_WH[0] / 4 <= typical_wh < _TYPICAL_WH[1] / 4

    usual = "." if "commas" in table.form or "JSON" in table.form else None
    mark = decimal_mark(cells, name, export.decimal, other_cells(table), is_plausible, usual)
    numbers = [to_number(cell, mark) for cell in cells]
    if less is not None:
        starts = (to_number(cell, mark) for cell in less)
        numbers = [
            None if a is None or b is None else a - b for a, b in zip(numbers, starts, strict=True)
        ]
    if is_inferred := unit is None:
        typical = _typical(numbers, ".")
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
        return [span_s(cell) for cell in cells], "as hours and minutes"
    named = [each for each, word in _DURATION_WORDS.items() if says(word, name)]
    unit = export.duration_unit or (named[0] if named else None)
    if unit is None:
        if is_needed:
            raise InputError(f"{name!r} names no unit; give --duration-unit s, min, h or d")
        return [None] * len(cells), "not used, as it names no unit"

    def is_plausible(mark: str) -> bool:
        return 300 <= _typical(cells, mark) * SECONDS[unit] < 300_000

    mark = decimal_mark(cells, name, export.decimal, other_cells(table), is_plausible, ".")
    numbers = (to_number(cell, mark) for cell in cells)
    return [None if number is None else number * SECONDS[unit] for number in numbers], f"in {unit}"
