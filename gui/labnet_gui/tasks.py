"""Slow work runs on other threads, and reports back on the event loop."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

from PySide6.QtCore import QObject, Qt, Signal, Slot
from shiboken6 import isValid

T = TypeVar("T")


class _Relay(QObject):
    posted = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.posted.connect(self._deliver, Qt.ConnectionType.QueuedConnection)

    @Slot(object)
    def _deliver(self, call: Callable[[], object]) -> None:
        call()


_relay = _Relay()


def post(owner: QObject, call: Callable[[], object]) -> None:
    """From any thread: make the call on the event loop, unless its owner is gone by then."""
    if isValid(_relay):
        _relay.posted.emit(lambda: isValid(owner) and call())


def run_in_background(
    owner: QObject,
    work: Callable[[], T],
    on_done: Callable[[T], object],
    on_error: Callable[[Exception], object],
    *,
    must_finish: bool = False,
) -> threading.Thread:
    """Do the work on a thread, and then call one of the two callbacks on the event loop.

    The program does not exit before work that `must_finish`: whatever holds a rig or writes a file.
    """

    def run() -> None:
        try:
            value = work()
        except Exception as error:
            failure = error
            post(owner, lambda: on_error(failure))
        else:
            post(owner, lambda: on_done(value))

    thread = threading.Thread(target=run, name="labnet-gui-task", daemon=not must_finish)
    thread.start()
    return thread


class Latest(QObject):
    """Runs one job at a time. Of the jobs that arrive meanwhile, only the newest is kept."""

    def __init__(
        self,
        parent: QObject,
        on_done: Callable[[Any], object],
        on_error: Callable[[Exception], object],
    ) -> None:
        super().__init__(parent)
        self._on_done, self._on_error = on_done, on_error
        self._waiting: Callable[[], object] | None = None
        self._wanted = False
        self.busy = False

    def submit(self, work: Callable[[], object]) -> None:
        self._waiting = work
        if not self.busy:
            self._next()

    def cancel(self) -> None:
        """Forget the waiting job, and the outcome of the running one."""
        self._waiting, self._wanted = None, False

    def _next(self) -> None:
        work, self._waiting = self._waiting, None
        self.busy = self._wanted = work is not None
        if work is not None:
            run_in_background(
                self,
                work,
                lambda value: self._finish(self._on_done, value),
                lambda error: self._finish(self._on_error, error),
            )

    def _finish(self, report: Callable[[Any], object], outcome: object) -> None:
        wanted = self._wanted
        self._next()
        if wanted:
            report(outcome)
