"""Changing a run after its shots were taken: marking them, and mending a damaged file."""

import itertools
import json
import operator
import shutil
import time
from collections.abc import Iterable
from contextlib import closing
from os import PathLike
from pathlib import Path

from labnet.errors import InputError
from labnet.storage import schema
from labnet.storage.marks import Action, decode_mark, numbered
from labnet.storage.run import Run
from labnet.storage.run_lock import beside, write_lock
from labnet.storage.run_writer import connect, put_in_place, storable, tidy, writing
from labnet.storage.salvage import salvage

_LONGEST_NOTE = 10_000  # characters


def mark(
    run: Run | str | PathLike[str],
    *,
    exclude: Iterable[int] = (),
    include: Iterable[int] = (),
    note: str = "",
    about: Iterable[int] = (),
) -> None:
    """Leave shots out of later fits, take them back, or add a note. Indices count from 0.

    The note goes with the shots that are excluded, included or named in `about`, and else with the
    whole run. A run can be marked while it is being written.
    """
    run, note = Run.open(run), storable(note.strip())
    given: dict[Action, Iterable[int]] = {"exclude": exclude, "include": include, "note": about}
    shots = {action: set(map(operator.index, some)) for action, some in given.items()}
    count = run.count
    if unknown := {i for some in shots.values() for i in some if not 0 <= i < count}:
        held = f"Its shots are numbered from 1 to {count}" if count else "It holds none yet"
        raise InputError(f"{run.path} has no {numbered(unknown)}. {held}.")
    if both := shots["exclude"] & shots["include"]:
        raise InputError(f"You both exclude and include {numbered(both)}. Choose one of the two.")
    if not (note or shots["exclude"] or shots["include"]):
        raise InputError("There is nothing to mark. Give shots to exclude or include, or a note.")
    if len(note) > _LONGEST_NOTE:
        raise InputError(f"A note holds at most {_LONGEST_NOTE:,} characters. Shorten this one.")
    actions: list[Action] = [a for a in shots if shots[a] and (note or a != "note")] or ["note"]
    rows = [(time.time(), action, json.dumps(sorted(shots[action])), note) for action in actions]
    if run.is_salvaged:
        mend(run)
    with writing(run.path), closing(connect(Path(run))) as connection, connection:
        connection.execute("BEGIN IMMEDIATE")
        connection.execute(schema.MARKS)
        if shots["exclude"]:
            connection.execute(schema.NEEDS_VERSION_2)
        connection.executemany("INSERT INTO marks VALUES (?, ?, ?, ?)", rows)
        connection.executemany(schema.LOG, [(r[0], "info", str(decode_mark(*r))) for r in rows])
    if run.status != "running":
        tidy(Path(run))


def mend(run: Run) -> Path:
    """Put what can be saved in the damaged file's place, and return where that file is kept."""
    path = Path(run)
    names = (beside(path, f".damaged{n or ''}") for n in itertools.count())
    kept, partial = next(name for name in names if not name.exists()), beside(path, ".part")
    with write_lock(path), writing(run.path):
        partial.unlink(missing_ok=True)
        salvage(path, partial)
        for suffix in ("", "-wal"):
            if beside(path, suffix).exists():
                shutil.copy2(beside(path, suffix), beside(kept, suffix))
        put_in_place(partial, path)
    return kept
