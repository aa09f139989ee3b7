"""The thread that holds the rig for the Bench page. It reads the sensors whenever it is idle."""

import threading
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any

from PySide6.QtCore import QObject, Signal

from labnet.errors import Interrupted, LabnetError
from labnet.rig.monitor.session import Monitor, open_monitor
from labnet_gui.editor.request import Request
from labnet_gui.parts.tasks import post, run_in_background

Work = Callable[[Monitor], Any]


class Link(QObject):
    """However it ends, every output is put at zero first, and then `closed` is sent."""

    opened = Signal(object)  # the Monitor, of which only the history and settings may be read here
    prompted = Signal(str)  # until `confirm` or `close`
    noted = Signal(str)  # a retry, for example
    refused = Signal(object)  # the Exception of a task, after which the rig stays open
    closed = Signal(object)  # an Exception, or None

    def __init__(self, parent: QObject, request: Request) -> None:
        super().__init__(parent)
        self.request = request
        self._cancel, self._answered = threading.Event(), threading.Event()
        self._tasks: SimpleQueue[tuple[Work, Callable[[Any], object]]] = SimpleQueue()
        run_in_background(self, self._serve, self.closed.emit, self._fail, must_finish=True)

    @property
    def is_closing(self) -> bool:
        return self._cancel.is_set()

    def submit(self, work: Work, then: Callable[[Any], object]) -> None:
        self._tasks.put((work, then))

    def confirm(self) -> None:
        self._answered.set()

    def close(self) -> None:
        """Abandon whatever is under way."""
        self._cancel.set()
        self._answered.set()

    def _serve(self) -> None:
        request = self.request
        with open_monitor(
            request.rig_campaign(),
            emulate=request.emulate,
            calibration=request.calibration(),
            prompt=self._ask,
            cancel=self._cancel,
            log=lambda text: post(self, partial(self.noted.emit, text)),
        ) as monitor:
            post(self, partial(self.opened.emit, monitor))
            while not self.is_closing:
                if self._tasks.empty():
                    monitor.poll()
                    continue
                work, then = self._tasks.get()
                try:
                    post(self, partial(then, work(monitor)))
                except Interrupted:
                    raise
                except LabnetError as error:
                    monitor.rig.make_safe()
                    post(self, partial(self.refused.emit, error))

    def _ask(self, message: str) -> None:
        self._answered.clear()
        if not self.is_closing:
            post(self, partial(self.prompted.emit, message))
            self._answered.wait()
        if self.is_closing:
            raise Interrupted("Stopped.")

    def _fail(self, error: Exception) -> None:
        self.closed.emit(None if isinstance(error, Interrupted) else error)
