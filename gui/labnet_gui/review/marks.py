"""A run's exclusions and notes, and the panel in which notes are kept."""

from collections.abc import Callable, Collection
from pathlib import Path

from PySide6.QtCore import QObject, Signal
from PySide6.QtWidgets import QCheckBox, QLineEdit, QPlainTextEdit, QWidget

from labnet.storage.editing import mark
from labnet.storage.marks import Mark, excluded_by
from labnet.storage.run import Run
from labnet_gui.parts.tasks import Latest, run_in_background
from labnet_gui.parts.widgets import button, column, row


class Marks(QObject):
    changed = Signal()
    failed = Signal(object)  # an Exception

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.run: Run | None = None
        self.all: list[Mark] = []
        self.excluded: frozenset[int] = frozenset()
        self.notes: dict[int, str] = {}  # each shot's latest
        self._reader = Latest(self, self._take, self.failed.emit)

    def begin(self, path: Path) -> None:
        self._reader.cancel()
        self.run = Run(path)
        self._take([])

    def reload(self) -> None:
        if self.run:
            self._reader.submit(self.run.marks)

    def add(self, note: str, then: Callable[[], object], **shots: Collection[int]) -> None:
        """The keywords are those of `mark`. `then` follows once the file holds it."""

        def finish(_: None) -> None:
            then()
            self.reload()

        if run := self.run:
            run_in_background(
                self,
                lambda: mark(run, note=note, **shots),
                finish,
                self.failed.emit,
                must_finish=True,
            )

    def _take(self, marks: list[Mark]) -> None:
        self.all, self.excluded = marks, excluded_by(marks)
        self.notes = {shot: each.note for each in marks if each.note for shot in each.shots}
        self.changed.emit()


class Notes(QWidget):
    def __init__(self, marks: Marks, shot_on_show: Callable[[], int | None]) -> None:
        super().__init__()
        self._marks, self._shot_on_show = marks, shot_on_show
        self.kept = QPlainTextEdit(
            readOnly=True, placeholderText="Notes are kept in the run's file."
        )
        self.input, self.of_shot = (
            QLineEdit(placeholderText="A new note"),
            QCheckBox("On this shot"),
        )
        self.input.setAccessibleName("A new note")
        self.input.returnPressed.connect(self._add)
        entry = row(self.input, self.of_shot, button("Add note", self._add), grow=self.input)
        self.setLayout(column(self.kept, entry, grow=self.kept))
        marks.changed.connect(self._show)

    def _add(self) -> None:
        shot = self._shot_on_show() if self.of_shot.isChecked() else None
        if self.input.text().strip():
            self._marks.add(
                self.input.text(), self.input.clear, about=[] if shot is None else [shot]
            )

    def _show(self) -> None:
        lines = (f"{each.time.astimezone():%Y-%m-%d %H:%M}  {each}" for each in self._marks.all)
        self.kept.setPlainText("\n".join(lines))
        self.kept.moveCursor(self.kept.textCursor().MoveOperation.End)
