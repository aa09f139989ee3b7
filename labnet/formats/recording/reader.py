"""An instrument's own export, read by its structure and its units, whoever made it."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from labnet.campaign.text import open_text
from labnet.errors import InputError
from labnet.formats.recording.layout import Layout, squeeze
from labnet.formats.recording.times import TimeBase
from labnet.formats.table import cells as table_cells
from labnet.formats.table.cells import Numbers, Row, error_at, is_number, split_line, tidy, to_float
from labnet.formats.table.units import base_units_in, is_doubtful, split_unit
from labnet.model.shot import Floats

_VALUE_UNIT = r"(vertical|y|v|voltage|value|data|amplitude)units?(label)?"
_SOURCE = r"source|channel(name)?|tracename|quelle"
_CHANNEL_WORD = re.compile(r"^(channel|chan|ch|kanal|canale?|voie|kanaal|c)(?=\d+$|[a-h]$)")


def _bare(name: str) -> str:
    """The "a" of "Channel A", and the "2" of "CH2"."""
    letter = re.fullmatch(r"\S+ ([A-H])|([A-H]) \S+", name)  # beside a word of any language
    return squeeze(letter[1] or letter[2]) if letter else _CHANNEL_WORD.sub("", squeeze(name))


class Channel(NamedTuple):
    times: Floats  # seconds
    values: Floats  # in base units: volts, not millivolts


def read_recording(path: str | PathLike[str]) -> "Recording":
    with open_text(path, limit=table_cells.MAX_BYTES) as file:
        return Recording(table_cells.read_lines(file, Path(path)), Path(path))


class Recording:
    def __init__(self, lines: Iterator[str], path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []  # grows as channels are taken
        head = list(islice(lines, table_cells.MAX_HEADER_LINES))
        self._layout = layout = Layout(head, path)
        numbers = Numbers(path, layout.delimiter)
        rows = self._samples(islice(enumerate(chain(head, lines), 1), layout.line - 1, None))
        parts = [
            [at, *(numbers.read(cells[c], at, f"column {c + 1}") for c in layout.columns)]
            for at, cells in table_cells.batches(rows, layout.width)
        ]
        numbers.finish()
        if not parts:
            raise error_at(path, layout.line, "there is no whole sample. Export the file again.")
        line_numbers, *columns = map(np.concatenate, zip(*parts, strict=True))
        self._values = dict(zip(layout.columns, columns, strict=True))
        self._time = TimeBase(layout, self._values, line_numbers, path, self.warnings)

    def channel(self, name: str) -> Channel:
        """By name, or by position from 1. A name wins, and "#2" is always a position."""
        column = self._find(name)
        times, values = self._time.times(column), self._values[column]
        if np.isnan(values).all():
            raise InputError(f'The channel "{name}" of {self.path} is empty. Choose another.')
        timed = np.isfinite(times)  # a shorter channel leaves its last rows empty
        overloaded = np.abs(values) >= table_cells.OVERLOAD
        return Channel(
            times[timed], np.where(overloaded, values, values * self._scale(column))[timed]
        )

    def _samples(self, lines: Iterable[tuple[int, str]]) -> Iterator[Row]:
        layout, footer = self._layout, 0
        last = layout.columns[-1]
        for number, line in lines:
            cells = split_line(line, layout.delimiter)
            is_whole = len(cells) > last and not any(cells[layout.width :])
            if is_whole and not footer and layout.is_sample(cells):
                yield number, cells
                continue
            filled = [cell for cell in cells if tidy(cell)]
            if not filled:
                continue
            if not layout.is_sample(cells) and to_float(filled[0]) is None:
                footer = footer or number
            elif footer:
                raise error_at(
                    self.path,
                    footer,
                    "text interrupts the samples, as in a damaged file or one of several segments. "
                    "Mend the line, or save one segment to a file.",
                )
            elif any(map(is_number, cells[layout.width :])):
                raise error_at(
                    self.path, number, "it has more numbers than the rows above. Mend it."
                )
            elif len(cells) <= last and not line.endswith("\n"):
                self._warn(number, "this last line is cut short, and was left out.")
            else:
                yield number, cells
        if footer:
            self._warn(footer, "the text from here to the end holds no samples, and was left out.")

    def _warn(self, line: int, message: str) -> None:
        self.warnings.append(f"{self.path.name}, line {line}: {message}")

    def _names(self, column: int) -> list[str]:
        """All that the channel is called, the best first."""
        headings = self._layout.headings(column)[::-1]
        names = [split_unit(heading)[0] for heading in headings]
        source = self._layout.setting(_SOURCE, column)
        if source and (column in source.values or not headings or len(self._time.channels) == 1):
            names.append(source.at(column))
        return [name for name in (*names, *headings) if name]

    def _find(self, name: str) -> int:
        channels = self._time.channels
        number = re.fullmatch(r"#?(\d{1,6})(?:[.,]0*)?", name, re.ASCII)
        by_position = channels[int(number[1]) - 1 : int(number[1])] if number else []
        named: list[int] = []
        spellings: list[Callable[[str], str]] = [str, squeeze, *[_bare] * (not number)]
        for spell in spellings if not name.startswith("#") else ():
            wanted = spell(number[1] if number else name)
            named = named or [
                c for c in channels if wanted and wanted in map(spell, self._names(c))
            ]
        if len(named) == 1 and by_position and named != by_position:
            self.warnings.append(
                f'{self.path.name}: "{name}" was taken as the channel of that name, not as a '
                f'position. Write "CH{name}" for the name, or "#{name}" for the position.'
            )
        if len(named or by_position) == 1:
            return (named or by_position)[0]
        choices = [f"#{n} {(self._names(c) or [''])[0]}".strip() for n, c in enumerate(channels, 1)]
        raise InputError(
            f'{self.path} has {"more than one" if named else "no"} channel "{name[:80]}". Give a '
            f"name or a position from: {', '.join(choices[:20]) or 'none, as it has only times'}."
        )

    def _scale(self, column: int) -> float:
        layout = self._layout
        units = [split_unit(heading)[1] for heading in layout.headings(column)]
        if setting := layout.setting(_VALUE_UNIT, column):
            each = re.findall(r":\s*([^\s:]+)", setting.at(column))  # as in "CH1:V CH2:mV"
            position = self._time.channels.index(column)
            units.append(each[min(position, len(each) - 1)] if each else setting.at(column))
        for unit in filter(None, units):
            if scale := base_units_in(unit):
                return scale
            if is_doubtful(unit):
                message = f'the prefix of the unit "{unit}" is unclear. Write it as mV or uV is.'
                raise error_at(self.path, layout.line, message)
            if re.fullmatch(r"[μµumk][A-Z].*|m[lmg](/.*)?|.*\d.*[VA]", unit):
                self._warn(layout.line, f'the values are in "{unit}", and were not converted.')
                return 1.0
        noted = [unit for unit in layout.noted_units if base_units_in(unit)]
        headings = [text for at in self._time.channels for text in layout.headings(at)]
        if noted and not any(split_unit(text)[1] for text in headings):
            message = f'the header mentions "{noted[0]}", but no column does: none was converted.'
            self._warn(layout.line, message)
        values = self._values[column][np.isfinite(self._values[column])]
        if layout.setting("verticalscale", column) and np.unique(values % 2).tolist() == [0, 1]:
            self._warn(layout.line, "the values are whole numbers: are they counts, not volts?")
        return 1.0
