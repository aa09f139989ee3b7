"""Scoring the model on show on shots that it was not fitted to."""

from functools import partial
from pathlib import Path

from PySide6.QtWidgets import QDialog, QSpinBox, QWidget

from labnet.api.analysis import predict
from labnet.identification.prediction import Score, score
from labnet.identification.result import Result
from labnet.storage.run import Run
from labnet_gui.opening import is_run
from labnet_gui.parts import dialogs
from labnet_gui.parts.file_field import FileField
from labnet_gui.parts.listing import Listing
from labnet_gui.parts.tasks import Latest
from labnet_gui.parts.widgets import Label, Message, button, column, counted, row
from labnet_gui.parts.wording import in_window_words

_FILES = "Runs and shots tables (*.labnet *.csv *.tsv *.txt *.xlsx);;All files (*)"
_ABOUT = (
    "The model on show predicts other shots, and is not refitted. Where it holds, each error is "
    "about the sensor's noise."
)


class ScoreDialog(QDialog):
    def __init__(self, parent: QWidget, run: Run, result: Result) -> None:
        super().__init__(parent)
        self.setWindowTitle("Score on other data")
        self._run, self._result = run, result
        self.data = FileField("Other data", _FILES, hint="a run, or a shots table")
        self.warmup = QSpinBox(maximum=1_000_000, suffix=" samples")
        self.warmup.setButtonSymbols(QSpinBox.ButtonSymbols.NoButtons)
        why = Label("give each shot's unknown initial states, and are not scored", tone="muted")
        self.errors = Listing("Sensor", "Rms error", "Noise in the fit", stretch=(0,), right=(1, 2))
        self.outcome = Message()
        confirm = button("Score", self._score, kind="primary")
        confirm.setDefault(True)
        self.setLayout(
            column(
                *(Label(_ABOUT, tone="muted", wrap=True), self.data),
                row(Label("Warm-up"), self.warmup, why, None),
                *(self.errors, self.outcome, row(None, button("Close", self.reject), confirm)),
                grow=self.errors,
                margin=12,
            )
        )
        self.resize(self.fontMetrics().height() * 42, self.fontMetrics().height() * 22)
        self._scorer = Latest(self, self._show, lambda e: self.outcome.say(dialogs.describe(e)))

    def _score(self) -> None:
        self.errors.fill(())
        if path := self.data.path:
            self.outcome.say("Predicting…", "info")
            self._scorer.submit(partial(self._work, path, self.warmup.value()))
        else:
            self.outcome.say("Choose the other data first.")

    def _work(self, path: Path, warmup: int) -> Score:
        if is_run(path):
            return score(self._result, Run.open(path).shots_to_fit(), warmup=warmup)
        return predict(self._run, path, warmup=warmup, result=self._result)

    def _show(self, found: Score) -> None:
        noise = self._result.noise
        self.errors.fill(
            (node, f"{error:.4g}", f"{noise[node]:.4g}" if node in noise else "")
            for node, error in found.by_node.items()
        )
        warnings = [in_window_words(w) for w in found.warnings if w not in self._result.warnings]
        text = f"The rms error is {found.rmse:.4g}, over {counted(found.samples, 'sample')}."
        self.outcome.say("\n".join([text, *warnings]), "warning" if warnings else "info")
