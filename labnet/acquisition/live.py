"""The estimate that listeners watch while shots arrive. No shot is ever chosen by it."""

import logging
import threading
import time

import numpy as np

from labnet.acquisition.events import EstimateUpdated
from labnet.acquisition.listeners import Listeners
from labnet.acquisition.quick_fit import QuickFit
from labnet.errors import LabnetError
from labnet.identification.result import Result

_LEAST_REST = 0.1  # seconds between fits
_REST = 3.0  # times the last fit's duration, since a fit shares the interpreter with the rig


class LiveEstimates:
    """Refits in the background while anyone listens, and passes on the design's own fits."""

    def __init__(self, quick_fit: QuickFit, listeners: Listeners) -> None:
        self._quick_fit, self._listeners = quick_fit, listeners
        self._count = 0
        self._latest: Result | None = None
        self._publishing = threading.Lock()
        self._news, self._closed = threading.Event(), threading.Event()
        threading.Thread(target=self._follow, name="labnet estimates", daemon=True).start()

    def shots_committed(self, count: int) -> None:
        self._count = count
        if count and self._listeners:
            self._news.set()

    def publish(self, result: Result) -> None:
        with self._publishing:
            is_stale = self._latest is not None and result.shots < self._latest.shots
            if not is_stale and not self._closed.is_set():
                self._latest = result
                self._listeners.emit(EstimateUpdated(result))

    def close(self) -> None:
        """Nothing is published after this. A fit under way is not waited for."""
        with self._publishing:
            self._closed.set()
        self._news.set()

    def _follow(self) -> None:
        while self._news.wait() and not self._closed.is_set():
            self._news.clear()
            began = time.monotonic()
            try:
                self._update(self._count, self._latest)
            except LabnetError:  # too few shots so far
                pass
            except Exception:
                logging.getLogger("labnet").exception("Live estimates failed. The run goes on.")
                return
            if self._closed.wait(max(_REST * (time.monotonic() - began), _LEAST_REST)):
                return

    def _update(self, count: int, latest: Result | None) -> None:
        if latest and latest.shots >= count:
            return
        result = self._quick_fit(count, latest.values if latest and latest.converged else None)
        # A subset may know less than the design's last fit of every shot did.
        is_subset = count > self._quick_fit.most_shots
        if not (is_subset and latest and _ignorance(result) > _ignorance(latest)):
            self.publish(result)


def _ignorance(result: Result) -> tuple[int, float]:
    variances = np.diag(result.covariance)
    known = np.isfinite(variances)
    return int((~known).sum()), float(variances[known].sum())
