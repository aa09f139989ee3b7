"""Reading a run file, from any thread, also while another process writes it."""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from copy import copy
from datetime import UTC, datetime
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self
from urllib.parse import quote

from labnet.campaign import Calibration, Campaign
from labnet.campaign.text import naming
from labnet.errors import InputError, LabnetError
from labnet.model.shot import Floats, Shot, ShotKind, ShotPlan
from labnet.storage import schema
from labnet.storage.run_lock import Busy, beside, write_lock

RigKind = Literal["simulated", "emulated", "real", "imported"]
Status = Literal["running", "finished", "stopped", "failed", "interrupted"]

_PAGE_BYTES = 1 << 20  # iter_shots holds about this much at a time
_SHOTS = "SELECT kind, number, checksum, header, samples FROM shots WHERE kind = ? AND number"


class LogEntry(NamedTuple):
    time: datetime
    level: str
    message: str


class Run:
    """A run on disk. It holds no file open between calls, and sees only whole shots."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self._file = os.path.realpath(path)  # a script may change its directory later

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
        if run._value("PRAGMA application_id") != schema.APPLICATION_ID:
            raise run._not_a_run()
        if (version := run._value("PRAGMA user_version")) > schema.VERSION:
            raise InputError(
                f"{run.path} is a run of version {version}, and this labnet reads up to version "
                f"{schema.VERSION}. Upgrade labnet."
            )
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
        time = self._value("SELECT time FROM shots ORDER BY rowid DESC LIMIT 1")
        return None if time is None else datetime.fromtimestamp(time, UTC)

    @property
    def warnings(self) -> list[str]:
        """What every result from this run must say."""
        return [row[0] for row in self._rows("SELECT message FROM warnings ORDER BY rowid")]

    def log(self) -> list[LogEntry]:
        """Starts, stops, retries and warnings, oldest first."""
        rows = self._rows("SELECT time, level, message FROM log ORDER BY rowid")
        return [LogEntry(datetime.fromtimestamp(time, UTC), *rest) for time, *rest in rows]

    def shots(self, start: int = 0) -> list[Shot]:
        return list(self.iter_shots(start))

    def iter_shots(self, start: int = 0) -> Iterator[Shot]:
        """The shots that were committed when the iteration began, a few in memory at a time."""
        end = self.count
        while start < end:
            page, size = [], 0
            with self._connection() as connection:
                query = f"{_SHOTS} >= ? AND number < ? ORDER BY number"
                for row in connection.execute(query, ("design", start, end)):
                    page.append(schema.decode_shot(*row))
                    if (size := size + len(row[-1]) + len(row[-2])) > _PAGE_BYTES:
                        break
                if not page or page[-1].index != start + len(page) - 1:
                    raise sqlite3.DatabaseError(f"a shot is missing after number {start}")
            start += len(page)
            yield from page

    def shot(self, index: int, kind: ShotKind = "design") -> Shot:
        with self._connection() as connection:
            if row := connection.execute(f"{_SHOTS} = ?", (kind, int(index))).fetchone():
                return schema.decode_shot(*row)
        raise IndexError(f"{self.path} has no {kind} shot with the index {index}")

    def references(self) -> list[Shot]:
        """The repeated shots that watch the rig for drift. They are never fitted."""
        return [self.shot(index, "reference") for index in range(len(self.repeats()))]

    def repeats(self) -> list[tuple[int, int]]:
        """For each reference: the shot that it repeats, and how many shots came before it."""
        return self._rows(
            "SELECT repeats, follows FROM shots WHERE kind = 'reference' ORDER BY number"
        )

    def plans(self, start: int = 0, end: int = 2**62) -> list[ShotPlan]:
        """What the design asked for. The last batch may not have been fired yet."""
        query = "SELECT plan FROM plans WHERE number >= ? AND number < ? ORDER BY number"
        return [schema.decode_plan(row[0]) for row in self._rows(query, start, end)]

    def last_estimate(self) -> Floats | None:
        """The values on which the design last chose a batch."""
        blob = self._value("SELECT coefficients FROM estimates ORDER BY shots DESC LIMIT 1")
        return None if blob is None else schema.unpack(blob)

    def setting(self, key: str) -> Any:
        """One entry of the file's `meta` table."""
        with self._connection() as connection:
            row = connection.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
            if row is None:
                raise sqlite3.DatabaseError(f"its {key} is missing")
            return json.loads(row[0])

    def _rows(self, query: str, *arguments: Any) -> list[Any]:
        with self._connection() as connection:
            return connection.execute(query, arguments).fetchall()

    def _value(self, query: str) -> Any:
        rows = self._rows(query)
        return rows[0][0] if rows else None

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(self._connect()) as connection:
                yield connection
        except (sqlite3.Error, json.JSONDecodeError, UnicodeError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code == "SQLITE_NOTADB":
                raise self._not_a_run() from None
            if code.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_IOERR")):
                remedy = "Copy it, with any -wal file beside it, to a folder where you may write"
            elif code.startswith("SQLITE_BUSY"):
                remedy = "Close the other program that has it open"
            else:
                remedy = "The file is damaged, or was copied only in part: use another copy"
            raise InputError(f"Cannot read the run {self.path}: {error}. {remedy}.") from None

    def _connect(self) -> sqlite3.Connection:
        path = Path(self._file).as_posix()
        uri = f"file://{'' if path.startswith('/') else '/'}{quote(os.fsencode(path), '/:')}"
        connection = sqlite3.connect(f"{uri}?mode=ro", uri=True, timeout=10)
        # A writer that died while it opened or closed the file left a journal to roll back.
        if os.path.exists(f"{path}-journal"):
            with (
                suppress(sqlite3.Error),
                closing(sqlite3.connect(f"{uri}?mode=rw", uri=True, timeout=10)) as repair,
            ):
                repair.execute("PRAGMA schema_version")
        return connection

    def _not_a_run(self) -> InputError:
        return InputError(
            f"{self.path} is not a labnet run. Make one from a campaign with labnet run, or from "
            "a table with labnet import."
        )
