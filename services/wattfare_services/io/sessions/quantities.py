"""Reads a session export's energies and durations, with their units and decimal marks."""

import statistics
from collections.abc import Sequence
from typing import Any

from wattfare.errors import InputError
from wattfare.site.replay_settings import ExportFormat
from wattfare_services.io.tables import numbers
from wattfare_services.io.tables.numbers import SECONDS, WH_PER, to_number
from wattfare_services.io.tables.table import Table
from wattfare_services.io.tables.words import UNIT, says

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
    values = [n for cell in cells[:2_000] if (n := to_number(cell, mark))]
    return statistics.median(values) if values else 0.0


def unit_column(table: Table) -> str:
    """The unit that a table's column of units holds, if it holds just one."""
    columns = (at for at, name in enumerate(table.header) if says(UNIT, name))
    units = {str(cell).lower() for at in columns for cell in table.values(at)}
    return units.pop() if len(units) == 1 else ""


def energies_wh(
    table: Table,
    name: str,
    cells: Sequence[Any],
    export: ExportFormat,
    less: Sequence[Any] | None = None,
) -> tuple[list[float | None], str, bool]:
    """Read a column of energies. It also returns how, in words, and whether the unit was guessed.

    With `less`, the cells are final registers, and each energy is the difference from its start.
    """
    hints = f"{name} {unit_column(table)}"
    named = next((each for each, word in _ENERGY_WORDS.items() if says(word, hints)), None)
    written = next(
        (each for each in map(numbers.unit_in_cell, cells[:200]) if each in WH_PER), None
    )
    unit = export.energy_unit or written or named

    def is_plausible(mark: str) -> bool:
        typical_wh = _typical(cells, mark) * WH_PER[unit or "kwh"]
        return less is not None or _TYPICAL_WH[0] / 4 <= typical_wh < _TYPICAL_WH[1] / 4

    usual = "." if "commas" in table.form or "JSON" in table.form else None
    mark = numbers.decimal_mark(cells, name, export.decimal, table, is_plausible, usual)
    values = [to_number(cell, mark) for cell in cells]
    if less is not None:
        pairs = zip(values, (to_number(cell, mark) for cell in less), strict=True)
        values = [None if stop is None or start is None else stop - start for stop, start in pairs]
    used = export.energy_unit or _check_unit(name, unit, _typical(values, "."))
    how = f"in {_UNIT_NAMES[used]}" + (", with a decimal comma" if mark == "," else "")
    return _to_wh(values, used, cells if written else None), how, unit is None


def _check_unit(name: str, unit: str | None, typical: float) -> str:
    """Check a column's unit against its typical value, or with no unit, infer it from that."""
    if unit is None:
        for each in ("wh", "kwh"):
            if _TYPICAL_WH[0] <= typical * WH_PER[each] < _TYPICAL_WH[1]:
                return each
        raise InputError(f"{name!r} names no unit; give --energy-unit wh or --energy-unit kwh")
    if typical * WH_PER[unit] > _ABSURD_WH:
        raise InputError(
            f"a session in {name!r} takes about {typical:,.0f} {_UNIT_NAMES[unit]}, which no car "
            "does; give --energy-unit wh, or kwh if it is so"
        )
    return unit


def _to_wh(
    values: list[float | None], unit: str, with_units: Sequence[Any] | None
) -> list[float | None]:
    scales = [WH_PER[unit]] * len(values)
    if with_units:
        scales = [WH_PER.get(numbers.unit_in_cell(cell) or unit, 0) for cell in with_units]
    return [None if n is None or not by else n * by for n, by in zip(values, scales, strict=True)]


def durations_s(
    table: Table, name: str, cells: Sequence[Any], export: ExportFormat, *, is_needed: bool
) -> tuple[list[float | None], str]:
    """Read a column of durations, and say how in words. One that is not needed may lack a unit."""
    spans = [numbers.parse_duration_s(cell) for cell in cells[:200] if cell is not None]
    if 2 * sum(each is not None for each in spans) >= len(spans):
        return _written_durations_s(name, cells, export)
    named = [each for each, word in _DURATION_WORDS.items() if says(word, name)]
    unit = export.duration_unit or (named[0] if named else None)
    if unit is None:
        if is_needed:
            raise InputError(f"{name!r} names no unit; give --duration-unit ms, s, min, h or d")
        return [None] * len(cells), "not used, as it names no unit"

    def is_plausible(mark: str) -> bool:
        return 300 <= _typical(cells, mark) * SECONDS[unit] < 300_000

    mark = numbers.decimal_mark(cells, name, export.decimal, table, is_plausible, ".")
    values = (to_number(cell, mark) for cell in cells)
    return [None if value is None else value * SECONDS[unit] for value in values], f"in {unit}"


def _written_durations_s(
    name: str, cells: Sequence[Any], export: ExportFormat
) -> tuple[list[float | None], str]:
    if says(r"(?<!hh )(?<!h )\b(mm|min) (ss|sec)\b", name) or export.duration_unit == "min":
        cells = [f"0:{c}" if type(c) is str and c.count(":") == 1 else c for c in cells]
        return list(map(numbers.parse_duration_s, cells)), "as minutes and seconds"
    return list(map(numbers.parse_duration_s, cells)), "as hours and minutes"
