"""Changing the values in a TOML file while its comments and layout stay."""

from collections.abc import MutableMapping
from contextlib import suppress
from difflib import SequenceMatcher
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Array, InlineTable, Item

from labnet.campaign.keys import plain
from labnet.campaign.text import parse_toml
from labnet.errors import InputError


def rewritten(source: str, data: dict[str, Any]) -> str:
    """A file that holds exactly this data, and differs from the source as little as it can."""
    # Editing a table that is scattered over the file can go wrong; then the values come first.
    for layout in (source.removeprefix("\ufeff"), ""):
        with suppress(TOMLKitError, InputError):
            document = tomlkit.parse(layout)
            _rewrite(document, plain(parse_toml(layout)), data, 0)
            text = document.as_string()
            if _same(parse_toml(text), data):
                return text
    raise InputError("A value cannot be written as TOML. Use numbers, text, lists and tables.")


def _same(one: Any, other: Any) -> bool:
    """Equality in which NaN is NaN, and true is not 1."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    return repr(one) == repr(other)


def _rewrite(
    table: MutableMapping[str, Any], old: dict[str, Any], new: dict[str, Any], depth: int
) -> None:
    remarks = []  # of the lines that go, for a key that was only renamed
    for key in [key for key in old if key not in new]:
        if isinstance(item := table[key], Item) and item.trivia.comment:
            remarks.append((old[key], item.trivia.comment))
        del table[key]
    for key, value in new.items():
        if key in old and _same(old[key], value):
            continue
        if isinstance(value, list) and key in old and isinstance(table[key], Array):
            _rewrite_list(table[key], old[key], value)
        elif not isinstance(value, dict):
            table[key] = value
            moved = [remark for remark in remarks if key not in old and _same(remark[0], value)]
            if moved and isinstance(item := table[key], Item):
                item.comment(moved[0][1])
                remarks.remove(moved[0])
        elif isinstance(old.get(key), dict):
            _rewrite(table[key], old[key], value, depth + 1)
        else:
            inline = depth > 1 or key in old or isinstance(table, InlineTable)
            child = tomlkit.inline_table() if inline else tomlkit.table()
            _rewrite(child, {}, value, depth + 1)
            table[key] = child


def _rewrite_list(array: Array, old: list[Any], new: list[Any]) -> None:
    """Item by item, since each may have a line and a comment of its own."""
    matcher = SequenceMatcher(None, list(map(repr, old)), list(map(repr, new)), autojunk=False)
    for change, start, end, first, last in reversed(matcher.get_opcodes()):
        if change == "equal":
            continue
        kept = min(end - start, last - first)
        for at in reversed(range(start + kept, end)):
            del array[at]
        for offset, value in enumerate(new[first:last]):
            if offset < kept:
                array[start + offset] = value
            else:
                array.insert(start + offset, value)
