"""Making a run from a lab's files: see the columns, say what they hold, and check the result."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from PySide6.QtCore import QTimer
from PySide6.QtGui import QDragEnterEvent, QDropEvent, QFontDatabase
from PySide6.QtWidgets import QDialog, QPlainTextEdit, QWidget

from labnet.api.importing import as_recorded, import_table
from labnet.campaign import Calibration, Campaign
from labnet.errors import InputError, LabnetError
from labnet.formats.cells.files import SUFFIXES
from labnet.formats.columns.options import Options
from labnet.formats.table.preview import Preview, preview
from labnet.formats.table.reader import Table, read_table
from labnet_gui.editor.draft import Snapshot
from labnet_gui.importing.columns import ColumnTable
from labnet_gui.importing.facts import Facts
from labnet_gui.importing.picture import Picture
from labnet_gui.parts import dialogs
from labnet_gui.parts.cards import Card, split
from labnet_gui.parts.file_field import FileField, align
from labnet_gui.parts.tasks import Latest, run_in_background
from labnet_gui.parts.widgets import Message, button, column, row
from labnet_gui.preferences import unused_run_path

_DATA = f"Data files ({SUFFIXES.replace('.', '*.')});;All files (*)"
_SHOTS_SHOWN = 200
_PAUSE = 200  # ms after the last change, before the file is read again


class _Look(NamedTuple):
    """How far the reading got."""

    preview: Preview
    campaign: Campaign | None = None
    table: Table | None = None
    warnings: tuple[str, ...] = ()
    problem: str = ""


def _campaign(file: Path | None, snapshot: Snapshot | None) -> Campaign:
    if file:
        return Campaign.load(file)
    if snapshot:
        return snapshot.document().validate()
    raise InputError("Choose the campaign first.")


def _look(path: Path, load: Callable[[], Campaign], options: Options) -> _Look:
    try:
        campaign = load()
    except LabnetError as error:
        return _Look(preview(path, None, Options(sheet=options.sheet)), problem=str(error))
    seen = preview(path, campaign, options)
    try:
        table = read_table(path, campaign, options)
        return _Look(seen, campaign, table, tuple(as_recorded(campaign, table)[1]))
    except InputError as error:
        return _Look(seen, campaign, problem=str(error))


class ImportDialog(QDialog):
    def __init__(
        self, parent: QWidget, snapshot: Snapshot | None, then: Callable[[Path], object]
    ) -> None:
        """The snapshot is the campaign that is being edited, if there is one."""
        super().__init__(parent)
        self.setWindowTitle("Import data")
        self.setAcceptDrops(True)
        self._snapshot, self._then = snapshot, then
        self.table = FileField("Data", _DATA, hint="drop a file or a folder here")
        hint = "the one in Set-up" if snapshot else "the network that the shots come from"
        self.campaign = FileField("Campaign", dialogs.CAMPAIGNS, hint=hint)
        hint = "the one in Set-up" if snapshot and snapshot.calibration else "none"
        self.calibration = FileField("Calibration", dialogs.CALIBRATIONS, hint=hint)
        self.out = FileField("Save the run as", dialogs.RUNS, suggestion=Path("imported.labnet"))
        self.columns, self.facts, self.picture = ColumnTable(), Facts(), Picture()
        self.summary = QPlainTextEdit(readOnly=True, placeholderText="Nothing is read yet.")
        self.summary.setAccessibleName("What was understood")
        self.summary.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))
        self.summary.setLineWrapMode(QPlainTextEdit.LineWrapMode.NoWrap)
        self.problem = Message()
        self._confirm = button("Import", self._import, kind="primary")
        self._reader = Latest(self, self._show, self._show_failure)
        self._pause = QTimer(self, singleShot=True, interval=_PAUSE)
        self._pause.timeout.connect(self._read)
        self._lay_out()
        self.table.changed.connect(self._start_afresh)
        for part in (self.campaign, self.columns, self.facts):
            part.changed.connect(self._read_soon)

    def _lay_out(self) -> None:
        for field in (self.table, self.campaign, self.calibration, self.out):
            field.input.setAcceptDrops(False)  # or it would take a dropped file's URL as text
        align(self.table, self.calibration)
        align(self.campaign, self.out)
        below = split(
            (Card("Plot", self.picture), 2), (Card("What was understood", self.summary), 3)
        )
        body = split((self.columns, 4), (below, 5), vertical=True)
        files = row(column(self.table, self.calibration), column(self.campaign, self.out))
        buttons = row(None, button("Cancel", self.reject), self._confirm)
        self.setLayout(column(files, body, self.facts, self.problem, buttons, grow=body, margin=12))
        line, room = self.fontMetrics().height(), self.screen().availableSize()
        self.resize(min(line * 72, room.width()), min(line * 44, room.height() - 2 * line))

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        event.setAccepted(any(url.isLocalFile() for url in event.mimeData().urls()))

    def dropEvent(self, event: QDropEvent) -> None:
        paths = [Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()]
        data = [path for path in paths if path.suffix.lower() != ".toml"]
        for path in set(paths) - set(data):
            self.campaign.set_path(path)
        if len(data) > 1:
            self.problem.say("Drop one file, or the folder that holds them all.")
        elif data:
            self.table.set_path(data[0])

    def _start_afresh(self) -> None:
        """Another file's columns mean other things."""
        self._show(_Look(Preview([], [])))
        if path := self.table.path:
            self.out.suggest(self._run_path(path))
        self._read_soon()

    def _run_path(self, path: Path) -> Path:
        return unused_run_path(path.parent, "imported" if "*" in path.stem else path.stem)

    def _read_soon(self) -> None:
        self._reader.cancel()
        self._pause.start()

    def _read(self) -> None:
        try:
            options = self.facts.options(self.columns.said())
        except InputError as error:
            return self._show_failure(error)
        if path := self.table.path:
            load = partial(_campaign, self.campaign.path, self._snapshot)
            self._reader.submit(partial(_look, path, load, options))

    def _show(self, look: _Look) -> None:
        columns, table = look.preview.columns, look.table
        self.facts.show_sheets(look.preview.sheets)
        self.columns.show_columns(columns, look.campaign.model if look.campaign else None)
        self.columns.show_understood(columns, table)
        if table:
            self.picture.show_shots(table.shots)
        else:
            self.picture.show_columns(columns)
        self.summary.setPlainText(table.describe(_SHOTS_SHOWN) if table else "")
        more = [f"There are {len(look.warnings) - 3} more warnings."] * (len(look.warnings) > 3)
        text = look.problem or "\n".join([*look.warnings[:3], *more])
        self.problem.say(text, "danger" if look.problem else "warning")

    def _show_failure(self, error: Exception) -> None:
        self.summary.clear()
        self.problem.say(dialogs.describe(error))

    def _import(self) -> None:
        path, file, snapshot = self.table.path, self.campaign.path, self._snapshot
        if path is None:
            return self.problem.say("Choose the data first.")
        try:
            options = self.facts.options(self.columns.said())
        except InputError as error:
            return self._show_failure(error)
        out, calibration_path = self.out.path or self._run_path(path), self.calibration.path

        def work() -> Path:
            campaign = _campaign(file, snapshot)
            if calibration_path:
                calibration: Calibration | None = Calibration.load(calibration_path)
            else:
                calibration = snapshot.load_calibration() if snapshot and not file else None
            table = read_table(path, campaign, options)  # again, as the file may have changed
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
