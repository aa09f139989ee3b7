"""A pyqtgraph plot in the program's theme."""

import html
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QEvent, QRectF, QSize, Qt, Signal
from PySide6.QtGui import (
    QContextMenuEvent,
    QGuiApplication,
    QMouseEvent,
    QPainter,
    QPainterPath,
    QPen,
)
from PySide6.QtWidgets import QFrame, QGraphicsGridLayout, QGraphicsItem, QSizePolicy, QWidget

from labnet.errors import LabnetError
from labnet.model.shot import Floats, Range, Trace
from labnet_gui import theme
from labnet_gui.drawing import images
from labnet_gui.parts import dialogs
from labnet_gui.parts.cards import Card
from labnet_gui.parts.widgets import Label, pop_up


def pen(colour: str, width: float = 1.0, *, dashed: bool = False) -> QPen:
    """A width of 0 is one pixel of the screen, which draws fastest."""
    pixels = max(1, width * QGuiApplication.primaryScreen().devicePixelRatio())
    style = Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine
    return pg.mkPen(colour, width=pixels, style=style)


def nearest(x: Floats, at: float) -> int:
    """The place of the point that the cursor is closest to."""
    return int(np.abs(x - at).argmin())


def read_traces(traces: Mapping[str, Trace], time: float) -> str:
    """Each one's sample that is nearest to the cursor."""
    picked = {node: (t.times, t.values, nearest(t.times, time)) for node, t in traces.items()}
    return "\n".join(f"{n}: {y[at]:.5g} at {x[at]:.4g} s" for n, (x, y, at) in picked.items())


def padded(low: float, high: float) -> Range:
    pad = 0.025 * (high - low) or 1.0
    return low - pad, high + pad


class Plot(pg.GraphicsView):  # type: ignore[misc]
    """Drag to pan, use the wheel to zoom, and double-click to see everything again.

    The cursor reads values, and a right click copies, saves or enlarges.

    It is a view and two axes. A PlotWidget takes several frames' time to build its hidden menus.
    """

    view_reset = Signal()
    enlarging = Signal()  # the user asks for this plot, and not merely its card

    def __init__(self, x_label: str = "", y_label: str = "") -> None:
        super().__init__()
        self.zoomed = False  # by the user, whose view then stays
        self.figure: QWidget = self  # what is copied or saved, with any title and legend
        self.reading: Callable[[float, float], str] = "{:.5g}, {:.5g}".format  # at the cursor
        self._framed: tuple[Range, Range] | None = None
        self._cursor, self.readout = QFrame(self), Label(kind="readout")
        self._cursor.setProperty("kind", "cursor")
        for overlay in (self._cursor, self.readout):
            overlay.setParent(self)
            overlay.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
            overlay.hide()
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

    def use_decades(self, axis: pg.AxisItem) -> None:
        """Label an axis on which logarithms are drawn."""
        axis.tickStrings = lambda values, *_: [f"1e{value:.0f}" for value in values]
        axis.tickSpacing = lambda low, high, size: [(max(1, np.ceil((high - low) * 22 / size)), 0)]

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

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        super().mouseMoveEvent(event)
        at, area = event.position().toPoint(), self.box.sceneBoundingRect().toRect()
        point = self.box.mapSceneToView(self.mapToScene(at))
        text = self.reading(point.x(), point.y()) if area.contains(at) else ""
        self.readout.setText(text)
        self.readout.adjustSize()
        width = self.readout.width()  # it goes on the side of the cursor that has more room
        left = at.x() - width - 8 if at.x() > self.width() / 2 else at.x() + 8
        self.readout.move(max(min(left, self.width() - width), 0), area.top())
        self._cursor.setGeometry(at.x(), area.top(), 1, area.height())
        self._show_cursor(bool(text))

    def leaveEvent(self, event: QEvent) -> None:
        super().leaveEvent(event)
        self._show_cursor(False)

    def contextMenuEvent(self, event: QContextMenuEvent) -> None:
        entries: dict[str, Callable[[], object]] = {}
        card = self.parentWidget()
        while card is not None and not isinstance(card, Card):
            card = card.parentWidget()
        if card is not None and card.is_enlarged:
            entries["Restore"] = lambda: card.enlarge(False)
        elif card is not None:
            entries["Enlarge"] = lambda: self._enlarge(card)
        if self.zoomed:
            entries["Show all"] = self.reset_view
        entries["Copy image"] = self._copy
        entries["Save as PNG or SVG…"] = lambda: dialogs.choose_file(
            self, "Save the plot", images.FILTERS, self._save, save_as=Path("plot.png")
        )
        pop_up(self, event.globalPos(), entries)

    def _enlarge(self, card: Card) -> None:
        card.enlarge(True)
        self.enlarging.emit()

    def _show_cursor(self, wanted: bool) -> None:
        for overlay in (self._cursor, self.readout):
            overlay.setVisible(wanted)
            overlay.raise_()

    def _copy(self) -> None:
        self._show_cursor(False)
        QGuiApplication.clipboard().setImage(images.image_of(self.figure))

    def _save(self, path: Path) -> None:
        self._show_cursor(False)
        try:
            images.save_image(self.figure, path)
        except (LabnetError, OSError) as error:
            dialogs.show_error(self, "Cannot save the plot", error)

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
