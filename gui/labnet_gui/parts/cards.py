"""The panels that a page is made of, and the splitters between them."""

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QIcon
from PySide6.QtWidgets import QFrame, QLayout, QSplitter, QToolButton, QWidget

from labnet_gui import theme
from labnet_gui.parts.widgets import ElidedLabel, Label, Part, column, row


class Card(QFrame):
    """A panel with a heading. One that `enlarges` has a button that gives it the whole page."""

    enlarged = Signal(bool)

    def __init__(
        self,
        title: str | QWidget,
        body: QWidget | QLayout,
        *beside_title: Part,
        enlarges: bool = False,
    ) -> None:
        super().__init__()
        self.setProperty("kind", "card")
        self.is_enlarged = False
        self._hidden: list[QWidget] = []
        self._button = QToolButton(autoRaise=True)
        self._button.clicked.connect(lambda: self.enlarge(not self.is_enlarged))
        caption = next((part for part in beside_title if isinstance(part, ElidedLabel)), None)
        name = Label(title, kind="heading") if isinstance(title, str) else title
        parts = name, *(() if caption else (None,)), *beside_title, *[self._button] * enlarges
        self.setLayout(column(row(*parts, grow=caption), body, grow=body, margin=8))
        self.enlarge(False)

    def enlarge(self, wanted: bool) -> None:
        """Hide the panels that share its splitters, or bring them back."""
        for panel in self._hidden:
            panel.show()
        self.is_enlarged, self._hidden = wanted, []
        inner: QWidget = self
        while wanted and isinstance(outer := inner.parentWidget(), QSplitter):
            self._hidden += filter(None, map(outer.widget, range(outer.count())))
            self._hidden.remove(inner)
            inner = outer
        for panel in self._hidden:
            panel.hide()
        word = "Restore" if wanted else "Enlarge"
        self._button.setText(word)
        self._button.setToolTip(word)
        self._button.setIcon(QIcon(str(theme.ICONS / "enlarge.svg")))
        styles = Qt.ToolButtonStyle
        self._button.setToolButtonStyle(
            styles.ToolButtonTextBesideIcon if wanted else styles.ToolButtonIconOnly
        )
        self.enlarged.emit(wanted)


def split(*shares: tuple[QWidget, int], vertical: bool = False) -> QSplitter:
    """Panels that the user can resize, each with its first share of the room."""
    splitter = QSplitter(Qt.Orientation.Vertical if vertical else Qt.Orientation.Horizontal)
    splitter.setHandleWidth(8)
    splitter.setChildrenCollapsible(False)
    for widget, _ in shares:
        splitter.addWidget(widget)
    splitter.setSizes([10_000 * share for _, share in shares])
    return splitter
