"""A campaign file as something to edit, valid or not, keeping its comments and layout."""

from collections.abc import Mapping, MutableMapping
from contextlib import suppress
from difflib import SequenceMatcher
from os import PathLike
from typing import Any, Self

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Array, InlineTable, Item

from labnet.campaign.campaign import Campaign
from labnet.campaign.keys import Key, assign, plain, spelling, split_key
from labnet.campaign.text import naming, parse_toml, read_text, replacing
from labnet.errors import InputError


class CampaignDocument:
    """A key is dotted text, as in "experiment.shots", or its parts: ("network", "guess", edge)."""

    def __init__(self, text: str = "") -> None:
        self._data: dict[str, Any] = plain(parse_toml(text))
        self.text = text.removeprefix("\ufeff")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        text = read_text(path)
        with naming(path):
            return cls(text)

    def get(self, key: Key, default: Any = None) -> Any:
        """A plain copy of the value as the file has it."""
        value: Any = self._data
        for part in split_key(key):
            if not isinstance(value, dict) or spelling(value, part) not in value:
                return default
            value = value[spelling(value, part)]
        return plain(value)

    def set(self, key: Key, value: Any) -> None:
        data = plain(self._data)
        assign(data, key, value)
        self.update(data)

    def remove(self, key: Key) -> None:
        self.set(key, None)

    def update(self, data: Mapping[str, Any]) -> None:
        """Make the document hold exactly this data, rewriting only what differs."""
        data = plain(data)
        # Editing a table that is scattered over the file can go wrong; then the values come first.
        for layout, old in ((self.text, self._data), ("", {})):
            with suppress(TOMLKitError, InputError):
                document = tomlkit.parse(layout)
                _rewrite(document, old, data, 0)
                text = document.as_string()
                if _same(parse_toml(text), data):
                    self.text, self._data = text, data
                    return
        raise InputError("A value cannot be written as TOML. Use numbers, text, lists and tables.")

    def validate(self) -> Campaign:
        """The campaign, or an InputError whose `key` is the one at fault."""
        return Campaign.from_toml(self.text)

    def save(self, path: str | PathLike[str]) -> None:
        with replacing(path) as file:
            file.write(self.text.encode())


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
