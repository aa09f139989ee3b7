"""Choosing another method, dictionary or calibration for a run's shots."""

from collections.abc import Callable
from functools import partial

from PySide6.QtWidgets import QCheckBox, QComboBox, QDialog, QWidget

from labnet.acquisition.results import identify
from labnet.campaign import Campaign
from labnet.campaign.given import as_calibration
from labnet.identification.result import Result
from labnet.storage.run import Run
from labnet_gui.editor.binding import Binding, fixed
from labnet_gui.editor.draft import Draft, Snapshot
from labnet_gui.editor.fields import Editor, Table, blame_editors, form
from labnet_gui.editor.network_tab import dictionary_cell, dictionary_fields
from labnet_gui.live.pictures import Subject
from labnet_gui.parts import dialogs
from labnet_gui.parts.file_field import FileField
from labnet_gui.parts.tasks import Latest
from labnet_gui.parts.widgets import Label, Message, button, column, row

Fitting = Callable[[], tuple[Run, Result]]  # the run as the fit saw it, and what the fit found


class IdentifyDialog(QDialog):
    """It keeps its choices, so that they can be refined from one try to the next."""

    def __init__(
        self, parent: QWidget, subject: Subject, then: Callable[[Fitting], object]
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle("Identify again")
        self.subject, self._then = subject, then
        self.draft = Draft()
        self.draft.load(Snapshot.of(subject.campaign.to_toml()), None)
        self.method = QComboBox()
        self.method.addItem("Trajectory fit (most accurate)", "trajectory")
        self.method.addItem("Derivatives at t = 0 (the paper's)", "derivative")
        self.select = QCheckBox("Drop terms that the data does not support")
        self.calibration = FileField("Calibration", dialogs.CALIBRATIONS, hint="the run's own")
        edges = subject.campaign.network.edges
        self.edges = Table(self.draft, {"Edge": 0, "Dictionary": 0}, lambda: edges, self._cells)
        self.problem = Message()
        confirm = button("Identify", self._check, kind="primary")
        confirm.setDefault(True)
        note = Label("The run's file is not changed.", tone="muted")
        self.setLayout(
            column(
                row(Label("Method"), self.method, self.select, None),
                form(self.draft, *dictionary_fields(self.draft)),
                *(self.edges, self.calibration, self.problem),
                row(note, None, button("Cancel", self.reject), confirm),
                grow=self.edges,
                margin=12,
            )
        )
        self.resize(self.fontMetrics().height() * 42, self.fontMetrics().height() * 24)
        self._checker = Latest(self, self._accept, self._refuse)

    def _cells(self, edge: str) -> list[Binding]:
        return [fixed(edge), dictionary_cell(self.draft, edge)]

    def _check(self) -> None:
        # The truth and the guess may name a parameter that has just been removed.
        data = self.draft.snapshot.data
        data = data | {"simulation": None, "network": data["network"] | {"guess": None}}
        if not any(editor.refused for editor in self.findChildren(Editor)):
            self._checker.submit(partial(Campaign.from_dict, data))

    def _refuse(self, error: Exception) -> None:
        [editor] = blame_editors(self, [error])
        self.problem.say("" if editor else dialogs.describe(error))

    def _accept(self, campaign: Campaign) -> None:
        blame_editors(self, [])
        self.problem.hide()
        self.accept()
        run, calibration = Run(self.subject.path), self.calibration.path
        method, select = self.method.currentData(), self.select.isChecked()
        chosen = campaign if self.draft.modified else self.subject.campaign

        def work() -> tuple[Run, Result]:
            view = run.viewed_with(chosen, as_calibration(calibration) or run.calibration)
            return view, identify(view, method=method, select=select)

        self._then(work)
