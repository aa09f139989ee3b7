"""The Compare menu: another fit to draw beside the one on show, or other data to score it on."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtWidgets import QMenu

from labnet.errors import InputError
from labnet.storage.run import Run
from labnet_gui.live.page import RunPage
from labnet_gui.live.pictures import Rival
from labnet_gui.parts import dialogs
from labnet_gui.parts.tasks import Latest
from labnet_gui.review.fit_process import FitProcess
from labnet_gui.review.fit_settings import FitSettings
from labnet_gui.review.score_dialog import ScoreDialog


class CompareMenu(QMenu):
    def __init__(self, page: RunPage, remembered: Callable[[Path], FitSettings | None]) -> None:
        super().__init__("&Compare", page)
        self._page, self._remembered = page, remembered
        self._keep = self.addAction("Keep this fit, to compare with the next", self._keep_fit)
        self._other = self.addAction("With another run…", self._choose_run)
        self._clear = self.addAction("Stop comparing", lambda: self._show(None))
        self.addSeparator()
        self._score = self.addAction("Score on other data…", self._open_score)
        self._fitter, self._process = Latest(self, self._show, self._refuse), FitProcess()
        self.aboutToShow.connect(self._update)

    def _update(self) -> None:
        for action in (self._keep, self._score):
            action.setEnabled(self._page.result is not None)
        self._clear.setEnabled(self._page.rival is not None or self._fitter.busy)

    def _keep_fit(self) -> None:
        if self._page.result and self._page.subject:
            self._show(Rival(f"kept fit of {self._page.subject.path.stem}", self._page.result))

    def _choose_run(self) -> None:
        dialogs.choose_file(self._page, "Compare with a run", dialogs.RUNS, self._fit)

    def _fit(self, path: Path) -> None:
        assert self._page.subject is not None
        settings, edges = self._remembered(path), self._page.subject.campaign.model.edges

        def work() -> Rival:
            run = Run.open(path)
            if not {edge.name for edge in edges} & {edge.name for edge in run.campaign.model.edges}:
                raise InputError(f"{path.name} shares no edge with this run. Choose another.")
            result = self._process.fit(run, settings or FitSettings.as_begun(run))
            return Rival(path.stem + " (did not converge)" * (not result.converged), result)

        self._end_waiting()
        self._page.banner.say(f"Identifying {path.name}, to compare…", "info")
        self._fitter.submit(work)

    def _show(self, rival: Rival | None) -> None:
        self._end_waiting()
        self._page.compare_with(rival)

    def _refuse(self, error: Exception) -> None:
        self._end_waiting()
        dialogs.show_error(self._page, "Cannot compare", error)

    def _end_waiting(self) -> None:
        self._fitter.cancel()
        self._process.end()
        if self._page.banner.text().endswith("to compare…"):
            self._page.banner.say("")

    def _open_score(self) -> None:
        page = self._page
        if page.result and page.subject:
            dialogs.present(ScoreDialog(page, page.view or Run(page.subject.path), page.result))
