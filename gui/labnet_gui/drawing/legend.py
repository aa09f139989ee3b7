"""A one-line key for a plot, which covers none of the data."""

from collections.abc import Sequence

from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPaintEvent
from PySide6.QtWidgets import QWidget

from labnet_gui import theme
from labnet_gui.drawing.plot import pen

_MARKS = {"o": "●", "s": "■", "t1": "▲", "d": "◆", "x": "×"}
_SWATCH = 22


class Legend(QWidget):
    """Each entry is a name, a colour, and "line", "dashed", "band" or a pyqtgraph symbol."""

    def __init__(self) -> None:
        super().__init__()
        self.entries: Sequence[tuple[str, str, str]] = ()
        self.setFixedHeight(self.fontMetrics().height() + 2)

    def set_entries(self, entries: Sequence[tuple[str, str, str]]) -> None:
        if entries != self.entries:
            self.entries = entries
            self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        metrics, x, middle = self.fontMetrics(), 0, self.height() // 2
        widths = [metrics.horizontalAdvance(name) + 1 for name, *_ in self.entries]
        room = self.width() - len(widths) * (_SWATCH + 10)
        longest = max(widths, default=0)
        while longest > 20 and sum(min(width, longest) for width in widths) > room:
            longest -= 4
        with QPainter(self) as painter:
            for (name, colour, style), width in zip(self.entries, widths, strict=True):
                swatch = QRectF(x, 0, _SWATCH - 4, self.height())
                painter.setPen(pen(colour, 2, dashed=style == "dashed"))
                if style in _MARKS:
                    painter.drawText(swatch, Qt.AlignmentFlag.AlignCenter, _MARKS[style])
                elif style == "band":
                    painter.fillRect(swatch.adjusted(0, 3, 0, -3), QColor(colour))
                else:
                    painter.drawLine(x, middle, x + _SWATCH - 4, middle)
                painter.setPen(QColor(theme.current().muted))
                shown = metrics.elidedText(name, Qt.TextElideMode.ElideMiddle, longest)
                place = QRectF(x + _SWATCH, 0, longest, self.height())
                painter.drawText(place, Qt.AlignmentFlag.AlignVCenter, shown)
                x += _SWATCH + min(width, longest) + 10
