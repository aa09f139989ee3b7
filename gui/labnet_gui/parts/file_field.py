"""A field for a file's name, with a button to browse for it."""

from pathlib import Path

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QLineEdit, QWidget

from labnet_gui.parts import dialogs
from labnet_gui.parts.widgets import Label, button, row


class FileField(QWidget):
    """With a `suggestion` it names a new file, and otherwise one that exists."""

    changed = Signal()

    def __init__(
        self, title: str, filters: str, *, hint: str = "", suggestion: Path | None = None
    ) -> None:
        super().__init__()
        self._title, self._filters, self._suggestion = title, filters, suggestion
        self.input = QLineEdit(placeholderText=hint)
        self.input.setAccessibleName(title)
        self.input.textChanged.connect(self.changed)
        self.label = Label(title)
        self.setLayout(row(self.label, self.input, button("Browse…", self._browse)))

    @property
    def path(self) -> Path | None:
        text = self.input.text().strip().strip('"')  # Windows copies a path with quotes
        return Path(text) if text else None

    def set_path(self, path: Path | None) -> None:
        self.input.setText(str(path or ""))

    def suggest(self, path: Path) -> None:
        self._suggestion = path
        self.input.setPlaceholderText(str(path))

    def _browse(self) -> None:
        new = self._suggestion and (self.path or self._suggestion)
        dialogs.choose_file(
            self, self._title, self._filters, self.set_path, save_as=new, overwrites=False
        )


def align(*fields: FileField) -> tuple[FileField, ...]:
    """Give the fields' labels one width."""
    for field in fields:
        field.label.setMinimumWidth(max(each.label.sizeHint().width() for each in fields))
    return fields
