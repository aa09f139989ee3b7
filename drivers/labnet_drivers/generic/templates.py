"""Commands and replies with gaps, as in "SOUR{channel}:VOLT {value:.3f}".

Only numbers ever fill a gap, so no name from a campaign can reach an instrument.
"""

import re
import string
from collections.abc import Collection

import numpy as np

from labnet.errors import InputError, did_you_mean

_NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
_FORMAT = re.compile(r"\+?(0?[1-9][0-9]?)?(d|(\.1?[0-9])?[feEgG])|")
_LONGEST = 500
_MOST_WILDCARDS = 3


class Template:
    def __init__(self, text: str, allowed: Collection[str], needed: Collection[str] = ()) -> None:
        if len(text) > _LONGEST or not (text.strip() and text.isascii() and text.isprintable()):
            raise InputError(f"give one line of 1 to {_LONGEST} plain ASCII characters.")
        try:
            parts = list(string.Formatter().parse(text))
        except ValueError:
            raise InputError("a brace has no partner. To send a brace, write it twice.") from None
        self.text = text
        self._parts = [(literal, name, spec or "") for literal, name, spec, _ in parts]
        self.gaps = {name for _, name, _ in self._parts if name is not None}
        for _, name, spec, conversion in parts:
            if name is not None and name not in allowed:
                raise InputError(f"{{{name}}} means nothing here. {did_you_mean(name, allowed)}")
            if conversion or not _FORMAT.fullmatch(spec or ""):
                raise InputError(
                    f"that is no format. Write it like {{{name}:.3f}} or {{{name}:d}}."
                )
        for name in set(needed) - self.gaps:
            raise InputError(f"it has no {{{name}}}. Put that where the number goes.")

    def fill(self, **numbers: float) -> str:
        return "".join(
            literal + ("" if name is None else _spell(numbers[name], spec))
            for literal, name, spec in self._parts
        )

    def rounded(self, name: str, number: float) -> float:
        """The number as the instrument will receive it."""
        return float(_spell(number, next(spec for _, gap, spec in self._parts if gap == name)))

    def match(self, line: str, *, wildcards: bool = False) -> dict[str, float] | None:
        """The numbers in a line of this form. With `wildcards`, * stands for any text."""
        pattern, names = "", []
        for literal, name, _ in self._parts:
            pattern += r"\s*".join(map(re.escape, literal.split(" ")))
            if name is not None:  # atomic, or a wildcard beside it could take some of its digits
                pattern += rf"\s*((?>{_NUMBER}))\s*"
                names.append(name)
        if wildcards:
            pattern = pattern.replace(r"\*", ".*?")
        found = re.fullmatch(pattern, line.strip()) if len(line) <= _LONGEST else None
        return found and dict(zip(names, map(float, found.groups()), strict=True))


def reply_template(text: str, needed: Collection[str]) -> Template:
    if text.count("*") > _MOST_WILDCARDS or "*{" in text:
        raise InputError(
            f"use * at most {_MOST_WILDCARDS} times, and put what comes just before the number "
            'between it and the gap, as in "*={value}".'
        )
    return Template(text, ("value", "channel"), needed)


def _spell(number: float, spec: str) -> str:
    if spec.endswith("d"):
        return format(round(number), spec)
    if spec:
        return format(number + 0.0, spec)
    # No exponent, which a small board's parser would take for the number's end.
    return np.format_float_positional(number + 0.0, 7, fractional=False, trim="-")
