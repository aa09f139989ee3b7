"""The shots as they would be stored, or the file's bare columns until they can be read."""

from typing import Any

import numpy as np
from PySide6.QtWidgets import QWidget

from labnet.formats.table.preview import Glimpse
from labnet.model.shot import Floats, Shot
from labnet_gui import theme
from labnet_gui.drawing.legend import Legend
from labnet_gui.drawing.plot import Plot, padded, pen
from labnet_gui.parts.widgets import column

_MOST_SHOTS = 20
_MOST_COLUMNS = 6
_MOST_POINTS = 2000


def _thinned(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """With each stretch's lowest and highest, so that a spike still shows."""
    is_drawn = np.abs(y) < 1e37  # not a gap, nor an overload
    x, y = x[is_drawn], y[is_drawn]
    if len(y) <= _MOST_POINTS:
        return x, y
    starts = np.linspace(0, len(y), _MOST_POINTS // 2, endpoint=False).astype(int)
    ends = np.column_stack([np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)])
    return np.repeat(x[starts], 2), ends.ravel()


class Picture(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.plot, self.legend = Plot(), Legend()
        self.curves: list[Any] = []
        self.setLayout(column(self.legend, self.plot, grow=self.plot))

    def show_shots(self, shots: list[Shot]) -> None:
        lines = [
            (f"Node {node}", trace.times, trace.values)
            for shot in shots[:_MOST_SHOTS]
            for node, trace in shot.traces.items()
        ]
        self._draw(lines, "Time (s)", "Reading")

    def show_columns(self, columns: list[Glimpse]) -> None:
        lines = [
            (each.heading, np.arange(1.0, len(each.values) + 1), each.values)
            for each in columns
            if each.values is not None
        ]
        self._draw(lines[:_MOST_COLUMNS], "Row", "As in the file")

    def _draw(self, lines: list[tuple[str, Floats, Floats]], x_label: str, y_label: str) -> None:
        while self.curves:
            self.plot.box.removeItem(self.curves.pop())
        names = dict.fromkeys(name for name, *_ in lines)
        colours = {name: theme.current().colour(at) for at, name in enumerate(names)}
        points = [_thinned(x, y) for _, x, y in lines]
        for (name, *_), (x, y) in zip(lines, points, strict=True):
            self.curves.append(self.plot.curve(x=x, y=y, pen=pen(colours[name])))
        self.legend.set_entries([(name, colour, "line") for name, colour in colours.items()])
        self.plot.set_labels(x_label, y_label)
        xs, ys = (np.concatenate([[], *(pair[axis] for pair in points)]) for axis in (0, 1))
        self.plot.zoomed = False
        self.plot.frame(padded(xs.min(), xs.max()) if xs.size else (0, 1), ys, steady=False)
