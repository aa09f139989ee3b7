"""A table that lists recordings: each row names a file, and each y cell a channel in it."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from labnet.campaign.text import naming
from labnet.errors import InputError
from labnet.formats.cells.files import read_sheets
from labnet.formats.cells.numbers import tidy
from labnet.formats.cells.settings import squeeze
from labnet.formats.cells.sheet import Sheet
from labnet.formats.columns.fields import Columns, Context, Field, channels_of, read_field, timer
from labnet.formats.columns.meanings import Column, Meaning, bare_channel, fold, names_of
from labnet.formats.columns.scales import channel_unit
from labnet.formats.columns.time_columns import find_time_columns
from labnet.formats.columns.times import Times
from labnet.formats.columns.values import check_marks
from labnet.formats.table.drafts import Draft, Series, read_flags, read_settings, take_series


class Recording:
    """An instrument's file, whose channels are taken one at a time."""

    def __init__(self, sheet: Sheet, context: Context) -> None:
        self.sheet, self._context = sheet, context
        told = {
            at: context.words.told([f"#{at + 1}", *names_of(sheet, at)]) for at in sheet.columns
        }
        self.meanings = {
            at: meaning._replace(unit=meaning.unit or sheet.columns[at].unit)
            for at, meaning in told.items()
            if meaning and meaning.column.kind in ("", "time", "date", "fraction", "ignore")
        }
        found = find_time_columns(sheet, self.meanings)
        self._channels = channels_of(sheet, found, self.meanings)
        check_marks(sheet, sorted({*self._channels, *found.times} - found.clocks.keys()))
        self._rows = np.arange(len(sheet.lines))
        self._times = timer(sheet, found, [self._rows], context.options)

    def take(self, name: str, meaning: Meaning) -> tuple[Field, Series, list[str]]:
        """A channel as the readings of a node, and any warnings."""
        sheet = self.sheet
        at, doubt = self._find(name)
        told = self.meanings[at].unit if at in self.meanings else ""
        own = channel_unit(sheet, at, self._channels.index(at))
        meaning = meaning._replace(unit=told or own or meaning.unit)
        times = self._times(at)
        field = replace(read_field(sheet, at, meaning, self._channels, self._context), times=times)
        if np.isnan(field.values).all():
            raise InputError(f'The channel "{name}" of {sheet.source} is empty. Choose another.')
        series, repeats = take_series(sheet, field, self._rows, {}, may_sort=False)
        return field, series, [*sheet.warnings, *filter(None, (doubt, repeats))]

    def _find(self, name: str) -> tuple[int, str]:
        """By name, or by position from 1. A name wins, and "#2" is always a position."""
        names = {at: names_of(self.sheet, at) for at in self._channels}
        number = re.fullmatch(r"#?(\d{1,6})(?:[.,]0*)?", name, re.ASCII)
        by_position = self._channels[int(number[1]) - 1 : int(number[1])] if number else []
        named: list[int] = []
        spellings: list[Callable[[str], str]] = [str, squeeze, *[bare_channel] * (not number)]
        for spell in spellings if not name.startswith("#") else ():
            wanted = spell(number[1] if number else name)
            named = named or [at for at in names if wanted and wanted in map(spell, names[at])]
        if len(named or by_position) == 1:
            doubt = (
                f'{self.sheet.source.name}: "{name}" was taken as the channel of that name, not '
                f'as a position. Write "CH{name}" for the name, or "#{name}" for the position.'
            )
            return (named or by_position)[0], doubt * bool(named and by_position not in ([], named))
        choices = [f"#{n} {''.join(each[:1])}".strip() for n, each in enumerate(names.values(), 1)]
        raise InputError(
            f'{self.sheet.source} has {"more than one" if named else "no"} channel "{name[:80]}". '
            f"Give a name or a position from: {', '.join(choices[:20]) or 'none'}."
        )


class Listed(NamedTuple):
    draft: Draft
    channels: list[Field]
    files: dict[Path, set[str]]  # each with those of the user's headings that it has


def listed_drafts(columns: Columns, context: Context) -> Iterator[Listed]:
    """Several rows may make one shot, since some scopes save a file for each channel."""
    sheet, flags = columns.sheet, read_flags(columns)
    for field in (f for f in columns.fields if f.column.kind in ("sd", "dose", "duration")):
        remedy = "Leave it out" if field.column.kind == "sd" else "Give doses with --dose"
        raise sheet.header_error(f'"{field.column}" needs a row for each time. {remedy}.')
    readings = {
        at: meaning for at, meaning in columns.meanings.items() if meaning.column.kind == "y"
    }
    cells = {at: list(map(tidy, sheet.columns[at].texts())) for at in readings}
    files = list(map(tidy, sheet.columns[columns.position("file") or 0].texts()))
    opened = lru_cache(1)(lambda name: _open(sheet.source.path.parent, name, context))
    taken = set()
    for label, rows in columns.shots.items():
        settings, warnings = read_settings(sheet, columns.fields, label, rows)
        series, fields, said = _steps(columns, label, rows), [], {}
        for row in rows.tolist():
            channels = {at: cells[at][row] for at in readings if cells[at][row]}
            if not files[row] or not channels:
                message = 'name a file, and under "y:" a channel, by name or by position from 1.'
                raise sheet.error(row, message)
            for at, name in channels.items():
                if (column := readings[at].column) in series:
                    raise sheet.error(
                        row, f'shot {label} has "{column}" already. Give it a new number.'
                    )
                with naming(f"{sheet.source}, {sheet.source.word} {sheet.lines[row]}"):
                    recording = opened(files[row])
                    field, found, notes = recording.take(name, readings[at])
                if (recording.sheet.source, name) in taken:
                    message = f'the channel "{name}" of {files[row]} is used a second time.'
                    warnings["twice"] = sheet.warning(row, message)
                taken.add((recording.sheet.source, name))
                marked = {why: np.full(len(found.times), mask[row]) for why, mask in flags.items()}
                series[column] = found._replace(flags=marked)
                fields.append(field)
                warnings |= {note: note for note in notes}
                said[recording.sheet.source.path] = {m.said for m in recording.meanings.values()}
        yield Listed(
            Draft(label, sheet.source, sheet.lines[rows[0]], settings, series, warnings),
            fields,
            said,
        )


def _steps(columns: Columns, label: str, rows: np.ndarray) -> dict[Column, Series]:
    """A u cell is a step from t = 0."""
    steps = {}
    for field in (field for field in columns.fields if field.column.kind == "u"):
        levels = field.values[rows]
        if np.any(~np.isnan(levels) & (levels != levels[0])):
            message = f'"{field.column}" is not as in the first row of shot {label}. Give it there.'
            raise columns.sheet.error(rows[-1], message)
        zero = np.zeros(1)
        steps[field.column] = Series(zero, levels[:1], Times(zero, "", ""), {}, True)
    return steps


def _open(folder: Path, name: str, context: Context) -> Recording:
    """ "book.xlsx#Run 2" is one sheet of a file."""
    path, part = _existing(folder / name.replace("\\", "/")), context.options.sheet
    if not path.exists() and "#" in name:
        name, _, part = name.rpartition("#")
        path = _existing(folder / name.replace("\\", "/"))
    sheets = read_sheets(path, wanted=part)
    if len(sheets) > 1:
        raise InputError(f'Name one sheet of {path}, as in "{sheets[0].source.name}".')
    return Recording(sheets[0], context)


def _existing(path: Path) -> Path:
    """A table from Windows may spell the name in another case."""
    try:
        others = [] if path.exists() else list(path.parent.iterdir())
    except OSError:
        return path
    alike = [other for other in others if fold(other.name) == fold(path.name)]
    return alike[0] if len(alike) == 1 else path
