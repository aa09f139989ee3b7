"""Where the samples lie in a text: below a shots table's header, or else where its numbers are."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, field, replace

from labnet.formats.cells.numbers import is_number, is_reading, tidy
from labnet.formats.cells.settings import Row, Settings, squeeze
from labnet.formats.cells.sheet import Kinds, Source, is_header
from labnet.formats.clock import FORMAT_NOTE, is_clock, without_clocks
from labnet.formats.units import base_of, is_unit, seconds_in, split_unit

SEQUENCE = r"s[eé]quen[cz][ea]?|secuencia"  # stands in a row of units, above a column of counts
_DELIMITERS = ("\t", ";", "|", ",", " ")
_RUN = 3  # this many rows of numbers on end are samples, not settings
# What a logger puts below the units.
_TYPE = r"(?i)(float|double|real|u?int|smp|avg|min|max|tot|std|tm[nx])?\d*"
# A terminal's own stamp before each line, as in "10:15:00.123 -> " or "[10:15:00] ".
_STAMP = re.compile(
    r"^(\"?)\[?((?:[-\d/.]{8,10} )?\d\d?:\d\d:[\d.]+)(?:\] |\]? ?-> ?)", re.MULTILINE
)
_SETTING = re.compile(r"[^(:=]*(\([^)]*\))? ?(=|: ) ?[-+.]?\d")  # as in "gain=2"
_TELLING = {"shot", "x0", "u", "dose"}  # no instrument heads a column so
_MAY_END_EARLY = ("", "y", "channel", "value", "flag", "sd", "dose", "duration")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    key: int | None  # the column that every sample fills
    line: int = 0  # of the first sample
    width: int = 0
    needed: int = 0  # the cells that a whole row has; some programs drop empty ones at its end
    headings: list[list[str]] = field(default_factory=list)  # rows, from the top
    header: int | None = None  # a shots table's line of names
    clock: int | None = None  # a column of dates or times of day before the key
    is_labelled: bool = False  # whether text before the key belongs to the samples
    is_stamped: bool = False
    settings: Settings = field(default_factory=Settings)

    def is_sample(self, cells: list[str]) -> bool:
        """A key and its value may stand to the left of a sample, but a lone key marks a setting."""
        if self.key is None or len(cells) <= self.key:
            return False
        if self.clock is not None and is_clock(cells[self.clock]):
            return True
        if not is_reading(cells[self.key]):
            return False
        return self.key != 1 or self.is_labelled or _leading_number(cells) == 1

    def unstamped(self, text: str) -> str:
        """With a terminal's stamps as a column like any other."""
        return _STAMP.sub(rf"\2{self.delimiter}\1", text) if self.is_stamped else text


def split_line(line: str, delimiter: str) -> list[str]:
    """One line's cells. A stray quote cannot reach into the next line."""
    if '"' in line and len(line) < csv.field_size_limit():
        line = line.strip() if delimiter == " " else line.strip("\n")
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split() if delimiter == " " else line.rstrip("\n").split(delimiter)


def is_rule(cells: list[str]) -> bool:
    """A row of dashes, as under a header or in place of its units."""
    return not "".join(cells).strip("-= ")


def find_layout(lines: list[str], source: Source, kinds: Kinds | None, delimiter: str) -> Layout:
    """From the file's first lines. An empty `delimiter` is to be found too."""
    table = kinds and _below_header(lines, kinds, (delimiter,) if delimiter else _DELIMITERS)
    return table or _by_structure(lines, source, delimiter)


def _below_header(lines: list[str], kinds: Kinds, delimiters: tuple[str, ...]) -> Layout | None:
    closest, shapes = None, set()
    for at, line in enumerate(lines):
        if (shape := re.sub(r"[-+.\d]+", "0", line)) in shapes:  # as nearly every sample's is
            continue
        shapes.add(shape)
        options = {d: kinds([tidy(cell) for cell in split_line(line, d)]) for d in delimiters}
        delimiter = max(options, key=lambda d: len(set(options[d]) - {""}))
        found = set(options[delimiter]) - {""}
        if delimiter == " " and 2 * options[" "].count("") >= len(options[" "]):
            continue  # a sentence
        is_open = len(found) > 1 and line.count('"') % 2  # a heading goes on in the next line
        if found & {"time", "file"} and (is_header(found) or is_open):
            return _table(lines, at, delimiter, kinds)
        is_close = is_header(found) or (len(found) > 1 and found & _TELLING)
        if is_close and len(options[delimiter]) > 1 and not closest:
            closest = at, delimiter
        if sum(map(is_number, split_line(line, delimiter))) > 1 and closest:
            break  # the samples have begun
    return closest and _table(lines, *closest, kinds)


def _table(lines: list[str], at: int, delimiter: str, kinds: Kinds) -> Layout:
    text = [line.strip().lstrip("#% ") for line in lines[at:]] if delimiter == " " else lines[at:]
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    names = [tidy(cell) for cell in next(reader)]
    names = _rejoined(names) if delimiter == " " else names
    found = kinds(names)
    keys = [place for kind in ("file", "time") for place, k in enumerate(found) if k == kind]
    key = min(keys, key=lambda k: split_unit(names[k])[0].lower() != found[k], default=None)
    readings = [place for place, kind in enumerate(found) if kind in ("y", "channel", "value")]
    required = [place for place, kind in enumerate(found) if kind not in _MAY_END_EARLY]
    headings, below = [names], at + reader.line_num
    filled = next((n for n in range(below, len(lines)) if lines[n].strip(f" \n{delimiter}")), below)
    for line in lines[filled : filled + 1]:
        if units := _units_row([tidy(cell) for cell in split_line(line, delimiter)], key):
            headings, below = [names, units], filled + 1
    width = max(place for place, name in enumerate(names) if name) + 1
    needed = max([*required, *readings[:1]], default=0) + 1
    return Layout(delimiter, key, below + 1, width, needed, headings, header=at + 1)


def _units_row(cells: list[str], key: int | None) -> list[str]:
    """The units in brackets, if the row below a table's names holds units."""
    units = [cell.strip("()[]-# ") for cell in cells]
    time = "".join(units[key : key + 1]) if key is not None else ""
    if any(is_number(cell) or is_clock(cell) for cell in cells):
        return []
    is_note = not any(units[1:]) or cells[0].startswith("#")
    if seconds_in(time) or FORMAT_NOTE.fullmatch(time) or not (time or is_note):
        return [unit and f"({unit})" for unit in units]
    return []


def _by_structure(lines: list[str], source: Source, delimiter: str) -> Layout:
    is_stamped = 2 * sum(bool(_STAMP.match(line)) for line in lines) > len(lines)
    delimiter = delimiter or _delimiter([_STAMP.sub(r"\1", line) for line in lines])
    layout = Layout(delimiter, None, is_stamped=is_stamped)
    rows = [
        (number, cells)
        for number, line in enumerate(lines, 1)
        if any(cells := [tidy(cell) for cell in split_line(layout.unstamped(line), delimiter)])
    ]
    key, is_labelled = _key(rows)
    if key is None:
        raise source.error(
            max(len(lines), 1),
            "this is not a shots table, such as one with the header shot,time,x0:1,y:3, and no row "
            "up to here holds samples. Export the samples as text.",
        )
    layout = replace(layout, key=key, is_labelled=is_labelled)
    start = _start(rows, layout, source)
    clock = next((at for at in range(key) if is_clock(rows[start][1][at])), None)
    layout = replace(layout, clock=clock)
    while start and not is_stamped and clock is not None and layout.is_sample(rows[start - 1][1]):
        start -= 1  # its first reading is missing
    samples = [(number, cells) for number, cells in rows[start:] if layout.is_sample(cells)]
    every = [cells for _, cells in samples]
    is_bare = clock is None and not is_labelled  # only then is text beside a sample a setting
    plain = [cells for cells in every if is_bare and _leading_number(cells) == key] or every
    numeric = sorted({at for cells in plain for at, cell in enumerate(cells) if is_reading(cell)})
    beside = [
        (number, ["" if at in numeric else cell for at, cell in enumerate(cells)])
        for number, cells in samples
        if is_bare and any(cells[:key])
    ]
    width = max(at for cells in plain for at, cell in enumerate(cells) if cell) + 1
    layout = replace(layout, line=rows[start][0], width=width, needed=numeric[-1] + 1)
    above = [row for row in rows[:start] if not is_rule(row[1])]
    while len(numeric) > 1 and above and above[-1][1][0][:1] == "#" and len(above[-1][1]) == 1:
        above.pop()  # a comment between the headings and the samples
    headings = _heading_rows(above, numeric, layout, rows[start][1], source)
    return replace(layout, headings=headings, settings=Settings.from_rows(rows[:start], beside))


def _key(rows: list[Row]) -> tuple[int | None, bool]:
    """The column where the numbers begin, and whether a label stands before it in every row."""
    leading = {
        n: at for n, (_, cells) in enumerate(rows) if (at := _leading_number(cells)) is not None
    }
    later = [cells for _, cells in rows[max(leading, default=-1) + 1 :]]
    labelled = [
        at for cells in later for at in [n for n, cell in enumerate(cells) if is_number(cell)][:1]
    ]
    is_labelled = len(leading) < min(_RUN, len(labelled))
    common = Counter(labelled if is_labelled else leading.values()).most_common(1)
    return (common[0][0] if common else None), is_labelled


def _start(rows: list[Row], layout: Layout, source: Source) -> int:
    marks = [layout.is_sample(cells) for _, cells in rows]
    if layout.is_labelled:  # a setting is a label and a number too, but a shorter row
        usual = Counter(len(cells) for _, cells in rows[-_RUN:]).most_common(1)[0][0]
        whole = [mark and len(row[1]) == usual for mark, row in zip(marks, rows, strict=True)]
        marks = whole if any(whole) else marks
    start = next((at for at in range(len(rows)) if all(marks[at : at + _RUN])), marks.index(True))
    count = sum(map(is_number, rows[start][1]))
    is_headed = start > 0 and bool(seconds_in(split_unit(rows[start - 1][1][0])[1]))
    for at in range(start):
        is_alike = marks[at] and sum(map(is_number, rows[at][1])) == count > 1
        if is_alike and not (is_headed and sum(marks[:start]) == 1):
            return at  # a sample too, so the row that interrupts them will be reported
        if marks[at] and is_clock(rows[at][1][0]) and is_clock(rows[start][1][0]):
            return at
    key, above = layout.key or 0, rows[start - 1][1]
    if start > 1 and any(map(is_number, above[key : len(rows[start][1])])):
        name, unit = split_unit("".join(rows[start - 2][1][key : key + 1]))
        if (
            seconds_in(unit) or squeeze(name) in ("t", "time", "timestamp", "sequence")
        ) and not is_clock(above[0]):
            raise source.error(rows[start - 1][0], "this first sample is damaged. Mend it.")
    return start


def _heading_rows(
    rows: list[Row], numeric: list[int], layout: Layout, sample: list[str], source: Source
) -> list[list[str]]:
    """The row above the samples, and above a row of units, the names."""
    found: list[list[str]] = []
    if len(rows) > 2 and all(re.fullmatch(_TYPE, cell) for cell in rows[-1][1]):
        is_types = any(cell[:1].isalpha() for cell in rows[-1][1])
        rows = rows[:-1] if is_types and any(map(is_unit, rows[-2][1])) else rows
    for number, row in reversed(rows[-2:]):
        cells = ["" if is_clock(row[0]) else row[0].lstrip("#%; "), *row[1:]]
        if layout.delimiter == " ":
            cells = _spaced_headings(cells, sample)
        for at in range(2, len(cells)):  # a stray number, apart from the headings
            cells[at] = "" if is_number(cells[at]) and not cells[at - 1] else cells[at]
        labels = [cell for at, cell in enumerate(cells) if at in numeric and cell]
        is_title = len(labels) < min(2, len(numeric))
        has_values = any(is_number(c) and not c.isdigit() for c in labels)
        is_settings = bool(labels) and all(map(_SETTING.match, labels))
        if is_title or has_values or is_settings or squeeze(cells[0]).endswith(("unit", "units")):
            break
        if layout.delimiter == " " and len(cells) != len(sample):
            if any(_scales(split_unit(cell)[1]) for cell in cells[len(cells) > len(sample) :]):
                message = "spaces do not show which heading is whose. Put tabs or commas between."
                raise source.error(number, message)
            if len(cells) < len(sample):
                break
        elif not found and layout.delimiter == "," and len(cells) < layout.needed:
            raise source.error(
                layout.line,
                "it has more numbers than there are headings. If the commas are decimal marks, "
                "export with semicolons or tabs between the columns.",
            )
        found.insert(0, cells)
        names = [split_unit(label)[0] for label in labels]
        lacks_clock = layout.clock is not None and not any(row[layout.clock : layout.clock + 1])
        if (
            all(name and not re.fullmatch(SEQUENCE, squeeze(name)) for name in names)
            and not lacks_clock
        ):
            break
    return [found[0], list(map(_as_unit, found[1]))] if len(found) == 2 else found


def _scales(unit: str) -> bool:
    return (seconds_in(unit) or (base_of(unit) or (1, ""))[0]) != 1


def _rejoined(words: list[str]) -> list[str]:
    """Headings between spaces, where "Time (s)" has come apart."""
    cells: list[str] = []
    for word in filter(None, words):
        if cells and word[0] in "([" and cells[-1][0] not in "([":
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _spaced_headings(words: list[str], sample: list[str]) -> list[str]:
    cells = _rejoined(words)
    by_unit = re.findall(r"[^()[\]\s][^()[\]]*[(\[][^()[\]]*[)\]]", " ".join(cells))
    if len(cells) != len(sample) == len(by_unit):
        return by_unit
    spare = sum(map(is_clock, sample[:2])) == 2 and len(cells) == len(sample) - 1
    return [""] * spare + cells  # one heading for a date and its time


def _as_unit(cell: str) -> str:
    """In a row of units, "C" and "mg/m3" are units too, though "Value" and "CH1" are not."""
    is_short = re.fullmatch(r"[^\W\d]{1,3}|[^()[\]]*[/%°^].*", cell)
    return f"({cell})" if is_short and not split_unit(cell)[1] else cell


def _leading_number(cells: list[str]) -> int | None:
    """The column of the number that a row begins with, after any date and time of day."""
    at = next((at for at, cell in enumerate(cells) if tidy(cell) and not is_clock(cell)), None)
    return at if at is not None and is_reading(cells[at]) else None


def _delimiter(lines: list[str]) -> str:
    rows = [line for line in lines if len(re.findall(r"\d", line)) * 4 > len(line.strip())][-50:]
    rows = rows if len(rows) >= _RUN else rows + [line for line in lines if line.strip()][-_RUN:]
    for delimiter in "\t;|":
        if sum(delimiter in row for row in rows) * 2 > len(rows):
            return delimiter
    rows = [without_clocks(row) for row in rows]
    spaced = sum(bool(re.search(r"[\d@] +[-+.\d]", row)) and ", " not in row for row in rows)
    is_listed = any(":" in row or "@," in row or ",@" in row for row in rows[-2:])
    return " " if spaced * 2 > len(rows) and not is_listed else ","
