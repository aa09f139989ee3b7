"""Reading a run file, from any thread, also while another process writes it."""

import json
import os
import shutil
import sqlite3
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from copy import copy
from datetime import UTC, datetime
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeVar
from urllib.parse import quote

from labnet.campaign import Calibration, Campaign
from labnet.campaign.text import naming
from labnet.errors import InputError, LabnetError
from labnet.model.shot import Floats, Shot, ShotKind, ShotPlan
from labnet.storage import schema
from labnet.storage.marks import Mark, decode_mark, excluded_by, flagged
from labnet.storage.run_lock import Busy, beside, write_lock
from labnet.storage.salvage import salvage

RigKind = Literal["simulated", "emulated", "real", "imported"]
Status = Literal["running", "finished", "stopped", "failed", "interrupted"]

_PAGE_BYTES = 1 << 20  # iter_shots holds about this much at a time
_SHOTS = f"{schema.SHOTS} WHERE kind = ? AND number"
_SALVAGING = threading.Lock()

T = TypeVar("T")


class LogEntry(NamedTuple):
    time: datetime
    level: str
    message: str


class LostShot(InputError):
    """The shot was in a part of the file that is damaged."""


class _Salvaged:
    """What could be saved of a damaged file, kept in a temporary one while that is unchanged."""

    def __init__(self, file: str) -> None:
        self.stamp, folder = _stamp(file), tempfile.mkdtemp(prefix="labnet-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.file = os.path.join(folder, "salvaged.labnet")
        salvage(Path(file), Path(self.file))


class Run:
    """A run on disk. It holds no file open between calls, and sees only whole shots.

    Once it meets damage it reads what can be saved, and says so in `warnings`.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self._file = os.path.realpath(path)  # a script may change its directory later
        self._salvaged: _Salvaged | None = None
        self._is_verified = False

    @classmethod
    def open(cls, path: str | PathLike[str]) -> Self:
        """Open a run, or raise InputError if the file is something else."""
        if isinstance(path, cls):
            return path
        run = cls(path)
        if not os.path.isfile(run.path):
            raise InputError(
                f"There is no run file {run.path}. Check the name, or make it with labnet run."
            )
        if (version := run._read(_version)) > schema.VERSION:
            raise InputError(
                f"{run.path} is a run of version {version}, and this labnet reads up to version "
                f"{schema.VERSION}. Upgrade labnet."
            )
        run._read(_check_meta)
        return run

    def viewed_with(self, campaign: Campaign, calibration: Calibration | None) -> Self:
        """The same shots under another campaign and calibration. The file does not change."""
        view = copy(self)
        view.campaign, view.calibration = campaign, calibration
        return view

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def __fspath__(self) -> str:
        return self._file

    @cached_property
    def campaign(self) -> Campaign:
        text = self.setting("campaign")
        with naming(f"The campaign in {self.path}"):
            return Campaign.from_toml(text)

    @cached_property
    def calibration(self) -> Calibration | None:
        """The run's own copy of the calibration that it began with."""
        text = self.setting("calibration")
        return Calibration.from_toml(text) if text else None

    @property
    def rig_kind(self) -> RigKind:
        return self.setting("rig_kind")

    @property
    def identities(self) -> dict[str, str]:
        """Each device's make, model and serial number."""
        return self.setting("identities")

    @property
    def provenance(self) -> dict[str, str]:
        """When the run began, and with which software."""
        return self.setting("provenance")

    @property
    def status(self) -> Status:
        """How the run ended. It is "running" while a writer lives, and "interrupted" if it died."""
        status = self.setting("status")
        if status != "running":
            return status
        if beside(Path(self), ".lock").exists():
            try:
                with write_lock(Path(self), patience=0):
                    pass
            except Busy:
                return "running"
            except LabnetError:  # a copy in a folder where nobody can write
                pass
        status = self.setting("status")  # the writer may have ended a moment ago
        return "interrupted" if status == "running" else status

    @property
    def count(self) -> int:
        """The design's committed shots, without retries and reference shots."""
        return self._value("SELECT coalesce(max(number) + 1, 0) FROM shots WHERE kind = 'design'")

    @property
    def total(self) -> int:
        """How many shots the design meant to fire."""
        return self.setting("total")

    @property
    def seconds(self) -> float:
        """The bench time spent so far, without pauses."""
        return self._value("SELECT total(seconds) FROM shots")

    @property
    def date(self) -> datetime | None:
        """When the last shot was stored."""
        query = "SELECT time FROM shots ORDER BY rowid DESC LIMIT 1"
        return next(iter(self._rows(query, decode=_date)), None)

    @property
    def warnings(self) -> list[str]:
        """What every result from this run must say."""
        return [row[0] for row in self._rows("SELECT message FROM warnings ORDER BY rowid")]

    @property
    def excluded(self) -> frozenset[int]:
        """The indices of the shots that the operator has left out of fits."""
        return excluded_by(self.marks())

    @property
    def is_salvaged(self) -> bool:
        """Whether damage was met, so that this shows only what could be saved."""
        return self._salvaged is not None and self._salvaged.stamp == _stamp(self._file)

    @property
    def is_split(self) -> bool:
        """Whether a copy of the one file would lack shots or an ending that its -wal file holds."""
        if self.is_salvaged or not os.path.exists(f"{self._file}-wal"):
            return False
        query = "SELECT (SELECT max(rowid) FROM shots), value FROM meta WHERE key = 'status'"
        try:
            with closing(sqlite3.connect(_uri(self._file, "immutable=1"), uri=True)) as alone:
                return alone.execute(query).fetchall() != self._rows(query)
        except sqlite3.Error:
            return True

    def marks(self) -> list[Mark]:
        """The operator's exclusions, inclusions and notes, oldest first."""
        return self._read(_marks)

    def verify(self) -> None:
        """Read all of it, so that `is_salvaged` and `warnings` tell of any damage."""
        for _ in self.iter_shots():
            pass
        for read in (self.references, self.plans, self.last_estimate, self.log):
            read()

    def log(self) -> list[LogEntry]:
        """Starts, stops, retries, warnings and marks, oldest first."""
        query = "SELECT time, level, message FROM log ORDER BY rowid"
        return self._rows(query, decode=lambda time, *rest: LogEntry(_date(time), *rest))

    def shots(self, start: int = 0) -> list[Shot]:
        return list(self.iter_shots(start))

    def shots_to_fit(self) -> list[Shot]:
        """All but the excluded ones."""
        shots, excluded = self.shots(), self.excluded
        return [shot for shot in shots if shot.index not in excluded]

    def iter_shots(self, start: int = 0) -> Iterator[Shot]:
        """The shots that were committed when the iteration began, a few in memory at a time.

        Every sample of an excluded shot is flagged, and a damaged shot is left out.
        """
        if not (start or self._is_verified):
            self._read(_check_trees)
            self._is_verified = True
        end, excluded = self.count, self.excluded
        while start < end and (page := self._read(partial(_page, start, end))):
            start = page[-1].index + 1
            yield from (flagged(shot) if shot.index in excluded else shot for shot in page)

    def shot(self, index: int, kind: ShotKind = "design") -> Shot:
        def read(connection: sqlite3.Connection) -> Shot | None:
            row = connection.execute(f"{_SHOTS} = ?", (kind, int(index))).fetchone()
            if row is None:
                return None
            shot = schema.decode_shot(*row)
            is_excluded = kind == "design" and index in excluded_by(_marks(connection))
            return flagged(shot) if is_excluded else shot

        if shot := self._read(read):
            return shot
        if kind == "design" and index >= 0 and (self.is_salvaged or index < self.count):
            raise LostShot(f"Shot {index + 1} of {self.path} is damaged. Use another copy of it.")
        raise IndexError(f"{self.path} has no {kind} shot with the index {index}")

    def references(self) -> list[Shot]:
        """The repeated shots that watch the rig for drift. They are never fitted."""
        return self._rows(f"{_SHOTS} >= 0 ORDER BY number", "reference", decode=schema.decode_shot)

    def repeats(self) -> list[tuple[int, int]]:
        """For each reference: the shot that it repeats, and how many shots came before it."""
        return self._rows(
            "SELECT repeats, follows FROM shots WHERE kind = 'reference' ORDER BY number"
        )

    def plans(self, start: int = 0, end: int = 2**62) -> list[ShotPlan]:
        """What the design asked for. The last batch may not have been fired yet."""
        query = "SELECT plan FROM plans WHERE number >= ? AND number < ? ORDER BY number"
        return self._rows(query, start, end, decode=schema.decode_plan)

    def last_estimate(self) -> Floats | None:
        """The values on which the design last chose a batch."""
        query = "SELECT coefficients FROM estimates ORDER BY shots DESC LIMIT 1"
        return next(iter(self._rows(query, decode=schema.unpack)), None)

    def setting(self, key: str) -> Any:
        """One entry of the file's `meta` table."""
        return self._read(partial(_setting, key))

    def _rows(
        self, query: str, *arguments: Any, decode: Callable[..., Any] = lambda *row: row
    ) -> list[Any]:
        return self._read(lambda opened: [decode(*row) for row in opened.execute(query, arguments)])

    def _value(self, query: str) -> Any:
        rows = self._rows(query)
        return rows[0][0] if rows else None

    def _read(self, read: Callable[[sqlite3.Connection], T]) -> T:
        """Read from the file, or if that turns out to be damaged, from what can be saved of it."""
        if not self.is_salvaged:
            self._salvaged = None
            try:
                with closing(_connect(self._file)) as connection:
                    return read(connection)
            except schema.MALFORMED as error:
                self._require_damage(error)
        try:
            with _SALVAGING:
                salvaged = self._salvaged = self._salvaged or _Salvaged(self._file)
            with closing(_connect(salvaged.file)) as connection:
                return read(connection)
        except (*schema.MALFORMED, OSError) as error:
            raise InputError(
                f"Cannot read the run {self.path}: {error}. The file is damaged, or was copied "
                "only in part: use another copy."
            ) from None

    def _require_damage(self, error: Exception) -> None:
        """Raise InputError if the cause is anything else."""
        code = getattr(error, "sqlite_errorname", "")
        if code.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_IOERR")):
            remedy = "Copy it, with any -wal file beside it, to a folder where you may write"
        elif code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_PROTOCOL")):
            remedy = "Close the other program that has it open"
        elif _looks_like_a_run(self._file):
            return
        else:
            raise InputError(
                f"{self.path} is not a labnet run. Make one from a campaign with labnet run, or "
                "from a table with labnet import."
            ) from None
        raise InputError(f"Cannot read the run {self.path}: {error}. {remedy}.") from None


def split_warning(path: Path) -> str:
    return (
        f"The newest part of {path} is only in {path.name}-wal beside it, as happens after a kill, "
        "or when another program keeps the run open. Copy the two files together. To join them "
        f"once the run has ended, close any such program and use: labnet resume {path}"
    )


def _version(connection: sqlite3.Connection) -> int:
    if connection.execute("PRAGMA application_id").fetchone()[0] != schema.APPLICATION_ID:
        raise sqlite3.DatabaseError("its header is wrong")
    return connection.execute("PRAGMA user_version").fetchone()[0]


def _check_meta(connection: sqlite3.Connection) -> None:
    if schema.repairs(dict(connection.execute("SELECT key, value FROM meta"))):
        raise sqlite3.DatabaseError("its settings are damaged")


def _check_trees(connection: sqlite3.Connection) -> None:
    """A damaged index can hide rows, and SQLite notices that only when it is asked."""
    if connection.execute("PRAGMA integrity_check(1)").fetchall() != [("ok",)]:
        raise sqlite3.DatabaseError("its pages do not fit together")


def _setting(key: str, connection: sqlite3.Connection) -> Any:
    if row := connection.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone():
        return json.loads(row[0])
    if key not in schema.OPTIONAL:
        raise sqlite3.DatabaseError(f"its {key} is missing")
    return copy(schema.OPTIONAL[key])


def _marks(connection: sqlite3.Connection) -> list[Mark]:
    if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'marks'").fetchall():
        return []
    rows = connection.execute("SELECT time, action, shots, note FROM marks ORDER BY rowid")
    return [decode_mark(*row) for row in rows]


def _page(start: int, end: int, connection: sqlite3.Connection) -> list[Shot]:
    page, size = [], 0
    query = f"{_SHOTS} >= ? AND number < ? ORDER BY number"
    for row in connection.execute(query, ("design", start, end)):
        page.append(schema.decode_shot(*row))
        if (size := size + len(row[-1]) + len(row[-2])) > _PAGE_BYTES:
            break
    if page and page[-1].index != start + len(page) - 1:
        known = {*_setting("lost", connection), *(shot.index for shot in page)}
        if any(index not in known for index in range(start, page[-1].index)):
            raise sqlite3.DatabaseError(f"a shot is missing after number {start}")
    return page


def _date(time: float) -> datetime:
    return datetime.fromtimestamp(min(max(time, 0), schema.LAST_DATE), UTC)


def _connect(file: str) -> sqlite3.Connection:
    # A writer that died while it opened or closed the file left a journal to roll back.
    if os.path.exists(f"{file}-journal"):
        with (
            suppress(sqlite3.Error),
            closing(sqlite3.connect(_uri(file, "mode=rw"), uri=True, timeout=10)) as repair,
        ):
            repair.execute("PRAGMA schema_version")
    # For a killed run, SQLite would want to make a -wal file even where nobody can write.
    is_frozen = not (os.access(os.path.dirname(file), os.W_OK) or os.path.exists(f"{file}-wal"))
    options = "mode=ro&immutable=1" if is_frozen else "mode=ro"
    return sqlite3.connect(_uri(file, options), uri=True, timeout=10)


def _uri(file: str, options: str) -> str:
    path = Path(file).as_posix()
    return f"file://{'' if path.startswith('/') else '/'}{quote(os.fsencode(path), '/:')}?{options}"


def _looks_like_a_run(file: str) -> bool:
    """By the application's number in the header, give or take a flipped bit."""
    with suppress(OSError), open(file, "rb") as opened:
        return (int.from_bytes(opened.read(72)[68:]) ^ schema.APPLICATION_ID).bit_count() <= 1
    return False


def _stamp(file: str) -> list[tuple[int, int, int]]:
    stamps = []
    for name in (file, f"{file}-wal"):
        with suppress(OSError):
            if (found := os.stat(name)).st_size:
                stamps.append((found.st_ino, found.st_size, found.st_mtime_ns))
    return stamps
