"""National Instruments' TDMS, through npTDMS. Each group of channels is a sheet."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from labnet.formats.cells.arrays import column_of
from labnet.formats.cells.sheet import Cells, Sheet, Source


def read(path: Path) -> dict[str, Callable[[], Sheet]]:
    from nptdms import TdmsFile

    file = TdmsFile.read(path)
    is_cut = file.file_status.incomplete_final_segment
    return {
        group.name: partial(_sheet, Source(path, group.name, "row"), channels, is_cut)
        for group in file.groups()
        if (channels := [channel for channel in group.channels() if len(channel)])
    }


def _sheet(source: Source, channels: list[Any], is_cut: bool) -> Sheet:
    """A waveform has its own start and step, so a column of times goes before it."""
    rows = max(map(len, channels))
    columns, last = [], None
    starts = [c.properties["wf_start_time"] for c in channels if "wf_start_time" in c.properties]
    for channel in channels:
        known = channel.properties
        if "wf_increment" in known:
            start = float(known.get("wf_start_offset", 0.0))
            if "wf_start_time" in known:
                start += (known["wf_start_time"] - min(starts)) / np.timedelta64(1, "s")
            axis = start, known["wf_increment"], known.get("wf_xunit_string") or "s", len(channel)
            if axis != last:
                times = start + axis[1] * np.arange(len(channel))
                columns.append(_padded(("Time", f"({axis[2]})"), times, rows))
            last = axis
        unit = known.get("unit_string")
        columns.append(_padded((channel.name, *[f"({unit})"] * bool(unit)), channel[:], rows))
    warning = f"{source.name} is cut short. The samples up to there were read."
    return replace(Sheet.of_columns(source, columns, rows), warnings=(warning,) * is_cut)


def _padded(headings: tuple[str, ...], values: np.ndarray, rows: int) -> Cells:
    spare = rows - len(values)
    if values.dtype.kind in "biuf":
        return column_of(headings, np.append(values, np.full(spare, np.nan)))
    return column_of(headings, np.append(values.astype(str), [""] * spare))
