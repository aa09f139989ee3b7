"""Units in column headings, and their factors to seconds and to base units."""

import re
import unicodedata

_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "K": 1e3}
_PREFIXES |= {"M": 1e6, "G": 1e9, "pico": 1e-12, "nano": 1e-9, "micro": 1e-6, "mikro": 1e-6}
_PREFIXES |= {"milli": 1e-3, "mili": 1e-3, "centi": 1e-2, "kilo": 1e3, "mega": 1e6, "": 1.0}
_PREFIX = "|".join(sorted(_PREFIXES, key=len, reverse=True))
_SECONDS = r"s|secs?|sek|seg|seconds?|secondes?|second[oi]|sekunden?|segundos?"
_LONGER = {
    60.0: r"mins?|minut(es?|en|os?|i)",
    3600.0: r"h|hrs?|hours?|std|stunden?|heures?|horas?",
    86400.0: r"d|days?|tage?|jours?",
}
_BASES = (
    r"(?i:v(?:dc|ac|rms|pp)?|a(?:dc|ac|rms)?|w|pa|hz|l|ω|bar|mol|ohms?|volts?|voltios?|amps?|"
    r"amp[eè]res?|watts?|newtons?|pascals?|lit(?:er|re)s?|met(?:er|re)s?)|N|m|K|F|T|J"
)
# Other scripts, and the micro sign after a wrong decoding.
_SPELLINGS = {"Âμ": "u", "μ": "u", "\u043c\u043a": "u", "\u043c": "m", "\u043d": "n", "\u0441": "s"}
_SPELLINGS |= {"\u0412": "V", "\u0410": "A", "毫": "m", "微": "u", "秒": "s", "伏": "V"}
_SPELLINGS |= {"ìê": "u", "ì": "m", "í": "n", "ñ": "s", "Â": "V", "À": "A"}  # Windows-1251 as 1252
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


def base_units_in(unit: str) -> float | None:
    """0.001 for mV, 1 for V or m/s, and None for a unit that is not known."""
    unit = re.sub(r"(?i)[ _](dc|ac|rms|pp|pk|peak)$", "", _standard(unit))
    unit = unit.lower() if len(unit) > 4 else unit
    if unit in ("MV", "MA", "ML"):  # milli in capitals, or mega
        return None
    found = re.fullmatch(rf"({_PREFIX}|U)(?:{_BASES})(?:/s(?:\^?2)?)?", unit)
    return _PREFIXES[found[1].replace("U", "u")] if found else None


def is_doubtful(unit: str) -> bool:
    """Whether it is volts, amperes or litres behind a prefix that cannot be read."""
    garbled = re.fullmatch(r"(M|[^\w ]{1,2}|[^\0-~]{1,2})[VAL]", _standard(unit))
    return bool(garbled) and base_units_in(unit) is None


def is_unit(text: str) -> bool:
    return seconds_in(text) is not None or base_units_in(text) is not None


def prefixed_units(text: str) -> list[str]:
    """The likes of ms and mV that stand on their own, in a text that states no quantity."""
    if re.search(r"(?<![^\W_])\d", text):
        return []
    words = re.findall(r"(?<![\w./])(?:[muμµn][sVA]|mi(?:lli|cro)\w+)(?![\w/])", text)
    return list(filter(is_unit, words))


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit, either perhaps empty, of "Time (ms)", "C1 in V", "CH1V" or "Volt"."""
    heading = unicodedata.normalize("NFKC", heading[:200]).strip()
    if units := [found for found in _BRACKETED.finditer(heading) if is_unit(found[1])]:
        longest = max(units, key=lambda found: len(found[1]))  # as in "average(A) (mV) - Plot 0"
        return heading[: longest.start()], longest[1]
    if found := re.fullmatch(f"(.*?){_BRACKETED.pattern}", heading):
        return found[1], found[2]
    if re.fullmatch(r"(.*\s)?[A-H]", heading) and " in " not in heading:  # a lettered channel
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
