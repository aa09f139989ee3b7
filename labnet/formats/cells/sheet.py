"""What every kind of file is turned into: columns of cells under their headings."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Literal, Self

import numpy as np

from labnet.errors import InputError
from labnet.formats.cells.numbers import is_reading, tidy
from labnet.formats.cells.settings import Settings
from labnet.formats.clock import is_clock
from labnet.formats.units import split_unit
from labnet.model.shot import Floats, Indices

MAX_BYTES = 4 << 30
MAX_UNPACKED = 512 << 20  # for a file that is compressed
_RUN = re.compile(r"(.*\n)\1*+")
_GLANCE = 2000  # cells that decide what a column holds

Content = Literal["numbers", "clock", "text", "nothing"]
# For each cell of a row, the kind of column that it would head in a shots table, or "". What the
# user calls a reading is a "channel", since an instrument's own file has those too.
Kinds = Callable[[list[str]], list[str]]


@dataclass(frozen=True)
class Source:
    """A file, or one sheet of it, for messages."""

    path: Path
    part: str = ""
    word: str = "line"

    def __str__(self) -> str:
        return f"{self.path}{self._part}"

    @property
    def name(self) -> str:
        return f"{self.path.name}{self._part}"

    @property
    def _part(self) -> str:
        return f"#{self.part}" if self.part else ""

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self}, {self.word} {line}: {message}")

    def warning(self, line: int, message: str) -> str:
        return f"{self.name}, {self.word} {line}: {message}"


@dataclass(frozen=True, eq=False)
class Cells:
    """One column. Text is held as blocks of lines, a tenth the size of a list of its cells."""

    headings: tuple[str, ...]  # from the top: its name, and perhaps a unit
    blocks: tuple[str, ...] = ()
    array: Floats | None = None  # in place of text, from a binary file

    @classmethod
    def of_texts(cls, headings: tuple[str, ...], texts: Iterable[str]) -> Self:
        return cls(headings, ("\n".join(text.replace("\n", " ") for text in texts),))

    @property
    def name(self) -> str:
        return self.headings[0] if self.headings else ""

    @cached_property
    def unit(self) -> str:
        """From the nearest heading that has one."""
        return next(filter(None, (split_unit(text)[1] for text in self.headings[::-1])), "")

    def parts(self) -> Iterator[list[str]]:
        if self.array is not None:
            for start in range(0, len(self.array), _GLANCE):
                values = self.array[start : start + _GLANCE].tolist()
                yield [repr(value) if value == value else "" for value in values]
        for block in self.blocks:
            yield block.split("\n")

    def texts(self) -> Iterator[str]:
        return (cell for part in self.parts() for cell in part)

    def text(self, row: int) -> str:
        return tidy(next(islice(self.texts(), row, None)))

    def labels(self) -> tuple[Indices, list[str]]:
        """Each row's position among the distinct cells, and those in order of appearance."""
        known: dict[str, int] = {}
        codes = []
        for cells, counts in self._runs():
            for cell in dict.fromkeys(cells):
                known.setdefault(cell, len(known))
            codes.append(np.repeat(np.fromiter(map(known.__getitem__, cells), np.intp), counts))
        return np.concatenate(codes), [tidy(cell) for cell in known]

    def _runs(self) -> Iterator[tuple[list[str], list[int] | int]]:
        """Cells, and how often each repeats. Most labels do, and then need not be split apart."""
        for block in self.blocks:
            start = block.split("\n", 3)[:3]
            if len(set(start)) > 1:
                yield block.split("\n"), 1
            else:
                runs = list(_RUN.finditer(block + "\n"))
                yield [run[1][:-1] for run in runs], [len(run[0]) // len(run[1]) for run in runs]
        if self.array is not None:
            yield from ((part, 1) for part in self.parts())

    @cached_property
    def first(self) -> str:
        """The first cell that is not empty."""
        return next(filter(None, map(tidy, self.texts())), "")

    @property
    def is_constant(self) -> bool:
        return all(tidy(cell) == self.first for cell in self.texts())

    @cached_property
    def content(self) -> Content:
        if not self.first:
            return "nothing"
        if is_clock(self.first):
            return "clock"
        filled = islice(filter(None, self.texts()), _GLANCE)
        return "numbers" if any(map(is_reading, filled)) else "text"


@dataclass(frozen=True, eq=False)
class Sheet:
    source: Source
    columns: dict[int, Cells]  # by position in the file, from 0
    lines: Indices  # of each row
    header: int | None = None  # the line of a shots table's header; None in an instrument's file
    settings: Settings = field(default_factory=Settings)
    usual_mark: str = "."  # the decimal mark that goes with its delimiter
    warnings: tuple[str, ...] = ()

    @classmethod
    def of_columns(cls, source: Source, columns: list[Cells], rows: int) -> Self:
        """For a file that names its columns itself."""
        if not rows or not columns:
            raise InputError(f"{source} holds no samples. Export it again.")
        return cls(source, dict(enumerate(columns)), np.arange(1, rows + 1))

    @property
    def is_table(self) -> bool:
        return self.header is not None

    def title(self, at: int) -> str:
        """How a message names the column, and how --column finds it."""
        name = self.columns[at].name
        is_alone = sum(cells.name == name for cells in self.columns.values()) == 1
        return name if name and is_alone and len(name) <= 80 else f"#{at + 1}"

    def error(self, row: int, message: str) -> InputError:
        return self.source.error(self.lines[row], message)

    def warning(self, row: int, message: str) -> str:
        return self.source.warning(self.lines[row], message)

    def header_error(self, message: str) -> InputError:
        return self.source.error(self.header or self.lines[0], message)


def is_header(kinds: Iterable[str]) -> bool:
    """Whether headings of these kinds make a shots table, which says more than time and values."""
    found = set(kinds) - {""}
    return bool(found & {"y", "value", "channel"} and found - {"time", "channel", "value"})


def too_large(path: Path, size: int) -> InputError:
    return InputError(
        f"{path} unpacks to {size >> 20:,} MB, over the limit of {MAX_UNPACKED >> 20} MB. Save the "
        "samples as CSV, or split them between files."
    )
