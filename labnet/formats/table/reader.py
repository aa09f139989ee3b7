"""Reading shots from files: cells, then columns with their meaning, then shots."""

from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from labnet.campaign import Campaign
from labnet.errors import InputError, did_you_mean
from labnet.formats.cells.files import expand, natural, read_sheets
from labnet.formats.cells.sheet import Sheet
from labnet.formats.columns.fields import Context, Field, read_columns
from labnet.formats.columns.meanings import Vocabulary, find_meanings
from labnet.formats.columns.options import Options
from labnet.formats.table.doubts import Stored, check_starts, check_units
from labnet.formats.table.drafts import Draft, table_drafts
from labnet.formats.table.given import given_units, with_given
from labnet.formats.table.recordings import listed_drafts
from labnet.formats.table.shots import build_shot
from labnet.formats.table.summary import Table, Understood, understood

__all__ = ["Files", "Table", "read_table"]

Files = str | PathLike[str] | Sequence[str | PathLike[str]]
_MOST_WARNINGS = 12


class _Read(NamedTuple):
    """What came of one sheet, without its cells, which can then be freed."""

    drafts: list[Draft]
    columns: list[Understood]
    stored: list[Stored]
    warnings: list[str]
    said: set[str]  # the user's headings that it has
    sources: list[Path]


def read_table(files: Files, campaign: Campaign, options: Options | None = None) -> Table:
    """Read shots for the campaign's network. What is ambiguous raises InputError with its line."""
    options = options or Options()
    context = Context(campaign, Vocabulary(campaign, options.columns), options)
    paths, warnings = expand(
        [Path(f) for f in ([files] if isinstance(files, str | PathLike) else files)]
    )
    if not paths:
        raise InputError("There is no file to import. Name one.")
    parts = [
        _read(sheet, context, is_alone=len(paths) == 1)
        for path in paths
        for sheet in read_sheets(path, context.words.kinds, options.sheet)
    ]
    _check_said(parts, context)
    drafts = with_given([draft for part in parts for draft in part.drafts], context)
    shots, notes = [], dict[str, str]()
    for index, draft in enumerate(drafts):
        shot, found = build_shot(index, draft, campaign.experiment.pulse, options.from_start)
        shots.append(shot)
        for kind, text in found.items():
            notes.setdefault(kind, text)
    stored = dict.fromkeys(each for part in parts for each in part.stored)
    stored |= dict.fromkeys(given_units(context))
    warnings[:0] = [*check_units(stored, campaign.network.units), *check_starts(shots)]
    if (options.x0 or options.inputs) and paths != sorted(paths, key=natural):
        warnings.append(
            "The files are not in the order of their numbers. Check which shot got which value."
        )
    warnings = list(
        dict.fromkeys([*warnings, *(w for p in parts for w in p.warnings), *notes.values()])
    )
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [
            f"The table has {len(warnings) - _MOST_WARNINGS} more warnings."
        ]
    columns = list(dict.fromkeys(column for part in parts for column in part.columns))
    labels = [f"{d.source.name}, {d.label}" if d.label else d.source.name for d in drafts]
    sources = list(dict.fromkeys(path for part in parts for path in part.sources))
    return Table(shots, warnings, columns, labels, sources)


def _read(sheet: Sheet, context: Context, is_alone: bool) -> _Read:
    meanings = find_meanings(sheet, context.words)
    columns = read_columns(sheet, meanings, context)
    drafts, fields, sources = [], list(columns.fields), [sheet.source.path]
    said = {meaning.said for meaning in meanings.values()}
    if (nodes := columns.position("node")) is not None:
        told = (context.words.told([name]) for name in sheet.columns[nodes].labels()[1])
        said |= {meaning.said for meaning in told if meaning}
    if columns.position("file") is None:
        drafts = list(table_drafts(columns))
    elif not is_alone:
        raise InputError(f"{sheet.source} lists the recordings. Import that one file, by itself.")
    else:
        for draft, channels, files in listed_drafts(columns, context):
            drafts.append(draft)
            fields += channels
            said = said.union(*files.values())
            sources += files
    labels = [
        Understood(sheet.title(at), meaning.column.kind)
        for at, meaning in columns.meanings.items()
        if meaning.column.kind in ("shot", "file", "flag", "node")
    ]
    found = sorted(
        (each for f in fields for each in understood(f)), key=lambda u: u.meaning != "time"
    )
    left_out = [Understood(title, "left out") for title in columns.left_out]
    stored = [Stored(field.column, field.unit, field.scale.into) for field in fields]
    warnings = [*columns.warnings, *_doubts(fields)]
    return _Read(drafts, [*labels, *found, *left_out], stored, warnings, said, sources)


def _doubts(fields: list[Field]) -> Iterator[str]:
    for field in fields:
        yield from field.times.warnings if field.times else ()
        yield from filter(None, [field.scale.doubt])


def _check_said(parts: list[_Read], context: Context) -> None:
    """A heading that no file has is a slip, which would leave an input at 0."""
    found = {heading for part in parts for heading in part.said}
    for heading in (heading for heading in context.words.said if heading not in found):
        headings = {column.heading for part in parts for column in part.columns}
        raise InputError(
            f'--column: no column is headed "{heading}". {did_you_mean(heading, headings)}'
        )
