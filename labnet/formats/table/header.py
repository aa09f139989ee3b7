"""The header of a shots table: where it is, and what each column holds."""

import difflib
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from labnet.campaign import Campaign
from labnet.errors import InputError, did_you_mean
from labnet.formats.table.cells import DELIMITERS, MAX_HEADER_LINES, error_at, split_line, tidy
from labnet.formats.table.units import base_units_in, seconds_in, split_unit

_PLAIN = ("shot", "time", "file", "flag")
_BY_NODE = ("x0", "u", "y", "start", "width", "aperture")
_NODE_COLUMN = re.compile(rf"({'|'.join(_BY_NODE)})\s*:(.*)", re.IGNORECASE | re.DOTALL)


class Column(NamedTuple):
    kind: str
    node: str = ""

    def __str__(self) -> str:
        return f"{self.kind}:{self.node}" if self.node else self.kind


def find_header(lines: Iterator[str], path: Path) -> tuple[int, str, str]:
    """Read past any titles. Gives the header's line number, its text and its delimiter."""

    def kinds(line: str, delimiter: str) -> list[str]:
        cells = [tidy(cell).lstrip("#% ").lower() for cell in split_line(line, delimiter)]
        found = [m[1] if (m := _NODE_COLUMN.match(c)) else split_unit(c)[0] for c in cells]
        return [kind for kind in found if kind in (*_PLAIN, *_BY_NODE)]

    closest = None
    for number, line in enumerate(islice(lines, MAX_HEADER_LINES), 1):
        if not re.search("(?i)shot|time|file|y *:", line):
            continue
        delimiter = max(DELIMITERS, key=lambda delimiter: len(set(kinds(line, delimiter))))
        found = set(kinds(line, delimiter))
        if delimiter == " " and 2 * len(kinds(line, " ")) <= len(line.split()):
            continue  # a sentence
        if found & {"time", "file"} and ("y" in found or line.count('"') % 2) and len(found) > 1:
            return number, line, delimiter
        if len(found) > 1 and delimiter != " ":
            closest = closest or (number, line, delimiter)
    if closest:  # `Header` will say what it lacks
        return closest
    raise InputError(
        f"{path}, line 1: this is not a shots table. It needs a header such as "
        "shot,time,x0:1,y:3. For an instrument's own export, name it in a table's file column."
    )


class Header:
    def __init__(self, cells: list[str], line: int, path: Path, campaign: Campaign) -> None:
        self.cells = [tidy(cell) for cell in cells]
        self.positions: dict[Column, int] = {}
        self.scales: dict[Column, float] = {}  # to seconds
        self.warnings: list[str] = []
        self._campaign = campaign
        try:
            for position, cell in enumerate(self.cells):
                self._add(position, cell.lstrip("#% "))
            self._check_complete()
        except InputError as error:
            raise error_at(path, line, str(error)) from None

    def nodes(self, kind: str) -> list[str]:
        return [column.node for column in self.positions if column.kind == kind]

    def take_units(self, cells: list[str]) -> None:
        """From a row of units below the names."""
        for column, at in self.positions.items():
            unit = "".join(cells[at : at + 1]).strip("()[]-")
            if unit and column.kind not in ("shot", "file", "flag"):
                self.scales[column] = self._scale(column, unit)

    def _add(self, position: int, cell: str) -> None:
        name, unit = split_unit(cell)
        if found := _NODE_COLUMN.fullmatch(cell):
            node, unit = self._node(found[2].strip(), cell)
            column = Column(found[1].lower(), node)
        elif name.lower() in _PLAIN:
            column = Column(name.lower())
        else:
            return self._ignore(cell)
        if column.kind == "y" and column.node not in self._campaign.model.measured:
            self.warnings.append(
                f'The column "{cell}" was left out: "{column.node}" is not measured in the '
                "campaign. Add it to network.measured to use it."
            )
        elif column in self.positions:
            raise InputError(f'there are two "{column}" columns. Keep one.')
        else:
            self.positions[column] = position
            self.scales[column] = self._scale(column, unit) if unit else 1.0

    def _node(self, text: str, cell: str) -> tuple[str, str]:
        """The node that a heading names, and the unit after it."""
        nodes = self._campaign.model.nodes
        for name, unit in ((text, ""), split_unit(text)):
            alike = [name] if name in nodes else [n for n in nodes if fold(n) == fold(name)]
            if len(alike) == 1:
                return alike[0], unit
        remedy = did_you_mean(text[:80], nodes)
        if not text.isascii():
            remedy += " If its letters look wrong, save the table as UTF-8."
        raise InputError(f'the column "{cell[:80]}" names no node of the network. {remedy}')

    def _scale(self, column: Column, unit: str) -> float:
        if column.kind in ("time", "start", "width", "aperture"):
            if scale := seconds_in(unit):
                return scale
            raise InputError(f'"{unit}" in "{column}" is no unit of time. Give it in seconds.')
        is_declared = unit == self._campaign.network.units.get(column.node)
        if column.node and not is_declared and base_units_in(unit) not in (1, None):
            raise InputError(
                f'"{column}" is in {unit}, but the values of a shots table are in the node\'s own '
                f'unit, and are not converted. If that is {unit}, take "{unit}" out of the heading.'
            )
        return 1.0

    def _ignore(self, cell: str) -> None:
        """Leave out a column of the user's own, but never a misspelt one, which would read as 0."""
        found = re.fullmatch(r"(?i)(x[0o]?|[uy]|start|width|aperture)[\W_]*(.*?)\W*", cell[:200])
        nodes = self._campaign.model.nodes
        if (found and found[2] in ("", *nodes)) or cell.partition(":")[2].strip() in nodes:
            known = [f"{kind}:{node}" for kind in _BY_NODE for node in nodes]
        else:
            known = difflib.get_close_matches(cell[:80].lower(), _PLAIN, cutoff=0.75)
            known += ["shot"] * cell.lower().startswith("shot")
            known = [name for name in known if name not in map(str.lower, self.cells)]
        if known:
            raise InputError(f'there is no column "{cell[:80]}". {did_you_mean(cell[:80], known)}')
        if cell:
            self.warnings.append(f'The column "{cell[:80]}" is not known, and was left out.')

    def _check_complete(self) -> None:
        if (Column("time") in self.positions) == (Column("file") in self.positions):
            raise InputError('give one of the columns "time" and "file".')
        if not self.nodes("y"):
            wanted = ", ".join(f"y:{node}" for node in self._campaign.model.measured)
            raise InputError(f"no column holds a measured node's samples. Add {wanted}.")
        for column in self.positions:
            if column.kind in ("start", "width") and column.node not in self.nodes("x0"):
                raise InputError(f'"{column}" needs the pulse\'s area. Add "x0:{column.node}".')


def fold(name: str) -> str:
    """A name without its case, its runs of spaces and its choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
