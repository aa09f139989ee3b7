"""Each edge function with its confidence band. A few plots serve any number of edges."""

import math
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QSize, Qt, QTimer
from PySide6.QtGui import QResizeEvent, QWheelEvent
from PySide6.QtWidgets import QCheckBox, QGraphicsPathItem, QGridLayout, QScrollBar, QWidget

from labnet_gui import theme
from labnet_gui.drawing.legend import Legend
from labnet_gui.drawing.plot import Plot, Stroke, padded, pen
from labnet_gui.live.pictures import EdgePicture
from labnet_gui.parts.widgets import ElidedLabel, Label, column, row

_SMALLEST = QSize(215, 150)
_MOST_COLUMNS = _MOST_ROWS = 3


class EdgePlot(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.title, self.margin = ElidedLabel(kind="heading"), Label(tone="muted")
        self.plot, self.band = Plot(), QGraphicsPathItem()
        self.plot.box.setMouseEnabled(False, False)  # the wheel scrolls through the edges
        self.plot.box.addItem(self.band, ignoreBounds=True)
        self.estimate, self.truth = (Stroke(self.plot, smooth=True) for _ in range(2))
        layout = column(row(self.title, self.margin, grow=self.title), self.plot, grow=self.plot)
        layout.setSpacing(0)
        self.setLayout(layout)

    def draw(self, edge: EdgePicture, *, relative: bool) -> None:
        look, origin = theme.current(), edge.value if relative else 0
        value, truth = edge.value - origin, edge.truth - origin
        known = np.isfinite(value + edge.margin)
        x, low, high = edge.x[known], (value - edge.margin)[known], (value + edge.margin)[known]
        shown = np.concatenate([value, truth, *([low, high] if relative else [])])
        self.plot.frame(padded(edge.x[0], edge.x[-1]), shown, steady=False)
        bottom, top = self.plot.box.viewRange()[1]
        rim = np.clip(np.concatenate([low, high[::-1]]), 2 * bottom - top, 2 * top - bottom)
        self.band.setPath(pg.arrayToQPath(np.concatenate([x, x[::-1]]), rim))
        self.band.setPen(pg.mkPen(None))
        self.band.setBrush(pg.mkBrush(look.tint(look.accent, 0.3)))
        self.estimate.pen, self.truth.pen = pen(look.accent, 2), pen(look.text, dashed=True)
        self.estimate.draw(edge.x, value)
        self.truth.draw(edge.x, truth)
        self.title.setText(edge.name.replace("->", "→"))
        without = "unbounded error" if np.isfinite(value).any() else "no estimate yet"
        self.margin.setText(f"±{edge.margin[known].max():.2g}" if known.any() else without)
        tail, head = edge.units
        self.plot.set_labels(f"x ({tail})", f"{'Δf' if relative else 'f'} ({head}/s)")


class EdgePlots(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.edges: Sequence[EdgePicture] = ()
        self.plots: list[EdgePlot] = []
        self._columns = self._rows = 1
        self._stale: list[int] = []
        self.relative = QCheckBox("Magnify the band")  # the page shows it, in the heading
        self.relative.setToolTip("Subtract the estimate, to see a narrow band and the truth in it")
        self.legend, self.bar = Legend(), QScrollBar(Qt.Orientation.Vertical)
        self._area = QWidget()
        self._area.setMinimumSize(_SMALLEST)
        self._grid = QGridLayout(self._area)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setHorizontalSpacing(16)
        self._grid.setSizeConstraint(QGridLayout.SizeConstraint.SetNoConstraint)
        body = row(self._area, self.bar, grow=self._area)
        self.setLayout(column(self.legend, body, grow=body))
        # One plot in each turn of the event loop, so that a new estimate never holds up a frame.
        self._turns = QTimer(self, interval=35)
        self._turns.timeout.connect(self._draw_next)
        self.bar.valueChanged.connect(self._refresh)
        self.relative.toggled.connect(self._refresh)
        theme.on_change(self._refresh)

    def show_edges(self, edges: Sequence[EdgePicture]) -> None:
        self.edges = edges
        self._refresh()

    def reveal(self, name: str) -> None:
        names = [edge.name for edge in self.edges]
        at = names.index(name) // self._columns if name in names else self.bar.value()
        if not 0 <= at - self.bar.value() < self._rows:
            self.bar.setValue(at)

    def sizeHint(self) -> QSize:
        return _SMALLEST * 2

    def resizeEvent(self, event: QResizeEvent) -> None:
        self._refresh()

    def wheelEvent(self, event: QWheelEvent) -> None:
        self.bar.setValue(self.bar.value() - int(np.sign(event.angleDelta().y())))

    def _refresh(self) -> None:
        look, count = theme.current(), len(self.edges)
        most_rows = max(1, min(_MOST_ROWS, (self.height() - 20) // _SMALLEST.height()))
        most_columns = max(1, min(_MOST_COLUMNS, (self.width() - 16) // _SMALLEST.width()))
        self._columns = max(1, min(most_columns, math.ceil(count / most_rows)))
        needed = math.ceil(count / self._columns)
        self._rows = min(most_rows, needed)
        self.bar.setRange(0, needed - self._rows)
        self.bar.setPageStep(self._rows)
        self.bar.setVisible(needed > self._rows)
        for at in range(_MOST_ROWS):
            self._grid.setRowStretch(at, int(at < self._rows))
            self._grid.setColumnStretch(at, int(at < self._columns))
        for plot in self.plots[self._rows * self._columns :]:
            plot.hide()
        slots = range(self._rows * self._columns)
        self._stale = list(dict.fromkeys([*(at for at in self._stale if at in slots), *slots]))
        self._turns.start()
        entries = [
            ("estimate", look.accent, "line"),
            ("95% band", look.tint(look.accent, 0.3), "band"),
        ]
        has_truth = any(np.isfinite(edge.truth).any() for edge in self.edges[:1])
        self.legend.set_entries(entries + [("truth", look.text, "dashed")] * has_truth)

    def _draw_next(self) -> None:
        if not self._stale:
            self._turns.stop()
            return
        slot = self._stale[0]
        if slot >= len(self.plots):
            self.plots.append(EdgePlot())
            return
        plot, at = self.plots[self._stale.pop(0)], self.bar.value() * self._columns + slot
        place = divmod(slot, self._columns)
        if plot.property("place") != str(place):
            plot.setProperty("place", str(place))
            self._grid.addWidget(plot, *place)
        if at < len(self.edges):
            plot.draw(self.edges[at], relative=self.relative.isChecked())
        plot.setVisible(at < len(self.edges))
