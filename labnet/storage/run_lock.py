"""One writer at a time. The system frees the lock when its holder dies."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from labnet.errors import InputError, StorageError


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
        raise (StorageError if error.errno in (errno.ENOSPC, errno.EIO) else InputError)(
            f"Cannot write {path}: {error.strerror}. Choose a folder that has room, and where you "
            "may write."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows refuses, and filelock removes the file on release
            file.unlink()
        lock.release()
