"""Making a run from a shots table."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtWidgets import QDialog, QWidget

from labnet.campaign import Calibration, Campaign
from labnet_gui.editor.draft import Snapshot
from labnet_gui.parts import dialogs
from labnet_gui.parts.file_field import FileField, align
from labnet_gui.parts.tasks import run_in_background
from labnet_gui.parts.widgets import Label, Message, button, column, row
from labnet_gui.preferences import unused_run_path

_TABLES = "Shots tables (*.csv *.tsv *.txt);;All files (*)"
_ABOUT = (
    "A shots table has a row for each sample, with the columns shot, time, x0:NODE for initial "
    "states, u:NODE for held inputs and y:NODE for measurements. A file column in place of time "
    "brings in instruments' own exports."
)


class ImportDialog(QDialog):
    def __init__(
        self, parent: QWidget, snapshot: Snapshot | None, then: Callable[[Path], object]
    ) -> None:
        """The snapshot is the campaign that is being edited, if there is one."""
        super().__init__(parent)
        self.setWindowTitle("Import a shots table")
        self._snapshot, self._then = snapshot, then
        self.table = FileField("Shots table", _TABLES)
        hint = "the one in Set-up" if snapshot else "the network that the shots come from"
        self.campaign = FileField("Campaign", dialogs.CAMPAIGNS, hint=hint)
        self.calibration = FileField("Calibration", dialogs.CALIBRATIONS, hint="none")
        self.out = FileField("Save the run as", dialogs.RUNS, suggestion=Path("imported.labnet"))
        self.problem = Message()
        self._confirm = button("Import", self._import, kind="primary")
        self._confirm.setDefault(True)
        fields = align(self.table, self.campaign, self.calibration, self.out)
        buttons = row(None, button("Cancel", self.reject), self._confirm)
        about = Label(_ABOUT, tone="muted", wrap=True)
        self.setLayout(column(about, *fields, self.problem, None, buttons, margin=12))
        self.resize(self.fontMetrics().height() * 42, self.fontMetrics().height() * 19)
        self.table.changed.connect(self._suggest)

    def _suggest(self) -> None:
        if table := self.table.path:
            self.out.suggest(unused_run_path(table.parent, table.stem))

    def _import(self) -> None:
        table, file, snapshot = self.table.path, self.campaign.path, self._snapshot
        if table is None or not (file or snapshot):
            self.problem.say(f"Choose the {'campaign' if table else 'shots table'} first.")
            return
        out = self.out.path or unused_run_path(table.parent, table.stem)
        calibration_path = self.calibration.path

        def work() -> Path:
            from labnet.api.importing import import_table

            calibration = Calibration.load(calibration_path) if calibration_path else None
            if file:
                campaign = Campaign.load(file)
            elif snapshot:
                campaign = snapshot.document().validate()
            return import_table(campaign, table, out, calibration=calibration).path

        self._confirm.setEnabled(False)
        self.problem.say("Importing…", "info")
        run_in_background(self, work, self._finish, self._refuse, must_finish=True)

    def _finish(self, path: Path) -> None:
        self.accept()
        self._then(path)

    def _refuse(self, error: Exception) -> None:
        self._confirm.setEnabled(True)
        self.problem.say(dialogs.describe(error))
