"""Choosing another method, dictionary or calibration for a run's shots."""

from collections.abc import Callable

from PySide6.QtWidgets import QCheckBox, QDialog, QWidget

from labnet.acquisition.job import require_method
from labnet.campaign import Campaign
from labnet_gui.calibration.keeper import read_calibration
from labnet_gui.editor.binding import Binding, fixed
from labnet_gui.editor.draft import Draft, Snapshot
from labnet_gui.editor.fields import Editor, Table, blame_editors, form
from labnet_gui.editor.network_tab import dictionary_cell, dictionary_fields
from labnet_gui.editor.unknowns import function_cell
from labnet_gui.live.pictures import Subject
from labnet_gui.parts import dialogs
from labnet_gui.parts.file_field import FileField
from labnet_gui.parts.tasks import Latest
from labnet_gui.parts.widgets import Choice, Label, Message, button, column, row
from labnet_gui.review.fit_settings import FitSettings


class IdentifyDialog(QDialog):
    def __init__(
        self,
        parent: QWidget,
        subject: Subject,
        last: FitSettings,
        in_setup: str,
        then: Callable[[FitSettings | None], object],
    ) -> None:
        """`in_setup` is the calibration there, if any. `then` gets None for the run's own way."""
        super().__init__(parent)
        self.setWindowTitle("Identify again")
        self._last, self._then = last, then
        self.draft = Draft()
        self.draft.load(Snapshot.of(last.campaign or subject.campaign.to_toml()), None)
        self.method = Choice("Method")
        self.method.addItem("Trajectory fit (most accurate)", "trajectory")
        self.method.addItem("Derivatives at t = 0 (the paper's)", "derivative")
        self.select = QCheckBox("Drop terms that the data does not support")
        self.method.setCurrentIndex(self.method.findData(last.method))
        self.select.setChecked(last.select)
        self.known = Choice("Calibration")
        self.known.addItem("The run's own" if subject.calibration else "None, as in the run", "")
        for title, text in (("As in the last fit", last.calibration), ("As in Set-up", in_setup)):
            if text:
                self.known.addItem(title, text)
        self.known.setCurrentIndex(self.known.findData(last.calibration))
        self.calibration = FileField("or a file", dialogs.CALIBRATIONS)
        edges = list(subject.campaign.model.slices)
        self.edges = Table(
            self.draft,
            {"Edge": 0, "Dictionary": 0, "Or whole function": 0},
            lambda: edges,
            self._cells,
        )
        self.problem = Message()
        confirm = button("Identify", self._check, kind="primary")
        confirm.setDefault(True)
        as_begun = button("Use the run's own settings", lambda: self._accept(None))
        note = Label(
            "These settings are remembered, and the run's file is not changed.", tone="muted"
        )
        self.setLayout(
            column(
                row(Label("Method"), self.method, self.select, None),
                form(self.draft, *dictionary_fields(self.draft)),
                self.edges,
                row(Label("Calibration"), self.known, self.calibration, grow=self.calibration),
                *(self.problem, note),
                row(as_begun, None, button("Cancel", self.reject), confirm),
                grow=self.edges,
                margin=12,
            )
        )
        self.resize(self.fontMetrics().height() * 42, self.fontMetrics().height() * 24)
        self._checker = Latest(self, self._accept, self._refuse)

    def _cells(self, edge: str) -> list[Binding]:
        return [fixed(edge), dictionary_cell(self.draft, edge), function_cell(self.draft, edge)]

    def _check(self) -> None:
        if any(editor.refused for editor in self.findChildren(Editor)):
            return
        snapshot, is_edited, file = self.draft.snapshot, self.draft.modified, self.calibration.path
        method, select = self.method.currentData(), self.select.isChecked()
        known = self.known.currentData()

        def work() -> FitSettings:
            require_method(method, select)
            # The truth and the guess may name a parameter that has just been removed.
            network = snapshot.data["network"] | {"guess": None}
            data = snapshot.data | {"simulation": None, "network": network}
            campaign = Campaign.from_dict(data).to_toml() if is_edited else self._last.campaign
            return FitSettings(method, select, campaign, read_calibration(file) if file else known)

        self._checker.submit(work)

    def _refuse(self, error: Exception) -> None:
        [editor] = blame_editors(self, [error])
        self.problem.say("" if editor else dialogs.describe(error))

    def _accept(self, settings: FitSettings | None) -> None:
        self.accept()
        self._then(settings)
