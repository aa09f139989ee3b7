"""Where the samples lie in an instrument's export, and what the text around them says."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from labnet.formats.table.cells import Row, error_at, is_number, split_line, tidy, to_float
from labnet.formats.table.units import is_unit, prefixed_units, seconds_in, split_unit

_RUN = 3  # this many rows of numbers on end are samples, not settings
_QUANTITY = re.compile(
    r"(?:[A-Za-z]\w* ?: ?)?([-+−]?(?:\d++[.,]?\d*+|[.,]\d+)(?:[eE][-+]?\d+)?) *([^\d\s:]*)(?: .*)?"
)
_CLOCK = re.compile(r"\s*(\d+:\d\d|\d+([-/.])\d\d?\2\d\d)")
SEQUENCE = r"s[eé]quen[cz][ea]?|secuencia"  # stands in a row of units, above a column of counts
_TYPE = r"(?i)(float|double|real|u?int|smp|avg|min|max|tot)?\d*"  # what a logger puts below units
_KEY_AND_VALUE = re.compile(r"([^:=]{1,60})[:=](.+)")


def squeeze(text: str) -> str:
    """Only the letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", text.casefold())


@dataclass(frozen=True)
class Setting:
    """One of the instrument's settings, such as its sample interval."""

    key: str  # squeezed
    unit: str  # from the key, as in "Interval (ms)"
    line: int
    values: dict[int, str]  # by column

    def at(self, column: int) -> str:
        """The value in that column or the nearest to its left, or else the first."""
        return self.values[
            max((at for at in self.values if at <= column), default=min(self.values))
        ]


class Layout:
    """Found from the file's first lines, by which cells hold numbers."""

    def __init__(self, lines: list[str], path: Path) -> None:
        self.delimiter = _delimiter(lines)
        rows = [
            (number, cells)
            for number, line in enumerate(lines, 1)
            if any(cells := [tidy(cell) for cell in split_line(line, self.delimiter)])
        ]
        leading = Counter(at for _, cells in rows if (at := _leading_number(cells)) is not None)
        if not leading:
            message = "no row up to here begins with a number. Export the samples as text."
            raise error_at(path, max(len(lines), 1), message)
        self.first = leading.most_common(1)[0][0]  # the column where the samples begin
        start = self._start(rows, path)
        self.line = rows[start][0]  # of the first sample
        samples = [cells for _, cells in rows[start:] if self.is_sample(cells)]
        plain = [cells for cells in samples if _leading_number(cells) == self.first] or samples
        numeric = {at for cells in plain for at, cell in enumerate(cells) if _is_reading(cell)}
        self.width = max(at for cells in plain for at, cell in enumerate(cells) if cell) + 1
        self._headings = self._heading_rows(rows[:start], sorted(numeric))
        # A channel that was switched off keeps its place.
        self.columns = [
            at
            for at in range(self.first, max(numeric) + 1)
            if at in numeric or (self.headings(at) and not any(any(c[at : at + 1]) for c in plain))
        ]
        beside = [
            (number, ["" if at in numeric else cell for at, cell in enumerate(cells)])
            for number, cells in rows[start:]
            if any(cells[: self.first]) and self.is_sample(cells)
        ]
        # A setting's units are read with their key. Those in other text can only raise a doubt.
        notes = (" ".join(cells) for _, cells in rows[:start] if not _names_units(cells[0]))
        self.noted_units = [unit for note in notes for unit in prefixed_units(note)]
        self._settings = [found for row in rows[:start] + beside for found in _settings_in(row)]
        for (number, names), (_, cells) in pairwise(rows[:start]):  # a value below its name
            self._settings += [
                Setting(squeeze(split_unit(name)[0]), split_unit(name)[1], number, {at: cell})
                for at, (name, cell) in enumerate(zip(names, cells, strict=False))
                if _is_amount(cell) and not is_number(name) and (at or is_number(cells[-1]))
            ]
        if self._headings and len(self._headings[0]) <= max(numeric) and self.delimiter == ",":
            raise error_at(
                path,
                self.line,
                "it has more numbers than there are headings. If the commas are decimal marks, "
                "export with semicolons or tabs between the columns.",
            )

    def is_sample(self, cells: list[str]) -> bool:
        """A key and its value may stand to the left of a sample, but a lone key marks a setting."""
        if len(cells) <= self.first or not _is_reading(cells[self.first]):
            return False
        return self.first != 1 or _leading_number(cells) == 1

    def headings(self, column: int) -> list[str]:
        """What stands above a column, nearest first."""
        return [cells[column] for cells in self._headings if any(cells[column : column + 1])]

    def setting(self, pattern: str, column: int) -> Setting | None:
        """The setting whose key matches: the column's own, or else the last."""
        return _nearest([s for s in self._settings if re.fullmatch(pattern, s.key)], column)

    def quantity(self, pattern: str, column: int) -> tuple[float, str] | None:
        """A setting's number and its unit, as in "2.5 ms" or "CH1:2e-6"."""
        numeric = [
            replace(setting, values=values)
            for setting in self._settings
            if re.fullmatch(pattern, setting.key)
            and (values := {at: v for at, v in setting.values.items() if _QUANTITY.fullmatch(v)})
        ]
        setting = _nearest(numeric, column)
        if not setting or not (found := _QUANTITY.fullmatch(setting.at(column))):
            return None
        return float(found[1].replace(",", ".").replace("−", "-")), found[2] or setting.unit

    def _start(self, rows: list[Row], path: Path) -> int:
        marks = [self.is_sample(cells) for _, cells in rows]
        start = next(
            (at for at in range(len(rows)) if all(marks[at : at + _RUN])), marks.index(True)
        )
        count = sum(map(is_number, rows[start][1]))
        is_headed = start > 0 and bool(seconds_in(split_unit(rows[start - 1][1][0])[1]))
        for at in range(start):
            is_alike = marks[at] and sum(map(is_number, rows[at][1])) == count > 1
            if is_alike and not (is_headed and sum(marks[:start]) == 1):
                return at  # a sample too, so the row that interrupts them will be reported
        if start > 1 and any(map(is_number, rows[start - 1][1][self.first : len(rows[start][1])])):
            name, unit = split_unit("".join(rows[start - 2][1][self.first : self.first + 1]))
            if seconds_in(unit) or squeeze(name) in ("time", "sequence"):
                raise error_at(path, rows[start - 1][0], "this first sample is damaged. Mend it.")
        return start

    def _heading_rows(self, rows: list[Row], numeric: list[int]) -> list[list[str]]:
        """The row above the samples, and above a row of units, the names."""
        found: list[list[str]] = []
        if len(rows) > 2 and self._is_units(rows[-2][1]) and not self._is_units(rows[-1][1]):
            is_types = all(re.fullmatch(_TYPE, cell) for cell in rows[-1][1])
            rows = rows[:-1] if is_types else rows
        for _, row in reversed(rows[-2:]):
            cells = [row[0].lstrip("#%; "), *row[1:]]
            if self.delimiter == " ":  # where "Time (s)" has come apart
                cells = re.findall(
                    r"\S+(?: [(\[]\S+)?" if row[0][0] not in "([" else r"\S+", " ".join(cells)
                )
            labels = [cell for at, cell in enumerate(cells) if at in numeric and cell]
            is_title = len(labels) < min(2, len(numeric))
            has_values = any(is_number(cell) and not cell.isdigit() for cell in labels)
            if is_title or has_values or squeeze(cells[0]).endswith(("unit", "units")):
                break
            found.append(cells)
            names = [split_unit(label)[0] for label in labels]
            if all(name and not re.fullmatch(SEQUENCE, squeeze(name)) for name in names):
                break
        return found

    def _is_units(self, cells: list[str]) -> bool:
        parts = [split_unit(cell) for cell in cells[self.first :] if cell]
        return len(parts) > 1 and all(not name and is_unit(unit) for name, unit in parts)


def _names_units(key: str) -> bool:
    return bool(re.search(r"\wunits?$|unitlabel$", squeeze(key)))


def _is_amount(cell: str) -> bool:
    found = _QUANTITY.fullmatch(cell)
    return is_number(cell) or bool(found and seconds_in(found[2]))


def _nearest(settings: list[Setting], column: int) -> Setting | None:
    to_the_left = [setting for setting in settings if min(setting.values) <= column]
    return max(to_the_left or settings, key=lambda s: (min(s.values), s.line), default=None)


def _leading_number(cells: list[str]) -> int | None:
    """The column of the number that a row begins with, after any date and time of day."""
    filled = (at for at, cell in enumerate(cells) if tidy(cell) and not _CLOCK.match(cell))
    at = next(filled, None)
    return at if at is not None and _is_reading(cells[at]) else None


def _is_reading(cell: str) -> bool:
    """A number, or a word such as NaN in the place of one."""
    return is_number(cell) or (to_float(cell) is not None and bool(tidy(cell).strip("-")))


def _delimiter(lines: list[str]) -> str:
    rows = [line for line in lines if len(re.findall(r"\d", line)) * 4 > len(line.strip())][-50:]
    for delimiter in "\t;|":
        if sum(delimiter in row for row in rows) * 2 > len(rows):
            return delimiter
    spaced = sum(bool(re.search(r"\d +[-+.\d]", row)) and ", " not in row for row in rows)
    return " " if spaced * 2 > len(rows) and not any(":" in row for row in rows[-2:]) else ","


def _settings_in(row: Row) -> list[Setting]:
    """Each "key: value" in a cell, and each key with the values in the cells that follow it."""
    number, cells = row
    found = []
    for at, cell in enumerate(cells):
        if not cell or is_number(cell):
            continue
        values = {after: text for after, text in enumerate(cells) if after > at and text}
        if inside := _KEY_AND_VALUE.fullmatch(cell):
            cell, values = inside[1], {at: inside[2].strip()}
        elif at and (cells[at - 1] or at + 1 not in values):
            continue
        name, unit = split_unit(cell.strip("#%;:= "))
        if is_number(values.get(at + 1, "")) and seconds_in(values.get(at + 2, "")):
            unit = values[at + 2]
        if values:
            found.append(Setting(squeeze(name), unit, number, values))
    return found
