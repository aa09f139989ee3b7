"""The first page: a demo, the packaged examples and the recent files."""

from collections.abc import Iterable
from pathlib import Path

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QIcon
from PySide6.QtWidgets import QWidget

from labnet.campaign.examples import packaged_examples
from labnet.campaign.text import read_toml
from labnet_gui import theme
from labnet_gui.parts.cards import Card
from labnet_gui.parts.listing import Listing
from labnet_gui.parts.widgets import Label, Part, column, row

_ABOUT = "Find the edge functions of a physical network from the signals at its sinks."
_NEEDS_DATA = " (for imported data)"


class FileList(Listing):
    """One click, or Enter, opens a file."""

    chosen = Signal(object)  # its Path

    def __init__(self, *titles: str) -> None:
        super().__init__(*titles, stretch=(1,))
        self.paths: list[Path] = []
        self.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 12)
        self.viewport().setCursor(Qt.CursorShape.PointingHandCursor)
        for signal in (self.cellClicked, self.cellActivated):
            signal.connect(self._choose)

    def show_files(self, files: Iterable[tuple[Path, str, str]]) -> None:
        listed = list(files)
        self.paths = [path for path, *_ in listed]
        self.fill(texts for _, *texts in listed)

    def _choose(self, at: int) -> None:
        if self.isVisible() and self.selectedIndexes():  # some desktops send both signals
            self.clearSelection()
            self.chosen.emit(self.paths[at])


class WelcomePage(QWidget):
    def __init__(self, *buttons: Part) -> None:
        super().__init__()
        self.examples, self.recent = FileList("Example", "About"), FileList("File", "Folder")
        examples = [(path, name, read_toml(path)) for name, path in packaged_examples().items()]
        examples.sort(key=lambda example: "simulation" not in example[2])  # first those that run
        self.examples.show_files(
            (path, name, f"{data.get('name', '')}{_NEEDS_DATA * ('simulation' not in data)}")
            for path, name, data in examples
        )
        self._nothing_yet = Label("Nothing opened yet", tone="muted")
        logo = Label()
        logo.setPixmap(QIcon(str(theme.ICONS / "labnet.svg")).pixmap(56))
        title = row(logo, column(Label("labnet", kind="title"), Label(_ABOUT, tone="muted")), None)
        title.setSpacing(14)
        lists = row(
            Card("Examples", self.examples), Card("Recent files", self.recent, self._nothing_yet)
        )
        lists.setSpacing(14)
        page = column(title, row(*buttons, None), lists, grow=lists)
        page.setSpacing(20)
        page.setContentsMargins(70, 34, 70, 34)
        self.setLayout(page)

    def show_recent(self, paths: list[Path]) -> None:
        self.recent.show_files((path, path.name[:48], str(path.parent)) for path in paths)
        self._nothing_yet.setVisible(not paths)
