"""Lets a window keep the interpreter while it draws. Work on real devices never gives way."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE = 0.02  # seconds; a window that never rests slows the work, but cannot stop it

_in_front: list[int] = []  # threads, once for each level of nesting
_changed = threading.Condition()


@contextmanager
def in_front() -> Iterator[None]:
    """Hold back the fits and simulations on other threads."""
    _in_front.append(threading.get_ident())
    try:
        yield
    finally:
        with _changed:
            _in_front.remove(threading.get_ident())
            if not _in_front:
                _changed.notify_all()


def give_way() -> None:
    """Called between small steps of a fit or a simulation. It changes only when they run."""
    if _in_front and threading.get_ident() not in _in_front:
        with _changed:
            _changed.wait_for(lambda: not _in_front, _PATIENCE)
