"""Results go to standard output; warnings, prompts and progress go to standard error."""

import errno
import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TextIO

import typer

from labnet.errors import FitError, RigError, StorageError

if TYPE_CHECKING:
    from labnet.identification.result import Result


@dataclass
class _Document:
    """Where the one JSON document of a command goes."""

    stream: TextIO | None = None
    printed: bool = False


_document = _Document()


@contextmanager
def only_json() -> Iterator[None]:
    """Keep standard output for one JSON document, whatever a driver or a library prints."""
    _document.stream, _document.printed = sys.stdout, False
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _document.stream = None


def print_json(document: Any) -> None:
    """Print strict JSON: a number that is not finite becomes null."""
    _document.printed = True
    _print(json.dumps(_finite(document), indent=2), _document.stream or sys.stdout)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_result(result: "Result", as_json: bool, **extra: Any) -> None:
    """Print the equations, or the JSON document with any extra keys. Not converged: exit 1."""
    from labnet.identification.splines import formulas

    if as_json:
        print_json(result.to_dict() | {"formulas": formulas.document(result)} | extra)
    else:
        from labnet.identification.equations import describe

        say(describe(result, extra.get("truth")))
        if lines := formulas.lines(formulas.formulas(result)):
            say("\n".join(["", *lines]))
        for warning in result.warnings:
            warn(warning)
    if not result.converged:
        raise FitError(
            "The fit did not converge, so do not rely on these values. Check the dictionary, or "
            "shorten the horizon or lower the amplitude if the nodes grow very large."
        )


def say(text: str = "") -> None:
    _print(text, sys.stdout)


def _print(text: str, stream: TextIO) -> None:
    """A reader that has left, as `head` does, is no failure, but a full disk is."""
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        _discard(stream)
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second on Windows
            raise StorageError(f"Cannot write the output: {error.strerror}. Make room.") from None


def _discard(stream: TextIO) -> None:
    """Let the rest go nowhere, or Python would fail again when it flushes at exit."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def tell(text: str) -> None:
    """A line on standard error. It never ends a run that nobody is watching."""
    try:
        typer.echo(text, err=True)
    except OSError:
        _discard(sys.stderr)


def warn(text: str) -> None:
    tell(typer.style("Warning: ", fg="yellow") + text)


def explain_failure(text: str, status: int) -> None:
    tell(text if status == 130 else typer.style("Error: ", fg="red") + text)
    print_json_error(text, status)


def print_json_error(text: str, status: int) -> None:
    if _document.stream and not _document.printed:
        with suppress(StorageError):
            print_json({"error": text, "status": status})


def terminal_prompt(message: str) -> None:
    """Ask the operator to do something, and wait for Enter."""
    tell(f"{message} Then press Enter.")
    # Unbuffered, since Python aborts at exit if an abandoned prompt still holds the buffer's lock.
    source = getattr(getattr(sys.stdin, "buffer", None), "raw", sys.stdin)
    try:
        answered = bool(source and source.readline())
    except OSError:
        answered = False
    if not answered:
        raise RigError(
            f'The operator must act ("{message}"), but there is nobody to ask: the input is '
            "closed. Run this in a terminal, or choose a [reset] method that needs no operator."
        )
