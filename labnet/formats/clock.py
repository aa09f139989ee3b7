"""Dates and times of day, as text.

Cells are grouped by their shape, which is their text with every digit as 0. Each shape is parsed
once, and its fields are then cut from all of its cells together.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from labnet.model.shot import Floats

DAY = 86400.0
ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}
FORMAT_NOTE = re.compile(r"(?i)[ymdhsf]{1,4}([-/.:, T]{1,2}[ymdhsf]{1,6})+")  # as in "hh:mm:ss"

_MONTHS = (
    "jan feb|fév mar|mär|mrz apr|avr may|mai jun|juin jul|juil aug|aoû sep oct|okt nov dec|dez|déc"
)
_NAME = rf"(?:{_MONTHS.replace(' ', '|')})[^\W\d]{{0,7}}\.?"
_TIME = (
    r"(?P<hour>0{1,4}):(?P<minute>00?)(?::(?P<second>00?))?(?:(?:[.,]|:(?=000\b))(?P<fraction>0+))?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)?"
)
_ZONE = (
    r"(?: ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<east>00):?(?P<east_minute>00)?)?"
    r"| (?P<zone>[a-z]{1,3}t))"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_DATES = (
    r"(?P<a>0000|00?)(?P<gap>[-/.])(?P<b>00?)(?P=gap)(?P<c>0000|00?)",
    rf"(?P<a>0000|00?)\.?[-/ ]?(?P<name>{_NAME})[-/ ,]{{0,2}}(?P<c>0000|00?)",
    rf"(?P<name>{_NAME})[-/ ]+(?P<a>00?),?[-/ ](?P<c>0000|00)",
)
_SHAPES = [
    re.compile(pattern)
    for pattern in (
        _TIME + _ZONE,
        *(rf"{_WEEKDAY}{date}(?:(?:,? +|[t_,-]){_TIME}{_ZONE})?" for date in _DATES),
        rf"{_TIME},? +{_DATES[0]}",
        rf"{_WEEKDAY}(?P<name>{_NAME}) +(?P<a>00?) {_TIME} ?(?P<c>0000)",
        r"(?P<a>0000)(?P<b>00)(?P<c>00)t(?P<hour>00)(?P<minute>00)(?P<second>00)"
        rf"(?:[.,](?P<fraction>0+))?{_ZONE}",
    )
]
_TO_SHAPE = str.maketrans("123456789\xa0\u202f", "000000000  ")
_IN_LINE = re.compile(r"(\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}[ T]+)?\d+:\d\d(:\d\d)?(\.\d+)?( [AP]M)?")


class Stamps(NamedTuple):
    """Each cell's fields, with NaN for those that it lacks."""

    a: Floats  # the three numbers of the date, as they stand
    b: Floats
    c: Floats
    hour: Floats  # of 24; or the minutes, where a time such as 12:30 turns out to be m:ss
    minute: Floats
    second: Floats
    fraction: Floats
    east: Floats  # the zone's seconds ahead of UTC
    orders: frozenset[str]  # of day, month and year, that the dates' shapes allow
    zones: frozenset[str]  # those given by name
    has_half: bool  # AM or PM


@lru_cache(maxsize=4096)
def _parse(shape: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(shape.lower()) for pattern in _SHAPES)), None)


def _match(cell: str) -> re.Match[str] | None:
    return _parse(cell.strip().translate(_TO_SHAPE)) if len(cell) < 64 else None


def is_clock(cell: str) -> bool:
    return _match(cell) is not None


def has_date(cell: str) -> bool:
    return bool((found := _match(cell)) and found.groupdict().get("a"))


def has_time(cell: str) -> bool:
    return bool((found := _match(cell)) and found["hour"])


def has_fraction(cell: str) -> bool:
    return bool((found := _match(cell)) and found["fraction"])


def without_clocks(line: str) -> str:
    """With @ for each time of day and its date, whose spaces do not part cells."""
    return _IN_LINE.sub("@", line)


def read_stamps(texts: Iterable[str]) -> Stamps:
    """A cell that is no date or time has NaN in every field."""
    cells = list(map(str.strip, texts))
    shapes = "\n".join(cells).translate(_TO_SHAPE).split("\n")
    codes = {shape: code for code, shape in enumerate(dict.fromkeys(shapes))}
    coded = np.fromiter(map(codes.__getitem__, shapes), np.intp, len(shapes))
    groups = np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded))[:-1])
    fields = np.full((8, len(cells)), np.nan)
    orders, zones, has_half = set(ORDERS), set(), False
    for shape, rows in zip(codes, groups, strict=True):
        if found := _match(shape):
            same = "".join(cells if len(codes) == 1 else [cells[row] for row in rows.tolist()])
            letters = np.frombuffer(same.encode("ascii", "replace"), np.uint8)
            fields[:, rows] = _fields(found, letters.reshape(len(rows), -1))
            named = found.groupdict()
            orders &= _orders(named)
            zones |= {named["zone"]} if named.get("zone") else set()
            has_half |= bool(named.get("half"))
    a, b, c, hour, minute, second, fraction, east = fields
    return Stamps(
        a, b, c, hour, minute, second, fraction, east, frozenset(orders), frozenset(zones), has_half
    )


def _fields(found: re.Match[str], letters: np.ndarray) -> list[Floats]:
    named = found.groupdict()

    def number(name: str) -> Floats:
        if not named.get(name):
            return np.full(len(letters), np.nan)
        value = np.zeros(len(letters))
        for place in range(*found.span(name)):
            value *= 10
            value += letters[:, place] - ord("0")
        return value

    month, hour = number("b"), number("hour")
    if name := named.get("name"):
        month[:] = 1 + [bool(re.match(names, name)) for names in _MONTHS.split()].index(True)
    if half := named.get("half"):
        hour = np.where(hour > 12, hour, hour % 12 + 12 * (half == "p"))
    east = number("east") * 3600 + np.nan_to_num(number("east_minute")) * 60
    fraction = number("fraction") / 10.0 ** len(named["fraction"] or "")
    east *= -1 if named.get("sign") == "-" else 1
    east = np.nan_to_num(east) if named.get("utc") else east
    return [
        number("a"),
        month,
        number("c"),
        hour,
        number("minute"),
        number("second"),
        fraction,
        east,
    ]


def _orders(named: dict[str, str | None]) -> set[str]:
    first, last = named.get("a"), named.get("c")
    if not first or not last:
        return set(ORDERS)
    if len(first) == 4:
        return {"ymd"}
    if named.get("name"):
        return {"dmy"}  # the fields are filled in that order
    return {"dmy", "mdy"} if len(last) == 4 else set(ORDERS)


def days(stamps: Stamps, order: str) -> Floats:
    """Since 1970, with NaN for a date that does not exist in that order."""
    parts = dict(zip(order, np.nan_to_num(stamps[:3]).astype(np.int64), strict=True))
    year = np.where(parts["y"] < 100, (parts["y"] + 30) % 100 + 1970, parts["y"])
    months = ((year - 1970) * 12 + parts["m"] - 1).astype("datetime64[M]")
    first, following = (m.astype("datetime64[D]").astype(np.int64) for m in (months, months + 1))
    day = first + parts["d"] - 1
    exists = (parts["m"] >= 1) & (parts["m"] <= 12) & (day >= first) & (day < following)
    return np.where(exists, day, np.nan)
