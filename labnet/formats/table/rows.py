"""The rows of a shots table, read in batches and gathered by shot."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import numpy as np

from labnet.campaign import Campaign
from labnet.campaign.text import naming
from labnet.errors import InputError
from labnet.formats.table.cells import Numbers, Row, batches, error_at, is_number, tidy
from labnet.formats.table.header import Column, Header, find_header
from labnet.formats.table.units import seconds_in
from labnet.model.shot import Floats, Indices

SHOT, TIME, FILE, FLAG = Column("shot"), Column("time"), Column("file"), Column("flag")
UNKNOWN = np.inf  # stands for "?" among the settings, where NaN is an empty cell


@dataclass
class ShotRows:
    """One shot's rows. Its settings are the columns that hold for the whole shot."""

    label: str
    line: int
    settings: dict[Column, float] = field(default_factory=dict)  # those that the first row gives
    differs: dict[Column, int] = field(default_factory=dict)  # the first line with another value
    parts: list[Floats] = field(default_factory=list)  # line numbers, then `Rows.series`
    texts: dict[int, dict[Column, str]] = field(default_factory=dict)  # by line, where not empty


class Rows:
    def __init__(self, lines: Iterator[str], path: Path, campaign: Campaign) -> None:
        number, text, delimiter = find_header(lines, path)
        if delimiter == " ":
            lines, text = (line.strip() for line in lines), text.strip().lstrip("#% ")
        self.path = path
        self._reader = csv.reader(chain([text], lines), delimiter=delimiter, skipinitialspace=True)
        self._above = number - 1
        try:
            self.header = Header(next(self._reader), number, path, campaign)
            self.warnings = self.header.warnings
            columns = self.header.positions
            self.has_files = FILE in columns
            series = ("time", "u", "y") * (not self.has_files)
            texts = ("flag", *("file", "y") * self.has_files)
            self.series = [column for column in columns if column.kind in series]
            self._texts = [column for column in columns if column.kind in texts]
            self._settings = [c for c in columns if c.kind not in ("shot", *series, *texts)]
            self._numbers = Numbers(path, delimiter)
            self._label = "" if SHOT in columns else "1"
            self.shots: dict[str, ShotRows] = {}
            for batch in batches(self._rows(delimiter), len(self.header.cells)):
                self._gather(*batch)
        except csv.Error:
            line = self._above + self._reader.line_num
            raise error_at(path, line, "a cell is too long. Is a quote left open?") from None
        self._numbers.finish()
        if not self.shots:
            raise error_at(path, number, "there are no rows below the header. Add the samples.")

    def _rows(self, delimiter: str) -> Iterator[Row]:
        header = self.header
        width = max(at for at, cell in enumerate(header.cells) if cell) + 1
        key = header.positions[FILE if self.has_files else TIME]
        before = self._header_end = self._reader.line_num
        mark = re.escape(delimiter)
        swallowed_row = re.compile(rf"\n.*(\d{mark}|{mark} ?[-+.\d])")  # a note may have lines too
        for cells in self._reader:
            line, before = self._above + before + 1, self._reader.line_num
            if before + self._above > line and swallowed_row.search("".join(cells)):
                raise error_at(self.path, line, "a quote is left open. Close or remove it.")
            is_usual = len(cells) == width and cells[key][-1:].isdigit() and cells[0][:1] != "#"
            if is_usual or self._is_data(line, [tidy(cell) for cell in cells], width, key):
                yield line, cells

    def _is_data(self, line: int, cells: list[str], width: int, key: int) -> bool:
        """False for empty rows, notes and repeated headers. A ragged row is an error."""
        filled = [cell for cell in cells if cell]
        if not filled or cells == self.header.cells:
            return False
        if cells[0].startswith("#") and not (len(cells) >= width and is_number(cells[0][1:])):
            return False
        if len(filled) == 1 and not any(cells[key : key + 1]) and not is_number(filled[0]):
            self.warnings.append(f"Line {line} of {self.path.name} is a note, and was left out.")
            return False
        is_next = line == self._above + self._header_end + 1
        if is_next and len(cells) > key and not any(map(is_number, cells)):
            unit = cells[key].strip("()[]-")
            if not unit or seconds_in(unit):
                with naming(f"{self.path}, line {line}"):
                    self.header.take_units(cells)
                return False
        # Some programs drop the empty cells at the end of a row.
        positions = self.header.positions
        needed = max(at for column, at in positions.items() if column.kind not in ("y", "flag"))
        first_y = min(at for column, at in positions.items() if column.kind == "y")
        if any(cells[width:]) or len(cells) <= max(needed, first_y):
            raise error_at(
                self.path,
                line,
                f"it has {len(cells)} cells, but the header has {width}. Give every column one "
                "cell; with decimal commas, put semicolons between cells.",
            )
        return True

    def _gather(self, lines: Indices, cells: list[Sequence[str]]) -> None:
        columns = {column: cells[at] for column, at in self.header.positions.items()}
        series = np.array([lines, *(self._read(c, columns[c], lines) for c in self.series)])
        settings = np.array([self._setting(c, columns[c], lines) for c in self._settings])
        settings = settings.reshape(len(self._settings), len(lines))
        labels = self._labels(columns.get(SHOT), lines)
        groups = defaultdict(list)
        for row, label in enumerate(labels):
            groups[label].append(row)
        for label, rows in groups.items():
            shot = self.shots.setdefault(label, ShotRows(label, int(lines[rows[0]])))
            shot.parts.append(series[:, rows])
            self._take_settings(shot, settings[:, rows], lines[rows])
        for column in self._texts:
            for label, line, cell in zip(labels, lines.tolist(), columns[column], strict=True):
                if cell and tidy(cell):
                    self.shots[label].texts.setdefault(line, {})[column] = tidy(cell)

    def _take_settings(self, shot: ShotRows, values: Floats, lines: Indices) -> None:
        given = ~np.isnan(values)
        firsts = values[np.arange(len(values)), given.argmax(axis=1)].tolist()
        for column, first, row in zip(self._settings, firsts, given, strict=True):
            # A sensor on its own time stamps may have no sample in the shot's first row.
            if (row[0] and lines[0] == shot.line) or (column.kind == "aperture" and row.any()):
                shot.settings.setdefault(column, first)
        wanted = [shot.settings.get(column, np.nan) for column in self._settings]
        other = given & ~np.isclose(values, np.reshape(wanted, (-1, 1)), rtol=1e-9, atol=0)
        for at in np.flatnonzero(other.any(axis=1)):
            shot.differs.setdefault(self._settings[at], int(lines[other[at].argmax()]))

    def _labels(self, cells: Sequence[str] | None, lines: Indices) -> list[str]:
        """Each row's shot. An empty cell, as merged cells leave, continues the shot above."""
        if cells is None:
            return [str(line) if self.has_files else self._label for line in lines]
        # 2, 02 and 2.0 are one shot, but 1.1 and 1.10 are two.
        names = {c: re.sub(r"^0*(\d+)([.,]0*)?$", r"\1", tidy(c)) for c in set(cells)}
        labels = []
        for cell in cells:
            self._label = names[cell] or self._label
            labels.append(self._label)
        if not labels[0]:
            raise error_at(self.path, lines[0], "the shot has no number. Give one.")
        return labels

    def _read(self, column: Column, cells: Sequence[str], lines: Indices) -> Floats:
        values = self._numbers.read(cells, lines, f'"{column}"')
        for row in np.flatnonzero(~np.isfinite(values)).tolist() if column.kind != "y" else ():
            if column == TIME or tidy(cells[row]):
                raise self._refuse(column, cells[row], lines[row], "a finite number")
        return values * self.header.scales[column]

    def _setting(self, column: Column, cells: Sequence[str], lines: Indices) -> Floats:
        """As `_read`, for a column that repeats itself, and so needs each text read only once."""
        first_lines = dict(zip(reversed(cells), lines[::-1].tolist(), strict=True))
        known = {cell: UNKNOWN for cell in first_lines if column.kind == "x0" and tidy(cell) == "?"}
        texts = sorted(first_lines.keys() - known.keys(), key=first_lines.__getitem__)
        values = self._read(column, texts, np.array([first_lines[text] for text in texts]))
        for text, value in zip(texts, values.tolist(), strict=True):
            if value < 0 and column.kind in ("width", "aperture"):
                raise self._refuse(column, text, first_lines[text], "0 or more seconds")
            known[text] = value
        return np.array([known[cell] for cell in cells])

    def _refuse(self, column: Column, cell: str, line: int, wanted: str) -> InputError:
        found = f'"{tidy(cell)[:60]}"' if tidy(cell) else "empty"
        unknown = ", or ? if it is not known" * (column.kind == "x0")
        return error_at(self.path, line, f'"{column}" is {found}. Give {wanted}{unknown}.')
