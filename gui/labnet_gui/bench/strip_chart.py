"""The sensors live, each in a lane of its own, and the spectrum of those on show."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from PySide6.QtCore import Qt, QTimer
from PySide6.QtGui import QResizeEvent
from PySide6.QtWidgets import QCheckBox, QScrollBar, QWidget

from labnet.model.shot import Floats
from labnet.rig.monitor.history import History, Summary
from labnet.rig.monitor.session import MOST_RATE
from labnet_gui import theme
from labnet_gui.drawing.legend import Legend
from labnet_gui.drawing.plot import Plot, Stroke, nearest, pen
from labnet_gui.drawing.thinning import envelope
from labnet_gui.parts.tasks import Latest
from labnet_gui.parts.widgets import Choice, ElidedLabel, Label, column, row

_FRAME_MS, _FIGURES_MS = 33, 400
_SPANS = (2, 10, 30, 120)  # seconds
_MOST_LANES, _LEAST_HEIGHT = 6, 105
_NOTHING = np.zeros(0)

Figures = tuple[Mapping[str, Summary], tuple[Floats, Floats], float]


class Lane(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.title, self.figures = ElidedLabel(kind="heading"), Label()
        self.figures.setFixedWidth(self.fontMetrics().horizontalAdvance("0" * 44))
        self.figures.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.plot = Plot()
        self.plot.y_axis.setWidth(self.fontMetrics().horizontalAdvance("0" * 9))
        self.plot.figure, self.plot.reading = self, self._read
        self.line, self._drawn = Stroke(self.plot), (_NOTHING, _NOTHING)
        layout = column(row(self.title, self.figures, grow=self.title), self.plot, grow=self.plot)
        layout.setSpacing(0)
        self.setLayout(layout)

    def draw(self, times: Floats, values: Floats, seconds: float) -> None:
        self._drawn = times, values
        span = self.plot.box.viewRange()[0] if self.plot.zoomed else (-seconds, 0.0)
        x, y = envelope(times, values, span, self.plot.width() // 2)
        self.plot.frame((-seconds, 0.0), y)
        self.line.draw(x, y)

    def _read(self, x: float, _: float) -> str:
        times, values = self._drawn
        return f"{times[at := nearest(times, x)]:.3f} s: {values[at]:.5g}" if len(times) else ""


class Spectrum(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.legend, self.plot = Legend(), Plot("frequency (Hz)", "unit/√Hz")
        self.plot.use_decades(self.plot.y_axis)
        self.plot.y_axis.setWidth(self.fontMetrics().horizontalAdvance("0" * 9))
        self.plot.figure, self.plot.reading = self, self._read
        self.lines = [Stroke(self.plot, smooth=True) for _ in range(_MOST_LANES)]
        self._drawn: tuple[Sequence[str], Floats, Floats] = (), _NOTHING, _NOTHING
        self.setLayout(column(self.legend, self.plot, grow=self.plot))

    def draw(
        self, nodes: Sequence[str], frequencies: Floats, densities: Floats, first: int
    ) -> None:
        """`first` is the first node's place among all the sensors, which gives the colours."""
        self._drawn = nodes, frequencies, densities
        colours = [theme.current().colour(first + at) for at in range(_MOST_LANES)]
        logs = np.log10(np.where(densities > 0, densities, np.nan))
        for at, line in enumerate(self.lines):
            line.pen = pen(colours[at])
            line.draw(frequencies, logs[at] if at < len(nodes) else _NOTHING)
        self.legend.set_entries([(f"node {n}", colours[at], "line") for at, n in enumerate(nodes)])
        known = logs[np.isfinite(logs)]
        decades = [np.floor(known.min()), np.ceil(known.max())] if len(known) else [-6, -3]
        top = float(f"{frequencies[-1]:.2g}") if len(frequencies) else MOST_RATE / 2
        self.plot.frame((0.0, top), np.array(decades), steady=False)

    def _read(self, x: float, _: float) -> str:
        nodes, frequencies, densities = self._drawn
        if not len(frequencies):
            return ""
        at = nearest(frequencies, x)
        values = (f"{node}: {row[at]:.3g}" for node, row in zip(nodes, densities, strict=True))
        return "\n".join([f"{frequencies[at]:.3g} Hz", *values])


class StripChart(QWidget):
    """The page shows `span`, `hold`, `rate` and `spectrum`."""

    def __init__(self) -> None:
        super().__init__()
        self.history: History | None = None
        self._held: History | None = None
        self._units: Mapping[str, str] = {}
        self._nodes: Sequence[str] = ()  # on show
        self.span, self.hold = Choice("Seconds on show"), QCheckBox("Hold")
        for seconds in _SPANS:
            self.span.addItem(f"Last {seconds} s", seconds)
        self.span.setCurrentIndex(1)
        self.rate, self.spectrum = ElidedLabel(tone="muted"), Spectrum()
        self.lanes, self.bar = [Lane()], QScrollBar(Qt.Orientation.Vertical)
        self._stack = column(self.lanes[0])
        self.setLayout(row(self._stack, self.bar, grow=self._stack))
        self.setMinimumHeight(_LEAST_HEIGHT)
        self._frames, self._figures = (QTimer(self, interval=ms) for ms in (_FRAME_MS, _FIGURES_MS))
        self._frames.timeout.connect(self._draw)
        self._figures.timeout.connect(self._ask_for_figures)
        self._reckoner = Latest(
            self, self._show_figures, lambda error: self.rate.setText(str(error))
        )
        self.hold.toggled.connect(self._hold)
        self.bar.valueChanged.connect(self._arrange)
        theme.on_change(self._arrange)
        self._arrange()

    def begin(self, history: History, units: Mapping[str, str]) -> None:
        self.history, self._units = history, units
        self.hold.setChecked(False)
        self._arrange()
        self._frames.start()
        self._figures.start()

    def end(self) -> None:
        """The last picture stays, without figures that would pass for live ones."""
        self._frames.stop()
        self._figures.stop()
        self._reckoner.cancel()
        self.rate.setText("")
        for lane in self.lanes:
            lane.figures.clear()

    def resizeEvent(self, event: QResizeEvent) -> None:
        self._arrange()

    def _arrange(self) -> None:
        nodes, look = self.history.nodes if self.history else (), theme.current()
        count = max(1, min(len(nodes), _MOST_LANES, self.height() // _LEAST_HEIGHT))
        self.bar.setRange(0, max(len(nodes) - count, 0))
        self.bar.setPageStep(count)
        self.bar.setVisible(len(nodes) > count)
        self._nodes = nodes[self.bar.value() :][:count]
        while len(self.lanes) < count:
            self.lanes.append(Lane())
            self._stack.addWidget(self.lanes[-1])
        for at, lane in enumerate(self.lanes):
            lane.setVisible(at < count)
            lane.plot.set_labels("time before now (s)" * (at == count - 1), "")
            lane.line.pen = pen(look.colour(self.bar.value() + at), 0)
        for lane, node in zip(self.lanes, self._nodes, strict=False):
            lane.title.setText(f"Node {node} ({self._units.get(node) or 'a.u.'})")
        self._reckoner.cancel()
        self._draw()

    def _hold(self, is_held: bool) -> None:
        self._held = self.history.copy() if is_held and self.history else None

    def _draw(self) -> None:
        if (history := self._held or self.history) is None:
            return
        seconds = self.span.currentData()
        times, rows = history.newest(seconds * MOST_RATE, self._nodes)
        for lane, values in zip(self.lanes, rows, strict=False):
            lane.draw(times - (times[-1] if len(times) else 0), values, seconds)

    def _ask_for_figures(self) -> None:
        if history := self._held or self.history:
            self._reckoner.submit(partial(_figures, history, self._nodes))

    def _show_figures(self, figures: Figures) -> None:
        summaries, spectra, rate = figures
        for lane, (level, noise) in zip(self.lanes, summaries.values(), strict=False):
            parts = (f"level {level:.4g}", level), (f"noise {noise:.2g} rms", noise)
            lane.figures.setText(",   ".join(text for text, x in parts if math.isfinite(x)))
        self.spectrum.draw(list(summaries), *spectra, self.bar.value())
        self.rate.setText(f"from {rate:.3g} readings a second" if math.isfinite(rate) else "")


def _figures(history: History, nodes: Sequence[str]) -> Figures:
    return history.summaries(nodes), history.spectra(nodes), history.rate()
