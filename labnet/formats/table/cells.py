"""Lines, cells and numbers of delimited text, as spreadsheets and instruments save it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import TextIO

import numpy as np

from labnet.errors import InputError
from labnet.model.shot import Floats, Indices

MAX_BYTES = 4 << 30
MAX_LINE = 1 << 20
MAX_HEADER_LINES = 2000
OVERLOAD = 9.9e37  # what SCPI instruments give for a reading out of range
DELIMITERS = ("\t", ";", "|", ",", " ")

Row = tuple[int, list[str]]  # a line's number, and its cells

_BATCH = 1024
_NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*+|[.,]\d++)([eE][-+]?\d+)?", re.ASCII)
_INFINITE = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)
_MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "---")
_TYPOGRAPHY = str.maketrans("−–—", "---") | {wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([\s'\u2019.,])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_MAYBE_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*")
_INVISIBLE = "\ufeff\u200b\0\x1a"


def error_at(path: Path, line: int, message: str) -> InputError:
    return InputError(f"{path}, line {line}: {message}")


def tidy(cell: str) -> str:
    return cell.strip().strip(_INVISIBLE).strip()


def read_lines(file: TextIO, path: Path) -> Iterator[str]:
    """The file's lines, refusing an endless one before it fills the memory."""

    def blocks() -> Iterator[Iterable[str]]:
        number = 1
        while block := file.read(MAX_LINE // 8):
            number += block.count("\n")
            rest = file.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                raise error_at(path, number, "it is far too long. Put one sample on each line.")
            number += 1
            yield io.StringIO(block + rest)

    return chain.from_iterable(blocks())


def split_line(line: str, delimiter: str) -> list[str]:
    """One line's cells. A stray quote cannot reach into the next line."""
    if '"' in line and len(line) < csv.field_size_limit():
        return next(csv.reader([line.strip("\n")], delimiter=delimiter, skipinitialspace=True))
    return line.split() if delimiter == " " else line.rstrip("\n").split(delimiter)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()) or _NUMBER.fullmatch(_plain(cell)))


def _plain(cell: str) -> str:
    """A number without its typography, or thousands separators that can be nothing else."""
    text = tidy(cell).translate(_TYPOGRAPHY).removeprefix("'")
    grouped = _GROUPED.fullmatch(text)
    return text.replace(grouped[1], "") if grouped and not _NUMBER.fullmatch(text) else text


def to_float(cell: str) -> float | None:
    """NaN for a cell that marks a missing value, and None for one that is no number."""
    text = _plain(cell)
    if _NUMBER.fullmatch(text):
        return float(text.replace(",", "."))
    if _INFINITE.fullmatch(text):
        return float(text.replace("∞", "inf"))
    return np.nan if text.lower() in _MISSING else None


def batches(rows: Iterable[Row], width: int) -> Iterator[tuple[Indices, list[Sequence[str]]]]:
    """Some thousands of rows at a time, as their line numbers and their columns."""
    rest = iter(rows)
    while batch := list(islice(rest, _BATCH)):
        lines, cells = zip(*batch, strict=True)
        columns: list[Sequence[str]] = list(zip_longest(*cells, fillvalue=""))
        yield np.array(lines), columns + [("",) * len(lines)] * (width - len(columns))


class Numbers:
    """Reads the numbers of one file, which must agree on their decimal mark."""

    def __init__(self, path: Path, delimiter: str) -> None:
        self._path = path
        self._first: dict[str, tuple[int, str]] = {}  # each mark's first line and cell
        self._is_certain = False  # whether some number shows that its mark does not group digits
        self._usual_mark = "," if delimiter == ";" else "."

    def read(self, cells: Sequence[str], lines: Indices, column: str) -> Floats:
        """A column's values, with NaN for the missing ones."""
        joined = "\n".join(cells)
        try:
            if not joined.isascii() or "_" in joined or joined.count("\n") >= len(cells):
                raise ValueError  # float() is too lenient for these
            texts = joined.replace(",", ".").split("\n") if "," in joined else cells
            values = np.array([float(text or "nan") for text in texts])
        except ValueError:
            values = self._read_each(cells, lines, column)
            cells = [_plain(cell) for cell in cells]
            joined = "".join(cells)
        for mark in ".,":
            if mark in joined and not (self._is_certain and mark in self._first):
                self._note_mark(mark, cells, lines)
        return values

    def finish(self) -> None:
        """Refuse a file in which every mark could as well separate thousands."""
        for mark, (line, cell) in self._first.items():
            if not self._is_certain and mark != self._usual_mark:
                raise error_at(
                    self._path,
                    line,
                    f'the "{mark}" in "{cell}" may be a decimal mark or separate thousands. Save '
                    "the file with commas between cells, decimal points and no digit grouping.",
                )

    def _read_each(self, cells: Sequence[str], lines: Indices, column: str) -> Floats:
        known = {cell: to_float(cell) for cell in dict.fromkeys(cells)}
        for cell, value in known.items():
            if value is None:
                raise error_at(
                    self._path,
                    lines[cells.index(cell)],
                    f'"{tidy(cell)[:60]}" under {column} is not a number. Write a plain number, '
                    "with no unit or date.",
                )
        return np.array([known[cell] for cell in cells], dtype=float)

    def _note_mark(self, mark: str, cells: Sequence[str], lines: Indices) -> None:
        marked = [at for at, cell in enumerate(cells) if mark in cell]
        self._first.setdefault(mark, (lines[marked[0]], tidy(cells[marked[0]])))
        self._is_certain |= not all(_MAYBE_THOUSANDS.fullmatch(cells[at]) for at in marked)
        if len(self._first) > 1:
            (early, one), (late, other) = sorted(self._first.values())
            raise error_at(
                self._path,
                late,
                f'"{other}" here and "{one}" on line {early} mix points and commas, so one may '
                "separate thousands. Use one decimal mark throughout, and no digit grouping.",
            )
