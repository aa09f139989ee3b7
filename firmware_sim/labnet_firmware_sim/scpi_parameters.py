"""The kinds of parameter that a SCPI command takes, and the errors that a bad one earns."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

INFINITY = 9.9e37

_TEXTS = {
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -211: "Trigger ignored",
    -213: "INIT ignored",
    -221: "Settings conflict",
    -222: "Data out of range",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    -350: "Queue overflow",
}
_DECIMAL = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


class ScpiError(Exception):
    def __init__(self, code: int, detail: str = "") -> None:
        super().__init__(f'{code},"{_TEXTS[code]}{"; " if detail else ""}{detail}"')
        self.code = code


Report = Callable[[ScpiError], None]


class Parameter(Protocol):
    def parse(self, text: str, default: Any, report: Report) -> Any:
        """The value. Raises an error that refuses it, and reports one that only changes it."""


def spellings(word: str) -> tuple[str, str]:
    """The short and the long form of a word such as "VOLTage". Nothing between them counts."""
    return "".join(letter for letter in word if not letter.islower()), word.upper()


class Words:
    def __init__(self, *words: str) -> None:
        self._short = {form: spellings(word)[0] for word in words for form in spellings(word)}

    def parse(self, text: str, *_: object) -> str:
        if text.upper() not in self._short:
            raise ScpiError(-224)
        return self._short[text.upper()]


class Switch:
    def parse(self, text: str, *_: object) -> bool:
        return Words("ON", "OFF", "1", "0").parse(text) in ("ON", "1")


@dataclass(frozen=True)
class Number:
    """A number in a range, and a whole one if the range's ends are."""

    low: float
    high: float
    step: float = 0.0
    clamps: bool = False  # what is out of range is cut back, not refused
    infinite: bool = False

    def parse(self, text: str, default: Any = None, report: Report | None = None) -> Any:
        if self.infinite and text.upper() in spellings("INFinity"):
            return INFINITY
        if text[:1].isalpha():
            return self.named(text, default)
        if not _DECIMAL.fullmatch(text):
            raise ScpiError(-104)
        value = float(text)
        slack = 1e-12 * abs(value) if math.isfinite(value) else 0.0
        if not self.low - slack <= value <= self.high + slack:
            if not (self.clamps and report):
                raise ScpiError(-222)
            report(ScpiError(-222, "value clipped to limit"))
            value = min(max(value, self.low), self.high)
        if isinstance(self.low, int):
            return round(value)
        return round(value / self.step) * self.step if self.step else value

    def named(self, text: str, default: Any) -> Any:
        word = Words("MINimum", "MAXimum", "DEFault").parse(text)
        value = {"MIN": self.low, "MAX": self.high, "DEF": default}[word]
        if value is None:
            raise ScpiError(-224)
        return value
