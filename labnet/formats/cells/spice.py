"""What SPICE writes: raw files, the pages of .print, and LTspice's text of a stepped run.

Each transient analysis, or each step of one, is a sheet. No library is used: the one that is kept
up evaluates formulas that it finds in the file.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from labnet.campaign.text import open_text
from labnet.errors import InputError
from labnet.formats.cells.sheet import MAX_BYTES, Cells, Sheet, Source
from labnet.model.shot import Floats

Run = tuple[list[tuple[str, ...]], Floats]  # each column's headings, and the rows

_UNITS = {"time": "(s)", "voltage": "(V)", "current": "(A)", "device_current": "(A)"}
_PAGE = re.compile(r"(?im)^Index +time +(\S.*)$")


def read(path: Path, start: bytes) -> dict[str, Callable[[], Sheet]]:
    """Nothing, if the file's first bytes are not SPICE's."""
    text = start.replace(b"\0", b"").decode("latin-1").lstrip("\xff\xfe\xef\xbb\xbf")
    text = re.sub("\r\n?", "\n", text)
    if text.startswith("Title:") and "No. Variables:" in text:
        runs = list(_raw(path))
    elif re.search(r"(?im)^-{20,}\s+Index +time ", text):
        runs = list(_printed(path))
    elif re.match(r"time\t.*\nStep Information:", text):
        runs = list(_stepped(path))
    else:
        return {}
    if not runs:
        raise InputError(f"{path} holds no transient analysis. Run one with .tran.")
    names = [f"run {n}" if len(runs) > 1 else "" for n in range(1, len(runs) + 1)]
    return {
        name: partial(_sheet, Source(path, name, "row"), *run)
        for name, run in zip(names, runs, strict=True)
    }


def _sheet(source: Source, headings: list[tuple[str, ...]], rows: Floats) -> Sheet:
    columns = [Cells(names, array=values) for names, values in zip(headings, rows.T, strict=True)]
    return Sheet.of_columns(source, columns, len(rows))


def _raw(path: Path) -> Iterator[Run]:
    data, at = path.read_bytes(), 0
    is_wide = b"\0" in data[:4]  # LTspice writes its text in UTF-16
    code = "utf-16-le" if is_wide else "latin-1"
    ends = [f"{word}:{end}".encode(code) for word in ("Binary", "Values") for end in ("\n", "\r\n")]
    while found := re.compile(b"|".join(ends)).search(data, at):
        header = data[at : found.end()].decode(code).replace("\r", "")
        fields = dict(re.findall(r"(?m)^([\w. ]+):[ \t]*(.*)$", header))
        variables = re.findall(r"(?m)^\s+\d+\s+(\S+)\s+(\S+)", header.partition("\nVariables:")[2])
        count, flags = int(fields["No. Points"]), fields["Flags"].lower()
        is_ltspice = "ltspice" in fields.get("Command", "").lower() or is_wide
        types = ["<f4" if is_ltspice and "double" not in flags else "<f8"] * len(variables)
        types = ["<c16"] * len(variables) if "complex" in flags else ["<f8", *types[1:]]
        is_transient = variables[0][1] == "time" and "complex" not in flags
        if "Binary" in fields:
            at = found.end() + count * sum(np.dtype(kind).itemsize for kind in types)
            if at > len(data):
                raise InputError(f"{path} is cut short. Let the simulation finish.")
            rows = _unpack(data[found.end() : at], types, count, "fastaccess" in flags)
        else:
            following = data.find("Title:".encode(code), found.end())
            at = following if following >= 0 else len(data)
            words = data[found.end() : at].decode(code).split() if is_transient else []
            rows = np.array(words, float).reshape(-1, len(variables) + 1)[:, 1:]
        if is_transient:
            if len(rows) != count:
                raise InputError(f"{path} is cut short. Let the simulation finish.")
            if is_ltspice:  # it keeps a mark in the time's sign, and counts from where saving began
                rows[:, 0] = np.abs(rows[:, 0]) + float(fields.get("Offset", 0))
            headings = [(name, *filter(None, [_UNITS.get(kind)])) for name, kind in variables]
            for step in np.split(rows, np.flatnonzero(np.diff(rows[:, 0]) < 0) + 1):
                yield headings, step


def _unpack(data: bytes, types: list[str], count: int, by_column: bool) -> Floats:
    fields = [(str(n), kind, (count,) * by_column) for n, kind in enumerate(types)]
    records = np.frombuffer(data, np.dtype(fields))
    return np.column_stack([records[name].ravel().real for name, *_ in fields]).astype(float)


def _text(path: Path) -> str:
    with open_text(path, limit=MAX_BYTES) as file:
        return file.read()


def _printed(path: Path) -> Iterator[Run]:
    """Each page repeats the header, and columns that do not fit follow as another table."""
    text = _text(path).replace("\f", "\n")
    tables: list[tuple[list[str], list[list[str]]]] = []
    for page, following in pairwise([*_PAGE.finditer(text), None]):
        assert page is not None
        body = text[page.end() : following.start() if following else None]
        body = re.split(r"(?m)^Index ", body)[0]  # the table of another kind of analysis
        for row in map(str.split, re.findall(r"(?m)^\d+\t.*", body)):
            if row[0] == "0" or not tables:
                tables.append((page[1].split(), []))
            names, rows = tables[-1]
            if len(row) != len(names) + 2 or int(row[0]) != len(rows):
                raise InputError(f"{path}: the row with the index {row[0]} is damaged. Mend it.")
            rows.append(row[1:])
    runs: list[tuple[list[str], Floats]] = []
    for names, rows in tables:
        values = np.array(rows, float)
        is_more = runs and np.array_equal(runs[-1][1][:, 0], values[:, 0])
        if is_more and not set(names) & set(runs[-1][0]):
            before, earlier = runs.pop()
            names, values = before + names, np.hstack([earlier, values[:, 1:]])
        runs.append((names, values))
    for names, values in runs:
        yield [("time", "(s)"), *((name,) for name in names)], values


def _stepped(path: Path) -> Iterator[Run]:
    header, *steps = re.split(r"(?m)^Step Information:.*", _text(path))
    names = header.split()
    for step in steps:
        rows = np.array([line.split() for line in step.strip().split("\n")], float)
        yield [("time", "(s)"), *((name,) for name in names[1:])], rows
