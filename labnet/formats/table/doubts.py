"""What shows only once all the files are read: units that differ, and a clock that runs on."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

from labnet.errors import InputError
from labnet.formats.columns.meanings import Column
from labnet.formats.units import conversion
from labnet.model.shot import Shot


class Stored(NamedTuple):
    """The unit that a column had, and the one that its values are now in."""

    column: Column
    unit: str
    into: str


def check_units(stored: Iterable[Stored], declared: Mapping[str, str]) -> Iterator[str]:
    """For nodes without a unit in the campaign."""
    amounts = [s for s in stored if s.column.kind in ("y", "x0", "dose", "sd", "u")]
    has_plain = any(not each.unit and each.column.kind != "y" for each in amounts)
    first: dict[str, Stored] = {}
    for each in (s for s in amounts if s.unit and not declared.get(s.column.node)):
        node = each.column.node
        remedy = (
            f'Give the node\'s unit in the campaign, as in units = {{ "{node}" = "{each.unit}" }}.'
        )
        other = first.setdefault(node, each)
        if conversion(each.into, other.into) not in (None, (1, 0)):
            raise InputError(
                f'"{other.column}" is in {other.into}, and "{each.column}" in {each.into}. {remedy}'
            )
        if other is each and has_plain and conversion(each.unit, each.into) not in (None, (1, 0)):
            yield (
                f'"{each.column}" was converted from {each.unit} to {each.into}, but initial '
                f"states and inputs with no unit were not. If they are in {each.unit}, the fit "
                f"will be wrong. {remedy}"
            )


def check_starts(shots: list[Shot]) -> Iterator[str]:
    spans = [_unexplained_span(shot) for shot in shots]
    later = [b for a, b in pairwise(spans) if a and b and b[0] >= a[1] and b[0] > 0]
    remedy = "To count each shot's time from its first row, say --from-start."
    if later and 2 * len(later) >= len(shots) - 1:
        starts = ", ".join(f"{span[0]:.6g}" for span in spans[:4] if span)
        yield (
            f"The clock seems to run on through the shots, which start at {starts}"
            f"{', ...' * (len(shots) > 4)} s, while each initial state is for t = 0. {remedy}"
        )
    elif late := [span for span in spans if span and span[0] > 10 * (span[1] - span[0])]:
        yield (
            f"A shot's samples run from {late[0][0]:.6g} to {late[0][1]:.6g} s, long after its "
            f"initial state at t = 0, as on a clock that was already running. {remedy}"
        )
    if not any(shot.pulses or shot.inputs or shot.doses for shot in shots):
        yield (
            "No shot has an initial state, an input or a dose, so all start at rest. Give one, "
            'as in --x0 NODE=0.5, or --x0 "NODE=?" to have it estimated.'
        )


def _unexplained_span(shot: Shot) -> tuple[float, float] | None:
    """The first and last times of a shot whose known pulses all come at t = 0 or before."""
    ends = [float(trace.times[at]) for trace in shot.traces.values() for at in (0, -1)]
    is_placed = any(pulse.start > 0 for pulse in shot.pulses.values())
    is_free = len(shot.pulses) > 0 and all(math.isnan(p.area) for p in shot.pulses.values())
    if is_placed or is_free or not ends or min(ends) == max(ends):
        return None
    return min(ends), max(ends)
