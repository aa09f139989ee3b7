"""Small parts that every page uses. None of them reads a user's text as markup."""

import html
import re
from collections.abc import Callable, Mapping

from PySide6.QtCore import QPoint, QSize, Qt
from PySide6.QtGui import QFontMetrics, QPainter, QPaintEvent, QWheelEvent
from PySide6.QtWidgets import (
    QBoxLayout,
    QComboBox,
    QDialog,
    QHBoxLayout,
    QLabel,
    QLayout,
    QMenu,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

Part = QWidget | QLayout | None  # None is a stretch


def restyle(widget: QWidget, name: str, value: object) -> None:
    """Set a property that the style sheet selects on."""
    if widget.property(name) != value:
        widget.setProperty(name, value)
        widget.style().unpolish(widget)
        widget.style().polish(widget)


def tooltip(text: str) -> str:
    """Qt guesses whether a tooltip is HTML, so make it HTML that shows the text as it is."""
    return text and f'<p style="white-space: pre-wrap">{html.escape(text)}</p>'


def elide(text: str, metrics: QFontMetrics, width: int) -> str:
    """Shorten the text to fit. An edge keeps its arrow, and something of both its nodes."""
    if metrics.horizontalAdvance(text) <= width:
        return text
    if len(parts := re.split("( → | -> )", text)) != 3:
        return metrics.elidedText(text, Qt.TextElideMode.ElideMiddle, width)
    tail, arrow, head = parts
    room = width - metrics.horizontalAdvance(arrow)
    tail = elide(tail, metrics, max(room // 2, room - metrics.horizontalAdvance(head)))
    return tail + arrow + elide(head, metrics, room - metrics.horizontalAdvance(tail))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


class Label(QLabel):
    """Plain text. Kinds: heading, title, chip, banner. Tones: muted, info, good, warning, danger"""

    def __init__(self, text: str = "", *, kind: str = "", tone: str = "", wrap: bool = False):
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setText(text)
        self.setProperty("kind", kind)
        self.setProperty("tone", tone)
        self.setWordWrap(wrap)
        if wrap:
            self.setMinimumWidth(60)  # a long word must not widen the window

    def mark(self, text: str, tone: str) -> None:
        self.setText(text)
        restyle(self, "tone", tone)


class Message(Label):
    """A wrapping message that takes no room while it is empty."""

    def __init__(self, kind: str = "banner") -> None:
        super().__init__(kind=kind, wrap=True)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.hide()

    def say(self, text: str, tone: str = "danger") -> None:
        self.mark(text, tone)
        self.setVisible(bool(text))
        if isinstance(dialog := self.window(), QDialog) and (layout := dialog.layout()):
            layout.activate()  # Qt does not make a window taller for text that wraps
            needed = layout.totalMinimumHeightForWidth(dialog.width())
            dialog.resize(dialog.width(), max(dialog.height(), needed))


class ElidedLabel(Label):
    """One line that shortens itself to fit, with the whole of it in its tooltip."""

    keeps_end = True  # as a path or an edge should. Otherwise only its beginning stays

    def setText(self, text: str) -> None:
        super().setText(text)
        self.setToolTip(tooltip(text))

    def sizeHint(self) -> QSize:
        return self.minimumSizeHint()

    def minimumSizeHint(self) -> QSize:
        return QSize(20, super().minimumSizeHint().height())

    def paintEvent(self, event: QPaintEvent) -> None:
        text, metrics = self.text(), self.fontMetrics()
        if self.keeps_end:
            shown = elide(text, metrics, self.width())
        else:
            shown = metrics.elidedText(text, Qt.TextElideMode.ElideRight, self.width())
        with QPainter(self) as painter:
            painter.drawText(self.rect(), self.alignment(), shown)


class Choice(QComboBox):
    """A drop-down list that a passing turn of the mouse wheel does not change."""

    def __init__(self, name: str = "") -> None:
        super().__init__()
        self.setAccessibleName(name)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()


def pop_up(parent: QWidget, at: QPoint, entries: Mapping[str, Callable[[], object]]) -> None:
    """Show a context menu at a point of the screen."""
    menu = QMenu(parent)
    menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    for text, then in entries.items():
        menu.addAction(text.replace("&", "&&")).triggered.connect(lambda *_, then=then: then())
    menu.popup(at)


def button(text: str, on_click: Callable[[], object], *, kind: str = "") -> QPushButton:
    """Kinds: primary, stop."""
    made = QPushButton(text)
    made.setProperty("kind", kind)
    made.setAutoDefault(False)
    made.clicked.connect(lambda: on_click())
    return made


def row(*parts: Part, grow: Part = None) -> QBoxLayout:
    """The parts side by side. Spare room goes to the one that may `grow`."""
    return _fill(QHBoxLayout(), parts, grow)


def column(*parts: Part, grow: Part = None, margin: int = 0) -> QBoxLayout:
    layout = _fill(QVBoxLayout(), parts, grow)
    layout.setContentsMargins(margin, margin, margin, margin)
    return layout


def _fill(layout: QBoxLayout, parts: tuple[Part, ...], grow: Part) -> QBoxLayout:
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(6)
    for part in parts:
        if part is None:
            layout.addStretch(1)
        elif isinstance(part, QWidget):
            layout.addWidget(part, int(part is grow))
        else:
            layout.addLayout(part, int(part is grow))
    return layout


def scrolling(sheet: QWidget) -> QScrollArea:
    sheet.setProperty("kind", "sheet")
    area = QScrollArea(widgetResizable=True)
    area.setWidget(sheet)
    return area
