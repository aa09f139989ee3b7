"""The scheduler as the window sees it: commands go in, and events come out once a frame."""

import threading
from collections.abc import Callable
from itertools import count

from PySide6.QtCore import QObject, Qt, QTimer, Signal

from labnet.acquisition import events
from labnet.acquisition.scheduler import Scheduler
from labnet.acquisition.session import Prompt
from labnet.errors import Interrupted
from labnet_gui.live.pictures import Subject
from labnet_gui.parts.tasks import post, run_in_background

Prepare = Callable[[Prompt], tuple[Scheduler, Subject]]

_FRAME_MS = 12  # under a screen's frame, so that one late turn does not cost the next too
_ENDS = ("finished", "stopped", "failed")
_SUPERSEDED = (
    events.ShotStarted,
    events.SamplesArrived,
    events.ShotCommitted,
    events.EstimateUpdated,
)


class Acquisition(QObject):
    """One sitting at the rig. It ends with exactly one of `refused` and `ended`."""

    began = Signal(object)  # the Subject
    happened = Signal(object)  # an Event
    prompted = Signal(str)  # until `confirm` or `stop`
    refused = Signal(object)  # an Exception
    ended = Signal()

    def __init__(self, parent: QObject, prepare: Prepare) -> None:
        super().__init__(parent)
        self.scheduler: Scheduler | None = None
        self.pausing = self.stopping = False
        self._lock, self._answered = threading.Lock(), threading.Event()
        self._news: dict[object, events.Event] = {}
        self._serials = count()
        self._frames = QTimer(self, interval=_FRAME_MS, timerType=Qt.TimerType.PreciseTimer)
        self._frames.timeout.connect(self._deliver)
        run_in_background(self, lambda: prepare(self._ask), self._begin, self.refused.emit)

    def toggle_pause(self) -> None:
        if self.scheduler:
            self.pausing = not self.pausing
            (self.scheduler.pause if self.pausing else self.scheduler.resume)()

    def stop(self) -> None:
        self.stopping = True
        if self.scheduler:
            self.scheduler.stop()
        self._answered.set()

    def confirm(self) -> None:
        self._answered.set()

    def _begin(self, prepared: tuple[Scheduler, Subject]) -> None:
        if self.stopping:
            self.refused.emit(Interrupted("Stopped."))
            return
        self.scheduler, subject = prepared
        self.began.emit(subject)
        self.scheduler.subscribe(self._collect)
        self.scheduler.start()
        self._frames.start()

    def _ask(self, message: str) -> None:
        self._answered.clear()
        if not self.stopping:
            post(self, lambda: self._prompt(message))
            self._answered.wait()
        if self.stopping:
            raise Interrupted("Stopped.")

    def _prompt(self, message: str) -> None:
        self._deliver()  # what came before the question must not be shown after it
        if not self.stopping:
            self.prompted.emit(message)

    def _collect(self, event: events.Event) -> None:
        """Of shots and estimates only the newest is kept, so the screen never falls behind."""
        key = type(event) if isinstance(event, _SUPERSEDED) else next(self._serials)
        with self._lock:
            self._news.pop(key, None)
            self._news[key] = event

    def _deliver(self) -> None:
        with self._lock:
            news, self._news = self._news, {}
        for event in news.values():
            self.happened.emit(event)
            if isinstance(event, events.StateChanged) and event.state in _ENDS:
                self._frames.stop()
                self.stop()  # frees a prompt that nobody will answer now
                self.ended.emit()
