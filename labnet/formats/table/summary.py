"""What an import understood, for the user to check."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from labnet.formats.columns.fields import Field
from labnet.model.shot import Shot


class Understood(NamedTuple):
    heading: str
    meaning: str
    note: str = ""
    scale: float | None = None
    offset: float | None = None


@dataclass(frozen=True)
class Table:
    shots: list[Shot]  # indexed from 0, in the order of their first rows
    warnings: list[str]
    columns: list[Understood] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)  # where each shot came from
    sources: list[Path] = field(default_factory=list)  # every file that was read

    def describe(self, most: int | None = None) -> str:
        """The columns, and the first `most` shots."""
        rows = [(c.heading, c.meaning, c.note) for c in self.columns]
        lines = ["Columns:", *_aligned(rows), "Shots:"]
        shown = zip(self.shots[:most], self.labels, strict=False)
        lines += _aligned(
            [(str(shot.index + 1), label, *_shot_cells(shot)) for shot, label in shown]
        )
        if most is not None and len(self.shots) > most:
            lines.append(f"  and {len(self.shots) - most:,} more")
        return "\n".join([*lines, "Times are now in seconds, so fitted rates are per second."])

    def to_dict(self) -> dict[str, Any]:
        spans = [
            {"shot": shot.index + 1, "from": label, "first": _span(shot)[0], "last": _span(shot)[1]}
            for shot, label in zip(self.shots, self.labels, strict=False)
        ]
        return {"columns": [column._asdict() for column in self.columns], "spans": spans}


def understood(field: Field) -> Iterator[Understood]:
    if field.times:
        yield Understood(field.times.heading, "time", field.times.note)
    factor, offset, into, _ = field.scale
    into += "/s" * (field.column.kind == "u" and bool(into))
    if (factor, offset) != (1, 0):
        note = f"from {field.unit} to {into}: times {factor:.6g}" + f", plus {offset:.6g}" * bool(
            offset
        )
    else:
        note = f"in {into}, unscaled" if into else "unscaled"
    yield Understood(field.heading, str(field.column), note, factor, offset)


def _span(shot: Shot) -> tuple[float, float]:
    ends = [float(trace.times[at]) for trace in shot.traces.values() for at in (0, -1)]
    return min(ends, default=math.nan), max(ends, default=math.nan)


def _shot_cells(shot: Shot) -> tuple[str, str, str]:
    count = sum(int(trace.usable.sum()) for trace in shot.traces.values())
    drives = [
        f"x0:{node} = {pulse.area:.6g}".replace("= nan", "= ?")
        for node, pulse in shot.pulses.items()
    ]
    drives += [f"u:{node}" for node in shot.inputs]
    drives += [f"{len(doses)} x dose:{node}" for node, doses in shot.doses.items()]
    span = "{:.6g} to {:.6g} s".format(*_span(shot)) if shot.traces else "empty"
    return span, f"{count:,} to fit", ", ".join(drives) or "from rest"


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    rows = [["".join(c if c.isprintable() else " " for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
