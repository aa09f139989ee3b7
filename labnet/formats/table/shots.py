"""A draft's columns become pulses, inputs, doses and traces."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from labnet.formats.clock import DAY
from labnet.formats.columns.meanings import OF_SENSOR, Column
from labnet.formats.columns.scales import OVERLOAD
from labnet.formats.columns.values import UNKNOWN
from labnet.formats.table.drafts import Draft, Series
from labnet.model.shot import Floats, HeldInput, Mask, Pulse, Shot, Trace

Note = tuple[str, str]  # a warning's kind, and its text


def build_shot(
    index: int, draft: Draft, width: float, from_start: bool
) -> tuple[Shot, dict[str, str]]:
    """And its warnings by kind. `width` is that of a pulse for which the table gives none."""
    series = _counted_from_start(draft, from_start)
    inputs = {
        c.node: _held(found, _length(draft, "timing", c.node))
        for c, found in series.items()
        if c.kind == "u"
    }
    inputs = {node: held for node, held in inputs.items() if held.times.size}
    doses = {c.node: _doses(draft, c.node, series) for c in series if c.kind == "dose"}
    doses = {node: each for node, each in doses.items() if each}
    changes = [np.append(held.times, 0.0) for held in inputs.values()]  # at 0, even a 0 is new
    changes += [np.array([dose.start for dose in each]) for each in doses.values()]
    traces = dict(_traces(draft, series, changes))
    shot = Shot(index, dict(_pulses(draft, width)), traces, inputs, doses=doses)
    notes = {
        kind: draft.source.warning(draft.line, text) for kind, text in _notes(draft, series, shot)
    }
    return shot, {**draft.warnings, **notes}


def _counted_from_start(draft: Draft, from_start: bool) -> Mapping[Column, Series]:
    """Clocks count from the shot's first row, and so does any other time with `from_start`."""
    series = dict(draft.series)
    timed = {
        column: found for column, found in series.items() if found.times.size and found.base.heading
    }
    clocks = {column: found for column, found in timed.items() if found.base.origin is not None}
    plain = {
        column: found for column, found in timed.items() if column not in clocks and from_start
    }
    for group in filter(None, (clocks, plain)):
        origin = next(iter(group.values())).base.origin or 0.0
        shifts = {column: (found.base.origin or 0.0) - origin for column, found in group.items()}
        starts = [shifts[column] + found.times[0] for column, found in group.items()]
        if len(set(shifts.values())) > 1 and np.ptp(starts) > DAY / 2:
            message = (
                "the clocks of this shot's channels start over 12 hours apart. Give all a date."
            )
            raise draft.source.error(draft.line, message)
        for column, found in group.items():
            times = found.times + (shifts[column] - min(starts))
            times = times if group is plain else times.round(found.base.digits)
            series[column] = found._replace(times=times)
    return series


def _length(draft: Draft, kind: str, node: str) -> float:
    """A setting in seconds, which is 0 unless it is given."""
    value = draft.settings.get(Column(kind, node), 0.0)
    return 0.0 if math.isnan(value) else value


def _pulses(draft: Draft, usual_width: float) -> Iterator[tuple[str, Pulse]]:
    for column in draft.settings:
        if column.kind in ("start", "width") and Column("x0", column.node) not in draft.settings:
            message = f'"{column}" needs the pulse\'s area. Add "x0:{column.node}".'
            raise draft.source.error(draft.line, message)
    given = {column: value for column, value in draft.settings.items() if not math.isnan(value)}
    for node, area in ((c.node, value) for c, value in given.items() if c.kind == "x0"):
        start, width = given.get(Column("start", node)), given.get(Column("width", node))
        lag = math.nan if start == UNKNOWN else start
        jitter = _length(draft, "timing", node)
        if area == UNKNOWN:
            yield node, Pulse(math.nan, lag or 0.0, width or 0.0, jitter)
        elif area or ((lag or width) and (start != UNKNOWN)):
            width = usual_width if width is None else width
            yield node, Pulse(area, 0.0 - width if lag is None else lag, width, jitter)


def _held(series: Series, jitter: float) -> HeldInput:
    """The input's changes. What came before t = 0 is already in the state at t = 0."""
    given = ~np.isnan(series.values)
    times, levels = np.maximum(series.times[given], 0), series.values[given]
    last = np.diff(times, append=np.inf) > 0
    times, levels = times[last], levels[last]
    changes = np.diff(levels, prepend=0) != 0
    return HeldInput(times[changes], levels[changes], jitter)


def _doses(draft: Draft, node: str, series: Mapping[Column, Series]) -> tuple[Pulse, ...]:
    times, areas, *_ = series[Column("dose", node)]
    given = np.nan_to_num(areas) != 0
    if np.any(times[given] < 0):
        message = f'"dose:{node}" has a dose before t = 0. Count the time from the first dose.'
        raise draft.source.error(draft.line, message)
    widths = _beside(draft, Column("duration", node), Column("dose", node), series)
    widths = np.zeros(len(times)) if widths is None else np.nan_to_num(widths)
    return tuple(map(Pulse, areas[given].tolist(), times[given].tolist(), widths[given].tolist()))


def _beside(
    draft: Draft, column: Column, other: Column, series: Mapping[Column, Series]
) -> Floats | None:
    """The values of a column that belongs to another, row for row."""
    if column in series and not np.array_equal(series[column].times, series[other].times):
        raise draft.source.error(
            draft.line, f'"{column}" and "{other}" have different times. Put them in the same rows.'
        )
    return series[column].values if column in series else None


def _traces(
    draft: Draft, series: Mapping[Column, Series], changes: list[Floats]
) -> Iterator[tuple[str, Trace]]:
    readings = {column: found for column, found in series.items() if column.kind == "y"}
    for column, found in readings.items():
        times, values, is_empty = found.times, found.values, np.isnan(found.values)
        kept: Mask | slice = slice(None)
        if np.count_nonzero(is_empty) and not found.is_apart:
            # An empty cell beside another sensor's reading, or beside a new input, is a filler.
            beside = [other.values for other in readings.values() if other.base is found.base]
            is_gap = np.isnan(beside).all(axis=0) & ~np.isin(times, np.concatenate([[], *changes]))
            kept = is_gap | ~is_empty
        if not times[kept].size:
            continue
        flags = {why: mask[kept] for why, mask in found.flags.items()}
        if np.count_nonzero(overloaded := np.abs(values[kept]) >= OVERLOAD):
            for mask in flags.values():
                overloaded &= ~mask
            flags["overload"] = flags.get("overload", False) | overloaded
        marked = {why: np.flatnonzero(mask) for why, mask in flags.items() if mask.any()}
        aperture, jitter = (_length(draft, kind, column.node) for kind in OF_SENSOR)
        sd = _beside(draft, Column("sd", column.node), column, series)
        sd = None if sd is None or np.isnan(sd[kept]).all() else sd[kept]
        yield column.node, Trace(times[kept], values[kept], aperture, marked, jitter=jitter, sd=sd)


def _notes(draft: Draft, series: Mapping[Column, Series], shot: Shot) -> Iterator[Note]:
    for column, value in draft.settings.items():
        if column.kind == "x0" and math.isnan(value):
            yield "empty", f'"{column}" is empty, and was taken as 0. Write ? if it is not known.'
    for node, held in shot.inputs.items():
        if held.times[0] == series[Column("u", node)].times[0] > 0:
            yield (
                "late input",
                f'"u:{node}" counts as 0 until this first row. If it was not, add a row.',
            )
    for node, doses in shot.doses.items():
        is_every_row = len(doses) == len(series[Column("dose", node)].times) > 2
        if is_every_row and not series[Column("dose", node)].is_apart:
            yield (
                "doses",
                f'"dose:{node}" gives a dose in every row. '
                f'If it is the shot\'s one dose, make it "x0:{node}".',
            )
        if len(set(doses)) < len(doses):
            yield "twice", f'"dose:{node}" gives one dose in several rows. Each of them was added.'
        trace = shot.traces.get(node)
        jumps = [dose.start for dose in doses if dose.start and not dose.width]
        if trace and np.isin(jumps, trace.times[trace.usable]).any():
            yield (
                "trough",
                f'a sample of "{node}" at the time of a dose counts as taken after it. '
                "If it came before, give it an earlier time.",
            )
    for node, trace in shot.traces.items():
        if "overload" in trace.flags and "overload" not in series[Column("y", node)].flags:
            yield (
                "overload",
                f'this shot has readings of "{node}" out of range. They are not fitted.',
            )
