"""The way into the kernel from Python. It is compiled on first use, and kept on disk."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from labnet.model.waveform import Change
from labnet.simulate.kernel.lanes import OPTIONS
from labnet.simulate.kernel.stepping import integrate


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba compiles only what it did not find on disk."""

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__ == __name__:
            logging.getLogger("labnet").warning(
                "Compiling labnet's integrator for this computer. It takes some seconds, once."
            )

    def on_end(self, ended: Any) -> None:
        """There is nothing more to say."""


@cache
def kernel() -> Callable[..., None]:
    """`stepping.integrate`, which holds no lock on the interpreter while it runs."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    version = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest() + str(
        list(Change)
    )

    def run(program, method, schedule, readings, request, answer, work):  # type: ignore[no-untyped-def]
        # Numba's cache watches only this file, and the values that this function closes over.
        if version:
            integrate(program, method, schedule, readings, request, answer, work)

    event.register("numba:compile", _Announcer())
    return kept_on_disk(run)


def kept_on_disk(function: Callable[..., None]) -> Callable[..., None]:
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # no folder may be written, so each process compiles for itself
        return numba.njit(**OPTIONS)(function)
