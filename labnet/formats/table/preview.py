"""A first look at a file, for choosing what its columns mean."""

from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.formats.cells.files import expand, list_sheets, read_sheets
from labnet.formats.cells.numbers import tidy
from labnet.formats.columns.meanings import Vocabulary, names_of
from labnet.formats.columns.options import Options
from labnet.formats.columns.time_columns import find_time_columns
from labnet.formats.columns.values import read_numbers
from labnet.model.shot import Floats

_ROWS = 100


class Glimpse(NamedTuple):
    title: str  # as `Options.columns` finds it
    heading: str
    cells: list[str]  # the first ones
    values: Floats | None  # all of them, if they are a channel's numbers
    is_time: bool


class Preview(NamedTuple):
    sheets: list[str]
    columns: list[Glimpse]


def preview(path: Path, campaign: Campaign | None, options: Options) -> Preview:
    """The first sheet of the first file. It needs no meaning to be known yet."""
    kinds = Vocabulary(campaign, options.columns).kinds if campaign else None
    first = expand([path])[0][0]
    names = list(list_sheets(first, kinds))
    sheet = read_sheets(first, kinds, options.sheet or "".join(names[:1]))[0]
    times = set()
    with suppress(InputError):
        found = find_time_columns(sheet, {})
        times = {part for at in found.times for part in found.parts(at)}
    columns = []
    for at, cells in sheet.columns.items():
        if cells.content != "nothing":
            is_channel = cells.content == "numbers" and at not in times
            title = sheet.title(at)
            columns.append(
                Glimpse(
                    title,
                    " ".join(cells.headings or [title, *names_of(sheet, at)[:1]]),
                    list(map(tidy, islice(cells.texts(), _ROWS))),
                    read_numbers(sheet, at, ["*"]) if is_channel else None,
                    at in times,
                )
            )
    return Preview(names, columns)
