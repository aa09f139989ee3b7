"""Slow work runs on other threads, and reports back on the event loop."""

import threading
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from PySide6.QtCore import QObject, Qt, QTimer, Signal, Slot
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
# Threads are reused, as starting one blocks the caller. An executor's would hold up the exit.
_jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
_idle = threading.Semaphore(0)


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
) -> None:
    """Do the work on a thread, and then call one of the two callbacks on the event loop.

    The program does not exit before work that `must_finish`: whatever holds a rig or writes a file.
    """

    def job() -> None:
        try:
            value = work()
        except Exception as error:
            post(owner, partial(on_error, error))
        else:
            post(owner, partial(on_done, value))

    if must_finish:
        threading.Thread(target=job, name="labnet task", daemon=False).start()
        return
    _jobs.put(job)
    if not _idle.acquire(blocking=False):
        threading.Thread(target=_serve, name="labnet tasks", daemon=True).start()


def _serve() -> None:
    while True:
        _jobs.get()()
        _idle.release()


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


class Throttle(QObject):
    """For text that changes faster than anyone reads. The last call is never lost."""

    def __init__(self, parent: QObject, milliseconds: int = 120) -> None:
        super().__init__(parent)
        self._waiting: Callable[[], object] | None = None
        self._rest = QTimer(self, interval=milliseconds, singleShot=True)
        self._rest.timeout.connect(self._next)

    def submit(self, call: Callable[[], object]) -> None:
        self._waiting = call
        if not self._rest.isActive():
            self._next()

    def cancel(self) -> None:
        self._waiting = None
        self._rest.stop()

    def _next(self) -> None:
        call, self._waiting = self._waiting, None
        if call:
            self._rest.start()
            call()
