"""A workbook's sheets, through calamine, which runs no formula and no macro.

Each becomes text with tabs, so that it is laid out as its CSV would be.
"""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from labnet.errors import InputError
from labnet.formats.cells.numbers import is_number
from labnet.formats.cells.sheet import MAX_UNPACKED, Kinds, Sheet, Source, is_header, too_large
from labnet.formats.cells.text import MAX_HEADER_LINES, read_sheet
from labnet.formats.clock import is_clock

MAX_CELLS = 50_000_000  # in the rectangle around a sheet's cells, which calamine fills in memory
_ROW = re.compile(rb"""row r=["'](\d+)""")
_FAR_CELL = re.compile(rb"""r=["'](?:([A-Za-z]{2,})|[A-Za-z](?=\d{7}))(\d+)""")


def read(path: Path, kinds: Kinds | None) -> dict[str, Callable[[], Sheet]]:
    """The visible sheets that hold samples."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    if zipfile.is_zipfile(path):
        _check_size(path)
    texts = {}
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        for sheet in book.sheets_metadata:
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible:
                rows = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                if _has_samples(rows, kinds):
                    texts[sheet.name] = _as_text(rows)
    return {
        name: partial(read_sheet, io.StringIO(text), Source(path, name, "row"), kinds, "\t")
        for name, text in texts.items()
    }


def unpacked_size(archive: zipfile.ZipFile, path: Path) -> int:
    """As the archive states it. `zipfile` never reads past that, and fails on a false size."""
    size = sum(member.file_size for member in archive.infolist())
    if size > MAX_UNPACKED:
        raise too_large(path, size)
    return size


def _check_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        unpacked_size(archive, path)
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{path} is not an Excel workbook. Unpack it, or save it as .xlsx or CSV."
            )
        for member in archive.infolist():
            rows, columns, text = 1, 26, b""
            with archive.open(member) as file:
                while block := file.read(1 << 22):
                    text = text[-64:] + block
                    far = _FAR_CELL.findall(text)
                    rows = max([rows, *map(int, _ROW.findall(text)), *(int(n) for _, n in far)])
                    columns = max([columns, *map(_column_number, {name for name, _ in far})])
            if rows * columns > MAX_CELLS:
                raise InputError(
                    f"{path} has a sheet of {rows:,} rows by {columns:,} columns, over the limit "
                    f"of {MAX_CELLS:,} cells. Delete any stray cell far out, or save as CSV."
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def _has_samples(rows: list[list[Any]], kinds: Kinds | None) -> bool:
    """A sheet of notes has no table's header, and hardly two numbers in a row or on end."""
    full = alone = 0
    for row in rows[:MAX_HEADER_LINES]:
        cells = [_text(cell) for cell in row if cell != ""]
        count = sum(is_number(cell) or is_clock(cell) for cell in cells)
        full, alone = full + (count > 1), alone + (count == len(cells) == 1)
        if full > 1 or alone > 2 or (kinds and len(cells) > 1 and is_header(kinds(cells))):
            return True
    return False


def _as_text(rows: list[list[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_text, row) for row in rows)
    return text.getvalue()


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return re.sub(r"[\r\n]", " ", str(cell))
