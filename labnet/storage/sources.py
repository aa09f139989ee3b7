"""The files that a run was imported from, which nothing may replace."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from os import PathLike
from typing import Any

File = str | PathLike[str]


def describe_sources(files: Iterable[File]) -> list[dict[str, Any]]:
    paths = dict.fromkeys(os.path.realpath(file) for file in files if os.path.isfile(file))
    return [{"path": p, "bytes": os.path.getsize(p), "sha256": _digest(p)} for p in paths]


def is_source(file: File, sources: Iterable[Mapping[str, Any]]) -> bool:
    """Whether it is one of them: under any name, changed since, or moved elsewhere."""
    for source in sources:
        with suppress(OSError):
            if os.path.exists(source["path"]) and os.path.samefile(file, source["path"]):
                return True
            # An earlier export may be equal too, so a copy counts only as a namesake or the last.
            is_namesake = os.path.basename(file) == os.path.basename(source["path"])
            may_be = is_namesake or not os.path.exists(source["path"])
            is_as_long = os.path.getsize(file) == source["bytes"]
            if may_be and is_as_long and _digest(file) == source["sha256"]:
                return True
    return False


def _digest(file: File) -> str:
    with open(file, "rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()
