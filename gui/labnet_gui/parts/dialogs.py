"""Messages, questions and file choices. None blocks the event loop or covers up Stop."""

import traceback
from collections.abc import Callable, Mapping
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialog, QFileDialog, QMessageBox, QWidget

from labnet.errors import LabnetError
from labnet_gui.parts.widgets import restyle
from labnet_gui.parts.wording import in_window_words

CAMPAIGNS = "Campaigns (*.toml)"
CALIBRATIONS = "Calibrations (*.toml);;All files (*)"
RUNS = "Runs (*.labnet)"


def describe(error: BaseException) -> str:
    """What went wrong, in a sentence for the user."""
    if isinstance(error, LabnetError):
        return in_window_words(str(error))
    if isinstance(error, OSError):
        return f"{error.filename or 'A file'} cannot be used: {error.strerror or error}."
    return f"labnet met an error that it did not expect ({type(error).__name__}: {error})."


def present(dialog: QDialog, *, modal: bool = False) -> None:
    """Show a dialog. Unless it must be `modal`, it leaves Stop in reach while a rig runs."""
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.setModal(modal or not _rig_runs(dialog.parentWidget()))
    dialog.show()


def show_error(parent: QWidget | None, title: str, error: BaseException) -> QMessageBox:
    box = _message(parent, QMessageBox.Icon.Warning, title, describe(error))
    box.addButton(QMessageBox.StandardButton.Ok)
    if not isinstance(error, LabnetError | OSError):
        box.setDetailedText("".join(traceback.format_exception(error)))
    present(box)
    return box


def ask(
    parent: QWidget,
    title: str,
    text: str,
    answers: Mapping[str, Callable[[], object] | None],
    *,
    risky: bool = False,
) -> QMessageBox:
    """Offer a button for each answer. Closing the dialog gives the last.

    Enter gives the first, unless that is `risky`.
    """
    for box in parent.findChildren(QMessageBox):
        if box.isVisible() and box.text() == text:
            box.raise_()
            return box
    box = _message(parent, QMessageBox.Icon.Question, title, text)
    buttons = {
        box.addButton(label, QMessageBox.ButtonRole.ActionRole): then
        for label, then in answers.items()
    }
    first, *_, last = buttons
    restyle(first, "kind", "live" if risky else "primary")
    box.setDefaultButton(last if risky else first)
    box.setEscapeButton(last)

    def answer() -> None:
        if then := buttons.get(box.clickedButton()):  # type: ignore[call-overload]
            then()

    box.finished.connect(answer, Qt.ConnectionType.SingleShotConnection)
    present(box)
    return box


def choose_file(
    parent: QWidget,
    title: str,
    filters: str,
    then: Callable[[Path], object],
    *,
    save_as: Path | None = None,
    overwrites: bool = True,
) -> QFileDialog:
    """Ask for a file to open, or for a name to save under. Filters are as in "Runs (*.labnet)"."""
    dialog = QFileDialog(parent, title)
    if _rig_runs(parent):  # the system's own dialog is always modal
        dialog.setOption(QFileDialog.Option.DontUseNativeDialog)
    dialog.setNameFilter(filters)
    if save_as is None:
        dialog.setFileMode(QFileDialog.FileMode.ExistingFile)
    else:
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setOption(QFileDialog.Option.DontConfirmOverwrite, not overwrites)
        dialog.setDefaultSuffix(save_as.suffix)
        dialog.setDirectory(str(save_as.parent))
        dialog.selectFile(save_as.name)
        dialog.filterSelected.connect(
            lambda chosen: dialog.setDefaultSuffix(chosen.rpartition("*")[2].rstrip(")"))
        )
    dialog.accepted.connect(lambda: then(Path(dialog.selectedFiles()[0])))
    present(dialog)
    return dialog


def _message(parent: QWidget | None, icon: QMessageBox.Icon, title: str, text: str) -> QMessageBox:
    box = QMessageBox(parent)
    box.setIcon(icon)
    box.setWindowTitle(title)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(text)
    return box


def _rig_runs(widget: QWidget | None) -> bool:
    while widget is not None and not widget.property("acquiring"):
        widget = widget.parentWidget()
    return widget is not None
