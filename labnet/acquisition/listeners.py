"""Delivers events to listeners, so that none of them can delay or end acquisition."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable

from labnet.acquisition.events import (
    EstimateUpdated,
    Event,
    SamplesArrived,
    ShotCommitted,
    ShotStarted,
)

Listener = Callable[[Event], object]

_BACKLOG = 16 << 20  # bytes of events that may wait for one listener


class Listeners:
    def __init__(self) -> None:
        self._mailboxes: list[_Mailbox] = []

    def __bool__(self) -> bool:
        return bool(self._mailboxes)

    def add(self, listener: Listener) -> None:
        self._mailboxes.append(_Mailbox(listener))

    def emit(self, event: Event) -> None:
        for mailbox in self._mailboxes:
            mailbox.post(event)

    def close(self, patience: float) -> None:
        """Take no more events, and wait a little for those under way. The rest arrive later."""
        deadline = time.monotonic() + patience
        for mailbox in self._mailboxes:
            mailbox.close()
        for mailbox in self._mailboxes:
            mailbox.join(max(deadline - time.monotonic(), 0))


class _Mailbox:
    """One listener's queue, and the thread that starts with its first event."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._waiting: deque[Event] = deque()
        self._bytes = 0
        self._closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._deliver, name="labnet listener", daemon=True)

    def post(self, event: Event) -> None:
        with self._changed:
            if self._closed:
                return
            supersedes = isinstance(event, SamplesArrived | ShotCommitted)
            if supersedes and self._waiting and isinstance(self._waiting[-1], SamplesArrived):
                self._bytes -= _size(self._waiting.pop())
            self._waiting.append(event)
            self._bytes += _size(event)
            if self._bytes > _BACKLOG:
                self._drop_oldest()
            if self._thread.ident is None:
                self._thread.start()
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def join(self, timeout: float) -> None:
        if self._thread.ident is not None:
            self._thread.join(timeout)

    def _drop_oldest(self) -> None:
        kept: list[Event] = []
        while self._bytes > _BACKLOG // 2 and len(self._waiting) > 1:
            event = self._waiting.popleft()
            if size := _size(event):
                self._bytes -= size
            else:
                kept.append(event)
        self._waiting.extendleft(reversed(kept))

    def _deliver(self) -> None:
        has_failed = False
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if not self._waiting:
                    return
                event = self._waiting.popleft()
                self._bytes -= _size(event)
            try:
                self._listener(event)
            except BaseException:
                if not has_failed:
                    logging.getLogger("labnet").exception("A listener failed. The run goes on.")
                has_failed = True


def _size(event: Event) -> int:
    """Roughly the memory that the event holds, or 0 if it must never be dropped."""
    match event:
        case ShotStarted():
            return 500
        case SamplesArrived(traces=traces):
            return 1000 + sum(2 * trace.values.nbytes for trace in traces.values())
        case ShotCommitted(shot=shot):
            return 1500 + sum(2 * trace.values.nbytes for trace in shot.traces.values())
        case EstimateUpdated(result=result, final=False):
            return 2000 + result.covariance.nbytes
    return 0
