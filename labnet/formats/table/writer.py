"""Writing a shots table, whose numbers read back exactly."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

from labnet.campaign import Campaign
from labnet.formats.columns.meanings import BY_NODE, OF_SENSOR, Column
from labnet.model.shot import Floats, Pulse, Shot

_BATCH = 1 << 14


def table_columns(campaign: Campaign, shots: Iterable[Shot]) -> tuple[list[Column], int]:
    """The columns that the shots need, after `shot` and `time`, and how many shots there are."""
    used = {Column("y", node) for node in campaign.model.measured}
    count = 0
    for shot in shots:
        count += 1
        used.update(Column("u", node) for node in shot.inputs)
        timings = (Column("timing", node) for node in (*shot.pulses, *shot.inputs))
        used.update(column for column in timings if setting(shot, column))
        for node, doses in shot.doses.items():
            used.add(Column("dose", node))
            if any(dose.width for dose in doses):
                used.add(Column("duration", node))
        for node, pulse in shot.pulses.items():
            used.add(Column("x0", node))
            # Without these columns, reading would take the campaign's pulse.
            if pulse.start or pulse.width or campaign.experiment.pulse:
                used.update((Column("start", node), Column("width", node)))
        for node, trace in shot.traces.items():
            if trace.sd is not None:
                used.add(Column("sd", node))
            used.update(Column(kind, node) for kind in OF_SENSOR if getattr(trace, kind))
            if any(len(flagged) for flagged in trace.flags.values()):
                used.add(Column("flag"))
    order = [Column(kind, node) for kind in BY_NODE for node in campaign.model.nodes]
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
                    missing = "?" if column.kind in ("x0", "start") else ""
                    cells.append(repeat(missing if math.isnan(value) else repr(value)))
            file.write("".join(",".join(row) + "\n" for row in zip(*cells, strict=False)).encode())


def setting(shot: Shot, column: Column) -> float:
    """The value of a column that does not change within the shot."""
    if column.kind in OF_SENSOR:
        trace = shot.traces.get(column.node)
        return float(getattr(trace, column.kind)) if trace else 0.0
    pulse = shot.pulses.get(column.node, Pulse(0.0))
    if column.kind == "timing":
        return float(max(pulse.jitter, shot.inputs.get(column.node, pulse).jitter))
    values = {"x0": pulse.area, "start": pulse.start, "width": pulse.width, "u": 0}
    return float(values.get(column.kind, math.nan))


def shot_rows(shot: Shot) -> tuple[Floats, dict[Column, Floats], list[str]]:
    """Each row's time, its readings, inputs and doses, and its flag.

    A flag holds for a whole row, so samples share a row only if they share their time and flag.
    """
    reasons = {"": 0}
    keys = []
    for trace in shot.traces.values():
        key = _keys(trace.times)
        texts: dict[int, list[str]] = {}
        for reason, flagged in sorted(trace.flags.items()):
            for sample in np.asarray(flagged).tolist():
                texts.setdefault(sample, []).append(reason)
        for sample, text in texts.items():
            key[2, sample] = reasons.setdefault("; ".join(text), len(reasons))
        keys.append(key)
    keys += [_keys(np.array([dose.start for dose in doses])) for doses in shot.doses.values()]
    sampled = np.concatenate([[], *(key[0] for key in keys)])
    changes = np.concatenate([[], *(held.times for held in shot.inputs.values())])
    if changes.size and 0 < changes.min() <= sampled.min(initial=np.inf):
        changes = np.append(changes, 0.0)  # or a reader has to guess what came before
    extra = np.setdiff1d(changes, sampled) if changes.size else np.zeros(int(not sampled.size))
    every = np.concatenate([*keys, np.outer([1, 0, 0], extra)], axis=1)
    order = np.lexsort(every[::-1])
    is_new = np.concatenate([[True], np.diff(every[:, order]).any(axis=0)])
    row_of = np.empty(len(order), dtype=np.intp)
    row_of[order] = np.cumsum(is_new) - 1
    times, _, codes = every[:, order[is_new]]
    series = {}
    owners: list[tuple[str, dict[str, ArrayLike | None]]] = [
        (node, {"y": trace.values, "sd": trace.sd}) for node, trace in shot.traces.items()
    ]
    owners += [
        (node, {"dose": [d.area for d in doses], "duration": [d.width for d in doses]})
        for node, doses in shot.doses.items()
    ]
    for key, (node, parts) in zip(keys, owners, strict=True):
        rows, row_of = np.split(row_of, [key.shape[1]])
        for kind, values in parts.items():
            if values is not None:
                series[Column(kind, node)] = np.full(len(times), np.nan)
                series[Column(kind, node)][rows] = values
    for node, held in shot.inputs.items():
        series[Column("u", node)] = np.append(0.0, held.levels)[
            held.times.searchsorted(times, "right")
        ]
    names = list(reasons)
    return times, series, [names[code] for code in codes.astype(int).tolist()]


def _keys(times: Floats) -> Floats:
    """Each time, how many before it are the same, and room for its flag."""
    repeats = np.arange(len(times)) - np.searchsorted(times, times)
    return np.array([times, repeats, np.zeros(len(times))])


def _numbers(values: Floats) -> Iterator[str]:
    return iter([repr(value) if value == value else "" for value in values.tolist()])


def text_cell(text: str) -> str:
    """A cell that no spreadsheet splits, or takes for a formula."""
    if text.startswith(("=", "+", "-", "@", "\t", "\r", "'")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[,;|"\t\r\n]', text) else text
