"""The times of a sheet's rows: from a column, from a clock, or from a start and a step."""

import re
from dataclasses import dataclass, replace

import numpy as np

from labnet.errors import InputError
from labnet.formats.cells.settings import squeeze
from labnet.formats.cells.sheet import Sheet
from labnet.formats.clock import DAY, FORMAT_NOTE
from labnet.formats.columns.clocks import read_clock
from labnet.formats.columns.meanings import is_time_word
from labnet.formats.columns.options import Amount, Options, split_amount
from labnet.formats.columns.time_columns import DAY_WORDS, TimeColumns, stated_seconds, stated_step
from labnet.formats.columns.values import read_numbers
from labnet.formats.units import seconds_in
from labnet.model.shot import Floats, Indices

_START = r"start|starttime|[xt]0|xorg|xorigin|xzero|hoffset|[xt]start|startzeit|début|ini[cz]io"
_AXIS_UNIT = r"(horizontal|h|x|time)units?|xunitlabel|xdimension"
_UNIX = 1e9, 2.2e9  # seconds from 1970 to 2001 and 2039
_SERIAL = 29221, 62094  # days from 1900 to 1980 and 2070, as spreadsheets count
_PACKED_DATE = r"(19[7-9]|20[0-6])\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?"
_UNIX_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


@dataclass(frozen=True, eq=False)
class Times:
    seconds: Floats  # NaN in a row that has none
    heading: str
    note: str  # how they were read
    origin: float | None = None  # what a clock showed at 0. Shots on a clock count from their start
    digits: int = 7  # of a second, that a clock's readings still have once they are subtracted
    warnings: tuple[str, ...] = ()


def read_times(
    sheet: Sheet, found: TimeColumns, channel: int, shots: list[Indices], options: Options
) -> Times:
    """The times that belong to one column. `shots` has the rows of each shot."""
    axis = sheet.settings.find(_AXIS_UNIT, channel)
    if axis and re.search("(?i)hz|freq", axis.at(channel)):
        raise sheet.source.error(axis.line, "this is a spectrum. Export the samples in time.")
    if options.interval is not None:
        return _spaced(sheet, shots, options.interval)
    at = found.of(channel)
    if at is None:
        return _counted(sheet, found, channel)
    if at in found.clocks:
        times = _from_clock(sheet, found, at, shots, options)
        step = None if found.is_said else stated_step(sheet, channel)
        if step and not np.diff(times.seconds).all():  # the stated interval is finer
            apart = abs(np.ptp(times.seconds) - step * (len(sheet.lines) - 1))
            return _counted(sheet, found, channel) if apart <= _tick(sheet, at) else times
        return times
    times = _from_numbers(sheet, found, at, shots, options)
    if found.is_assumed and not found.units[at]:
        message = (
            "the first column has no heading, and was taken as seconds since its steps are even. "
            f'Otherwise say what it is, as in --column "{sheet.title(at)}=time (ms)".'
        )
        return replace(times, warnings=(sheet.warning(0, message),))
    return times if found.is_said else _checked(sheet, found, at, times, shots, options)


def to_seconds(amount: Amount, flag: str) -> float:
    number, unit = split_amount(amount, flag)
    if not (scale := seconds_in(unit or "s")):
        raise InputError(f'{flag}: "{unit}" is no unit of time. Write it as in 0.5, 20ms or 12h.')
    return number * scale


def _spaced(sheet: Sheet, shots: list[Indices], interval: Amount) -> Times:
    step, seconds = to_seconds(interval, "--interval"), np.empty(len(sheet.lines))
    if step <= 0:
        raise InputError("--interval must be more than 0. Give the time from one row to the next.")
    for rows in shots:
        seconds[rows] = step * np.arange(len(rows))
    return Times(seconds, "--interval", f"a row every {step:g} s")


def _counted(sheet: Sheet, found: TimeColumns, channel: int) -> Times:
    step = stated_step(sheet, channel)
    if not step or not 0 < step < np.inf:
        first = next(
            at for at, cells in sheet.columns.items() if cells.content != "text" or at == channel
        )
        raise sheet.header_error(
            'the samples have no times: no column is clearly "time", and no setting gives their '
            f'interval. Name the column and its unit, as in --column "{sheet.title(first)}=time '
            '(s)", or give the time between rows, as in --interval 0.1.'
        )
    counts = np.arange(len(sheet.lines), dtype=float)
    start, note = stated_seconds(sheet, _START, channel), f"a row every {step:g} s"
    if found.index is not None:
        counts = read_numbers(sheet, found.index)
        counts -= counts[0] * (start is None)
    if start is None:
        message = "the file gives no start time, so this first sample was taken as t = 0."
        return Times(step * counts, "the settings", note, warnings=(sheet.warning(0, message),))
    return Times(start + step * counts, "the settings", note)


def _from_clock(
    sheet: Sheet, found: TimeColumns, at: int, shots: list[Indices], options: Options
) -> Times:
    form, clock = found.units[at], found.clocks[at]
    form += " elapsed" * ("elapsed" in sheet.columns[at].name.lower())
    whole, fraction = read_clock(sheet, clock, form, options.dates, shots)
    heading = " + ".join(sheet.title(part) for part in found.parts(at))
    if "elapsed" in form.lower():
        return Times(whole + fraction, heading, "hours, minutes and seconds since t = 0")
    origin = float(np.nanmin(whole, initial=np.inf))
    times = Times(
        whole - origin + fraction, heading, "clock times, from each shot's first row", origin
    )
    if re.match(r"0?0:", sheet.columns[at].first) and 0 < origin < 3600 and clock.date is None:
        message = (
            f'"{sheet.columns[at].first}" was taken as a time of day, and so as t = 0. If it is '
            f'the time since the start, say --column "{sheet.title(at)}=time (elapsed)".'
        )
        return replace(times, warnings=(sheet.warning(0, message),))
    return times


def _from_numbers(
    sheet: Sheet, found: TimeColumns, at: int, shots: list[Indices], options: Options
) -> Times:
    values, unit, title = read_numbers(sheet, at), found.units[at], sheet.title(at)
    for row in np.flatnonzero(np.isinf(values))[:1].tolist():
        raise sheet.error(
            row, f'"{title}" is "{sheet.columns[at].text(row)}". Give a finite number.'
        )
    if np.isnan(values).all():
        return Times(values, title, "empty")
    low, high = np.nanmin(values), np.nanmax(values)
    if not unit and 0 <= low <= high < 1 and (days := _serial_days(sheet, at)) is not None:
        return _serial(sheet, np.floor(days) + values, title)  # a spreadsheet's time of day
    if unit.lower() in ("spreadsheet", "excel"):
        return _serial(sheet, values, title)
    if not unit and _SERIAL[0] < low < high < min(_SERIAL[1], 1.05 * low):
        if "date" in sheet.columns[at].name.lower():
            return _serial(sheet, values, title)
        raise sheet.error(
            0,
            f'"{sheet.columns[at].first}" looks like a spreadsheet\'s date, in days since 1900. If '
            f'it is, say --column "{title}=time (spreadsheet)", and if not, "{title}=time (s)".',
        )
    if not unit and re.fullmatch(_PACKED_DATE, sheet.columns[at].first):
        raise sheet.error(
            0,
            f'"{sheet.columns[at].first}" looks like a date with its digits run together. Write it '
            f'as in 2026-03-02 10:15:00, or if it is none, say --column "{title}=time (s)".',
        )
    is_unix = unit.lower() in ("unix", "epoch", "utc")
    for name, scale in _UNIX_UNITS.items():
        is_in_range = _UNIX[0] < low * scale and high * scale < min(_UNIX[1], 1.2 * low * scale)
        if is_in_range and (is_unix or not unit or seconds_in(unit) == scale):
            note = f"Unix time in {name}, from each shot's first row"
            return Times((values - low) * scale, title, note, low * scale, digits=6)
    scale = _seconds(sheet, at, "" if is_unix else unit, values)
    if low * scale > 1e8 and not options.from_start:
        spans = (np.ptp(part) for rows in shots if (part := values[rows]).size > 1)
        if any(100 * span < low for span in spans):
            message = f"a time of {low * scale:.0f} s is a clock's. Say --from-start to use it."
            raise sheet.error(0, message)
    note = f"in {unit}" if unit else "in seconds, as it has no unit" if scale == 1 else "as set"
    note += f", times {scale:g}" * (scale != 1)
    times = Times(values * scale, title, note)
    axis = sheet.settings.find(_AXIS_UNIT, at)
    if not unit and scale == 1 and _stated_unit(sheet, at) != 1:
        message = "the times were taken as seconds, though the header names another unit."
        return replace(times, warnings=(sheet.source.warning(axis.line if axis else 1, message),))
    return times


def _serial_days(sheet: Sheet, time: int) -> Floats | None:
    for at, cells in sheet.columns.items():
        if (
            at != time
            and cells.content == "numbers"
            and re.fullmatch(DAY_WORDS, squeeze(cells.name))
        ):
            days = read_numbers(sheet, at, ["*"])
            return days if np.all((days > _SERIAL[0]) & (days < _SERIAL[1])) else None
    return None


def _serial(sheet: Sheet, days: Floats, title: str) -> Times:
    low = float(np.nanmin(days))
    note = "a spreadsheet's dates, from each shot's first row"
    times = Times((days - low) * DAY, title, note, low * DAY, digits=4)
    given = np.unique(days[~np.isnan(days)])
    places = next((n for n in range(1, 10) if np.array_equal(given.round(n), given)), 16)
    if given.size > 1 and 10.0**-places > 0.01 * np.median(np.diff(given)) and places > 3:
        message = f"the dates are rounded to {DAY / 10**places:.2g} s. Save them with more digits."
        return replace(times, warnings=(sheet.warning(0, message),))
    return times


def _stated_unit(sheet: Sheet, at: int) -> float:
    axis = sheet.settings.find(_AXIS_UNIT, at)
    noted = next(filter(None, map(seconds_in, sheet.settings.noted_units)), 1.0)
    return (axis and seconds_in(axis.at(at))) or noted


def _seconds(sheet: Sheet, at: int, unit: str, values: Floats) -> float:
    """The column's own unit rules: a setting may give the unit of the screen's axis instead."""
    remedy = f'Give the unit, as in --column "{sheet.title(at)}=time (ms)".'
    if unit:
        if scale := seconds_in(unit):
            return scale
        what = (
            "the times are plain numbers, and" if FORMAT_NOTE.fullmatch(unit) else "in the times,"
        )
        raise sheet.header_error(f'{what} "{unit}" is no unit of time. {remedy}')
    step, stated = stated_step(sheet, at), _stated_unit(sheet, at)
    given = values[~np.isnan(values)]
    steps = np.ptp(given) / max(len(given) - 1, 1) / step if step else 0.0
    if abs(steps - 1) < 0.1:
        return 1.0
    if abs(steps * stated - 1) < 0.1:
        return stated
    if stated == 1 and not any(abs(steps / k - 1) < 0.02 for k in (1e3, 1e6, 1e9)):
        return 1.0
    raise sheet.header_error(
        f"the times have no unit, and the header suggests that they are not in seconds. {remedy}"
    )


def _tick(sheet: Sheet, clock: int) -> float:
    """The most by which a clock's reading may be rounded."""
    return {0: DAY, 1: 60.0}.get(sheet.columns[clock].first.count(":"), 1.0)


def _checked(
    sheet: Sheet, found: TimeColumns, at: int, times: Times, shots: list[Indices], options: Options
) -> Times:
    """Where a file has both a column of seconds and a clock, they must tell the same story."""
    if not found.clocks:
        return times
    clock = next(iter(found.clocks))
    try:
        shown = _from_clock(sheet, found, clock, shots, options).seconds
    except InputError:  # a clock that is not needed need not be readable
        return times
    rows = max(shots, key=len)
    rows = rows[~np.isnan(shown[rows] + times.seconds[rows])]
    if not rows.size or not np.ptp(shown[rows]):
        return times
    by_clock, by_column = np.ptp(shown[rows]), np.ptp(times.seconds[rows])
    if abs(by_clock - by_column) <= _tick(sheet, clock) + 0.05 * by_clock:
        return times
    title = sheet.title(at)
    message = (
        f'"{title}" spans {by_column:.4g} s, but the clock in "{sheet.title(clock)}" spans '
        f'{by_clock:.4g} s. Say which is the time, with --column "{sheet.title(clock)}=time" or '
        f'--column "{title}=time ({found.units[at] or "ms"})".'
    )
    if found.units[at] and is_time_word(sheet.columns[at].name):
        return replace(times, warnings=(sheet.warning(0, f'{message} "{title}" was used.'),))
    raise sheet.error(0, message)
