"""Columns of dates and times of day, as seconds."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from labnet.formats import clock
from labnet.formats.cells.settings import squeeze
from labnet.formats.cells.sheet import Sheet
from labnet.formats.clock import DAY, ORDERS, Stamps
from labnet.formats.columns.values import read_numbers
from labnet.model.shot import Floats, Indices


@dataclass(frozen=True)
class Clock:
    """The columns that together tell the time."""

    time: int
    date: int | None = None  # dates, or numbers of days
    half: int | None = None  # AM and PM
    fraction: int | None = None
    fraction_scale: float = 1.0


def read_clock(
    sheet: Sheet, columns: Clock, form: str, dates: str, shots: list[Indices]
) -> tuple[Floats, Floats]:
    """Whole seconds and their fractions, apart since one number would lose the last digits.

    `form` is the time's unit or format, `dates` the order of their parts if the user gave it, and
    `shots` the rows of each shot. An empty cell gives NaN.
    """
    texts: Iterable[str] = sheet.columns[columns.time].texts()
    if columns.half is not None:
        texts = map("{} {}".format, texts, sheet.columns[columns.half].texts())
    times = _stamps(sheet, columns.time, texts)
    whole, has_date = _time_of_day(sheet, columns.time, times, form, columns.date is not None)
    fraction = np.nan_to_num(times.fraction)
    if columns.fraction is not None:
        fraction = read_numbers(sheet, columns.fraction) * columns.fraction_scale
    whole -= np.nan_to_num(times.east)
    if has_date:
        return whole + DAY * _days(sheet, columns.time, times, dates, whole, shots), fraction
    if columns.date is None:
        period = 3600.0 if _is_minutes(sheet, columns.time, times, form, False) else DAY
        is_duration = "elapsed" in form.lower() or np.nanmax(whole) > period
        return whole if is_duration else _past_midnight(sheet, whole, period, shots), fraction
    cells = sheet.columns[columns.date]
    if cells.content == "numbers":
        return whole + DAY * np.floor(read_numbers(sheet, columns.date)), fraction
    stamps = _stamps(sheet, columns.date, cells.texts())
    return whole + DAY * _days(sheet, columns.date, stamps, dates, whole, shots), fraction


def _stamps(sheet: Sheet, at: int, texts: Iterable[str]) -> Stamps:
    stamps = clock.read_stamps(texts)
    blank = np.isnan(stamps.a) & np.isnan(stamps.hour)
    if blank.any():
        codes, cells = sheet.columns[at].labels()
        for row in np.flatnonzero(blank & np.array(list(map(bool, cells)))[codes])[:1].tolist():
            message = f'"{cells[codes[row]][:60]}" is no date or time. Write it as the others are.'
            raise sheet.error(row, message)
    if len(stamps.zones) > 1:
        zones = " and ".join(sorted(map(str.upper, stamps.zones)))
        raise sheet.error(0, f"the times are in {zones}. Write each zone as +01:00 is.")
    for field, what in ((stamps.east, "zone"), (stamps.a, "date")):
        lacks = np.isnan(field) & ~blank
        if lacks.any() and not np.isnan(field).all():
            raise sheet.error(
                int(lacks.argmax()), f"this time has no {what}, unlike others. Add it."
            )
    return stamps


def _is_minutes(sheet: Sheet, at: int, times: Stamps, form: str, has_date: bool) -> bool:
    """Whether times of two parts, such as 12:30, are minutes and seconds."""
    is_short = np.isnan(times.second) & ~np.isnan(times.hour)
    if not is_short.any() or has_date or times.has_half:
        return False
    if (first := squeeze(form).replace("elapsed", "")[:1]) in ("m", "h"):
        return first == "m"
    if not np.isnan(times.fraction[is_short]).any():
        return True
    row, title = int(is_short.argmax()), sheet.title(at)
    raise sheet.error(
        row,
        f'"{sheet.columns[at].text(row)}" may be hours and minutes, or minutes and seconds. Say '
        f'which with --column "{title}=time (h:mm)" or --column "{title}=time (m:ss)".',
    )


def _time_of_day(
    sheet: Sheet, at: int, times: Stamps, form: str, is_dated: bool
) -> tuple[Floats, bool]:
    """In whole seconds, and whether the cells hold their dates too."""
    has_date = not np.isnan(times.a).all()
    hour, minute, second = np.nan_to_num([times.hour, times.minute, times.second])
    whole = hour * 3600 + minute * 60 + second
    is_short = np.isnan(times.second)
    is_wrong = (minute >= 60) | (second > 60) | ((hour > 24) & (has_date or is_dated))
    if _is_minutes(sheet, at, times, form, has_date or is_dated):
        whole = np.where(is_short, whole / 60, whole)
    else:
        is_wrong |= is_short & ~np.isnan(times.fraction)
    if is_wrong.any():
        row = int(is_wrong.argmax())
        raise sheet.error(row, f'"{sheet.columns[at].text(row)}" is no time of day. Mend it.')
    return np.where(np.isnan(times.hour) & np.isnan(times.a), np.nan, whole), has_date


def _past_midnight(sheet: Sheet, whole: Floats, period: float, shots: list[Indices]) -> Floats:
    """A clock that goes back by more than half its round has come round."""
    counted = whole.copy()
    for rows in (rows[~np.isnan(whole[rows])] for rows in shots):
        steps = np.diff(whole[rows], prepend=whole[rows[:1]])
        rounds = np.cumsum(steps < -period / 2)
        if rounds.any() and (steps > period / 2).any():
            message = (
                "the clock passes midnight and jumps, so this row's day is not clear. Add dates."
            )
            raise sheet.error(rows[np.argmax(steps > period / 2)], message)
        counted[rows] += period * rounds
    return counted


def _days(
    sheet: Sheet, at: int, stamps: Stamps, said: str, whole: Floats, shots: list[Indices]
) -> Floats:
    """The order of day and month is asked for only if it changes the time within some shot."""
    orders = [said] if said in stamps.orders else [o for o in ORDERS if o in stamps.orders]
    readings = {order: clock.days(stamps, order) for order in orders}
    wrong = {order: np.isnan(days) & ~np.isnan(stamps.a) for order, days in readings.items()}
    possible = [order for order in orders if not wrong[order].any()]
    if not possible:
        row = max((int(rows.argmax()) for rows in wrong.values()), default=0)
        order = f"as {ORDERS[said]}" if orders == [said] else "in the order of the others"
        raise sheet.error(row, f'"{sheet.columns[at].text(row)}" is no date {order}. Mend it.')
    for one, other in pairwise(possible):
        apart = readings[one] - readings[other]
        for rows in (rows[~np.isnan(apart[rows] + whole[rows])] for rows in shots):
            for row in rows[apart[rows] != apart[rows[:1]]][:1].tolist():
                choices = " or ".join(f"--dates {order} ({ORDERS[order]})" for order in possible)
                raise sheet.error(
                    row,
                    f'"{sheet.columns[at].text(row)}" can be read in more than one order, which '
                    f"changes the times. Say which with {choices}.",
                )
    return readings[possible[0]]
