"""One writer at a time. The system frees the lock when its holder dies."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from labnet.campaign.text import cannot_write
from labnet.errors import InputError


def beside(path: Path, suffix: str) -> Path:
    """A companion of the file itself, by whatever link it is reached."""
    return Path(os.path.realpath(path) + suffix)


class Busy(InputError):
    """The run already has a writer."""


def busy(path: Path) -> Busy:
    return Busy(
        f"Another labnet is writing {path}, and a run has only one writer. Stop that one, or wait "
        "for it. The run can be identified and exported meanwhile."
    )


@contextmanager
def write_lock(path: Path, *, patience: float = 0.5) -> Iterator[None]:
    """Hold the lock. The patience outlasts a reader that only looks whether it is held."""
    from filelock import FileLock, Timeout

    file = beside(path, ".lock")
    lock = FileLock(file, thread_local=False)
    try:
        lock.acquire(patience)
    except Timeout:
        raise busy(path) from None
    except OSError as error:
        raise cannot_write(path, error) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows refuses, and filelock removes the file on release
            file.unlink()
        lock.release()
