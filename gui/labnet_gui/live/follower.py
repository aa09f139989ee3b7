"""Keeps the run page in step with a run file, which another program may be writing."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from PySide6.QtCore import QObject, QTimer, Signal

from labnet.acquisition.quick_fit import QuickFit
from labnet.errors import LabnetError
from labnet.identification.result import Result
from labnet.model.shot import Shot
from labnet.storage.run import LogEntry, LostShot, Run
from labnet_gui.live.page import RunPage
from labnet_gui.live.pictures import ErrorPoint, Subject, error_point
from labnet_gui.parts import dialogs
from labnet_gui.parts.tasks import Latest
from labnet_gui.parts.wording import in_window_words
from labnet_gui.review.fit_process import FitProcess
from labnet_gui.review.fit_settings import FitSettings

_DAMAGED = "This file is damaged. What could be saved is on show; use another copy if you have one."
_POLL_MS = 400
_CURVE_POINTS = 12
_MOST_UNASKED = 5_000_000  # samples in a full fit that nobody asked for


@dataclass(frozen=True)
class _Glance:
    status: str
    words: str  # for the status, where its own name says too little
    count: int
    total: int
    seconds: float
    log: list[LogEntry]
    identities: dict[str, str]
    newest: Shot | None  # None if it is on show already
    excluded: frozenset[int]
    is_damaged: bool


class Follower(QObject):
    changed = Signal()

    def __init__(
        self,
        page: RunPage,
        subject: Subject,
        settings: FitSettings | None,
        *,
        may_fit: bool = True,
        failure: str = "",
    ) -> None:
        """Unless it `may_fit`, only a quick estimate is made until the user asks for more.

        Without `settings` the run is fitted as it was begun.
        `failure` is why the last sitting failed: the file is not told of one that never connected.
        """
        super().__init__(page)
        self._may_fit, self._last_sitting = may_fit, failure
        self.run, self._page, self._subject = Run(subject.path), page, subject
        self.status, self.count, self._shot_size = "", 0, 0
        self._settings, self._process = settings, FitProcess()
        self._is_closed = False
        self._condition: tuple[frozenset[int], bool] = frozenset(), False
        self._log: list[LogEntry] = []
        self._failure: list[str] = []
        self._quick_fit: QuickFit | None = None
        self._looker = Latest(self, self._show, self._try_again)
        self._previewer = Latest(self, self._show_interim, self._ignore_too_few)
        self._fitter = Latest(self, self._show_result, self._show_failure)
        self._historian = Latest(self, self._extend_curve, lambda _: self._extend_curve(None))
        self._counts_to_replay: list[int] = []
        self._timer = QTimer(self, interval=_POLL_MS, singleShot=True)
        self._timer.timeout.connect(lambda: self._looker.submit(self._look))
        self._looker.submit(self._look)
        Latest(self, lambda _: None, self._page.show_failure).submit(self._read_all)

    @property
    def can_resume(self) -> bool:
        return self.status in ("stopped", "failed", "interrupted")

    def identify(self, settings: FitSettings | None) -> None:
        self._settings, self._may_fit, run = settings, True, Run(self.run.path)
        self._previewer.cancel()
        self._page.basis.mark("identifying…", "info")

        def work() -> tuple[Run, Result]:
            chosen = settings or FitSettings.as_begun(run)
            return chosen.view(run), self._process.fit(run, chosen)

        self._abandon_fit()
        self._fitter.submit(work)

    def _abandon_fit(self) -> None:
        if self._fitter.busy:
            self._process.end()
        self._fitter.cancel()

    def close(self) -> None:
        self._timer.stop()
        self._process.end()
        self._is_closed = True
        for worker in self.findChildren(Latest):
            worker.cancel()
        self.deleteLater()

    def _read_all(self) -> None:
        """Damage shows only in what is read, and a quick estimate does not read all."""
        for _ in self.run.iter_shots():
            if self._is_closed:
                break

    def _look(self) -> _Glance:
        run = self.run
        status, count = run.status, run.count
        newest = None
        with suppress(LostShot):
            newest = run.shot(count - 1) if count > self.count else None
        log, total, words = run.log(), run.total, "Running elsewhere" * (status == "running")
        if status == "finished" and count < total:
            if run.setting("ending") == "max_time":
                words = "Finished: time is up"
            elif any(f"target was reached after {count} " in entry.message for entry in log):
                total, words = count, "Finished: target reached"
        condition = run.excluded, run.is_salvaged
        return _Glance(
            status, words, count, total, run.seconds, log, run.identities, newest, *condition
        )

    def _show(self, seen: _Glance) -> None:
        page, is_first, is_live = self._page, not self.status, seen.status == "running"
        has_changed = (seen.status, seen.count) != (self.status, self.count)
        condition = seen.excluded, seen.is_damaged
        if condition != self._condition and not is_first:  # the fits so far were of other shots
            has_changed, self._may_fit, self._quick_fit = True, True, None
            page.forget_result()
            page.errors.begin(self._subject.campaign.experiment.target)
        self.status, self.count, self._condition = seen.status, seen.count, condition
        self._timer.start()
        if seen.log != self._log:
            self._log = seen.log
            page.reports.set_log(seen.log)
            page.marks.reload()  # each mark is a line of the log too
        if not has_changed:
            return
        for device, identity in seen.identities.items():
            page.reports.show_device(device, identity, unless_known=True)
        left = seen.seconds / seen.count * (seen.total - seen.count) if seen.count else None
        page.show_progress(seen.count, seen.total, left)
        page.status.show_state(*("damaged", "") if seen.is_damaged else (seen.status, seen.words))
        page.shots.set_count(seen.count)
        errors = [entry.message for entry in seen.log if entry.level == "error"]
        self._failure = errors[-1:] if seen.status == "failed" else []
        if is_first and self._last_sitting:
            self._failure = [self._last_sitting]
        if seen.is_damaged:
            self._failure.append(_DAMAGED)
        self._say()
        if seen.newest:
            page.shots.shot_committed(seen.newest)
            self._shot_size = sum(len(trace.times) for trace in seen.newest.traces.values())
        if is_first and page.result and not self._settings:  # the scheduler's own
            self._replay()
        elif seen.count:
            self._estimate(is_live)
        self.changed.emit()

    def _estimate(self, is_live: bool) -> None:
        if not is_live and self._may_fit and self.count * self._shot_size <= _MOST_UNASKED:
            self.identify(self._settings)
            return
        self._abandon_fit()
        self._previewer.submit(partial(self._quick_estimate, self.count))
        if not is_live:
            self._say("This estimate is quick and unchecked. For the full fit, use Identify again.")

    def _new_quick_fit(self) -> QuickFit:
        return QuickFit(self.run, self._subject.campaign, self.run.calibration)

    def _quick_estimate(self, count: int) -> Result:
        self._quick_fit = self._quick_fit or self._new_quick_fit()
        return self._quick_fit(count)

    def _show_interim(self, result: Result) -> None:
        self._page.show_result(result, final=False)

    def _show_result(self, fitted: tuple[Run, Result]) -> None:
        view, result = fitted
        self._say()
        self._page.show_result(result, final=True, view=view)
        if not self._historian.busy:
            self._replay()

    def _replay(self) -> None:
        """A file keeps no history of its errors, so refit its first shots to fill the gaps."""
        counts = np.linspace(0, self.count, _CURVE_POINTS + 1)[1:-1].astype(int)
        known = np.array([0, self.count, *self._page.errors.points])
        nearest = np.abs(counts[:, None] - known).min(axis=1)
        self._counts_to_replay = np.unique(counts[nearest > self.count / 25]).tolist()
        self._extend_curve(None)

    def _extend_curve(self, point: ErrorPoint | None) -> None:
        if point:
            self._page.errors.add(point)
        if self._counts_to_replay:
            self._historian.submit(partial(self._error_after, self._counts_to_replay.pop(0)))

    def _error_after(self, count: int) -> ErrorPoint | None:
        quick_fit = self._new_quick_fit()
        # Past its bound a quick fit leaves shots out, and its errors are not the run's.
        return (
            error_point(self._subject, quick_fit(count)) if count <= quick_fit.most_shots else None
        )

    def _ignore_too_few(self, error: Exception) -> None:
        if not isinstance(error, LabnetError):
            self._page.show_failure(error)

    def _show_failure(self, error: Exception) -> None:
        self._page.basis.mark(
            "an earlier estimate" if self._page.coefficients.rowCount() else "", "warning"
        )
        self._say(dialogs.describe(error), tone="danger")

    def _say(self, *news: str, tone: str = "info") -> None:
        """Why the run failed, if it did, stays above whatever else there is to say."""
        self._page.banner.say(
            in_window_words("\n".join([*self._failure, *news])), "danger" if self._failure else tone
        )

    def _try_again(self, error: Exception) -> None:
        self._page.show_failure(error)
        self._page.status.show_state("damaged", "Cannot be read")
        self.status = ""  # so that all is shown afresh if it can be read again
        self._timer.start()
