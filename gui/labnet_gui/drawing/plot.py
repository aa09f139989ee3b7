"""A pyqtgraph plot in the program's theme."""

import html
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, QSize, Qt, Signal
from PySide6.QtGui import QGuiApplication, QMouseEvent, QPainter, QPainterPath, QPen
from PySide6.QtWidgets import QGraphicsGridLayout, QGraphicsItem, QSizePolicy

from labnet.model.shot import Floats, Range
from labnet_gui import theme


def pen(colour: str, width: float = 1.0, *, dashed: bool = False) -> QPen:
    """A width of 0 is one pixel of the screen, which draws fastest."""
    pixels = max(1, width * QGuiApplication.primaryScreen().devicePixelRatio())
    style = Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine
    return pg.mkPen(colour, width=pixels, style=style)


def padded(low: float, high: float) -> Range:
    pad = 0.025 * (high - low) or 1.0
    return low - pad, high + pad


class Plot(pg.GraphicsView):  # type: ignore[misc]
    """Drag to pan, use the wheel to zoom, and double-click to see everything again.

    It is a view and two axes. A PlotWidget takes several frames' time to build its hidden menus.
    """

    view_reset = Signal()

    def __init__(self, x_label: str = "", y_label: str = "") -> None:
        super().__init__()
        self.zoomed = False  # by the user, whose view then stays
        self._framed: tuple[Range, Range] | None = None
        self.box = pg.ViewBox(enableMenu=False)
        self.y_axis, self.x_axis = (pg.AxisItem(s, linkView=self.box) for s in ("left", "bottom"))
        frame = pg.GraphicsWidget()
        grid = QGraphicsGridLayout(frame)
        grid.setContentsMargins(0, 6, 12, 0)
        grid.setSpacing(0)
        for item, place in ((self.y_axis, (0, 0)), (self.box, (0, 1)), (self.x_axis, (1, 1))):
            grid.addItem(item, *place)
        self.setCentralItem(frame)
        self.setMinimumSize(120, 60)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.box.sigRangeChangedManually.connect(self._keep_view)
        for axis in (self.x_axis, self.y_axis):
            axis.enableAutoSIPrefix(False)  # a scaled axis is too easily misread
            axis.setStyle(maxTickLevel=0, tickLength=4, hideOverlappingLabels=False)
            axis.setTickDensity(1.2)
        # pyqtgraph would leave a line's room between the numbers and the label.
        self.x_axis.setStyle(
            autoExpandTextSpace=False, tickTextHeight=self.fontMetrics().height() - 3
        )
        self.set_labels(x_label, y_label)
        self._restyle()
        theme.on_change(self._restyle)

    def set_labels(self, x_label: str, y_label: str) -> None:
        """Name the axes, in plain text."""
        for axis, text in ((self.x_axis, x_label), (self.y_axis, y_label)):
            if axis.labelText != (escaped := html.escape(text)):
                axis.setLabel(escaped, color=theme.current().muted)

    def addItem(self, item: QGraphicsItem) -> None:
        """Add something that is drawn in the data's coordinates."""
        self.box.addItem(item)

    def curve(self, **options: Any) -> pg.PlotCurveItem:
        """Add an empty line, which has gaps where its values are not finite."""
        line = pg.PlotCurveItem(connect="finite", **options)
        self.addItem(line)
        return line

    def frame(self, x: Range, values: Floats, *, steady: bool = True) -> None:
        """Show a span and some values. A steady axis stays as long as it suits them."""
        finite = values[np.abs(values) < 1e150]
        low, high = (float(finite.min()), float(finite.max())) if len(finite) else (-1.0, 1.0)
        margin = (0.2 if steady else 0.05) * (high - low) or abs(high) or 1.0
        y = low - margin, high + margin
        if steady and self._framed:
            bottom, top = self._framed[1]
            if not len(finite) or (
                bottom < low and high < top and top - bottom < 3 * (y[1] - y[0])
            ):
                y = bottom, top
        if not self.zoomed and (x, y) != self._framed:
            self._framed = x, y
            self.box.setRange(xRange=x, yRange=y, padding=0)

    def reset_view(self) -> None:
        if self._framed is None:
            self.box.enableAutoRange()
        elif self.zoomed:
            self.box.setRange(xRange=self._framed[0], yRange=self._framed[1], padding=0)
        self.zoomed = False
        self.view_reset.emit()

    def sizeHint(self) -> QSize:
        return QSize(300, 160)

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        self.reset_view()

    def _keep_view(self) -> None:
        self.zoomed = True

    def _restyle(self) -> None:
        look = theme.current()
        self.setBackground(look.surface)
        for axis in (self.x_axis, self.y_axis):
            axis.setPen(pen(look.tint(look.muted, 0.6)))
            axis.setTextPen(look.muted)


class Stroke(QGraphicsItem):
    """A line that is redrawn often. It skips the bookkeeping that makes a curve item slow."""

    def __init__(self, plot: Plot, *, smooth: bool = False) -> None:
        super().__init__()
        self.pen, self.path, self._smooth = QPen(), QPainterPath(), smooth
        self._view = plot.box
        self._area = self._view.viewRect()
        self._view.addItem(self, ignoreBounds=True)
        self._view.sigRangeChanged.connect(lambda: self._fill_view())

    def draw(self, x: Floats, y: Floats) -> None:
        """It has gaps where the values are not finite."""
        if has_points := len(y) > 0 and bool(np.isfinite(y).any()):
            self.path = pg.arrayToQPath(x, y, connect="finite")
            self.update()
        self.setVisible(has_points)

    def boundingRect(self) -> QRectF:
        return self._area

    def paint(self, painter: QPainter, *_: object) -> None:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing, self._smooth)
        painter.strokePath(self.path, self.pen)

    def _fill_view(self) -> None:
        self.prepareGeometryChange()
        self._area = self._view.viewRect()
