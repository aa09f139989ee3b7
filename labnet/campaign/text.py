"""The one place that decodes users' files, and that writes files whole or not at all."""

import codecs
import errno
import os
import re
import secrets
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import IO, Any, TextIO

from labnet.errors import InputError, LabnetError, StorageError

MAX_BYTES = 1 << 20
MAX_NESTING = 16

_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or an archive. Save its sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook. Save its sheet as CSV",
    b"SQLite format 3": "a run, not a text file. Check the order of the arguments",
}


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not Unicode are read as Windows-1252, which keeps a µ or a ° right."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("labnet.western", _as_western)


def _encoding(head: bytes, path: Path) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for signature, what in _NOT_TEXT.items():
        if head.startswith(signature):
            raise InputError(f"{path} is {what}.")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # every other byte is zero
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\0-\x08]", head.rstrip(b"\0"))) > max(3, len(head) / 100):
        raise InputError(f"{path} is a binary file. Save it as text (TOML or CSV).")
    return "utf-8"


@contextmanager
def open_text(path: str | PathLike[str], *, limit: int = MAX_BYTES) -> Iterator[TextIO]:
    """A user's file as a stream of text, with any line ending read as a newline."""
    path = Path(path)
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Check the name and the folder.")
        if path.stat().st_size > limit:
            raise InputError(f"{path} is over the limit of {limit >> 20} MB. Is it the right file?")
        with path.open("rb") as raw:
            encoding = _encoding(raw.read(4096), path)
        with path.open(encoding=encoding, errors="labnet.western") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file.") from None


def read_text(path: str | PathLike[str], *, limit: int = MAX_BYTES) -> str:
    with open_text(path, limit=limit) as file:
        text = file.read().rstrip("\0\x1a")  # padding, and the end mark of DOS
        raw = Path(path).read_bytes()
    # Western text has no long runs of accented letters, but other code pages read as it do.
    garbled = re.search(r"^[^#\n]*?[^\0-~]{3}", text, re.MULTILINE)
    if garbled and file.encoding == "utf-8" and raw.decode(errors="ignore").encode() != raw:
        line = text.count("\n", 0, garbled.end()) + 1
        raise InputError(
            f"{path}, line {line}: the code page is not known. Save the file as UTF-8."
        )
    return text


def parse_toml(text: str) -> dict[str, Any]:
    if len(text) > MAX_BYTES:
        raise InputError(f"The text is over the limit of {MAX_BYTES >> 20} MB. Shorten it.")
    too_deep = InputError(f"Tables or lists nest more than {MAX_NESTING} deep. Flatten them.")
    # The parser's time grows as the square of a dotted key's length.
    if re.search(rf"""(?:\.[ \t]*[\w"'-]++[ \t]*){{{8 * MAX_NESTING}}}""", text):
        raise too_deep
    try:
        return tomllib.loads(text.removeprefix("\ufeff"))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        if "\xa0" in text:  # the spaces of text that was copied from a web page
            return parse_toml(text.replace("\xa0", " "))
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        shown = f": {line[:80]}\n" if line else ". "
        raise InputError(f"This is not valid TOML: {error}{shown}{_remedy(line, error)}") from None


def _remedy(line: str, error: ValueError) -> str:
    if re.search("[“”„\u2018\u2019]", line):
        return "Use straight quotes (\"), not a word processor's curly ones."
    if "\\" in line:
        return "Put text that holds a backslash in 'single quotes'."
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "Write numbers with a decimal point."
    if re.search("twice|overwrite", str(error)):
        return "Give each key and each [table] once."
    return 'Write each setting as key = value, with text and edges in "quotes".'


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    text = read_text(path)
    with naming(path):
        return parse_toml(text)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Say in which file any bad input was found."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}", key=error.key) from None


def cannot_write(path: object, error: OSError) -> LabnetError:
    """A name that cannot be written to is bad input, and anything else a failure of the disk."""
    is_the_name = error.errno in (
        *(errno.EACCES, errno.EPERM, errno.EROFS, errno.ENAMETOOLONG),
        *(errno.ENOENT, errno.ENOTDIR, errno.EEXIST, errno.EINVAL),
    )
    remedy = "Choose a place where you may write, and close any program that has the file open"
    if is_the_name:
        return InputError(f"Cannot write {path}: {error.strerror}. {remedy}.")
    return StorageError(f"Cannot write {path}: {error.strerror}. Check the disk and its room.")


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[IO[bytes]]:
    """A file to write, which takes the place of `path` only once it is whole and on disk."""
    target = Path(os.path.realpath(path))
    if os.path.isdir(target) or not os.path.isdir(target.parent):
        raise InputError(f"Cannot write {path}. Name a file in a folder that exists.")
    partial = target.with_name(f".labnet-{secrets.token_hex(6)}.part")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()
