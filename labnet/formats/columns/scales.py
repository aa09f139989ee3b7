"""From a column's unit into its node's, or into seconds."""

import re
from typing import NamedTuple

from labnet.errors import InputError
from labnet.formats.cells.sheet import Sheet
from labnet.formats.columns.meanings import OF_SENSOR, Column
from labnet.formats.units import base_of, conversion, is_doubtful, is_known, is_probe, seconds_in
from labnet.model.shot import Floats

OVERLOAD = 9.9e37 * (1 - 1e-6)  # what SCPI instruments give for a reading out of range
_VALUE_UNIT = r"(vertical|y|v|voltage|value|data|amplitude)units?(label)?"
_LENGTHS = ("start", "width", "timing", *OF_SENSOR, "duration")


class Scale(NamedTuple):
    factor: float = 1.0
    offset: float = 0.0
    into: str = ""  # the unit of what is stored, as far as it is known
    doubt: str = ""

    def apply(self, values: Floats) -> Floats:
        """An overload stays what it is."""
        if (self.factor, self.offset) == (1, 0):
            return values
        scaled = values * self.factor + self.offset
        scaled[abs(values) >= OVERLOAD] = values[abs(values) >= OVERLOAD]
        return scaled


def find_scale(column: Column, unit: str, declared: str, *, is_own: bool) -> Scale:
    """`declared` is the node's unit in the campaign. `is_own` is for a heading such as y:3."""
    if column.kind in _LENGTHS:
        if seconds := seconds_in(unit or "s"):
            return Scale(seconds, into="s")
        raise InputError(f'"{unit}" in "{column}" is no unit of time. Give it in seconds.')
    if not unit or unit == declared:
        return Scale(into=declared)
    if column.kind == "sd" and unit == "%":
        raise InputError(f'"{column}" is in %. Give each deviation in the unit of its sample.')
    seconds = 1.0
    if column.kind == "u" and (per := seconds_in(unit.rpartition("/")[2])) and "/" in unit:
        unit, seconds = unit.rpartition("/")[0], per
    scale = _declared(column, unit, declared, is_own) if declared else _base(column, unit, is_own)
    is_state = column.kind in ("y", "x0")  # the others are differences, which have no offset
    return scale._replace(factor=scale.factor / seconds, offset=scale.offset * is_state)


def _declared(column: Column, unit: str, declared: str, is_own: bool) -> Scale:
    if found := conversion(unit, declared):
        return Scale(*found, declared)
    is_signal = (base_of(unit) or (1, ""))[1] in ("V", "A") and not is_own
    if is_known(unit) and is_known(declared) and not is_signal and column.kind != "u":
        raise InputError(
            f'"{column}" is in {unit}, which cannot be converted to the {declared} of '
            "network.units. Correct one of them."
        )
    scale = _base(column, unit, is_own)
    doubt = f'"{column}" is in {scale.into}, not the {declared} of network.units. It is kept so.'
    return scale._replace(doubt=doubt)


def _base(column: Column, unit: str, is_own: bool) -> Scale:
    """With no unit to convert to, an instrument's mV become V, as its range may change."""
    remedy = (
        f'Give the node\'s unit in the campaign, as in units = {{ "{column.node}" = "{unit}" }}.'
    )
    if found := base_of(unit):
        if is_own and found[0] != 1:
            raise InputError(
                f'"{column}" is in {unit}, and is not converted, as network.units does not say '
                f"what the other columns are in. {remedy}"
            )
        return Scale(found[0], into=found[1])
    if is_doubtful(unit):
        raise InputError(f'the prefix of the unit "{unit}" is unclear. Write it as mV or uV is.')
    is_prefixed = re.fullmatch(r"[μµumk][A-Z].*|m[lmg](/.*)?|.*\d.*[VA]", unit) and not is_own
    doubt = f'the values are in "{unit}", and were not converted. {remedy}'
    return Scale(into=unit, doubt=doubt if is_prefixed else "")


def channel_unit(sheet: Sheet, at: int, position: int) -> str:
    """From the headings, or else from a row of units among the settings."""
    unit, setting = sheet.columns[at].unit, sheet.settings.find(_VALUE_UNIT, at)
    if not setting or base_of(unit) or is_doubtful(unit):
        return unit
    each = re.findall(r":\s*([^\s:]+)", setting.at(at))  # as in "CH1:V CH2:mV"
    stated = each[min(position, len(each) - 1)] if each else setting.at(at)
    return stated if base_of(stated) or not (unit and is_known(unit)) else unit


def trailing_unit(headings: tuple[str, ...], declared: str) -> str:
    """The last word of "Pressure psi" or "mass_g", if it is a unit of the node's own kind."""
    words = re.split(r"[ _,]+", " ".join(headings).strip())
    is_word = len(words) < 2 or re.fullmatch(r"[A-Z]|in|\d+", words[-1])  # as in "Probe F"
    return words[-1] if not is_word and conversion(words[-1], declared) else ""


def unit_doubt(sheet: Sheet, at: int, channels: list[int]) -> str:
    """Why a channel with no unit may not be in the unit that one would think."""
    cells, settings = sheet.columns[at], sheet.settings
    remedy = f'Give the unit, as in --column "{sheet.title(at)}=(mV)".'
    if is_probe(cells.name) and re.fullmatch(r"(?i)v\([mu]v\)|i\([mu]a\)", cells.name):
        return f'"{cells.name}" was taken as a name from SPICE, with no unit. {remedy}'
    mentioned = settings.noted_units + settings.quoted_units * (not cells.headings)
    prefixed = [unit for unit in mentioned if (base_of(unit) or (1, ""))[0] != 1]
    if prefixed and not any(sheet.columns[other].unit for other in channels):
        return (
            f'the values\' unit is not clear. The header mentions "{prefixed[0]}", but no column '
            f"does, so none was converted. {remedy}"
        )
    return ""


def looks_like_counts(sheet: Sheet, at: int, values: Floats) -> bool:
    has_scale = sheet.settings.find("verticalscale", at)
    return bool(has_scale) and set((values[abs(values) < OVERLOAD] % 2).tolist()) == {0, 1}
