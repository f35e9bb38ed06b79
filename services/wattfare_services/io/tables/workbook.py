"""Reads the sheets of an xlsx, xls or ods workbook. Formulas give their stored values."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from wattfare.errors import InputError
from wattfare_services.io.tables.text import UNPACKING_ERRORS, too_large

_MAX_CELLS = 20_000_000
_FAR_CELL = re.compile(rb'r=["\']([A-Z]{2,3})\d')
_ROW = re.compile(rb'r=["\'][A-Z]*(\d{1,9})["\']')


def is_workbook(data: bytes) -> bool:
    """Whether a file's first bytes are a workbook's."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheets(
    data: bytes, name: str, wanted: str | None, max_bytes: int
) -> list[tuple[str, Iterator[Sequence[Any]]]]:
    """Read the name and the rows of each visible sheet, or of the `wanted` one."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        if data.startswith(b"PK"):
            _check_size(zipfile.ZipFile(io.BytesIO(data)), name, max_bytes)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        if wanted is not None:
            names = [each for each in book.sheet_names if each.casefold() == wanted.casefold()]
            if not names:
                listed = ", ".join(book.sheet_names)
                raise InputError(f"{name} has no sheet {wanted!r}; it has {listed}")
        sheets = {each: book.get_sheet_by_name(each) for each in names}
        return [(key, iter(sheet.iter_rows())) for key, sheet in sheets.items() if sheet.height]
    except (CalamineError, *UNPACKING_ERRORS) as error:
        problem = f"{name} cannot be read as a workbook ({error})"
        raise InputError(f"{problem}; save it again, with no password") from None


def _check_size(archive: zipfile.ZipFile, name: str, max_bytes: int) -> None:
    """Refuse a huge sheet. The reader holds it as a full grid, so one far cell fills the memory."""
    if sum(member.file_size for member in archive.infolist()) > max_bytes:
        raise too_large(name, max_bytes, " when unpacked")
    cells = 0
    for member in archive.infolist():
        # This also fails on a member that is larger than it declares.
        content = archive.read(member)
        if "worksheets/" in member.filename:
            letters = max(set(_FAR_CELL.findall(content)), key=lambda x: (len(x), x), default=b"J")
            columns = sum((letter - 64) * 26**at for at, letter in enumerate(reversed(letters)))
            last = max(content.rfind(b"</v>"), content.rfind(b"</is>"))
            rows = _ROW.findall(content, max(last - 100_000, 0), last)
            cells += columns * (int(rows[-1]) if rows else 1)
    if cells > _MAX_CELLS:
        raise InputError(f"{name} spans over {_MAX_CELLS:,} cells; delete stray cells, or split it")
