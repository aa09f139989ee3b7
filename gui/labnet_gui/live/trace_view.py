"""One shot's traces with the prediction, the shots before it, its inputs and the residuals."""

from collections import deque
from collections.abc import Iterable
from itertools import zip_longest

import numpy as np
import pyqtgraph as pg
from PySide6.QtWidgets import QComboBox, QWidget

from labnet.model.shot import Floats, Shot, Trace
from labnet_gui import theme
from labnet_gui.drawing.legend import Legend
from labnet_gui.drawing.plot import Plot, Stroke, padded, pen, read_traces
from labnet_gui.drawing.thinning import envelope
from labnet_gui.live.input_plot import InputPlot
from labnet_gui.live.pictures import ShotPicture, Subject, most_active
from labnet_gui.parts.widgets import Choice, column

Line = tuple[Floats, Floats]

_SYMBOLS = ("o", "s", "t1", "d")  # one for each sensor on show
_FADES = (0.6, 0.4, 0.22)
_MOST_DOTS = 100
_MOST_WIDE = 400  # points in a wide line, which is slow to draw
_NOTHING: Line = (np.zeros(0), np.zeros(0))


class _Series:
    """Dots while the samples are few, and otherwise a line."""

    def __init__(self, plot: Plot, symbol: str, size: int, width: float = 0) -> None:
        self.line, self._width = Stroke(plot), width
        self.dots = pg.ScatterPlotItem(symbol=symbol, size=size, pen=None)
        plot.box.addItem(self.dots, ignoreBounds=True)

    def set_colour(self, colour: str) -> None:
        self._pens = pen(colour, 0), pen(colour, self._width)
        self.dots.setBrush(colour)

    def draw(self, line: Line, *, as_dots: bool) -> None:
        self.line.pen = self._pens[len(line[0]) <= _MOST_WIDE]
        self.line.draw(*(_NOTHING if as_dots else line))
        finite = np.flatnonzero(np.isfinite(line[1])) if as_dots else ()
        self.dots.setVisible(len(finite) > 0)  # even an empty one is slow to paint
        if len(finite):
            self.dots.setData(line[0][finite], line[1][finite])


class TraceView(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.picture: ShotPicture | None = None
        self._subject: Subject | None = None
        self._fades: dict[tuple[object, ...], Line] = {}  # earlier shots, thinned once
        self._earlier: deque[Shot] = deque(maxlen=len(_FADES))
        self._horizon, self._samples = 0.0, 0  # as planned
        self._is_driven = False  # once a shot has had held inputs, their plot stays
        self.sensor = Choice("Sensor on show")  # the page shows it, in this view's heading
        self.sensor.setMinimumContentsLength(11)
        self.sensor.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.legend, self.traces, self.residuals = Legend(), Plot(), Plot()
        self.inputs = InputPlot()
        self.traces.x_axis.setStyle(showValues=False)
        for plot in (self.traces, self.inputs, self.residuals):
            plot.y_axis.setWidth(self.fontMetrics().horizontalAdvance("0" * 10))
            plot.figure = self
        self.traces.reading, self.residuals.reading = self._read_traces, self._read_residuals
        self.residuals.box.setMouseEnabled(False, False)
        self._zero = Stroke(self.residuals)
        self.fading = [Stroke(self.traces) for _ in _FADES]
        self.measured = [_Series(self.traces, symbol, 6, 2.5) for symbol in _SYMBOLS]
        self.misfits = [_Series(self.residuals, symbol, 5) for symbol in _SYMBOLS]
        self.model = Stroke(self.traces, smooth=True)
        self.left_out = _Series(self.traces, "x", 11)
        layout = column(self.legend, self.traces, self.inputs, self.residuals)
        layout.setSpacing(0)
        layout.setStretch(1, 4)
        layout.setStretch(2, 2)
        layout.setStretch(3, 3)
        self.setLayout(layout)
        self.sensor.activated.connect(self.redraw)
        self.traces.box.sigRangeChangedManually.connect(self.redraw)
        self.traces.view_reset.connect(self.redraw)
        theme.on_change(self._restyle)
        self._restyle()

    def begin(self, subject: Subject) -> None:
        self._subject, self.picture = subject, None
        self._earlier.clear()
        experiment, measured = subject.campaign.experiment, subject.campaign.model.measured
        self._samples = 1 if subject.rig_kind == "imported" else experiment.samples or 1
        self._horizon = (experiment.interval or 0) * (self._samples - 1)
        self._is_driven = experiment.excitation == "balanced"
        self._horizon *= not self._is_driven  # each such shot has a length of its own
        self.sensor.clear()
        self.sensor.addItems(
            ["All sensors" if len(measured) <= len(_SYMBOLS) else "Most active", *measured]
        )
        self.sensor.setVisible(len(measured) > 1)
        self.residuals.reset_view()
        self.traces.reset_view()

    def show_picture(self, picture: ShotPicture | None) -> None:
        before, index = self.picture, picture and picture.shot.index
        if before and before.is_stored and before.shot.index != index:
            self._earlier.appendleft(before.shot)
        for again in [shot for shot in self._earlier if shot.index == index]:
            self._earlier.remove(again)
        self.picture = picture
        self.redraw()

    def redraw(self) -> None:
        look, picture = theme.current(), self.picture or ShotPicture(Shot(0, {}, {}))
        nodes = self._nodes_on_show(picture.shot)
        traces = [picture.shot.traces[node] for node in nodes]
        ends = [0.0, self._horizon, *(t.times[at] for t in traces for at in (0, -1))]
        span = (
            self.traces.box.viewRange()[0] if self.traces.zoomed else padded(min(ends), max(ends))
        )
        columns = max(50, self.traces.width() // 2)

        def cut(times: Floats, values: Floats) -> Line:
            return envelope(times, values, span, columns)

        measured = [cut(trace.times, trace.values) for trace in traces]
        misfits = [
            cut(trace.times, picture.residuals[node]) if node in picture.residuals else _NOTHING
            for node, trace in zip(nodes, traces, strict=True)
        ]
        to_come = 0 if self.traces.zoomed else self._samples  # a slow shot keeps one look
        as_dots = max([to_come, *(len(times) for times, _ in measured)]) <= _MOST_DOTS
        for group, lines in ((self.measured, measured), (self.misfits, misfits)):
            for at, series in enumerate(group):
                series.draw(lines[at] if at < len(lines) else _NOTHING, as_dots=as_dots)
        self.model.draw(
            *_joined(_thinned(*picture.model[n], span) for n in nodes if n in picture.model)
        )
        self.model.pen = pen(look.text, dashed=not as_dots)  # or it would hide a clean trace
        keys = [(shot, *span, *nodes) for shot in self._earlier]
        self._fades = {
            key: self._fades.get(key) or _faded(shot, nodes, span)
            for key, shot in zip(keys, self._earlier, strict=True)
        }
        for curve, line in zip_longest(self.fading, self._fades.values()):
            curve.draw(*(line or _NOTHING))
        crosses = (
            (trace.times, picture.left_out[n]) for n, trace in zip(nodes, traces, strict=True)
        )
        flagged = _joined(cut(*line) for line in crosses if not np.isnan(line[1]).all())
        self.left_out.draw(flagged, as_dots=True)

        self.traces.frame(span, _joined(measured)[1])
        self._is_driven |= bool(picture.shot.inputs)
        self.inputs.setVisible(self._is_driven)
        if self._is_driven:
            self.inputs.draw(picture.shot, span)
        self._zero.draw(np.array(span), np.zeros(2))
        spread = _joined(misfits)[1]
        self.residuals.frame(span, np.concatenate([spread, -spread]))
        entries = [
            (
                f"node {n}" if len(n) + len(nodes) < 5 else n,
                look.colour(at),
                _SYMBOLS[at] if as_dots else "line",
            )
            for at, n in enumerate(nodes)
        ]
        entries += [
            ("model", look.text, "line" if as_dots else "dashed"),
            ("earlier", look.tint(look.muted, 0.5), "line"),
        ]
        self.legend.set_entries(
            entries + [("not fitted", look.danger, "x")] * self.left_out.dots.isVisible()
        )
        if self._subject:
            units = {
                self._subject.unit(node) for node in nodes or self._subject.campaign.model.measured
            }
            unit = units.pop() if len(units) == 1 else "own units"
            self.traces.set_labels("", f"measured ({unit})")
            self.residuals.set_labels("time (s)", "residual")

    def _nodes_on_show(self, shot: Shot) -> list[str]:
        if self.sensor.currentIndex() > 0:
            nodes = most_active(shot, len(shot.traces))
            return [node for node in nodes if node == self.sensor.currentText()]
        return most_active(shot, len(_SYMBOLS))

    def _read_traces(self, time: float, _: float) -> str:
        shot = self.picture.shot if self.picture else Shot(0, {}, {})
        return read_traces({node: shot.traces[node] for node in self._nodes_on_show(shot)}, time)

    def _read_residuals(self, time: float, _: float) -> str:
        if self.picture is None:
            return ""
        shot, residuals = self.picture.shot, self.picture.residuals
        nodes = (node for node in self._nodes_on_show(shot) if node in residuals)
        return read_traces({n: Trace(shot.traces[n].times, residuals[n]) for n in nodes}, time)

    def _restyle(self) -> None:
        look = theme.current()
        for group in (self.measured, self.misfits):
            for at, series in enumerate(group):
                series.set_colour(look.colour(at))
        for curve, share in zip(self.fading, _FADES, strict=True):
            curve.pen = pen(look.tint(look.muted, share), 0)
        self.left_out.set_colour(look.danger)
        self._zero.pen = pen(look.border, 0)
        self.redraw()


def _faded(shot: Shot, nodes: Iterable[str], span: tuple[float, float]) -> Line:
    traces = (shot.traces[node] for node in nodes if node in shot.traces)
    return _joined(_thinned(trace.times, trace.values, span) for trace in traces)


def _thinned(times: Floats, values: Floats, span: tuple[float, float]) -> Line:
    """Few enough points for a line that only has to show its course."""
    return envelope(times, values, span, 150)


def _joined(lines: Iterable[Line]) -> Line:
    """Several lines as one, with gaps between them."""
    gap = np.array([np.nan])
    parts = [part for line in lines for part in (line, (gap, gap))][:-1] or [_NOTHING]
    return np.concatenate([x for x, _ in parts]), np.concatenate([y for _, y in parts])
