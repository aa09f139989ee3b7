"""labnet mark."""

import re
from collections.abc import Sequence
from typing import Annotated

import typer

from labnet.cli import options
from labnet.errors import InputError


def mark(
    run: options.RunArgument,
    exclude: Annotated[
        list[str] | None,
        typer.Option(metavar="SHOTS", help="Leave these out of later fits, as in 3,7 or 10-12."),
    ] = None,
    include: Annotated[
        list[str] | None, typer.Option(metavar="SHOTS", help="Take these back.")
    ] = None,
    note: Annotated[
        str, typer.Option(metavar="TEXT", help="A note on those shots, or else on the run.")
    ] = "",
    as_json: options.JsonOption = False,
) -> None:
    """Exclude shots, take them back, or keep a note. No sample is deleted.

    Shots are numbered from 1. With no option it lists the run's marks.
    """
    from labnet.cli.output import print_json, say
    from labnet.storage import editing
    from labnet.storage.marks import numbered
    from labnet.storage.run import Run
    from labnet.storage.state import marks_document

    opened = Run.open(run)
    if exclude or include or note:
        excluded, included = (_indices(given or (), opened.count) for given in (exclude, include))
        editing.mark(opened, exclude=excluded, include=included, note=note)
    if as_json:
        print_json(marks_document(opened))
        return
    for each in opened.marks():
        say(f"{each.time.astimezone():%Y-%m-%d %H:%M}  {each}")
    say(
        f"Fits leave out {numbered(opened.excluded)}."
        if opened.excluded
        else "No shot is excluded."
    )


def _indices(lists: Sequence[str], count: int) -> set[int]:
    """From lists such as "3,7,10-12", which count from 1."""
    indices: set[int] = set()
    for listed in lists:
        for item in re.split(r"[,;\s]+", re.sub(r"\s*[-–]\s*", "-", listed).strip(" ,;")):
            found = re.fullmatch(r"([0-9]{1,15})(?:-([0-9]{1,15}))?", item)
            if not found or int(found[1]) > int(found[2] or found[1]):
                raise InputError(f'Cannot read the shots "{listed[:80]}". Write 3,7 or 10-12.')
            first, last = int(found[1]), int(found[2] or found[1])
            # A range may run far past the end, which its last number is enough to show.
            indices |= {*range(first - 1, min(last, count)), last - 1}
    return indices
