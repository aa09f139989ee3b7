"""A column's cells as numbers."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from labnet.errors import InputError
from labnet.formats.cells.numbers import is_number, plain, plain_floats, tidy, to_float
from labnet.formats.cells.sheet import Sheet
from labnet.formats.columns.meanings import OF_SENSOR, Column, matches
from labnet.model.shot import Floats

UNKNOWN = np.inf  # stands for "?" among a shot's settings, where NaN is an empty cell
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def read_numbers(sheet: Sheet, at: int, missing: Sequence[str] = ()) -> Floats:
    """With NaN for empty cells, and for those that match a pattern in `missing`."""
    cells = sheet.columns[at]
    marks = [to_float(mark) for mark in missing if is_number(mark)]  # such as -999
    parts: list[Floats] = [] if cells.array is None else [cells.array]
    for block in cells.blocks:
        values = plain_floats(block)
        if values is None:
            texts = block.split("\n")
            known = {text: _number(text, missing) for text in dict.fromkeys(texts)}
            for text in (text for text, value in known.items() if value is None):
                raise _no_number(sheet, at, sum(map(len, parts)) + texts.index(text), tidy(text))
            values = np.array([known[text] for text in texts], float)
        parts.append(values)
    values = np.concatenate(parts)
    values[np.isin(values, np.array(marks, float))] = np.nan
    return values


def read_setting(sheet: Sheet, at: int, column: Column, missing: Sequence[str]) -> Floats:
    """For a column that repeats itself, and so needs each text read only once."""
    codes, texts = sheet.columns[at].labels()
    may_be_unknown = column.kind in ("x0", "start")
    is_length = column.kind in ("width", "timing", *OF_SENSOR)
    values = np.full(len(texts), np.nan)
    for code, text in enumerate(texts):
        if text == "?" and may_be_unknown:
            values[code] = UNKNOWN
        elif text and not any(matches(text, mark) for mark in missing):
            value = to_float(text)
            if value is None:
                raise _no_number(sheet, at, int(np.argmax(codes == code)), text)
            if not np.isfinite(value) or (is_length and value < 0):
                wanted = "0 or more seconds" if is_length else "a finite number"
                wanted += ", or ? if it is not known" * may_be_unknown
                message = f'"{column}" is "{text[:60]}". Give {wanted}.'
                raise sheet.error(int(np.argmax(codes == code)), message)
            values[code] = value
    return values[codes]


def _number(cell: str, missing: Sequence[str]) -> float | None:
    value = to_float(cell)
    return np.nan if value is None and any(matches(cell, mark) for mark in missing) else value


def _no_number(sheet: Sheet, at: int, row: int, cell: str) -> InputError:
    mark = f"{cell[0]}*" if cell[0] in "<>" else cell[:60]
    return sheet.error(
        row,
        f'"{cell[:60]}" under "{sheet.title(at)}" is not a number. Write a plain number, with no '
        f'unit. If it marks a missing value, say so with --missing "{mark}".',
    )


def check_marks(sheet: Sheet, positions: Iterable[int]) -> None:
    """The columns must agree on their decimal mark, and it must not be one that groups digits."""
    columns = {at: sheet.columns[at].blocks for at in positions}
    other = "," if sheet.usual_mark == "." else "."
    if not any(other in block for blocks in columns.values() for block in blocks):
        return
    first: dict[str, tuple[int, str]] = {}  # each mark's first row and cell
    is_certain = False
    for mark in (other, sheet.usual_mark):
        for blocks in columns.values():
            for row, text in _marked(blocks, mark):
                first[mark] = min(first.get(mark, (row, text)), (row, text))
                if is_certain := is_certain or not _MAYBE_THOUSANDS.fullmatch(text):
                    break
        if other not in first:
            return
    if len(first) > 1:
        (early, one), (late, another) = sorted(first.values())
        raise sheet.error(
            late,
            f'"{another}" here and "{one}" on line {sheet.lines[early]} mix points and commas, so '
            "one may separate thousands. Use one decimal mark throughout, and no digit grouping.",
        )
    if not is_certain:
        row, text = first[other]
        raise sheet.error(
            row,
            f'the "{other}" in "{text}" may be a decimal mark or separate thousands. Save the file '
            "with commas between cells, decimal points and no digit grouping.",
        )


def _marked(blocks: Iterable[str], mark: str) -> Iterator[tuple[int, str]]:
    row = 0
    for block in blocks:
        for offset, cell in enumerate(block.split("\n") if mark in block else ()):
            if mark in cell and mark in (text := plain(cell)) and is_number(text):
                yield row + offset, text
        row += block.count("\n") + 1
