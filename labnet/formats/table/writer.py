"""Writing a shots table, whose numbers read back exactly."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import IO

import numpy as np

from labnet.campaign import Campaign
from labnet.formats.table.header import Column
from labnet.model.shot import Floats, Pulse, Shot

_BATCH = 1 << 14


def table_columns(campaign: Campaign, shots: Iterable[Shot]) -> tuple[list[Column], int]:
    """The columns that the shots need, after `shot` and `time`, and how many shots there are."""
    used = {Column("y", node) for node in campaign.model.measured}
    count = 0
    for shot in shots:
        count += 1
        used.update(Column("u", node) for node in shot.inputs)
        for node, pulse in shot.pulses.items():
            used.add(Column("x0", node))
            # Without these columns, reading would take the campaign's pulse.
            if pulse.start or pulse.width or campaign.experiment.pulse:
                used.update((Column("start", node), Column("width", node)))
        for node, trace in shot.traces.items():
            if trace.aperture:
                used.add(Column("aperture", node))
            if any(len(flagged) for flagged in trace.flags.values()):
                used.add(Column("flag"))
    kinds = ("x0", "u", "y", "start", "width", "aperture")
    order = [Column(kind, node) for kind in kinds for node in campaign.model.nodes]
    return [column for column in (*order, Column("flag")) if column in used], count


def write_table(file: IO[bytes], campaign: Campaign, shots: Callable[[], Iterable[Shot]]) -> None:
    """Go through the shots twice, holding one at a time. Any added meanwhile are left out."""
    columns, count = table_columns(campaign, shots())
    header = ",".join(["shot", "time", *(text_cell(str(column)) for column in columns)])
    file.write(f"{header}\n".encode())
    for _, shot in zip(range(count), shots(), strict=False):
        times, series, flags = shot_rows(shot)
        for start in range(0, len(times), _BATCH):
            part = slice(start, start + _BATCH)
            cells = [repeat(str(shot.index + 1)), _numbers(times[part])]
            for column in columns:
                if column in series:
                    cells.append(_numbers(series[column][part]))
                elif column.kind == "flag":
                    cells.append(map(text_cell, flags[part]))
                else:
                    value = setting(shot, column)
                    missing = "?" if column.kind == "x0" else ""
                    cells.append(repeat(missing if math.isnan(value) else repr(value)))
            file.write("".join(",".join(row) + "\n" for row in zip(*cells, strict=False)).encode())


def setting(shot: Shot, column: Column) -> float:
    """The value of a column that does not change within the shot."""
    if column.kind == "aperture":
        return float(shot.traces[column.node].aperture) if column.node in shot.traces else 0.0
    pulse = shot.pulses.get(column.node, Pulse(0.0))
    values = {"x0": pulse.area, "start": pulse.start, "width": pulse.width, "u": 0, "y": math.nan}
    return float(values[column.kind])


def shot_rows(shot: Shot) -> tuple[Floats, dict[Column, Floats], list[str]]:
    """Each row's time, its readings and inputs, and its flag.

    A flag holds for a whole row, so samples share a row only if they share their time and flag.
    """
    reasons = {"": 0}
    keys = []
    for trace in shot.traces.values():
        key = np.zeros((3, len(trace.times)))
        key[0] = trace.times
        key[1] = np.arange(len(trace.times)) - np.searchsorted(trace.times, trace.times)
        texts: dict[int, list[str]] = {}
        for reason, flagged in sorted(trace.flags.items()):
            for sample in np.asarray(flagged).tolist():
                texts.setdefault(sample, []).append(reason)
        for sample, text in texts.items():
            key[2, sample] = reasons.setdefault("; ".join(text), len(reasons))
        keys.append(key)
    sampled = np.concatenate([[], *(key[0] for key in keys)])
    changes = np.concatenate([[], *(held.times for held in shot.inputs.values())])
    extra = np.setdiff1d(changes, sampled) if changes.size else np.zeros(int(not sampled.size))
    every = np.concatenate([*keys, np.outer([1, 0, 0], extra)], axis=1)
    order = np.lexsort(every[::-1])
    is_new = np.concatenate([[True], np.diff(every[:, order]).any(axis=0)])
    row_of = np.empty(len(order), dtype=np.intp)
    row_of[order] = np.cumsum(is_new) - 1
    times, _, codes = every[:, order[is_new]]
    series = {}
    for node, trace in shot.traces.items():
        rows, row_of = np.split(row_of, [len(trace.times)])
        series[Column("y", node)] = np.full(len(times), np.nan)
        series[Column("y", node)][rows] = trace.values
    for node, held in shot.inputs.items():
        series[Column("u", node)] = np.append(0.0, held.levels)[
            held.times.searchsorted(times, "right")
        ]
    names = list(reasons)
    return times, series, [names[code] for code in codes.astype(int).tolist()]


def _numbers(values: Floats) -> Iterator[str]:
    return iter([repr(value) if value == value else "" for value in values.tolist()])


def text_cell(text: str) -> str:
    """A cell that no spreadsheet splits, or takes for a formula."""
    if text.startswith(("=", "+", "-", "@", "\t", "\r", "'")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[,;|"\t\r\n]', text) else text
