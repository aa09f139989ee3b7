"""The manual, in a window of its own."""

from pathlib import Path

from PySide6.QtCore import Qt, QUrl
from PySide6.QtGui import QImage, QTextDocument
from PySide6.QtWidgets import QDialog, QTextBrowser, QWidget

import labnet
from labnet_gui.parts.widgets import button, column, row


def manual_folder() -> Path:
    package = Path(labnet.__file__).resolve().parent
    in_wheel = package / "docs"
    return in_wheel if in_wheel.is_dir() else package.parent / "docs"


class _Browser(QTextBrowser):
    def loadResource(self, kind: int, name: QUrl | str) -> object:
        """Qt would show a screenshot at its own size, wider than the page."""
        if kind != QTextDocument.ResourceType.ImageResource.value:
            return super().loadResource(kind, name)
        image = QImage(manual_folder() / QUrl(name).fileName())
        width = min(image.width(), self.window().width() - 80)
        return image.scaledToWidth(width, Qt.TransformationMode.SmoothTransformation)


class Manual(QDialog):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("The labnet manual")
        self.browser = _Browser(openLinks=False)
        self.browser.document().setDocumentMargin(14)
        self.browser.anchorClicked.connect(self._follow)
        buttons = row(button("Back", self.browser.backward), None, button("Close", self.hide))
        self.setLayout(column(self.browser, buttons, grow=self.browser, margin=8))
        self.resize(self.fontMetrics().height() * 60, self.fontMetrics().height() * 40)

    def open_page(self, name: str, heading: str = "") -> None:
        page = QUrl.fromLocalFile(manual_folder() / name)
        self.browser.setSource(page, QTextDocument.ResourceType.MarkdownResource)
        self.show()
        self.raise_()
        block = self.browser.document().begin()
        while heading and block.isValid():  # Qt gives Markdown's headings no anchors
            if block.blockFormat().headingLevel() and _slug(block.text()) == heading:
                top = self.browser.document().documentLayout().blockBoundingRect(block).top()
                self.browser.verticalScrollBar().setValue(round(top))
                break
            block = block.next()

    def _follow(self, link: QUrl) -> None:
        name = link.fileName() or self.browser.source().fileName()
        if link.isRelative() and (manual_folder() / name).is_file() and name.endswith(".md"):
            self.open_page(name, link.fragment())


def _slug(heading: str) -> str:
    return "-".join("".join(c for c in heading.lower() if c.isalnum() or c in " -").split())
