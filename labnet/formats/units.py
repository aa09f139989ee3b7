"""Units in column headings, and the factors between them.

Finding a unit in a heading goes by a short list, since a units library takes nearly any word for
one ("na" is a nanoyear). Pint only converts between two texts that are known to be units.
"""

import re
import unicodedata
from functools import cache
from typing import Any

_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "K": 1e3}
_PREFIXES |= {"M": 1e6, "G": 1e9, "pico": 1e-12, "nano": 1e-9, "micro": 1e-6, "mikro": 1e-6}
_PREFIXES |= {"milli": 1e-3, "mili": 1e-3, "centi": 1e-2, "kilo": 1e3, "mega": 1e6, "": 1.0}
_PREFIX = "|".join(sorted(_PREFIXES, key=len, reverse=True))
_SECONDS = r"s|secs?|sek|seg|seconds?|secondes?|second[oi]|sekunden?|segundos?"
_LONGER = {
    60.0: r"mins?|minut(es?|en|os?|i)",
    3600.0: r"h|hrs?|hours?|std|stunden?|heures?|horas?",
    86400.0: r"d|days?|tage?|jours?",
    604800.0: r"wks?|weeks?",
    31557600.0: r"yrs?|years?",  # of 365.25 days
}
_BASES = {
    "V": r"(?i:v(?:dc|ac|rms|pp)?|volts?|voltios?)",
    "A": r"(?i:a(?:dc|ac|rms)?|amps?|amp[eè]res?)",
    "W": r"(?i:w|watts?)",
    "Pa": r"(?i:pa|pascals?)",
    "Hz": r"(?i:hz)",
    "L": r"(?i:l|lit(?:er|re)s?)",
    "ohm": r"(?i:ω|ohms?)",
    "bar": r"(?i:bar)",
    "mol": r"(?i:mol)",
    "N": r"N|(?i:newtons?)",
    "m": r"m|(?i:met(?:er|re)s?)",
    **{symbol: symbol for symbol in "KFTJ"},
}
# Other scripts, and the micro sign after a wrong decoding.
_SPELLINGS = {"Âμ": "u", "μ": "u", "\u043c\u043a": "u", "\u043c": "m", "\u043d": "n", "\u0441": "s"}
_SPELLINGS |= {"\u0412": "V", "\u0410": "A", "毫": "m", "微": "u", "秒": "s", "伏": "V"}
_SPELLINGS |= {"ìê": "u", "ì": "m", "í": "n", "ñ": "s", "Â": "V", "À": "A"}  # Windows-1251 as 1252
_DEGREES = r"(?i)(?:°|o|deg(?:rees?)?[ ._]?|\*)?\s?(c|f)(?:elsius|ahrenheit)?"
# Units that are told in a heading, but converted only into a node's own.
_OTHERS = r"(?:°|deg ?)[CF]|%|[num]M|[pnumk]g|(?:[pnum]?(?:g|mol))/[umd]?[lL]|[um]?[lL]/(?:min|h)"
_ARBITRARY = r"(?i)a\.?u|arb.*|counts?|units?"  # Pint would make something of these
_PROBE = re.compile(r"([VvIi])\((\w+)\)")
_BRACKETED = re.compile(r"\s*[(\[<{]\s*(?:in )?([^()[\]]*?)\s*[)\]>}]")


def _standard(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).strip().rstrip(".")
    for spelling, standard in _SPELLINGS.items():
        unit = unit.replace(spelling, standard)
    return unit


def seconds_in(unit: str) -> float | None:
    """The seconds in one of the unit, or None if it is not a unit of time."""
    unit = _standard(unit).lower()
    if found := re.fullmatch(rf"([pnum]|pico|nano|mi[ck]ro|mill?i|)({_SECONDS})", unit):
        return _PREFIXES[found[1]]
    return next((size for size, names in _LONGER.items() if re.fullmatch(names, unit)), None)


@cache
def base_of(unit: str) -> tuple[float, str] | None:
    """0.001 and "V" for mV, 1 and "m/s" for m/s, and None for a unit that is not on the list."""
    unit = re.sub(r"(?i)[ _](dc|ac|rms|pp|pk|peak)$", "", _standard(unit))
    unit = re.sub(r"(?i)^[a-z]{4,5}(?=.)", lambda m: _lower_prefix(m[0]), unit)
    if unit in ("MV", "MA", "ML") or re.match("M(OHM|VOLT|AMP|BAR|MOL|V[DAPR]|A[DAR])", unit):
        return None  # milli in capitals, or mega
    for symbol, names in _BASES.items():
        if found := re.fullmatch(rf"({_PREFIX}|U)(?:{names})(/s(?:\^?2)?)?", unit):
            return _PREFIXES[found[1].replace("U", "u")], symbol + (found[2] or "")
    return None


def _lower_prefix(start: str) -> str:
    """A prefix that is spelt out means the same in any case, unlike m and M."""
    words = (word for word in _PREFIXES if len(word) > 1 and start.lower().startswith(word))
    word = next(words, "")
    return word + start[len(word) :]


def is_doubtful(unit: str) -> bool:
    """Whether it is volts, amperes or litres behind a prefix that cannot be read."""
    garbled = re.fullmatch(
        r"(M|[^\w ]{1,2}|[^\0-~]{1,2})([VAL](DC|AC|RMS|PP)?|(OHM|VOLT|AMP)S?|BAR|MOL)",
        _standard(unit),
    )
    return bool(garbled) and base_of(unit) is None


def is_unit(text: str) -> bool:
    return seconds_in(text) is not None or bool(
        base_of(text) or re.fullmatch(_OTHERS, _standard(text))
    )


def prefixed_units(text: str) -> list[str]:
    """The likes of ms and mV that stand on their own, in a text that states no quantity."""
    if re.search(r"(?<![^\W_])\d", text):
        return []
    words = re.findall(r"(?<![\w./])(?:[muμµn][sVA]|mi(?:lli|cro)\w+)(?![\w/])", text)
    return list(filter(is_unit, words))


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit, either perhaps empty, of "Time (ms)", "C1 in V", "CH1V" or "Volt"."""
    heading = unicodedata.normalize("NFKC", heading[:200]).strip()
    if is_probe(heading):
        return heading, ""
    if units := [found for found in _BRACKETED.finditer(heading) if is_unit(found[1])]:
        longest = max(units, key=lambda found: len(found[1]))  # as in "average(A) (mV) - Plot 0"
        return heading[: longest.start()], longest[1]
    if found := re.fullmatch(f"(.*?){_BRACKETED.pattern}", heading):
        if ":" in found[2] and (inner := split_unit(found[1]))[1]:  # "Temp, °C (S/N: 1234)"
            return inner
        return found[1], found[2]
    if re.fullmatch(r"(.*\s)?[A-H]|T", heading) and " in " not in heading:  # a letter as a name
        return heading, ""
    if is_unit(heading):
        return "", heading
    for pattern in (
        r"(.*?)(?:^|\s)(?:in|en) (\S+)",
        r"(.+?)\s*[-/_,.: ]\s*(\S{1,12})",
        r"(.*\d)(\D+)",
        r"(.*[a-z])((?:Milli|Micro)[a-zA-Z]+|[MUN]s)",
        r"(.*(?i:voltage|current))([mu][VA])",
    ):
        if (found := re.fullmatch(pattern, heading)) and is_unit(found[2]):
            return found[1], found[2]
    return heading, ""


def is_probe(heading: str) -> bool:
    """Whether it is SPICE's V(node) or I(part), and not a quantity with its unit, as V(mV) is."""
    found = _PROBE.fullmatch(heading)
    if not found:
        return False
    units = r"[pnumk]?V|[numc]?L|[um]l|(?i:volts?)" if found[1] in "Vv" else r"[pnumk]?A|(?i:amps?)"
    return not re.fullmatch(units, _standard(found[2]))


def conversion(unit: str, into: str) -> tuple[float, float] | None:
    """The scale and the offset from one unit into another, or None if there are none."""
    if _standard(unit) == _standard(into):
        return 1.0, 0.0
    one, other = base_of(unit), base_of(into)
    if one and other and one[1] == other[1]:
        return _tidy(one[0] / other[0]), 0.0
    start, end = _quantity(unit), _quantity(into)
    if start is None or end is None or start.dimensionality != end.dimensionality:
        return None
    zero, many = (_registry().Quantity(n * start.m, start.u).m_as(end.u) / end.m for n in (0, 1e6))
    return _tidy((many - zero) / 1e6), _tidy(zero)


def is_known(unit: str) -> bool:
    return _quantity(unit) is not None


def _tidy(factor: float) -> float:
    return float(f"{factor:.14g}")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def _quantity(unit: str) -> Any:
    """One of the unit, for Pint. A bare C or F is a temperature, as it is on most loggers."""
    unit = _standard(unit)
    if degrees := re.fullmatch(_DEGREES, unit):
        return _registry().Quantity(1.0, f"deg{degrees[1].upper()}")
    scale, text = base_of(unit) or (1.0, unit)
    text = re.sub(r"(?<=[a-zA-Z])\^?([-−]?\d)\b", r"^\1", text).replace("−", "-")
    is_plain = re.fullmatch(r"(?:1/)?(?:[^\W\d]++(?:\^-?\d)?[ */·]{0,3}){1,6}|%", text)
    if not is_plain or re.fullmatch(_ARBITRARY, text) or is_doubtful(unit):
        return None
    try:
        return _registry().Quantity(scale, _registry().parse_units(text))
    except Exception:  # Pint's parser raises errors of many kinds
        return None
