"""The last shot that was fired by hand, or by the wiring check."""

from collections.abc import Mapping, Sequence

import numpy as np
from PySide6.QtWidgets import QWidget

from labnet.model.shot import Shot, Trace
from labnet_gui import theme
from labnet_gui.drawing.legend import Legend
from labnet_gui.drawing.plot import Plot, Stroke, padded, pen, read_traces
from labnet_gui.drawing.thinning import envelope
from labnet_gui.live.pictures import describe_drive, most_active
from labnet_gui.parts.widgets import ElidedLabel, Message, column

_MOST_LINES, _COLUMNS = 6, 400
_FLAGS = {"clipped": "reached the end of its sensor's range", "limit": "passed its limit"}


class ShotPlot(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.shot: Shot | None = None
        self.sensors: Sequence[str] = ()  # in the order that gives the strip chart its colours
        self._traces: Mapping[str, Trace] = {}
        self.caption, self.caution = ElidedLabel(tone="muted"), Message(kind="")
        self.legend, self.plot = Legend(), Plot("time (s)")
        self.plot.figure = self
        self.plot.reading = lambda x, _: read_traces(self._traces, x)
        self.lines = [Stroke(self.plot, smooth=True) for _ in range(_MOST_LINES)]
        self.setLayout(column(self.caption, self.legend, self.plot, self.caution, grow=self.plot))
        theme.on_change(self._draw)
        self.show_shot(None)

    def show_shot(self, shot: Shot | None) -> None:
        self.shot = shot
        self.plot.reset_view()
        self._draw()

    def _draw(self) -> None:
        look, shot = theme.current(), self.shot or Shot(0, {}, {})
        active = most_active(shot, _MOST_LINES)
        self._traces = {node: shot.traces[node] for node in self.sensors if node in active}
        colours = [look.colour(self.sensors.index(node)) for node in self._traces]
        span = padded(0, max((trace.times[-1] for trace in self._traces.values()), default=1))
        drawn = [envelope(t.times, t.values, span, _COLUMNS) for t in self._traces.values()]
        for line, colour in zip(self.lines, colours, strict=False):
            line.pen = pen(colour, 1.5)
        for at, line in enumerate(self.lines):
            line.draw(*(drawn[at] if at < len(drawn) else np.zeros((2, 0))))
        self.plot.frame(span, np.concatenate([[], *(y for _, y in drawn)]), steady=False)
        self.legend.set_entries(
            [(f"node {n}", colours[at], "line") for at, n in enumerate(self._traces)]
        )
        self.caption.setText(
            describe_drive(shot) or "Nothing was driven" if self.shot else "None yet"
        )
        flagged = (
            (n, why) for n, trace in shot.traces.items() for why in trace.flags if why in _FLAGS
        )
        self.caution.say(" ".join(f'Node "{n}" {_FLAGS[why]}.' for n, why in flagged), "warning")
