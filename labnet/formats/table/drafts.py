"""Which rows and columns make each shot, in a table that is plain, wide or long."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labnet.formats.cells.sheet import Sheet, Source
from labnet.formats.columns.fields import Columns, Field
from labnet.formats.columns.meanings import OF_SENSOR, SETTINGS, Column
from labnet.formats.columns.times import Times
from labnet.model.shot import Floats, Indices, Mask

_NO_FLAG = ("", "0", "0.0", "0,0", "no", "ok", "none", "nan", "na", "n/a", "-")
_FALSE = (
    "false",
    "falsch",
    "faux",
    "falso",
    "onwaar",
    "fałsz",
    "ложь",
)  # by spreadsheets' language


class Series(NamedTuple):
    """One column's share of a shot, in time order."""

    times: Floats
    values: Floats
    base: Times
    flags: Mapping[str, Mask]
    is_apart: bool  # whether its empty cells are its own gaps, and not fillers beside other columns


@dataclass(frozen=True, eq=False)
class Draft:
    """A shot as the file gives it."""

    label: str
    source: Source
    line: int
    settings: Mapping[Column, float]  # NaN for an empty cell
    series: Mapping[Column, Series]
    warnings: Mapping[str, str]  # by kind, as only the first of each is told


def table_drafts(columns: Columns) -> Iterator[Draft]:
    sheet, flags = columns.sheet, read_flags(columns)
    copies = list(_side_by_side(columns))
    is_labelled = columns.position("shot") is not None
    for label, rows in columns.shots.items():
        for name, fields in copies:
            title = " ".join(filter(None, (label, name)))
            settings, warnings = read_settings(sheet, fields, title, rows)
            changing = [field for field in fields if field.column.kind not in SETTINGS]
            # Where a shot's number was forgotten, or an input is held, the rows' order matters.
            may_sort = is_labelled and not warnings and all(f.column.kind != "u" for f in fields)
            series = {}
            for field in changing:
                series[field.column], warning = take_series(sheet, field, rows, flags, may_sort)
                warnings |= {"repeats": warning} if warning else {}
            yield Draft(title, sheet.source, sheet.lines[rows[0]], settings, series, warnings)


def _side_by_side(columns: Columns) -> Iterator[tuple[str, list[Field]]]:
    """A meaning that is given to several columns makes a shot of each. The others are shared."""
    alike = defaultdict(list)
    for field in columns.fields:
        alike[field.column].append(field)
    if not any(column.kind == "y" for column in alike):
        message = f"no row has samples of a measured node. {' '.join(columns.warnings[-3:])}"
        raise columns.sheet.header_error(message.strip())
    widest = max(alike.values(), key=len)
    for column, fields in alike.items():
        if len(fields) != len(widest) and (len(fields) > 1 or column.kind in ("y", "sd")):
            raise columns.sheet.header_error(
                f'{len(widest)} columns are "{widest[0].column}", which makes as many shots, but '
                f'{len(fields)} "{column}". Give each shot one of each.'
            )
    for n, field in enumerate(widest):
        yield field.heading * (len(widest) > 1), [each[n % len(each)] for each in alike.values()]


def read_flags(columns: Columns) -> dict[str, Mask]:
    """The rows that each reason marks."""
    if (at := columns.position("flag")) is None:
        return {}
    codes, texts = columns.sheet.columns[at].labels()
    marked = defaultdict(list)
    for code, text in enumerate(texts):
        for reason in (part.strip().removeprefix("'") for part in text.split(";")):
            if reason.lower() not in _NO_FLAG + _FALSE:
                marked[reason].append(code)
    return {reason: np.isin(codes, each) for reason, each in marked.items()}


def read_settings(
    sheet: Sheet, fields: list[Field], label: str, rows: Indices
) -> tuple[dict[Column, float], dict[str, str]]:
    """What the shot's first row gives, and a warning if an initial state changes after it."""
    settings, warnings = {}, {}
    for field in (field for field in fields if field.column.kind in SETTINGS):
        column, values = field.column, field.values[rows]
        # A sensor on its own time stamps may have no sample in the shot's first row.
        is_free = column.kind in OF_SENSOR or field.rows is not None
        first = settings[column] = float(values[np.isnan(values).argmin() if is_free else 0])
        if not np.count_nonzero(values != first):
            continue
        differs = ~np.isnan(values) & ~np.isclose(values, first, rtol=1e-9, atol=0)
        if differs.any() and column.kind == "x0" and not np.isnan(first):
            warnings["differs"] = sheet.warning(
                rows[differs.argmax()],
                f'"{column}" changes within a shot. Its first row was used. For further doses, add '
                f'a column "dose:{column.node}".',
            )
        elif differs.any():
            raise sheet.error(
                rows[differs.argmax()],
                f'"{column}" is not as in the first row of shot {label or 1} (line '
                f"{sheet.lines[rows[0]]}). Give it there, and give each shot its own number.",
            )
    return settings, warnings


def take_series(
    sheet: Sheet, field: Field, rows: Indices, flags: Mapping[str, Mask], may_sort: bool
) -> tuple[Series, str]:
    """And a warning, if an instrument's times repeat."""
    base = field.times
    assert base is not None
    rows = rows if field.rows is None else rows[field.rows[rows]]
    untimed = np.isnan(base.seconds[rows])
    if np.count_nonzero(untimed):  # a shorter channel leaves its last rows empty
        for row in rows[untimed & ~np.isnan(field.values[rows])][:1].tolist():
            raise sheet.error(row, f'a sample has no time: "{base.heading}" is empty. Give one.')
        rows = rows[~untimed]
    steps, warning = np.diff(base.seconds[rows]), ""
    is_clock = base.origin is not None
    if np.count_nonzero(steps < 0):
        if not may_sort or is_clock:
            remedy = (
                "Give each shot its own number in a shot column, and put its rows in time order."
            )
            if not sheet.is_table:
                remedy = 'Save one segment to a file, or say --column "HEADING=shot".'
            cause = ", as a clock's does when summer time ends or it lacks AM and PM" * is_clock
            raise sheet.error(
                rows[np.argmax(steps < 0) + 1], f"the time goes back{cause}. {remedy}"
            )
        rows = rows[np.argsort(base.seconds[rows], kind="stable")]
    elif (is_clock or not sheet.is_table) and not steps.all():
        row, remedy = rows[np.argmax(steps == 0) + 1], "give the time between rows with --interval"
        if not steps.any():
            raise sheet.error(row, f"the times never change. Export more digits, or {remedy}.")
        cause = (
            "when a clock has too few digits" if is_clock else "when a spreadsheet has rounded them"
        )
        warning = sheet.warning(
            row,
            f"the times repeat, as they do {cause}. They were used as they are, which blurs fast "
            f"changes: import the instrument's original file, or {remedy}.",
        )
    marked = {reason: mask[rows] for reason, mask in flags.items()}
    is_apart = not sheet.is_table or field.rows is not None
    return Series(base.seconds[rows], field.values[rows], base, marked, is_apart), warning
