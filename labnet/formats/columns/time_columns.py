"""Which columns tell the time. That takes a heading, a clock's format or the user's word."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from labnet.formats.cells.layout import SEQUENCE
from labnet.formats.cells.settings import squeeze
from labnet.formats.cells.sheet import Sheet
from labnet.formats.clock import DAY, has_date, has_fraction, has_time, read_stamps
from labnet.formats.columns.clocks import Clock
from labnet.formats.columns.meanings import Meaning, is_time_word
from labnet.formats.columns.values import read_numbers
from labnet.formats.units import base_of, seconds_in, split_unit
from labnet.model.shot import Floats

# Each of these matches squeezed text.
_INDEX = rf"{SEQUENCE}|index|idx|samples?(no|number|index)?|points?|n|nr|no|num(ber)?|reading|scan"
_STEP = (
    r"(x|t|time|horizontal)?in[ck](r|r[eé]mento?)?|(sampl(e|ing)|time|logging|t)?interval|delta[xt]|"
    r"d[xt]|sampl(e|ing)(period|time)|timestep|hresolution|"
    r"abtastintervall|intervalle?(déchantillonnage)?|intervalo"
)
_RATE = r"(sampl(e|ing)|scan)(rate|frequency)|fs|abtastrate|fréquencedéchantillonnage"
_FRACTION = r"(frac(tion(al)?)?|sub)(of)?a?(s|secs?|seconds?)"
_RATE_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
DAY_WORDS = r"date|day|datum|tag|jour|fecha"


@dataclass(frozen=True)
class TimeColumns:
    times: tuple[int, ...]  # several, where channels stand side by side with their own times
    units: Mapping[int, str]
    clocks: Mapping[int, Clock]  # every clock, of which `times` may name some
    index: int | None = None  # a column that counts the samples
    is_said: bool = False
    is_assumed: bool = False  # from even steps alone

    def of(self, channel: int) -> int | None:
        """The nearest to the channel's left."""
        nearest = max((at for at in self.times if at < channel), default=None)
        return self.times[0] if nearest is None and self.times else nearest

    def parts(self, at: int) -> list[int]:
        clock = self.clocks.get(at, Clock(at))
        return sorted(p for p in (clock.date, at, clock.half, clock.fraction) if p is not None)

    @property
    def spent(self) -> set[int]:
        """The columns that are no channels."""
        parts = {part for at in (*self.times, *self.clocks) for part in self.parts(at)}
        return parts if self.index is None else parts | {self.index}


def find_time_columns(sheet: Sheet, meanings: Mapping[int, Meaning]) -> TimeColumns:
    kinds = {at: meanings[at].column.kind if at in meanings else "" for at in sheet.columns}
    units = {at: meanings[at].unit if at in meanings else c.unit for at, c in sheet.columns.items()}
    said = tuple(at for at, kind in kinds.items() if kind == "time")
    clocks = _clocks(sheet, kinds, units)
    found = TimeColumns((), units, clocks)
    if said:
        return replace(
            found,
            times=tuple(at for at in said if at not in found.spent or at in clocks),
            is_said=True,
        )
    free = [at for at, kind in kinds.items() if not kind]
    own = [at for at in free if split_unit(sheet.columns[at].name)[0].lower() == "time"]
    if sheet.is_table and own:
        if len(own) > 1:
            raise sheet.header_error('there are two "time" columns. Keep one.')
        return replace(found, times=(own[0],), is_said=True)
    numeric = [
        at for at in free if sheet.columns[at].content == "numbers" and at not in found.spent
    ]
    first = next((at for at, cells in sheet.columns.items() if cells.content == "numbers"), None)
    times = [at for at in numeric if _is_time(sheet, at, units[at], at == first)]
    if all(sheet.columns[at].name == "T" for at in times):  # the weakest of the names
        times = _by_unit(sheet, numeric, units) or times
    ticking = [
        at for at in clocks if not all(sheet.columns[p].is_constant for p in found.parts(at))
    ]
    if first in numeric and len(sheet.columns) > 1:
        is_index = _is_named(sheet, first, _INDEX) and not seconds_in(units[first])
        if (is_index or not (first in times or ticking)) and _counts(sheet, first, is_index):
            times = [at for at in times if at != first]
            found = replace(found, index=first)
    found = replace(found, times=tuple(times or ticking or clocks))
    if times or ticking or first not in numeric or found.index is not None:
        return found
    if base_of(units[first]) or len(sheet.columns) == 1:
        return found
    values = read_numbers(sheet, first)
    copies = [at for at in numeric if at + 1 in sheet.columns and _is_copy(sheet, at, first)]
    if step := stated_step(sheet, first):
        steps = np.diff(values)
        is_time = steps.size and np.isclose([steps.mean(), np.median(steps)], step, 0.02, 0).any()
        if is_time:
            return replace(found, times=tuple(copies))
    is_unnamed = squeeze(sheet.columns[first].name) in ("", "x", "source")
    if len(copies) > 1 or (is_unnamed and _is_even(values)):
        return replace(found, times=tuple(copies), is_assumed=True)
    return found


def _clocks(sheet: Sheet, kinds: Mapping[int, str], units: Mapping[int, str]) -> dict[int, Clock]:
    """Each column of times of day, with the columns of its date, its AM or PM and its fraction."""
    columns = sheet.columns
    stamped = [at for at in columns if kinds[at] in ("", "time") and columns[at].content == "clock"]
    timed = [at for at in stamped if has_time(columns[at].first)]
    dates = [at for at in columns if kinds[at] == "date"] or [
        at
        for at, cells in columns.items()
        if (at in stamped and at not in timed)
        or (not kinds[at] and cells.content != "text" and _is_named(sheet, at, DAY_WORDS))
    ]
    dates = [at for at in dates if columns[at].content != "nothing"]
    timed.sort(key=lambda at: (seconds_in(units[at]) or 0) > DAY)  # "Year" is more often a label
    bare = [at for at in timed if not has_date(columns[at].first)]
    timed = [at for at in timed if not (bare and at in dates)]  # a date, written with 00:00:00
    fractions = [at for at in columns if kinds[at] == "fraction"]
    fractions += [at for at in columns if not kinds[at] and _is_named(sheet, at, _FRACTION)]
    clocks = {}
    for at in timed or [at for at in dates if columns[at].content == "clock"]:
        date = min(dates, key=lambda d: abs(d - at), default=None) if at in bare else None
        has_half = at + 1 in columns and squeeze(columns[at + 1].first) in ("am", "pm")
        clock = Clock(at, date, at + 1 if has_half else None)
        after = next(iter(fractions), at + 1 + has_half)
        if after in columns and not has_fraction(columns[at].first):
            scale = seconds_in(units[after]) or 1.0
            if kinds[after] == "fraction" or (
                not kinds[after] and _is_fraction(sheet, after, at, scale)
            ):
                clock = replace(clock, fraction=after, fraction_scale=scale)
        clocks[at] = clock
    return clocks


def _is_fraction(sheet: Sheet, at: int, clock: int, scale: float) -> bool:
    """Under "Fractional seconds"; or under a bare "ms" beside the clock, and below a second."""
    cells = sheet.columns[at]
    is_named = _is_named(sheet, at, _FRACTION)
    if cells.content != "numbers" or not (
        is_named or (scale < 1 and not split_unit(cells.name)[0])
    ):
        return False
    values = read_numbers(sheet, at, ["*"]) * scale
    if np.any((values < 0) | (values >= 1)):
        return False
    shown = sheet.columns[clock].labels()[1]
    ticks_once = len(shown) == 2 and np.diff(read_stamps(shown).second)[0] % 60 == 1
    if ticks_once and not is_named and np.all(np.diff(values) > 0):
        title = sheet.title(at)
        raise sheet.header_error(
            f'"{title}" may be the fraction of the clock\'s second, or the time itself. Say which '
            f'with --column "{title}=fraction" or --column "{title}=time".'
        )
    return True


def _is_time(sheet: Sheet, at: int, unit: str, is_first: bool) -> bool:
    headings = sheet.columns[at].headings
    if base_of(unit):  # as in "T (K)"
        return False
    if "T" in (split_unit(text)[0] for text in headings):  # a temperature, as often as not
        has_clock = any(cells.content == "clock" for cells in sheet.columns.values())
        return bool(seconds_in(unit)) or ((is_first or sheet.is_table) and not (unit or has_clock))
    return any(map(is_time_word, headings))


def _by_unit(sheet: Sheet, numeric: list[int], units: Mapping[int, str]) -> list[int]:
    """The first in a unit of time, unless the time is spread over Hour, Minute and the like."""
    timed = [at for at in numeric if seconds_in(units[at])]
    timed.sort(key=lambda at: (seconds_in(units[at]) or 0) > DAY)  # "Year" is more often a label
    bare = [at for at in timed if not split_unit(sheet.columns[at].name)[0]]
    return [] if any(at + 1 in bare and units[at] != units[at + 1] for at in bare) else timed[:1]


def _is_named(sheet: Sheet, at: int, pattern: str) -> bool:
    names = (name for text in sheet.columns[at].headings for name in (text, split_unit(text)[0]))
    return any(re.fullmatch(pattern, squeeze(name)) for name in names)


def _counts(sheet: Sheet, at: int, may_skip: bool) -> bool:
    """Whether it counts the samples. Under a heading that says so, it may have lost a few."""
    if not re.fullmatch(r"\d+([.,]0*)?([eE].*)?", sheet.columns[at].first.lstrip("+-")):
        return False
    steps = np.diff(read_numbers(sheet, at, ["*"]))
    return bool(np.all(steps == 1) or (may_skip and 2 * np.sum(steps == 1) >= len(steps)))


def _is_copy(sheet: Sheet, at: int, first: int) -> bool:
    """Whether it is the first column again, as when channels' files stand side by side."""
    values = (read_numbers(sheet, place, ["*"]) for place in (at, first))
    return np.array_equal(next(values), next(values), equal_nan=True)


def _is_even(values: Floats) -> bool:
    """As only a timer's steps are. A sensor's reading may rise, but not by so nearly the same."""
    steps = np.diff(values[np.isfinite(values)])
    usual = np.median(steps) if steps.size > 1 else 0
    return bool(usual > 0 and np.mean(abs(steps - usual) <= 1e-3 * usual) >= 0.8)


def stated_step(sheet: Sheet, column: int) -> float | None:
    """The seconds between samples, from the instrument's settings."""
    if step := stated_seconds(sheet, _STEP, column):
        return step
    if (found := sheet.settings.quantity(_RATE, column)) and found[0] > 0:
        unit = re.fullmatch(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s)?", found[1])
        return 1 / (found[0] * _RATE_PREFIXES[unit[1]]) if unit else None
    return None


def stated_seconds(sheet: Sheet, pattern: str, column: int) -> float | None:
    found = sheet.settings.quantity(pattern, column)
    scale = found and seconds_in(found[1] or "s")
    return found[0] * scale if found and scale else None
