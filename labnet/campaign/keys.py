"""Dotted keys into a campaign's tables, and the settings that `--set` gives."""

import json
import re
from collections.abc import Mapping, MutableMapping, Sequence
from contextlib import suppress
from os import PathLike
from typing import Any

import numpy as np
from pydantic import BaseModel

from labnet.campaign.text import MAX_NESTING, parse_toml
from labnet.errors import InputError
from labnet.model.network import edge_name

Key = str | Sequence[str]  # 'simulation.edges."1 -> 2"', or its parts

_PART = r"""\s*(?:"(?:[^"\\]|\\.)*"|'[^']*'|[^.="'\s][^.="']*+)\s*+"""
_DOTTED = rf"{_PART}(?:\.{_PART})*"


def dotted(*parts: str) -> str:
    """A key as TOML spells it."""
    return ".".join(
        part if re.fullmatch(r"[\w-]+", part, re.ASCII) else json.dumps(part, ensure_ascii=False)
        for part in parts
    )


def fault(key: Key, message: str) -> InputError:
    """An error that begins with its key."""
    name = key if isinstance(key, str) else dotted(*key)
    return InputError(f"{name[:200]}: {message}", key=name) if name else InputError(message)


def split_key(key: Key) -> tuple[str, ...]:
    if not isinstance(key, str):
        return tuple(key)
    if not re.fullmatch(_DOTTED, key) or key.count(".") > MAX_NESTING:
        raise InputError(f'"{key[:80]}" is not a key. Write it like experiment.shots.')
    parts = [part.strip() for part in re.findall(_PART, key)]
    return tuple(parse_toml(f"v = {part}")["v"] if part[0] in "\"'" else part for part in parts)


def parse_setting(text: str) -> tuple[str, Any]:
    """The key and the value of "section.key=VALUE". An empty value is None: remove the key."""
    found = re.fullmatch(rf"({_DOTTED})=(.*)", text, re.DOTALL)
    if not found:
        raise InputError(
            f'Cannot read the setting "{text[:80]}". Write section.key=VALUE, as in '
            "experiment.shots=20."
        )
    return found[1].strip(), parse_value(found[2])


def parse_value(text: str) -> Any:
    """A TOML value, or the text itself, since shells strip quotes: adaptive, or [x, sin(x)]."""
    text = text.strip()
    with suppress(InputError):
        parsed = parse_toml(f"v = {text}")
        if len(parsed) == 1:
            return parsed["v"]
    if re.fullmatch(r"[-+]?(\d+\.|\.\d+)", text):
        return float(text)
    if re.fullmatch(r"\[[^][]*\]", text):
        items = [""]
        for piece in text[1:-1].split(","):
            is_open = items[-1].count("(") > items[-1].count(")")
            items[-1:] = [f"{items[-1]},{piece}"] if is_open else [items[-1], piece]
        return [parse_value(item) for item in items if item.strip()]
    return text or None


def spelling(table: Mapping[str, Any], name: str) -> str:
    """The table's own spelling of a key, which differs where it has "1->2" for "1 -> 2"."""

    def standard(key: str) -> str:
        with suppress(InputError):
            return edge_name(key)
        return key

    if name in table:
        return name
    return next((key for key in table if standard(key) == standard(name)), name)


def assign(data: MutableMapping[str, Any], key: Key, value: Any) -> None:
    """Set a key, making its tables as needed. None removes it."""
    *parents, last = parts = split_key(key)
    for depth, part in enumerate(parents, 1):
        if part not in data and value is None:
            return
        data = data.setdefault(part, {})
        if not isinstance(data, MutableMapping):
            raise fault(parts, f"{dotted(*parts[:depth])} is not a table. Set it as a whole.")
    if value is None:
        data.pop(spelling(data, last), None)
    else:
        data[spelling(data, last)] = plain(value, parts)


def plain(value: Any, key: tuple[str, ...] = (), depth: int = 0) -> Any:
    """A deep copy in the types that TOML has, whatever a script passed."""
    if depth > MAX_NESTING:
        raise fault(key[:3], f"tables or lists nest more than {MAX_NESTING} deep. Flatten them.")
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_unset=True)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {
            str(name): plain(item, (*key, str(name)), depth + 1)
            for name, item in value.items()
            if item is not None
        }
    if isinstance(value, list | tuple):
        return [plain(item, key, depth + 1) for item in value]
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise fault(key, "this is not valid Unicode. Type it again.")
    return str(value) if isinstance(value, PathLike) else value
