"""What the text around an instrument's samples says."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

from labnet.formats.cells.numbers import is_number
from labnet.formats.units import is_unit, prefixed_units, seconds_in, split_unit

Row = tuple[int, list[str]]  # a line's number, and its cells

_QUANTITY = re.compile(
    r"(?:[A-Za-z]\w* ?: ?)?([-+−]?(?:\d++[.,]?\d*+|[.,]\d+)(?:[eE][-+]?\d+)?) *([^\d\s:]*)(?: .*)?"
)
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


@dataclass(frozen=True)
class Settings:
    entries: tuple[Setting, ...] = ()
    # A setting's units are read with their key. Those in other text can only raise a doubt.
    noted_units: tuple[str, ...] = ()  # on their own, as in "times in ms"
    quoted_units: tuple[str, ...] = ()  # after a number, as in "range=500(mV)"

    @classmethod
    def from_rows(cls, above: list[Row], beside: list[Row]) -> Self:
        entries = [found for row in above + beside for found in _settings_in(row)]
        for (number, names), (_, cells) in pairwise(above):  # a value below its name
            entries += [
                Setting(squeeze(split_unit(name)[0]), split_unit(name)[1], number, {at: cell})
                for at, (name, cell) in enumerate(zip(names, cells, strict=False))
                if _is_amount(cell) and not is_number(name) and (at or is_number(cells[-1]))
            ]
        notes = [" ".join(cells) for _, cells in above if not _names_units(cells[0])]
        quoted = (unit for note in notes for unit in re.findall(r"\d ?[(\[]?([^\W\d]+)", note))
        return cls(
            tuple(entries),
            tuple(unit for note in notes for unit in prefixed_units(note)),
            tuple(filter(is_unit, dict.fromkeys(quoted))),
        )

    def find(self, pattern: str, column: int) -> Setting | None:
        """The setting whose key matches: the column's own, or else the last."""
        return _nearest([s for s in self.entries if re.fullmatch(pattern, s.key)], column)

    def quantity(self, pattern: str, column: int) -> tuple[float, str] | None:
        """A setting's number and its unit, as in "2.5 ms" or "CH1:2e-6"."""
        numeric = [
            replace(setting, values=values)
            for setting in self.entries
            if re.fullmatch(pattern, setting.key)
            and (values := {at: v for at, v in setting.values.items() if _QUANTITY.fullmatch(v)})
        ]
        setting = _nearest(numeric, column)
        if not setting or not (found := _QUANTITY.fullmatch(setting.at(column))):
            return None
        return float(found[1].replace(",", ".").replace("−", "-")), found[2] or setting.unit


def _names_units(key: str) -> bool:
    return bool(re.search(r"\wunits?$|unitlabel$", squeeze(key)))


def _is_amount(cell: str) -> bool:
    found = _QUANTITY.fullmatch(cell)
    return is_number(cell) or bool(found and seconds_in(found[2]))


def _nearest(settings: list[Setting], column: int) -> Setting | None:
    to_the_left = [setting for setting in settings if min(setting.values) <= column]
    return max(to_the_left or settings, key=lambda s: (min(s.values), s.line), default=None)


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
