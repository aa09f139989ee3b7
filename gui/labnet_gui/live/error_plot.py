"""How the errors fall as the shots add up."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtWidgets import QWidget

from labnet_gui import theme
from labnet_gui.drawing.legend import Legend
from labnet_gui.drawing.plot import Plot, Stroke, padded, pen
from labnet_gui.live.pictures import ErrorPoint
from labnet_gui.parts.widgets import column, counted

_MOST_POINTS = 200


class ErrorPlot(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.points: dict[int, ErrorPoint] = {}
        self._target: float | None = None
        self.total = 0
        self.legend, self.plot = Legend(), Plot("shots", "error")
        self.plot.use_decades(self.plot.y_axis)
        self.plot.figure, self.plot.reading = self, self._read
        self.plot.box.setMouseEnabled(False, False)
        self._goal, self._actual, self._typical, self._largest = (
            Stroke(self.plot, smooth=True) for _ in range(4)
        )
        self._latest = pg.ScatterPlotItem(size=6, pen=None)
        self.plot.addItem(self._latest)
        self.setLayout(column(self.legend, self.plot, grow=self.plot))
        self.plot.view_reset.connect(self._draw)
        theme.on_change(self._draw)

    def begin(self, target: float | None) -> None:
        self.points, self._target, self.total = {}, target, 0
        self._draw()

    def add(self, *points: ErrorPoint) -> None:
        self.points |= {point.shots: point for point in points}
        while len(self.points) > _MOST_POINTS:  # drop the point whose neighbours are closest
            shots = np.array(sorted(self.points))
            del self.points[int(shots[1 + np.argmin(shots[2:] - shots[:-2])])]
        self._draw()

    def _read(self, shots: float, _: float) -> str:
        if not self.points:
            return ""
        point = min(self.points.values(), key=lambda point: abs(point.shots - shots))
        errors = zip(("largest", "rms", "true rms"), point[1:], strict=True)
        known = (f"{name} {error:.2g}" for name, error in errors if np.isfinite(error))
        return "\n".join([counted(point.shots, "shot"), *known])

    def _draw(self) -> None:
        look = theme.current()
        shots, *errors = np.array(sorted(self.points.values())).reshape(-1, 4).T
        largest, typical, actual = (np.log10(np.where(e > 0, e, np.nan)) for e in errors)
        span = np.array([0, max(self.total, *shots, 5)])
        goal = np.log10(np.full(2, self._target or np.nan))
        entries = []
        for curve, x, y, name, colour, style in (
            (self._largest, shots, largest, "largest stderr", look.colour(0), "line"),
            (self._typical, shots, typical, "rms stderr", look.colour(1), "line"),
            (self._actual, shots, actual, "true rms", look.text, "dashed"),
            (self._goal, span, goal, "target", look.good, "dashed"),
        ):
            curve.pen = pen(colour, 2 if curve is self._largest else 1, dashed=style == "dashed")
            curve.draw(x, y)
            if style == "line" or np.isfinite(y).any():
                entries.append((name, colour, style))
        self.legend.set_entries(entries)
        newest = np.flatnonzero(np.isfinite(largest))[-1:]
        self._latest.setData(shots[newest], largest[newest], brush=look.colour(0))
        every = np.concatenate([largest, typical, actual, goal])
        every = every[np.isfinite(every)]
        decades = [np.floor(every.min()), np.ceil(every.max())] if len(every) else [-3, 0]
        self.plot.frame(padded(*span), np.array(decades), steady=False)
