"""Reading a shots table."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from labnet.campaign import Campaign
from labnet.campaign.text import naming, open_text
from labnet.formats.recording.reader import Recording, read_recording
from labnet.formats.table.cells import MAX_BYTES, OVERLOAD, error_at, read_lines
from labnet.formats.table.header import Column, fold
from labnet.formats.table.rows import FILE, FLAG, TIME, UNKNOWN, Rows, ShotRows
from labnet.model.shot import Floats, HeldInput, Indices, Pulse, Shot, Trace

_MOST_WARNINGS = 12
_NO_FLAG = ("", "0", "0.0", "0,0", "no", "ok", "none", "nan", "na", "n/a", "-")
_FALSE = (
    "false",
    "falsch",
    "faux",
    "falso",
    "onwaar",
    "fałsz",
    "ложь",
)  # by spreadsheets' language


@dataclass(frozen=True)
class Table:
    shots: list[Shot]  # indexed from 0, in the order of their first rows
    warnings: list[str]


def read_table(path: str | PathLike[str], campaign: Campaign) -> Table:
    """Read shots for the campaign's network. What is ambiguous raises InputError with its line."""
    with open_text(path, limit=MAX_BYTES) as file:
        rows = Rows(read_lines(file, Path(path)), Path(path), campaign)
    builder = _Builder(rows, campaign)
    shots = [builder.shot(index, shot) for index, shot in enumerate(rows.shots.values())]
    warnings = [*rows.warnings, *builder.warnings.values()]
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [
            f"The table has {len(warnings) - _MOST_WARNINGS} more warnings."
        ]
    return Table(shots, warnings)


class _Builder:
    def __init__(self, rows: Rows, campaign: Campaign) -> None:
        self._rows = rows
        self._path = rows.path
        self._pulse = campaign.experiment.pulse
        self._recording: Recording | None = None  # the last one, which the next row may name again
        self._taken: set[tuple[Path, str]] = set()  # recordings' channels
        self.warnings: dict[object, str] = {}  # the first of each kind

    def shot(self, index: int, rows: ShotRows) -> Shot:
        for column, line in rows.differs.items():
            if column not in rows.settings or column.kind != "x0":
                raise error_at(
                    self._path,
                    line,
                    f'"{column}" is not as in the first row of shot {rows.label} (line '
                    f"{rows.line}). Give it there, and give each shot its own number.",
                )
            self._warn(
                "differs", line, f'"{column}" changes within a shot. Its first row was used.'
            )
        traces, inputs = self._from_files(rows) if self._rows.has_files else self._from_cells(rows)
        return Shot(index, dict(self._pulses(rows)), traces, inputs)

    def _warn(self, kind: str, line: int, message: str) -> None:
        self.warnings.setdefault(kind, f"{self._path.name}, line {line}: {message}")

    def _pulses(self, rows: ShotRows) -> Iterator[tuple[str, Pulse]]:
        for node in self._rows.header.nodes("x0"):
            area, start, width = (
                rows.settings.get(Column(k, node)) for k in ("x0", "start", "width")
            )
            if area is None:
                message = f'"x0:{node}" is empty, and was taken as 0. Write ? if it is not known.'
                self._warn("empty", rows.line, message)
            elif area == UNKNOWN:
                yield node, Pulse(math.nan, start or 0.0, width or 0.0)
            elif area or start or width:
                width = self._pulse if width is None else width
                yield node, Pulse(area, 0.0 - width if start is None else start, width)

    def _from_cells(self, rows: ShotRows) -> tuple[dict[str, Trace], dict[str, HeldInput]]:
        block = np.concatenate(rows.parts, axis=1)
        rows.parts.clear()
        times = block[1 + self._rows.series.index(TIME)]
        back = np.flatnonzero(np.diff(times) < 0)
        header = self._rows.header
        if back.size and (
            rows.differs or header.nodes("u") or Column("shot") not in header.positions
        ):
            raise error_at(
                self._path,
                int(block[0, back[0] + 1]),
                f"the time goes back within shot {rows.label}. Give each shot its own number in "
                "the shot column, and put its rows in time order.",
            )
        lines, *values = block[:, np.argsort(times, kind="stable")]
        series = dict(zip(self._rows.series, values, strict=True))
        times = series[TIME]
        inputs = {node: _held(times, series[Column("u", node)]) for node in header.nodes("u")}
        for node, held in inputs.items():
            if held.times.size and held.times[0] == times[0] > 0:
                message = f'"u:{node}" counts as 0 until this first row. If it was not, add a row.'
                self._warn("late input", rows.line, message)
        readings = {node: series[Column("y", node)] for node in header.nodes("y")}
        # An empty cell beside another sensor's reading, or beside a new input, is only a filler.
        is_gap = np.isnan(list(readings.values())).all(axis=0)
        for held in inputs.values():
            is_gap &= ~np.isin(times, held.times)
        flagged = defaultdict(list)
        for line, texts in rows.texts.items():
            for reason in _reasons(texts[FLAG]):
                flagged[reason].append(line)
        traces = {}
        for node, reading in readings.items():
            kept = is_gap | ~np.isnan(reading)
            flags = {why: np.flatnonzero(np.isin(lines[kept], at)) for why, at in flagged.items()}
            if kept.any():
                traces[node] = self._trace(rows, node, times[kept], reading[kept], flags)
        return traces, {node: held for node, held in inputs.items() if held.times.size}

    def _from_files(self, rows: ShotRows) -> tuple[dict[str, Trace], dict[str, HeldInput]]:
        """Several rows may make one shot, since some scopes save a file for each channel."""
        traces: dict[str, Trace] = {}
        for line in np.concatenate(rows.parts, axis=1)[0].astype(int).tolist():
            texts = rows.texts.get(line, {})
            channels = {column.node: text for column, text in texts.items() if column.kind == "y"}
            if FILE not in texts or not channels:
                message = 'name a file, and under "y:" a channel, by name or by position from 1.'
                raise error_at(self._path, line, message)
            if twice := channels.keys() & traces.keys():
                message = f'shot {rows.label} has "y:{min(twice)}" already. Give it a new number.'
                raise error_at(self._path, line, message)
            with naming(f"{self._path}, line {line}"):
                recording = self._open(texts[FILE])
                for node, name in channels.items():
                    channel = recording.channel(name)
                    if (recording.path, name) in self._taken:
                        message = f'the channel "{name}" of {texts[FILE]} is used a second time.'
                        self._warn("twice", line, message)
                    self._taken.add((recording.path, name))
                    flags = dict.fromkeys(
                        _reasons(texts.get(FLAG, "")), np.arange(len(channel.times))
                    )
                    traces[node] = self._trace(rows, node, channel.times, channel.values, flags)
            for warning in recording.warnings:
                self.warnings[warning] = warning
        steps = {c.node: level for c, level in rows.settings.items() if c.kind == "u" and level}
        return traces, {node: HeldInput(np.zeros(1), np.array([u])) for node, u in steps.items()}

    def _open(self, name: str) -> Recording:
        path = self._path.parent / name.replace("\\", "/")
        try:  # a table from Windows may spell the name in another case
            alike = [] if path.exists() else list(path.parent.iterdir())
        except OSError:
            alike = []
        alike = [other for other in alike if fold(other.name) == fold(path.name)]
        path = alike[0] if len(alike) == 1 else path
        if self._recording is None or self._recording.path != path:
            self._recording = read_recording(path)
        return self._recording

    def _trace(
        self, rows: ShotRows, node: str, times: Floats, values: Floats, flags: dict[str, Indices]
    ) -> Trace:
        if times.size > 1 and times[0] > max(1e8, 100 * np.ptp(times)):
            message = f"a time of {times[0]:.0f} s is a clock's. Count from the shot's start."
            raise error_at(self._path, rows.line, message)
        overloaded = np.flatnonzero(np.abs(values) >= OVERLOAD * (1 - 1e-6))
        for at in flags.values():
            overloaded = overloaded[~np.isin(overloaded, at)] if overloaded.size else overloaded
        if overloaded.size:
            flags["overload"] = np.union1d(flags.get("overload", overloaded), overloaded)
            message = f'this shot has readings of "{node}" out of range. They are not fitted.'
            self._warn("overload", rows.line, message)
        aperture = rows.settings.get(Column("aperture", node), 0.0)
        return Trace(times, values, aperture, {why: at for why, at in flags.items() if at.size})


def _reasons(flag: str) -> list[str]:
    reasons = [reason.strip().removeprefix("'") for reason in flag.split(";")]
    return [reason for reason in reasons if reason.lower() not in _NO_FLAG + _FALSE]


def _held(times: Floats, levels: Floats) -> HeldInput:
    """The input's changes. What came before t = 0 is already in the state at t = 0."""
    given = ~np.isnan(levels)
    times, levels = np.maximum(times[given], 0), levels[given]
    last = np.diff(times, append=np.inf) > 0
    times, levels = times[last], levels[last]
    changes = np.diff(levels, prepend=0) != 0
    return HeldInput(times[changes], levels[changes])
