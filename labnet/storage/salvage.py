"""Rebuilding a damaged run from the rows that survive in its pages.

A shot is saved only if its checksum holds, so a rebuilt run may lack shots but has no wrong sample.
"""

import json
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from labnet.model.shot import ShotPlan
from labnet.storage import schema
from labnet.storage.marks import decode_mark, numbered
from labnet.storage.pages import Row, surviving_rows

DAMAGED = "The run file was damaged or cut short"  # how the warning begins
_LONGEST_SHOT = 1e8  # seconds
_STAND_INS: dict[str, Any] = {
    "calibration": None,
    "rig_kind": "real",
    "identities": {},
    "provenance": {},
}


def salvage(damaged: Path, target: Path) -> None:
    """Write what can be saved to a new file, or raise DatabaseError if the campaign is gone."""
    with closing(sqlite3.connect(target)) as new:
        new.executescript(f"PRAGMA journal_mode = OFF; {schema.TABLES} {schema.MARKS}")
        new.execute(schema.NEEDS_VERSION_2)  # for the gaps between its shots
        stored: dict[str, str] = {}
        spoilt: set[int] = set()
        for rowid, row in surviving_rows(damaged):
            with suppress(*schema.MALFORMED):
                _keep(new, rowid, row, stored, spoilt)
        _place_shots(new)
        saved = {row[0] for row in new.execute("SELECT number FROM shots WHERE kind = 'design'")}
        count = max(saved, default=-1) + 1
        _mend_plans(new, count)
        lost = sorted(set(range(count)) - saved)
        meta = _mended_meta(stored, count) | {"lost": lost}
        new.executemany(schema.SET, [(key, json.dumps(value)) for key, value in meta.items()])
        lost += [count] * (count in spoilt)
        left_out = f" Left out as damaged: {numbered(lost)}." if lost else ""
        warning = (
            f"{DAMAGED}, and {len(saved)} of its shots could be saved."
            f"{left_out} Check its marks, and use another copy if you have one."
        )
        new.execute(schema.WARN, (warning,))
        new.commit()


def _keep(
    new: sqlite3.Connection, rowid: int, row: Row, meta: dict[str, str], spoilt: set[int]
) -> None:
    """A page does not say which table it belongs to, so each row is known by its shape."""
    match row:
        case ("design" | "reference" as kind, int(number), time, seconds, repeats, follows, *rest):
            try:
                schema.decode_shot(kind, number, *rest)
            except sqlite3.DatabaseError:
                spoilt.update([number] * (kind == "design"))
                return
            times = _within(time, schema.LAST_DATE), _within(seconds, _LONGEST_SHOT)
            # The true kind and number wait in a column of their own until they are checked.
            place = json.dumps([kind, number])
            values = (rowid, place, rowid, *times, repeats, follows, *rest)
            columns = "kind, number, time, seconds, repeats, follows, checksum, header, samples"
            new.execute(f"INSERT INTO shots (rowid, {columns}) VALUES (?{', ?' * 9})", values)
        case (None, str(plan)):
            plan = schema.encode_plan(schema.decode_plan(plan))
            new.execute("INSERT INTO plans VALUES (?, ?)", (rowid, plan))
        case (str(key), str(value)):
            meta[key] = value
        case (str(message),):
            new.execute(schema.WARN, (message,))
        case (time, "info" | "warning" | "error" as level, str(message)):
            values = (rowid, _within(time, schema.LAST_DATE), level, message)
            new.execute("INSERT INTO log (rowid, time, level, message) VALUES (?, ?, ?, ?)", values)
        case (time, str(action), str(shots), str(note)):
            mark: Row = (_within(time, schema.LAST_DATE), action, shots, note)
            decode_mark(*mark)
            columns = "rowid, time, action, shots, note"
            new.execute(f"INSERT INTO marks ({columns}) VALUES (?, ?, ?, ?, ?)", (rowid, *mark))


def _within(value: Any, most: float) -> float:
    return value if isinstance(value, int | float) and 0 <= value <= most else 0.0


def _place_shots(new: sqlite3.Connection) -> None:
    """Give each shot its number, which no checksum covers, if that fits the order of the rows."""
    kept: set[int] = set()
    last, last_rowid, references = -1, 0, 0
    rows = new.execute("SELECT rowid, kind, repeats, follows FROM shots ORDER BY rowid").fetchall()
    for rowid, place, repeats, follows in rows:
        kind, number = json.loads(place)
        if kind == "design" and last < number <= last + rowid - last_rowid:
            last, last_rowid = number, rowid
            kept.add(number)
        elif kind == "reference" and repeats in kept and follows == last + 1:
            number, references, last_rowid = references, references + 1, last_rowid + 1
        else:
            new.execute("DELETE FROM shots WHERE rowid = ?", (rowid,))
            continue
        new.execute("UPDATE shots SET kind = ?, number = ? WHERE rowid = ?", (kind, number, rowid))


def _mend_plans(new: sqlite3.Connection, count: int) -> None:
    """No checksum covers a plan, so what has not been fired is planned afresh."""
    new.execute("DELETE FROM plans WHERE number >= ?", (count,))
    query = f"{schema.SHOTS} WHERE kind = 'design' AND number NOT IN (SELECT number FROM plans)"
    plans = []
    for row in new.execute(query):
        shot = schema.decode_shot(*row)
        impulses = {node: pulse.area for node, pulse in shot.pulses.items()}
        steps = {node: held.levels[0] for node, held in shot.inputs.items() if len(held.levels)}
        plans.append((shot.index, schema.encode_plan(ShotPlan(impulses, steps, shot.stage))))
    new.executemany("INSERT INTO plans VALUES (?, ?)", plans)


def _mended_meta(stored: dict[str, str], count: int) -> dict[str, Any]:
    meta: dict[str, Any] = {**_STAND_INS, **schema.DEFAULTS, "total": count, "status": "stopped"}
    for key, text in (stored | schema.repairs(stored)).items():
        with suppress(ValueError):
            meta[key] = json.loads(text)
    if not isinstance(meta.get("campaign"), str):
        raise sqlite3.DatabaseError("its campaign is lost")
    if meta["rig_kind"] == "imported":
        meta["status"] = "finished"
    elif meta["status"] == "finished" and count < meta["total"]:
        meta["status"] = "stopped"  # resuming fires the lost end again
    return meta
