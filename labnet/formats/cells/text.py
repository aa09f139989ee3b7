"""Delimited text as a sheet.

It is read in blocks. One whose rows are all plain samples is split at a stroke, and any other goes
row by row.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import Literal, TextIO

import numpy as np

from labnet.formats.cells.layout import Layout, find_layout, is_rule
from labnet.formats.cells.numbers import is_number, tidy, to_float
from labnet.formats.cells.settings import Row
from labnet.formats.cells.sheet import Cells, Kinds, Sheet, Source
from labnet.model.shot import Indices

MAX_LINE = 1 << 20
MAX_HEADER_LINES = 2000
_BLOCK = 1 << 16
_MOST_NOTES = 20
_NO_DIGIT = re.compile(r"\n[^\d\n]*+\n")
_IN_KEY = dict.fromkeys(map(ord, "0123456789-+.,:/ eETZAPM\n"))  # of a number or a clock time

Verdict = Literal["sample", "blank", "text", "cut short"]
Block = tuple[Indices, list[str], list[tuple[int, Verdict]]]  # lines, columns, and other rows


def read_sheet(file: TextIO, source: Source, kinds: Kinds | None, delimiter: str = "") -> Sheet:
    head = [_line(file, source, number) for number in range(1, MAX_HEADER_LINES + 1)]
    head = list(filter(None, head))
    try:
        layout = find_layout(head, source, kinds, delimiter)
    except csv.Error:
        raise source.error(1, "a heading is too long. Is a quote left open?") from None
    blocks = list(_blocks(file, "".join(head[layout.line - 1 :]), layout, source))
    filled = [block for block in blocks if block[0].size]
    if not filled:
        if layout.header:
            raise source.error(
                layout.header, "there are no rows below the header. Add the samples."
            )
        raise source.error(layout.line, "there is no whole sample. Export the file again.")
    lines = np.concatenate([block[0] for block in filled])
    is_beside = not (layout.header or layout.is_labelled or layout.clock is not None)
    columns = {
        at: Cells(
            tuple(
                name.lstrip("#% ") or name
                for row in layout.headings
                for name in row[at : at + 1]
                if name
            ),
            tuple(block[1][at] for block in filled),
        )
        for at in range((layout.key or 0) * is_beside, layout.width)
    }
    others = [other for block in blocks for other in block[2]]
    warnings = tuple(_left_out(others, int(lines[-1]), layout, source))
    mark = "," if layout.delimiter == ";" else "."
    return Sheet(source, columns, lines, layout.header, layout.settings, mark, warnings)


def _line(file: TextIO, source: Source, number: int) -> str:
    """Refuses an endless line before it fills the memory."""
    line = file.readline(MAX_LINE)
    if len(line) == MAX_LINE:
        raise source.error(number, "it is far too long. Put one sample on each line.")
    return line


def _blocks(file: TextIO, text: str, layout: Layout, source: Source) -> Iterator[Block]:
    number = layout.line
    while text := text or file.read(_BLOCK):
        if not text.endswith("\n"):
            text += _line(file, source, number + text.count("\n"))
        text = layout.unstamped(text)
        if columns := _split_plain(text, count := text.count("\n"), layout):
            yield np.arange(number, number + count), columns, []
        else:
            rows, count = _split_rows(text, file, number, layout, source)
            yield _sorted_out(rows, number + count - 1 if text[-1] != "\n" else 0, layout, source)
        number, text = number + count, ""


def _split_plain(text: str, rows: int, layout: Layout) -> list[str] | None:
    """The columns, if every row is as long as the next and has a number or a clock as its key."""
    if layout.key is None or text[-1] != "\n" or any(mark in text for mark in "#\0"):
        return None
    gap = layout.delimiter
    cells = (text.replace("\n", f"{gap}\0{gap}")[:-1]).split(gap.strip(" ") or None)
    step = len(cells) // rows
    if step <= layout.width or len(cells) % rows or cells[step - 1 :: step] != ["\0"] * rows:
        return None
    columns = [_unquoted("\n".join(cells[at::step]), rows) for at in range(step - 1)]
    if any('"' in column for column in columns):
        return None
    unused = columns[layout.width :]
    if layout.key == 1 and not (layout.header or layout.is_labelled or layout.clock is not None):
        unused.append(columns[0])
    keys = columns[layout.key]
    if any(map(str.strip, unused)) or keys.translate(_IN_KEY) or _NO_DIGIT.search(f"\n{keys}\n"):
        return None
    return columns


def _unquoted(column: str, rows: int) -> str:
    """Without its quotes, if they do no more than enclose every cell."""
    if column[:1] == column[-1:] == '"' and column.count('"') == 2 * rows:
        return column[1:-1].replace('"\n"', "\n")
    return column


def _split_rows(
    text: str, file: TextIO, number: int, layout: Layout, source: Source
) -> tuple[list[Row], int]:
    """The rows and how many lines they took, as a quoted cell may run on past the block."""
    own = text.removesuffix("\n").split("\n")
    lines = chain(own, iter(lambda: _line(file, source, number), ""))
    gap = layout.delimiter
    trimmed = (line.strip() if gap == " " else line.removesuffix("\n") for line in lines)
    reader = csv.reader((f"{line}\n" for line in trimmed), delimiter=gap, skipinitialspace=True)
    mark = re.escape(gap)
    swallowed_row = re.compile(rf"\n.*(\d{mark}|{mark} ?[-+.\d])|\n[-+.\d]+\n")
    rows, done = [], 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 or (cells and cells[-1].endswith("\n")):
                if swallowed_row.search("".join(cells)):  # a note may have lines too
                    raise source.error(number + done, "a quote is left open. Close or remove it.")
                cells = [cell.replace("\n", " ") for cell in cells]
            rows.append((number + done, cells))
            if (done := reader.line_num) >= len(own):
                break
    except csv.Error:
        raise source.error(number + done, "a cell is too long. Is a quote left open?") from None
    return rows, done


def _sorted_out(rows: list[Row], unended: int, layout: Layout, source: Source) -> Block:
    """`unended` is the number of a last line that has no end, and so may be cut short."""
    kept: list[Sequence[str]] = []
    others: list[tuple[int, Verdict]] = []
    lines = []
    for line, cells in rows:
        if layout.header:
            verdict = _in_table(line, cells, layout, source)
        else:
            verdict = _in_recording(line, cells, layout, source)
            if verdict == "sample" and line == unended and len(cells) < layout.needed:
                verdict = "cut short"
        if verdict == "sample":
            kept.append(cells)
            lines.append(line)
        elif verdict != "blank":
            others.append((line, verdict))
    columns = ["\n".join(cells) for cells in islice(zip_longest(*kept, fillvalue=""), layout.width)]
    columns += ["\n" * (len(kept) - 1)] * (layout.width - len(columns))
    return np.array(lines, np.intp), columns, others


def _in_table(line: int, cells: list[str], layout: Layout, source: Source) -> Verdict:
    """Empty rows, comments and repeated headers count as blank. A ragged row is an error."""
    width, key = layout.width, layout.key or 0
    if len(cells) == width and cells[key][-1:].isdigit() and cells[0][:1] != "#":
        return "sample"
    cells = [tidy(cell) for cell in cells]
    filled = [cell for cell in cells if cell]
    if is_rule(cells) or cells == layout.headings[0]:
        return "blank"
    if cells[0].startswith("#") and not (len(cells) >= width and is_number(cells[0][1:])):
        return "blank"
    if len(filled) == 1 and not any(cells[key : key + 1]) and not is_number(filled[0]):
        return "text"
    if any(cells[width:]) or len(cells) < layout.needed:
        raise source.error(
            line,
            f"it has {len(cells)} cells, but the header has {width}. Give every column one "
            "cell; with decimal commas, put semicolons between cells.",
        )
    return "sample"


def _in_recording(line: int, cells: list[str], layout: Layout, source: Source) -> Verdict:
    if not layout.is_sample(cells):
        first = next(filter(None, map(tidy, cells)), None)
        if first is None or to_float(first) is None:
            return "blank" if first is None else "text"
    if any(map(is_number, cells[layout.width :])):
        raise source.error(line, "it has more numbers than the rows above. Mend it.")
    return "sample"


def _left_out(
    others: list[tuple[int, Verdict]], last: int, layout: Layout, source: Source
) -> Iterator[str]:
    texts = [line for line, verdict in others if verdict == "text"]
    if layout.header:
        for line in texts[:_MOST_NOTES]:
            yield source.warning(line, "this is a note, and was left out.")
    elif texts and texts[0] < last:
        raise source.error(
            texts[0],
            "text interrupts the samples, as in a damaged file or one of several segments. "
            "Mend the line, or save one segment to a file.",
        )
    elif texts:
        message = "the text from here to the end holds no samples, and was left out."
        yield source.warning(texts[0], message)
    for line in (line for line, verdict in others if verdict == "cut short"):
        yield source.warning(line, "this last line is cut short, and was left out.")
