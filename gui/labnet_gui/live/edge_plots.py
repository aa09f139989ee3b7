"""Each edge function with its confidence band. A few plots serve any number of edges."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QSize, Qt, QTimer
from PySide6.QtGui import QPainterPath, QResizeEvent, QWheelEvent
from PySide6.QtWidgets import QCheckBox, QGraphicsPathItem, QGridLayout, QScrollBar, QWidget

from labnet.model.shot import Floats
from labnet_gui import theme
from labnet_gui.drawing.legend import Legend
from labnet_gui.drawing.plot import Plot, Stroke, nearest, padded, pen
from labnet_gui.live.pictures import EdgePicture
from labnet_gui.parts.widgets import ElidedLabel, Label, column, row, tooltip

_SMALLEST = QSize(215, 148)
_MOST_COLUMNS = _MOST_ROWS = 3


class EdgePlot(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.title, self.margin = ElidedLabel(kind="heading"), Label(tone="muted")
        self.formula = ElidedLabel(tone="muted")
        self.formula.keeps_end = False
        self.edge: EdgePicture | None = None
        self.plot, self.band, self._rival_band = Plot(), QGraphicsPathItem(), QGraphicsPathItem()
        self.plot.figure, self.plot.reading = self, self._read
        self.plot.box.setMouseEnabled(False, False)  # the wheel scrolls through the edges
        for band in (self.band, self._rival_band):
            band.setPen(pg.mkPen(None))
            self.plot.box.addItem(band, ignoreBounds=True)
        self.flanks = [Stroke(self.plot, smooth=True) for _ in range(2)]
        self.estimate, self.rival, self.truth = (Stroke(self.plot, smooth=True) for _ in range(3))
        heading = row(self.title, self.margin, grow=self.title)
        layout = column(heading, self.formula, self.plot, grow=self.plot)
        layout.setSpacing(0)
        self.setLayout(layout)

    def draw(self, edge: EdgePicture, *, relative: bool) -> None:
        self.edge, look, origin = edge, theme.current(), edge.value if relative else 0
        value, truth, rival = edge.value - origin, edge.truth - origin, edge.rival - origin
        rims = [value - edge.margin, value + edge.margin] if relative else []
        flanks = [] if relative else [values for _, values in edge.flanks]
        shown = np.concatenate([value, truth, rival, *rims, *flanks])
        self.plot.frame(padded(edge.x[0], edge.x[-1]), shown, steady=False)
        self.band.setPath(self._band(edge.x, value, edge.margin))
        self.band.setBrush(pg.mkBrush(look.tint(look.accent, 0.3)))
        self._rival_band.setPath(self._band(edge.x, rival, edge.rival_margin))
        self._rival_band.setPen(pen(look.excited, dashed=True))
        for line, y, style in (
            (self.estimate, value, pen(look.accent, 2)),
            (self.rival, rival, pen(look.excited, 1.5)),
            (self.truth, truth, pen(look.text, dashed=True)),
        ):
            line.pen = style
            line.draw(edge.x, y)
        for at, line in enumerate(self.flanks):
            line.pen = pen(look.tint(look.accent, 0.55))
            line.draw(edge.x, flanks[at] if at < len(flanks) else np.full_like(edge.x, np.nan))
        known = np.isfinite(value + edge.margin)
        formula = edge.formula and f"f = {edge.formula}"
        is_long = self.fontMetrics().horizontalAdvance(formula) > self.width()
        self.formula.setText(_shortened(formula) if is_long else formula)
        self.formula.setToolTip(tooltip(formula))
        self.title.setText(edge.name.replace("->", "→") + " (flow)" * edge.is_flow)
        without = "no curve" if edge.formula else "no estimate yet"
        without = "unbounded error" if np.isfinite(value).any() else without
        self.margin.setText(f"±{edge.margin[known].max():.2g}" if known.any() else without)
        tail, head = edge.units
        held = f", at {edge.held}" * bool(edge.held)
        self.plot.set_labels(f"x ({tail}){held}", f"{'Δf' if relative else 'f'} ({head}/s)")

    def _band(self, x: Floats, value: Floats, margin: Floats) -> QPainterPath:
        known = np.isfinite(value + margin)
        x, low, high = x[known], (value - margin)[known], (value + margin)[known]
        bottom, top = self.plot.box.viewRange()[1]
        rim = np.clip(np.concatenate([low, high[::-1]]), 2 * bottom - top, 2 * top - bottom)
        return pg.arrayToQPath(np.concatenate([x, x[::-1]]), rim)

    def _read(self, x: float, _: float) -> str:
        if (edge := self.edge) is None:
            return ""
        at = nearest(edge.x, x)
        lines = (
            (edge.x, f"x = {edge.x[at]:.4g}"),
            (edge.value, f"f = {edge.value[at]:.5g} ± {edge.margin[at]:.2g}"),
            *((values, f"{values[at]:.5g} at {held}") for held, values in edge.flanks),
            (edge.rival, f"other {edge.rival[at]:.5g} ± {edge.rival_margin[at]:.2g}"),
            (edge.truth, f"truth {edge.truth[at]:.5g}"),
        )
        return "\n".join(text for values, text in lines if np.isfinite(values[at]))


def _shortened(formula: str) -> str:
    """With each coefficient to three digits."""
    coefficient = r"(?:(?<= )|(?<= -))\d[\d.]*(?:e[-+]\d+)?(?=\*)"
    return re.sub(coefficient, lambda found: f"{float(found[0]):.3g}", formula)


class EdgePlots(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.edges: Sequence[EdgePicture] = ()
        self._given: Sequence[EdgePicture] = ()  # in the network's order
        self._rival, self._is_single = "", False
        self.plots: list[EdgePlot] = []
        self._columns = self._rows = 1
        self._stale: list[int] = []
        self.relative = QCheckBox("Magnify the band")  # the page shows it, in the heading
        self.relative.setToolTip("Subtract the estimate, to see a narrow band and the truth in it")
        self.worst_first = QCheckBox("Worst first")
        self.worst_first.setToolTip("Sort the edges by the greatest width of their bands")
        self.worst_first.toggled.connect(self._sort)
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

    def show_edges(self, edges: Sequence[EdgePicture], rival: str = "") -> None:
        self._given, self._rival = edges, rival
        self._sort()

    def show_alone(self, edge: EdgePicture | None) -> None:
        """Give one edge all the room, or with None share it again."""
        self._is_single = edge is not None
        self._refresh()
        if edge:
            self.reveal(edge.name)

    def _sort(self) -> None:
        is_sorted = self.worst_first.isChecked()
        self.edges = sorted(self._given, key=lambda edge: -edge.error) if is_sorted else self._given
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
        if self._is_single:
            most_rows = most_columns = 1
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
        if any(np.isfinite(edge.rival).any() for edge in self.edges if self._rival):
            entries.append((self._rival, look.excited, "line"))
        if any(edge.flanks for edge in self.edges):
            entries.append(("other nodes low, high", look.tint(look.accent, 0.55), "line"))
        has_truth = any(np.isfinite(edge.truth).any() for edge in self.edges[:1])
        self.legend.set_entries(entries + [("truth", look.text, "dashed")] * has_truth)

    def _draw_next(self) -> None:
        if not self._stale:
            self._turns.stop()
            return
        slot = self._stale[0]
        if slot >= len(self.plots):
            self.plots.append(new := EdgePlot())
            new.plot.enlarging.connect(lambda: self.show_alone(new.edge))
            return
        plot, at = self.plots[self._stale.pop(0)], self.bar.value() * self._columns + slot
        place = divmod(slot, self._columns)
        if plot.property("place") != str(place):
            plot.setProperty("place", str(place))
            self._grid.addWidget(plot, *place)
        if at < len(self.edges):
            plot.draw(self.edges[at], relative=self.relative.isChecked())
        plot.setVisible(at < len(self.edges))
