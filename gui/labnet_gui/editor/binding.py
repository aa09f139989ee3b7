"""How a field's text and a draft's value turn into each other."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import tomlkit

from labnet.campaign.keys import parse_value
from labnet.campaign.text import parse_toml
from labnet.errors import InputError
from labnet_gui.editor.draft import Draft, Key


class Codec(NamedTuple):
    """Text that does not parse stays text, so that the campaign's own check explains it."""

    show: Callable[[Any], str]
    parse: Callable[[str], Any]


def _show_list(value: Any) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _parse_list(text: str) -> list[str]:
    items = [""]
    for letter in text:
        if letter in ",;" and items[-1].count("(") <= items[-1].count(")"):
            items.append("")
        else:
            items[-1] += letter
    return [item.strip() for item in items if item.strip()]


def _show_range(value: Any) -> str:
    return " to ".join(map(str, value)) if isinstance(value, list) else str(value)


def _parse_range(text: str) -> Any:
    ends = [parse_value(end) for end in re.split(r"\bto\b|\.\.", text.lstrip("±"))]
    if None in ends:
        return text or None
    return ends if len(ends) > 1 else ends[0]


def _show_pairs(value: Any) -> str:
    if not isinstance(value, dict):
        return str(value)
    table = tomlkit.inline_table()
    table.update(value)
    return table.as_string()[1:-1].strip()


def _parse_pairs(text: str) -> Any:
    try:
        return parse_toml(f"pairs = {{{text}}}")["pairs"]
    except InputError:
        raise InputError('Write name = value, with commas between and text in "quotes".') from None


def _show_value(value: Any) -> str:
    if isinstance(value, str) and value.isprintable() and value and parse_value(value) == value:
        return value
    return _show_pairs({"v": value}).removeprefix("v = ")


def _parse_text(text: str) -> Any:
    return parse_value(text) if text.startswith('"') else text


TEXT = Codec(str, str)
VALUE = Codec(_show_value, parse_value)
QUOTABLE = Codec(_show_value, _parse_text)  # in quotes it may hold "\n", or end with a space
NUMBER = Codec(str, parse_value)
TERMS = Codec(_show_list, _parse_list)
RANGE = Codec(_show_range, _parse_range)
PAIRS = Codec(_show_pairs, _parse_pairs)


@dataclass(frozen=True)
class Binding:
    """One editable value. It reads as text, or as a bool if it is a switch."""

    key: Key  # where its errors point
    read: Callable[[], str | bool]
    write: Callable[[Any], object] | None = None  # may raise InputError
    hint: str = ""  # what leaving it empty means
    choices: Callable[[], Sequence[str]] | None = None
    suggestions: Callable[[], Mapping[str, str]] | None = None  # for a cell, each with a remark

    def claim(self, faulty: Key) -> float:
        """How well an error's key points at this value: 0 for not at all."""
        shared = min(len(faulty), len(self.key))
        if self.key[:shared] != faulty[:shared] or not shared:
            return 0
        if len(self.key) <= len(faulty):
            return shared
        return shared - (0.75 if self.read() else 0.5)  # a table at fault mostly lacks an entry


def bind(
    draft: Draft,
    key: Key,
    codec: Codec = NUMBER,
    hint: str = "",
    choices: Callable[[], Sequence[str]] | None = None,
) -> Binding:
    def read() -> str:
        return "" if (value := draft.get(key)) is None else codec.show(value)

    def write(text: str) -> None:
        draft.set(key, codec.parse(text) if text else None)

    return Binding(key, read, write, hint, choices)


def switch(draft: Draft, key: Key, default: bool = False) -> Binding:
    def read() -> bool:
        return default if (value := draft.get(key)) is None else value is True

    return Binding(key, read, lambda on: draft.set(key, None if on == default else on))


def fixed(text: str, key: Key = (), hint: str = "") -> Binding:
    return Binding(key, lambda: text, hint=hint)
