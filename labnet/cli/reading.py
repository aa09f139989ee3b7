"""The options with which `import` and `predict` are told what a file cannot say."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from labnet.formats.columns.options import Options

SHOTS_SHOWN = 20

FilesArgument = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="A table, workbook or instrument's file; or a folder or pattern of them.",
    ),
]
ColumnOption = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="HEADING=MEANING",
        help='Say what a column holds, as in "V3=y:3" or "#1=time (ms)". Repeatable.',
    ),
]
StateOption = Annotated[
    list[str] | None,
    typer.Option(
        "--x0",
        metavar="NODE=VALUE",
        help="An initial state, or ?; or with commas, one for each shot. Repeatable.",
    ),
]
InputOption = Annotated[
    list[str] | None,
    typer.Option(
        "--input", metavar="NODE=LEVEL", help="An input held from t = 0, given as --x0 is."
    ),
]
DoseOption = Annotated[
    list[str] | None,
    typer.Option(
        "--dose",
        metavar="NODE=AMOUNT@TIME",
        help="A further dose in every shot, as in gut=100@12h. Repeatable.",
    ),
]
MissingOption = Annotated[
    list[str] | None,
    typer.Option(
        "--missing",
        metavar="TEXT",
        help='A mark for a missing value, as in BLQ or "<*". Repeatable.',
    ),
]
FromStartOption = Annotated[
    bool, typer.Option("--from-start", help="Count each shot's time from its first row.")
]
IntervalOption = Annotated[
    str | None,
    typer.Option(
        "--interval", metavar="TIME", help="The time between rows, in place of a time column."
    ),
]
DatesOption = Annotated[
    str, typer.Option("--dates", metavar="dmy|mdy|ymd", help="The order of day, month and year.")
]
SheetOption = Annotated[
    str,
    typer.Option(
        "--sheet", metavar="NAME", help='A workbook\'s sheet, or a TDMS group. "*" takes them all.'
    ),
]


def parse(
    columns: list[str] | None,
    x0: list[str] | None,
    inputs: list[str] | None,
    doses: list[str] | None,
    missing: list[str] | None,
    from_start: bool,
    interval: str | None,
    dates: str,
    sheet: str,
) -> "Options":
    from labnet.formats.columns.options import Options, parse_by_node, parse_columns, parse_doses

    return Options(
        columns=parse_columns(columns or ()),
        x0=parse_by_node(x0 or (), "--x0"),
        inputs=parse_by_node(inputs or (), "--input"),
        doses=parse_doses(doses or ()),
        missing=missing or (),
        from_start=from_start,
        interval=interval,
        dates=dates.lower(),
        sheet=sheet,
    )
