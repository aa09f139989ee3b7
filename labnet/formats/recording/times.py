"""The times of a recording's samples: from a column, or from a start and a step."""

import re
from pathlib import Path

import numpy as np

from labnet.formats.recording.layout import SEQUENCE, Layout, squeeze
from labnet.formats.table.cells import error_at
from labnet.formats.table.units import base_units_in, seconds_in, split_unit
from labnet.model.shot import Floats, Indices

# Each of these matches squeezed text.
_TIME = (
    r"(rel(ative)?|elapsed)?(time|zeit|temps|tiempo|tempo|tijd|tid|czas|[cč]as|aika|время|时间|時間|시간)"
    r"(stamp|elapsed|axis|plot)?\d*|t|xvalue|xaxis|xwert"
)
_INDEX = rf"{SEQUENCE}|index|idx|samples?(no|number|index)?|points?|n|nr|no|num(ber)?|reading|scan"
_STEP = (
    r"(x|t|time|horizontal)?in[ck](r|r[eé]mento?)?|(sampl(e|ing)|time|logging)?interval|delta[xt]|d[xt]|"
    r"sampl(e|ing)(period|time)|timestep|hresolution|"
    r"abtastintervall|intervalle?(déchantillonnage)?|intervalo"
)
_RATE = r"(sampl(e|ing)|scan)(rate|frequency)|abtastrate|fréquencedéchantillonnage"
_START = r"start|starttime|[xt]0|xorg|xorigin|xzero|hoffset|[xt]start|startzeit|début|ini[cz]io"
_AXIS_UNIT = r"(horizontal|h|x|time)units?|xunitlabel|xdimension"
_RATE_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


class TimeBase:
    """Tells the columns of times and counts from the channels."""

    def __init__(
        self,
        layout: Layout,
        values: dict[int, Floats],
        lines: Indices,
        path: Path,
        warnings: list[str],
    ) -> None:
        self._layout, self._values, self._lines, self._path = layout, values, lines, path
        self._warnings = warnings
        first = layout.first
        self._times = [at for at in values if self._is_named(at, _TIME)]
        self._times = self._times or [at for at in values if seconds_in(self._unit(at))][:1]
        steps = np.diff(values[first])
        counts = len(values) > 1 and bool(np.all(steps == 1) and values[first][0] % 1 == 0)
        is_index = counts and self._is_named(first, _INDEX)
        if is_index and not seconds_in(self._unit(first)):
            self._times = [at for at in self._times if at != first]
        self._index = first if counts and first not in self._times else None
        if not self._times and not is_index and len(values) > 1 and self._could_be_time(first):
            self._index, self._times = None, [at for at in values if self._repeats(at, first)]
            if not self._step(first):
                self._warn(
                    self._layout.line,
                    "the first column has no unit of time, and was taken as seconds.",
                )
        self.channels = [at for at in values if at not in (*self._times, self._index)]

    def times(self, channel: int) -> Floats:
        """In seconds, from the nearest column of times to the channel's left."""
        axis = self._layout.setting(_AXIS_UNIT, channel)
        if axis and re.search("(?i)hz|freq", axis.at(channel)):
            raise error_at(self._path, axis.line, "this is a spectrum. Export the samples in time.")
        if not self._times:
            return self._counted(channel)
        column = max((at for at in self._times if at < channel), default=self._times[0])
        times = self._values[column] * self._seconds(column)
        timed = np.isfinite(times)
        untimed = np.flatnonzero(~timed & ~np.isnan(self._values[channel]))
        if untimed.size:
            raise error_at(self._path, self._lines[untimed[0]], "a sample has no time. Give one.")
        steps, lines = np.diff(times[timed]), self._lines[timed][1:]
        if (steps < 0).any():
            message = "the time goes back, as in a file of several segments. Save one to a file."
            raise error_at(self._path, lines[np.argmax(steps < 0)], message)
        if steps.size and not steps.any():
            raise error_at(self._path, lines[0], "the times never change. Export more digits.")
        if (steps == 0).any():
            self._warn(
                lines[np.argmax(steps == 0)],
                "the times repeat, as they do when a spreadsheet has rounded them. They were used "
                "as they are, which blurs fast changes: import the instrument's original file.",
            )
        return times

    def _warn(self, line: int, message: str) -> None:
        self._warnings.append(f"{self._path.name}, line {line}: {message}")

    def _is_named(self, column: int, pattern: str) -> bool:
        headings = self._layout.headings(column)
        if base_units_in(self._unit(column)):  # as in "T (K)"
            return False
        if column != self._layout.first and "T" in (split_unit(text)[0] for text in headings):
            return seconds_in(self._unit(column)) is not None
        return any(re.fullmatch(pattern, squeeze(split_unit(text)[0])) for text in headings)

    def _unit(self, column: int) -> str:
        return next(
            filter(None, (split_unit(text)[1] for text in self._layout.headings(column))), ""
        )

    def _repeats(self, column: int, first: int) -> bool:
        """Whether it is the first column again, as when channels' files stand side by side."""
        same = np.array_equal(self._values[column], self._values[first], equal_nan=True)
        return column == first or (same and column + 1 in self._values)

    def _could_be_time(self, column: int) -> bool:
        """A column that no heading calls time must rise, and do more than count the samples."""
        steps = np.diff(self._values[column])
        if self._index is not None or base_units_in(self._unit(column)) or not steps.any():
            return False
        if step := self._step(column):  # a channel may rise too, but not evenly
            is_even = np.ptp(steps) < 0.1 * np.mean(steps)
            means = (np.nanmean(steps), np.nanmedian(steps))
            return bool(is_even or np.isclose(means, step, rtol=0.02, atol=0).any())
        return bool(np.mean(steps >= 0) > 0.9)

    def _seconds(self, column: int) -> float:
        """The column's own unit rules: a header may give the unit of the screen's axis instead."""
        if unit := self._unit(column):
            if scale := seconds_in(unit):
                return scale
            message = f'the times are in "{unit}", which is no known unit of time. Use seconds.'
            raise error_at(self._path, self._layout.line, message)
        step = self._step(column)
        times = self._values[column][np.isfinite(self._values[column])]
        seen = np.ptp(times) / (len(times) - 1) if len(times) > 1 else 0
        axis = self._layout.setting(_AXIS_UNIT, column)
        noted = next(filter(None, map(seconds_in, self._layout.noted_units)), 1.0)
        stated = (axis and seconds_in(axis.at(column))) or noted
        if step and abs(seen / step - 1) < 0.1:
            if stated != 1:
                message = "the times were taken as seconds, though the header names another unit."
                self._warn(self._layout.line, message)
            return 1.0
        if step and abs(seen * stated / step - 1) < 0.1:
            return stated
        if stated == 1 and not (
            step and any(abs(seen / step / k - 1) < 0.02 for k in (1e3, 1e6, 1e9))
        ):
            return 1.0
        raise error_at(
            self._path,
            self._layout.line,
            "the times have no unit, and the header suggests that they are not in seconds. Put "
            'the unit in the column\'s heading, as in "Time (ms)".',
        )

    def _counted(self, channel: int) -> Floats:
        step = self._step(channel)
        if not step or not 0 < step < np.inf:
            raise error_at(
                self._path,
                self._layout.line,
                "the samples have no times: no column has them, and no setting gives their "
                'interval. Add a column such as "Time (s)", from the shot and not from a clock.',
            )
        counts = np.arange(len(self._lines), dtype=float)
        start = self._duration(_START, channel)
        if start is not None:
            return start + step * (counts if self._index is None else self._values[self._index])
        self._warn(
            self._layout.line,
            "the file gives no start time, so this first sample was taken as t = 0.",
        )
        return step * counts

    def _step(self, column: int) -> float | None:
        if step := self._duration(_STEP, column):
            return step
        if (found := self._layout.quantity(_RATE, column)) and found[0] > 0:
            unit = re.fullmatch(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s)?", found[1])
            return 1 / (found[0] * _RATE_PREFIXES[unit[1]]) if unit else None
        return None

    def _duration(self, pattern: str, column: int) -> float | None:
        found = self._layout.quantity(pattern, column)
        scale = found and seconds_in(found[1] or "s")
        return found[0] * scale if found and scale else None
