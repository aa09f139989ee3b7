"""What a file cannot say of itself, and so the user does."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from labnet.errors import InputError
from labnet.formats.clock import ORDERS

Amount = float | str  # a number, or text such as "500 mV" or "?"


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each is the option of `labnet import` with that name."""

    columns: Mapping[str, str] = field(default_factory=dict)  # heading -> meaning
    x0: Mapping[str, Amount | Sequence[Amount]] = field(default_factory=dict)  # node -> by shot
    inputs: Mapping[str, Amount | Sequence[Amount]] = field(default_factory=dict)
    doses: Mapping[str, Sequence[tuple[Amount, Amount]]] = field(
        default_factory=dict
    )  # how much, when
    missing: Sequence[str] = ()
    from_start: bool = False
    interval: Amount | None = None
    dates: str = ""
    sheet: str = ""

    def __post_init__(self) -> None:
        if self.dates not in ("", *ORDERS):
            raise InputError(f'--dates cannot be "{self.dates}". Give one of {", ".join(ORDERS)}.')
        if isinstance(self.missing, str):
            object.__setattr__(self, "missing", (self.missing,))


def parse_columns(texts: Sequence[str]) -> dict[str, str]:
    """From the likes of "V3=y:3". Both a heading and a node's name may hold an equals sign."""
    columns: dict[str, str] = {}
    for text in texts:
        found = re.fullmatch(r"(?s)(.+?)=\s*(\w+:.*|[^=]+)", text)
        if not found:
            raise InputError(f'--column "{text}" needs a heading and its meaning, as in "V3=y:3".')
        if columns.setdefault(found[1].strip(), found[2].strip()) != found[2].strip():
            raise InputError(f'--column gives "{found[1].strip()}" two meanings. Keep one.')
    return columns


def parse_by_node(texts: Sequence[str], flag: str) -> dict[str, list[str]]:
    """From the likes of "1=0.5,0.25". A node that is named again has its list continued."""
    amounts: dict[str, list[str]] = {}
    for text in texts:
        node, _, values = text.rpartition("=")
        if not node.strip():
            raise InputError(f'{flag} "{text}" needs a node and a value, as in "1=0.5".')
        amounts.setdefault(node.strip(), []).extend(value.strip() for value in values.split(","))
    return amounts


def parse_doses(texts: Sequence[str]) -> dict[str, list[tuple[Amount, Amount]]]:
    """From the likes of "gut=100@12h,100@24h"."""
    doses = parse_by_node(texts, "--dose")
    for dose in (dose for each in doses.values() for dose in each if dose.count("@") != 1):
        raise InputError(f'--dose "{dose}" needs an amount and a time, as in "gut=100@12h".')
    return {
        node: [(dose.partition("@")[0], dose.partition("@")[2]) for dose in each]
        for node, each in doses.items()
    }


def split_amount(amount: Amount, flag: str) -> tuple[float, str]:
    """The number and its unit, which may be empty."""
    text = str(amount).strip().replace("−", "-")
    found = re.fullmatch(
        r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) *((?:[^\W\d]|[%°]).*)?", text
    )
    if not found or not math.isfinite(float(found[1])):
        raise InputError(f'{flag}: "{text[:60]}" is not a number. Write it as in 0.5 or "500 mV".')
    return float(found[1]), found[2] or ""
