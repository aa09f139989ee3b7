"""Writing a run file: it appears whole, and each shot is on disk before the next one fires."""

import json
import os
import platform
import sqlite3
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

from labnet.campaign import Calibration, Campaign
from labnet.errors import InputError, LabnetError, StorageError
from labnet.model.shot import Floats, Shot, ShotPlan
from labnet.storage import schema
from labnet.storage.run import Run
from labnet.storage.run_lock import beside, write_lock

_SET = "INSERT OR REPLACE INTO meta VALUES (?, ?)"
_ADD_SHOT = "INSERT INTO shots VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
_WARN = "INSERT OR IGNORE INTO warnings VALUES (?)"
_PATIENCE = 3.0  # seconds to wait for readers, which hold the file for milliseconds


def require_free(path: Path) -> None:
    """Refuse a name that is taken, or that no file can have."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'run.labnet'}.")
    if os.path.lexists(path):
        raise InputError(
            f"{path} already exists, and labnet never overwrites a run. Choose another name, or "
            f"finish an interrupted run with: labnet resume {path}"
        )
    if not os.path.isdir(path.parent):
        raise InputError(f"The folder {path.parent} does not exist. Create it, or choose another.")


def create_run(
    path: str | PathLike[str],
    campaign: Campaign,
    shots: Iterable[Shot],
    *,
    calibration: Calibration | None = None,
    warnings: Iterable[str] = (),
) -> Run:
    """Make a finished run from shots that were taken elsewhere, with indices from 0."""
    path = Path(path)
    require_free(path)
    meta = {"rig_kind": "imported", "identities": {}, "status": "finished"}
    with write_lock(path), new_file(path, campaign, calibration, meta) as connection:
        rows = (_shot_row(shot, 0.0, None, None) for shot in shots)
        total = connection.executemany(_ADD_SHOT, rows).rowcount
        connection.execute(_SET, ("total", json.dumps(total)))
        connection.executemany(_WARN, [(_storable(warning),) for warning in warnings])
    return Run(path)


@contextmanager
def new_file(
    path: Path, campaign: Campaign, calibration: Calibration | None, meta: Mapping[str, Any]
) -> Iterator[sqlite3.Connection]:
    """Fill a file under another name, and rename it when it is whole. Hold the write lock."""
    provenance = {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "labnet": version("labnet-hil"),
        **{package: version(package) for package in ("numpy", "scipy")},
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
    }
    texts = {"campaign": campaign.to_toml(), "calibration": calibration and calibration.to_toml()}
    defaults = {"design": None, "ending": None, "method": "trajectory", "select": False}
    entries = {**texts, "provenance": provenance, **defaults, **meta}
    partial = beside(path, ".part")
    try:
        with _writing(path):
            partial.unlink(missing_ok=True)
            with closing(sqlite3.connect(partial)) as connection:
                connection.executescript(f"PRAGMA journal_mode = OFF; BEGIN; {schema.TABLES}")
                connection.executemany(_SET, [(k, json.dumps(v)) for k, v in entries.items()])
                yield connection
                connection.commit()
            require_free(path)
            # SQLite would replay into this run what a killed and deleted one left of its name.
            for leftover in ("-wal", "-shm", "-journal"):
                beside(path, leftover).unlink(missing_ok=True)
            partial.rename(path)
    finally:
        with suppress(OSError):
            partial.unlink()


class RunWriter:
    """The one writing connection. Hold the write lock, and use it from one thread.

    `log` and `warn` never touch the disk, so they cannot fail while a rig is being made safe. What
    they note goes in with the next transaction.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._notes: deque[tuple[str, tuple[Any, ...]]] = deque()
        self._connection: sqlite3.Connection | None = None

    def open(self) -> None:
        with _writing(self._path):
            self._connection = sqlite3.connect(self._path, timeout=_PATIENCE)
            self._connection.execute("PRAGMA synchronous = FULL")
            _set_journal(self._connection, "WAL")

    def log(self, level: str, message: str) -> None:
        row = (time.time(), level, _storable(message))
        self._notes.append(("INSERT INTO log VALUES (?, ?, ?)", row))

    def warn(self, message: str) -> None:
        """Attach a warning to every result from this run."""
        self._notes.append((_WARN, (_storable(message),)))

    def set(self, *, drop_plans_from: int | None = None, **meta: Any) -> None:
        with self._transaction() as connection:
            connection.executemany(_SET, [(k, json.dumps(v)) for k, v in meta.items()])
            if drop_plans_from is not None:
                connection.execute("DELETE FROM plans WHERE number >= ?", (drop_plans_from,))

    def add_batch(self, first: int, plans: Sequence[ShotPlan], estimate: Floats | None) -> None:
        """Store the design's choice before any of it fires, with the estimate behind it."""
        with self._transaction() as connection:
            rows = enumerate(map(schema.encode_plan, plans), first)
            connection.executemany("INSERT INTO plans VALUES (?, ?)", rows)
            if estimate is not None:
                row = (first, schema.pack(estimate))
                connection.execute("INSERT OR REPLACE INTO estimates VALUES (?, ?)", row)

    def add_shot(
        self, shot: Shot, seconds: float, *, repeats: int | None = None, follows: int | None = None
    ) -> None:
        with self._transaction() as connection:
            connection.execute(_ADD_SHOT, _shot_row(shot, seconds, repeats, follows))

    def close(self, status: str) -> None:
        """Record how it ended, and leave a single file. Every shot is safe even if this fails."""
        if self._connection is None:
            return
        with suppress(StorageError):
            self.set(status=status)
        with suppress(sqlite3.Error), closing(self._connection) as connection:
            connection.execute("PRAGMA wal_checkpoint(PASSIVE)")
            _set_journal(connection, "DELETE")
        self._connection = None

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        assert self._connection
        notes = self._notes.copy()
        with _writing(self._path), self._connection:
            for statement, row in notes:
                self._connection.execute(statement, row)
            yield self._connection
        for _ in notes:
            self._notes.popleft()


def tidy(path: Path) -> None:
    """Fold in what a writer left beside a finished run, if it died while closing it."""
    if beside(path, "-wal").exists():
        with suppress(LabnetError), write_lock(path):
            writer = RunWriter(path)
            writer.open()
            writer.close("finished")


def _shot_row(shot: Shot, seconds: float, repeats: int | None, follows: int | None) -> Any:
    place = (shot.kind, int(shot.index), time.time(), float(seconds), repeats, follows)
    return (*place, *schema.encode_shot(shot))


def _storable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def _set_journal(connection: sqlite3.Connection, mode: str) -> None:
    """This needs the file to itself, and SQLite does not wait for that."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            connection.execute(f"PRAGMA journal_mode = {mode}").fetchall()
            return
        except sqlite3.OperationalError as error:
            if "BUSY" not in error.sqlite_errorname or time.monotonic() > deadline:
                raise
            time.sleep(0.002)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise StorageError(
            f"Cannot write {path}: {getattr(error, 'strerror', None) or error}. Check that the "
            "disk has room, that you may write there, and that no other program has it open."
        ) from None
