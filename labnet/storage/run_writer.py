"""Writing a run file: it appears whole, and each shot is on disk before the next one fires."""

import importlib
import json
import os
import platform
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from labnet.storage.run import Run, split_warning
from labnet.storage.run_lock import beside, write_lock
from labnet.storage.sources import describe_sources

_ADD_SHOT = "INSERT INTO shots VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
_PATIENCE = 3.0  # seconds to wait for readers, which hold the file for milliseconds
_FOLD_AFTER = 0.5  # seconds from a commit until it is copied from the -wal file into the run
_FOLD_PATIENCE = 0.05  # seconds that this waits for readers, while no shot can be stored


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
    sources: Iterable[str | PathLike[str]] = (),
) -> Run:
    """Make a finished run from shots that were taken elsewhere, with indices from 0.

    `sources` are the files that they were read from, which no export will replace.
    """
    path = Path(path)
    require_free(path)
    meta: dict[str, Any] = {"rig_kind": "imported", "identities": {}, "status": "finished"}
    meta["sources"] = describe_sources(sources)
    with write_lock(path), new_file(path, campaign, calibration, meta) as connection:
        total = 0
        for shot in shots:
            _insert_shot(connection, shot, 0.0, None, None)
            total += 1
        connection.execute(schema.SET, ("total", json.dumps(total)))
        connection.executemany(schema.WARN, [(storable(warning),) for warning in warnings])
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
    entries = {**texts, "provenance": provenance, **schema.DEFAULTS, **meta}
    partial = beside(path, ".part")
    try:
        with writing(path):
            partial.unlink(missing_ok=True)
            with closing(sqlite3.connect(partial)) as connection:
                connection.executescript(f"PRAGMA journal_mode = OFF; BEGIN; {schema.TABLES}")
                connection.executemany(schema.SET, schema.encode_meta(entries))
                yield connection
                connection.commit()
            require_free(path)
            put_in_place(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def put_in_place(partial: Path, path: Path) -> None:
    """Give a whole file the run's name, so that both outlast a power cut."""
    with partial.open("rb+") as file:
        _sync(file.fileno())
    # SQLite would replay into this run what a killed and deleted one left of its name.
    for leftover in ("-wal", "-shm", "-journal"):
        beside(path, leftover).unlink(missing_ok=True)
    partial.replace(path)
    with suppress(OSError):  # Windows cannot open a folder, and has no need to
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def _sync(descriptor: int) -> None:
    if platform.system() == "Darwin":  # where fsync leaves the data in the drive's cache
        fcntl = importlib.import_module("fcntl")
        with suppress(OSError):  # some file systems have only fsync
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def connect(path: Path) -> sqlite3.Connection:
    """A connection whose commits are on the disk itself when they return."""
    connection = sqlite3.connect(path, timeout=_PATIENCE, check_same_thread=False)
    try:
        for setting in ("synchronous = FULL", "fullfsync = ON"):  # the second is for macOS
            connection.execute(f"PRAGMA {setting}")
    except sqlite3.Error:
        connection.close()
        raise
    return connection


class RunWriter:
    """The one connection that stores shots. Hold the write lock, and use it from one thread.

    A commit goes to the -wal file. People copy the run without that, so a timer soon folds each
    commit into the run itself. `on_split` is told when another program's reading prevents it.

    `log`, `warn` and `note` never touch the disk, so they cannot fail while a rig is being made
    safe. What they hold goes in with the next transaction.
    """

    def __init__(self, path: Path, on_split: Callable[[str], None] = lambda _: None) -> None:
        self._path, self._on_split = path, on_split
        self._notes: deque[tuple[str, tuple[Any, ...]]] = deque()
        self._connection: sqlite3.Connection | None = None
        self._turn = threading.Lock()  # at the connection, between the caller and the timer
        self._timer: threading.Timer | None = None
        self._failed_folds = 0

    def open(self) -> None:
        with writing(self._path):
            self._connection = connect(self._path)
            _set_journal(self._connection, "WAL")

    def log(self, level: str, message: str) -> None:
        row = (time.time(), level, storable(message))
        self._notes.append((schema.LOG, row))

    def warn(self, message: str) -> None:
        """Attach a warning to every result from this run."""
        self._notes.append((schema.WARN, (storable(message),)))

    def note(self, key: str, value: Any) -> None:
        """Change an entry of `meta` with the next transaction."""
        self._notes.append((schema.SET, (key, json.dumps(value))))

    def set(self, *, drop_plans_from: int | None = None, **meta: Any) -> None:
        with self._transaction() as connection:
            connection.executemany(schema.SET, [(k, json.dumps(v)) for k, v in meta.items()])
            if drop_plans_from is not None:
                connection.execute("DELETE FROM plans WHERE number >= ?", (drop_plans_from,))

    def add_batch(self, first: int, plans: Sequence[ShotPlan], estimate: Floats | None) -> None:
        """Store the design's choice before any of it fires, with the estimate behind it."""
        with self._transaction() as connection:
            rows = enumerate(map(schema.encode_plan, plans), first)
            connection.executemany("INSERT INTO plans VALUES (?, ?)", rows)
            if any(map(schema.plan_needs_version_2, plans)):
                connection.execute(schema.NEEDS_VERSION_2)
            if estimate is not None:
                row = (first, schema.pack(estimate))
                connection.execute("INSERT OR REPLACE INTO estimates VALUES (?, ?)", row)

    def add_shot(
        self, shot: Shot, seconds: float, *, repeats: int | None = None, follows: int | None = None
    ) -> None:
        with self._transaction() as connection:
            _insert_shot(connection, shot, seconds, repeats, follows)

    def close(self, status: str | None = None) -> None:
        """Record how it ended, and leave a single file. Every shot is safe even if this fails."""
        if self._connection is None:
            return
        if status:
            self.note("status", status)
        with suppress(StorageError):
            self.set()
        with self._turn, closing(self._connection) as connection:
            if self._timer:
                self._timer.cancel()
            self._connection = None
            if not _fold(connection, _PATIENCE):
                self._on_split(split_warning(self._path))
                return
            with suppress(sqlite3.Error):
                _set_journal(connection, "DELETE")

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        assert self._connection
        notes = self._notes.copy()
        with self._turn:
            with writing(self._path), self._connection:
                for statement, row in notes:
                    self._connection.execute(statement, row)
                yield self._connection
            self._fold_soon()
        for _ in notes:
            self._notes.popleft()

    def _fold_soon(self) -> None:
        if self._timer is None:
            self._timer = threading.Timer(_FOLD_AFTER, self._fold_now)
            self._timer.daemon = True
            with suppress(RuntimeError):  # Python is leaving, and `close` follows
                self._timer.start()

    def _fold_now(self) -> None:
        with self._turn:
            self._timer = None
            if self._connection is None:
                return
            is_hopeless = self._failed_folds * _FOLD_AFTER >= _PATIENCE
            if _fold(self._connection, 0 if is_hopeless else _FOLD_PATIENCE):
                self._failed_folds = 0
                return
            self._failed_folds += 1
            if not is_hopeless and self._failed_folds * _FOLD_AFTER >= _PATIENCE:
                self._on_split(split_warning(self._path))
            self._fold_soon()


def _fold(connection: sqlite3.Connection, patience: float) -> bool:
    """Copy the -wal file's commits into the run itself, and say whether all of them are there."""
    try:
        connection.execute(f"PRAGMA busy_timeout = {round(1000 * patience)}")
        try:
            _, commits, folded = connection.execute("PRAGMA wal_checkpoint(FULL)").fetchone()
        finally:
            connection.execute(f"PRAGMA busy_timeout = {round(1000 * _PATIENCE)}")
    except sqlite3.Error:
        return False
    return 0 <= commits == folded


def tidy(path: Path) -> None:
    """Fold in what a writer left beside a run, if it died or a reader was in its way."""
    if beside(path, "-wal").exists():
        with suppress(LabnetError), write_lock(path):
            writer = RunWriter(path)
            writer.open()
            writer.close()


def _insert_shot(
    connection: sqlite3.Connection,
    shot: Shot,
    seconds: float,
    repeats: int | None,
    follows: int | None,
) -> None:
    place = (shot.kind, int(shot.index), time.time(), float(seconds), repeats, follows)
    connection.execute(_ADD_SHOT, (*place, *schema.encode_shot(shot)))
    if schema.needs_version_2(shot):
        connection.execute(schema.NEEDS_VERSION_2)


def storable(text: str) -> str:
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
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise StorageError(
            f"Cannot write {path}: {getattr(error, 'strerror', None) or error}. Check that the "
            "disk has room, that you may write there, and that no other program has it open."
        ) from None
