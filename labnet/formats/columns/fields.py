"""A sheet's columns as numbers in their nodes' units, each with its times."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.formats.cells.settings import squeeze
from labnet.formats.cells.sheet import Sheet
from labnet.formats.columns import scales
from labnet.formats.columns.meanings import (
    SETTINGS,
    Column,
    Meaning,
    Vocabulary,
    check_spelling,
    names_of,
)
from labnet.formats.columns.options import Options
from labnet.formats.columns.scales import Scale
from labnet.formats.columns.time_columns import TimeColumns, find_time_columns
from labnet.formats.columns.times import Times, read_times
from labnet.formats.columns.values import check_marks, read_numbers, read_setting
from labnet.formats.units import split_unit
from labnet.model.shot import Floats, Indices, Mask

_MOST_NAMES = 500  # in a long table's column of nodes


class Context(NamedTuple):
    """All that is known apart from the file."""

    campaign: Campaign
    words: Vocabulary
    options: Options


@dataclass(frozen=True, eq=False)
class Field:
    """A column of numbers in its node's unit, or one node's share of a long table's."""

    column: Column
    heading: str
    values: Floats
    unit: str
    scale: Scale
    times: Times | None = None
    rows: Mask | None = None  # those that are its own, if not all


@dataclass(frozen=True, eq=False)
class Columns:
    sheet: Sheet
    meanings: Mapping[int, Meaning]
    shots: Mapping[str, Indices]  # each label's rows
    fields: list[Field]
    left_out: list[str]
    warnings: list[str]

    def position(self, kind: str) -> int | None:
        return _position(self.meanings, kind)


def read_columns(sheet: Sheet, meanings: Mapping[int, Meaning], context: Context) -> Columns:
    """The fields of a list of recordings have no times, and its y columns are left as text."""
    is_list = _position(meanings, "file") is not None
    found = find_time_columns(sheet, meanings)
    if is_list and found.is_said:
        raise sheet.header_error('give one of the columns "time" and "file".')
    channels = channels_of(sheet, found, meanings)
    meanings = {**meanings, **({} if is_list else _by_name(sheet, meanings, channels, context))}
    used = {at for at, meaning in meanings.items() if meaning.column.kind}
    used |= {part for at in found.times for part in found.parts(at) if not is_list}
    unused = [at for at in sheet.columns if at not in used]
    warnings = [*sheet.warnings, *_unknown(sheet, unused, context.words)]
    for at, (column, *_) in list(meanings.items()):
        if column.kind in ("y", "sd") and column.node and column.node not in context.words.measured:
            warnings.append(_unmeasured(sheet.title(at), column.node))
            meanings[at] = meanings[at]._replace(column=Column("ignore"))
    _check_complete(sheet, meanings, channels, context.words)
    shots = _shots(sheet, _position(meanings, "shot"), is_list)
    numeric = [
        at
        for at, (column, *_) in meanings.items()
        if (column.node or column.kind in ("value", "sd")) and not (is_list and column.kind == "y")
    ]
    timed = [at for at in found.times if at not in found.clocks] * (not is_list)
    check_marks(sheet, sorted({*numeric, *timed, *channels * (not sheet.is_table)}))
    times = timer(sheet, found, list(shots.values()), context.options)
    fields: list[Field] = []
    for at in numeric:
        if meanings[at].column.node:
            field = read_field(sheet, at, meanings[at], channels, context)
            fields.append(field if is_list else replace(field, times=times(at)))
        else:
            parts = _by_node(sheet, at, meanings, channels, context)
            fields += [replace(part, times=times(at)) for part in parts if isinstance(part, Field)]
            warnings += [part for part in parts if isinstance(part, str)]
    left_out = [sheet.title(at) for at in unused if sheet.columns[at].content != "nothing"]
    return Columns(sheet, meanings, shots, fields, left_out, warnings)


def timer(
    sheet: Sheet, found: TimeColumns, shots: list[Indices], options: Options
) -> Callable[[int], Times]:
    """Gives each channel's times, and reads a column that several share only once."""
    read = cache(lambda at: read_times(sheet, found, at, shots, options))
    # Channels that share a column of times all ask as the one that stands next to it.
    return lambda at: read(at if (column := found.of(at)) is None else column + 1)


def channels_of(sheet: Sheet, found: TimeColumns, meanings: Mapping[int, Meaning]) -> list[int]:
    """The columns that could be readings. One that was switched off keeps its place."""
    numeric = [at for at, cells in sheet.columns.items() if cells.content == "numbers"]
    return [
        at
        for at, cells in sheet.columns.items()
        if at not in found.spent
        and (
            at in numeric
            or (cells.content == "nothing" and cells.headings and numeric[:1] < [at] < numeric[-1:])
        )
        and not (at in meanings and meanings[at].column.kind == "ignore")
    ]


def read_field(
    sheet: Sheet,
    at: int,
    meaning: Meaning,
    channels: list[int],
    context: Context,
    rows: Mask | None = None,
) -> Field:
    column, missing, title = meaning.column, context.options.missing, sheet.title(at)
    if column.kind in SETTINGS:
        values = read_setting(sheet, at, column, missing)
    else:
        values = read_numbers(sheet, at, missing)
    if rows is not None:
        values[~rows] = np.nan
    _check_range(sheet, at, column, values)
    unit = meaning.unit
    if not sheet.is_table and unit == sheet.columns[at].unit:
        unit = scales.channel_unit(sheet, at, channels.index(at) if at in channels else 0)
    is_own = bool(re.match(rf"(?i){column.kind}\s*:", sheet.columns[at].name)) and not meaning.said
    declared = context.campaign.network.units.get(column.node, "")
    if declared and not (unit or is_own or context.words.node(sheet.columns[at].name)):
        unit = scales.trailing_unit(sheet.columns[at].headings, declared)
    try:
        scale = scales.find_scale(column, unit, declared, is_own=is_own and sheet.is_table)
    except InputError as error:
        remedy = f'To overrule a heading\'s unit, say --column "{title}=(UNIT)".'
        raise sheet.header_error(f"{error} {remedy}") from None
    doubt = scale.doubt
    if not unit:
        doubt = _unit_cells(sheet, at, values, column, declared) or scales.unit_doubt(
            sheet, at, channels
        )
    if scale.factor == 1 and scales.looks_like_counts(sheet, at, values):
        doubt = doubt or "the values are whole numbers: are they counts, not volts?"
    scale = scale._replace(
        doubt=doubt and sheet.source.warning(sheet.header or sheet.lines[0], doubt)
    )
    name = title if title[0] != "#" else " ".join([title, *names_of(sheet, at)[:1]])
    return Field(column, name, scale.apply(values), unit, scale, rows=rows)


def _position(meanings: Mapping[int, Meaning], kind: str) -> int | None:
    return next((at for at, meaning in meanings.items() if meaning.column == Column(kind)), None)


def _by_name(
    sheet: Sheet, meanings: Mapping[int, Meaning], channels: list[int], context: Context
) -> dict[int, Meaning]:
    """With no y column: those headed by a node's name, or the only channel for the only sensor."""
    kinds = {at: meaning.column.kind for at, meaning in meanings.items()}
    if {"y", "node"} & set(kinds.values()):
        return {}
    words, free = context.words, [at for at in channels if kinds.get(at) in (None, "", "value")]
    names = {at: split_unit(sheet.columns[at].name)[0] for at in free}
    # A name of one letter or of digits may well be a channel's own.
    nodes = {at: words.node(name) for at, name in names.items() if name[1:] and not name.isdigit()}
    nodes = {at: node for at, node in nodes.items() if node in words.measured}
    others = [
        cells for at, cells in sheet.columns.items() if cells.content == "text" and at not in kinds
    ]
    is_sole = len(free) == len(words.measured) == 1 and all(cells.is_constant for cells in others)
    if is_sole and (not sheet.is_table or names[free[0]].lower() in ("value", "y")):
        nodes = {free[0]: words.measured[0]}
    return {
        at: meanings.get(at, Meaning(Column(""), sheet.columns[at].unit))._replace(
            column=Column("y", node or "")
        )
        for at, node in nodes.items()
    }


def _unknown(sheet: Sheet, unused: list[int], words: Vocabulary) -> Iterator[str]:
    for at in unused if sheet.is_table else ():
        if name := sheet.columns[at].name:
            check_spelling(sheet, at, words)
            yield f'The column "{name[:80]}" is not known, and was left out.'


def _unmeasured(title: str, node: str) -> str:
    return (
        f'The column "{title}" was left out: "{node}" is not measured in the campaign. Add it to '
        "network.measured to use it."
    )


def _check_complete(
    sheet: Sheet, meanings: Mapping[int, Meaning], channels: list[int], words: Vocabulary
) -> None:
    columns = [meaning.column for meaning in meanings.values()]
    for at, (column, _, said) in meanings.items():
        is_single = column.kind in ("shot", "file", "flag", "node", "value")
        if columns.count(column) > 1 and (is_single or (column.node and not said)):
            raise sheet.header_error(f'there are two "{column}" columns. Keep one.')
        needs = {
            "duration": "dose",
            "sd": "y" if column.node else "value",
            "node": "value",
            "value": "node",
        }
        if (
            column.kind in needs
            and (other := Column(needs[column.kind], column.node)) not in columns
        ):
            raise sheet.header_error(
                f'"{sheet.title(at)}" needs a column "{other}". Name it with '
                f'--column "HEADING={other}".'
            )
    if not any(column.kind in ("y", "value") for column in columns):
        free = [at for at in channels if at not in meanings or not meanings[at].column.kind]
        titles = [
            (
                sheet.title(at)
                if sheet.columns[at].name
                else (names_of(sheet, at) or [sheet.title(at)])[0]
            )
            for at in free
        ]
        wanted = ", ".join(f"y:{node}" for node in words.measured)
        used = {meaning.said for meaning in meanings.values()}
        lost = [
            heading
            for heading, m in words.said.items()
            if m.column.kind == "y" and heading not in used
        ]
        raise sheet.header_error(
            f"no column is known to hold a measured node's samples ({wanted}). Say which does, "
            f'as in --column "{(titles or ["HEADING"])[-1]}=y:{words.measured[-1]}".'
            + "".join(f' No column with samples is headed "{heading}".' for heading in lost)
            + f" The columns of numbers are: {', '.join(titles[:20])}." * bool(titles)
        )


def _check_range(sheet: Sheet, at: int, column: Column, values: Floats) -> None:
    if column.kind in ("y", *SETTINGS):
        return
    wanted, is_wrong = "a finite number", np.isinf(values)
    if column.kind == "sd":
        wanted, is_wrong = "more than 0, or nothing if it is not known", is_wrong | (values <= 0)
    elif column.kind == "duration":
        wanted, is_wrong = "0 or more seconds", is_wrong | (values < 0)
    for row in np.flatnonzero(is_wrong)[:1].tolist():
        raise sheet.error(row, f'"{column}" is "{sheet.columns[at].text(row)}". Give {wanted}.')


def _unit_cells(sheet: Sheet, at: int, values: Floats, column: Column, declared: str) -> str:
    """A column of units beside the values scales nothing, but it must not contradict them."""
    cells = sheet.columns.get(at + 1)
    if not cells or not re.fullmatch(r"units?|einheit|unité", squeeze(cells.name)):
        return ""
    codes, texts = cells.labels()
    texts = [" ".join(text.split()) for text in texts]
    rows = np.flatnonzero(~np.isnan(values))
    units = list(dict.fromkeys(filter(None, (texts[code] for code in np.unique(codes[rows])))))
    if len(units) > 1:
        message = (
            f'the unit changes from "{units[0]}" to "{units[1]}". Give all values in one unit.'
        )
        raise sheet.error(rows[np.argmax(codes[rows] == texts.index(units[1]))], message)
    try:
        if not units or scales.find_scale(column, units[0], declared, is_own=False)[:2] == (1, 0):
            return ""
    except InputError:
        pass
    return (
        f'the column "{cells.name}" says {units[0]}, but only a heading scales values. To convert '
        f'them, say --column "{sheet.title(at)}=({units[0]})".'
    )


def _shots(sheet: Sheet, at: int | None, is_list: bool) -> dict[str, Indices]:
    """An empty cell, as merged cells leave, continues the shot above."""
    rows = np.arange(len(sheet.lines))
    if at is None:
        return (
            {f"line {sheet.lines[row]}": rows[row : row + 1] for row in rows}
            if is_list
            else {"": rows}
        )
    codes, texts = sheet.columns[at].labels()
    # 2, 02 and 2.0 are one shot, but 1.1 and 1.10 are two.
    texts = [re.sub(r"^0*(\d+)([.,]0*)?$", r"\1", text) for text in texts]
    if not texts[0]:
        raise sheet.error(0, "the shot has no number. Give one.")
    labels = {text: n for n, text in enumerate(filter(None, dict.fromkeys(texts)))}
    codes = np.array([labels.get(text, -1) for text in texts])[codes]
    codes = codes[np.maximum.accumulate(np.where(codes < 0, 0, rows))]
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(labels, groups, strict=True))


def _by_node(
    sheet: Sheet, at: int, meanings: Mapping[int, Meaning], channels: list[int], context: Context
) -> list[Field | str]:
    """A long table's column as a field for each name in its column of nodes, or a warning."""
    named, words = _position(meanings, "node") or 0, context.words
    codes, names = sheet.columns[named].labels()
    if len(names) > _MOST_NAMES:
        raise sheet.header_error(f'"{sheet.title(named)}" has too many names to be the nodes.')
    parts: list[Field | str] = []
    for name in dict.fromkeys(names):
        rows = np.isin(codes, [code for code, other in enumerate(names) if other == name])
        if not name:
            values = read_numbers(sheet, at, context.options.missing)
            for row in np.flatnonzero(rows & ~np.isnan(values))[:1].tolist():
                raise sheet.error(row, "this value has no node. Name one.")
            continue
        node = words.node(name) or words.node(re.sub(r"[.,]0+$", "", name))
        try:
            meaning = words.told([name]) or (None if node else words.own(name))
        except InputError as error:
            raise sheet.error(int(rows.argmax()), str(error)) from None
        if not (meaning and meaning.column.kind):
            meaning = (meaning or Meaning(Column("")))._replace(column=Column("y", node or ""))
        column, is_sd = meaning.column, meanings[at].column.kind == "sd"
        if column.kind == "ignore" or (is_sd and column.kind != "y"):
            continue
        if not column.node:
            parts.append(
                f'The rows of "{name[:80]}" were left out, as it is no node. To use them, say '
                f'--column "{name[:80]}=y:NODE".'
            )
        elif column.kind == "y" and column.node not in words.measured:
            parts.append(_unmeasured(name, column.node))
        else:
            column = Column("sd", column.node) if is_sd else column
            meaning = Meaning(column, meaning.unit or meanings[at].unit, meaning.said)
            field = read_field(sheet, at, meaning, channels, context, rows)
            parts.append(replace(field, heading=f"{field.heading} of {name}"))
    return parts
