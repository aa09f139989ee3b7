"""A pyqtgraph plot in the program's theme."""

import html
from typing import Any

import pyqtgraph as pg
from PySide6.QtCore import QSize, Qt
from PySide6.QtGui import QColor, QMouseEvent, QPen

from labnet_gui import theme


def pen(colour: str, width: float = 1.0, *, dashed: bool = False, opacity: float = 1.0) -> QPen:
    shade = QColor(colour)
    shade.setAlphaF(opacity)
    style = Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine
    return pg.mkPen(shade, width=width, style=style)


class Plot(pg.PlotWidget):  # type: ignore[misc]
    """Drag to pan, use the wheel to zoom, and double-click to see everything again."""

    def __init__(self, x_label: str = "", y_label: str = "") -> None:
        super().__init__(enableMenu=False)
        self.setMinimumSize(120, 60)
        self.getPlotItem().setContentsMargins(0, 4, 6, 0)
        for side in ("left", "bottom"):
            axis = self.getAxis(side)
            axis.enableAutoSIPrefix(False)  # a scaled axis is too easily misread
            axis.setStyle(maxTickLevel=0, tickLength=4)
            axis.setTickDensity(1.2)
        self.set_labels(x_label, y_label)
        self._restyle()
        theme.on_change(self._restyle)

    def set_labels(self, x_label: str, y_label: str) -> None:
        """Name the axes, in plain text."""
        for side, text in (("bottom", x_label), ("left", y_label)):
            axis, escaped = self.getAxis(side), html.escape(text)
            if axis.labelText != escaped:
                axis.setLabel(escaped, color=theme.current().muted)

    def curve(self, **options: Any) -> pg.PlotCurveItem:
        """Add an empty line, which has gaps where its values are not finite."""
        line = pg.PlotCurveItem(connect="finite", **options)
        self.addItem(line)
        return line

    def sizeHint(self) -> QSize:
        return QSize(300, 160)

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        self.getPlotItem().autoBtnClicked()

    def _restyle(self) -> None:
        look = theme.current()
        self.setBackground(look.surface)
        for side in ("left", "bottom"):
            axis = self.getAxis(side)
            axis.setPen(look.tint(look.muted, 0.6))
            axis.setTextPen(look.muted)
