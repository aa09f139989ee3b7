"""The rig's clock. Every wait goes through it, so that a stop ends any of them."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from labnet.errors import Interrupted
from labnet.rig.protocols import Clock

_LONGEST_NAP = 0.1  # Windows delivers no Ctrl-C during a wait on an event


class VirtualTime:
    """Time that passes only by sleeping, and at once."""

    def __init__(self) -> None:
        self._now = 0.0

    def now(self) -> float:
        return self._now

    def sleep(self, seconds: float) -> None:
        self._now += seconds


class RigClock:
    """Implements `Clock`, on virtual time or else on the wall's."""

    def __init__(self, cancel: threading.Event | None = None, virtual: Clock | None = None) -> None:
        self._cancel = cancel or threading.Event()
        self._virtual = virtual
        self._shielded = False
        self._feed: Callable[[], float] | None = None

    def now(self) -> float:
        return self._virtual.now() if self._virtual else time.perf_counter()

    def sleep(self, seconds: float) -> None:
        left = max(seconds, 0.0)
        while True:
            self._heed_stop()
            end = self.now() + left
            due = self._feed_watchdogs()
            nap = min(left, due, math.inf if self._virtual else _LONGEST_NAP)
            if self._virtual:
                self._virtual.sleep(nap)
            elif self._shielded:
                time.sleep(nap)
            elif nap:
                self._cancel.wait(nap)
            left = end - self.now()
            if left <= 1e-9:
                return self._heed_stop()

    @contextmanager
    def shielded(self) -> Iterator[None]:
        """Let waits finish despite a stop, as they must while the rig is made safe."""
        before, self._shielded = self._shielded, True
        try:
            yield
        finally:
            self._shielded = before

    @contextmanager
    def feeding(self, feed: Callable[[], float] | None) -> Iterator[None]:
        """While waiting, call `feed`, which returns the seconds until it is next due."""
        before, self._feed = self._feed, feed
        try:
            yield
        finally:
            self._feed = before

    def _feed_watchdogs(self) -> float:
        if (feed := self._feed) is None:
            return math.inf
        with self.feeding(None):  # feeding may itself wait
            return max(feed(), 1e-3)

    def _heed_stop(self) -> None:
        if self._cancel.is_set() and not self._shielded:
            raise Interrupted("Stopped by the operator.")
