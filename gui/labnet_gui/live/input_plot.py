"""The inputs that were held in a shot, on the time axis of its traces."""

import numpy as np

from labnet.model.shot import Floats, HeldInput, Range, Shot
from labnet_gui import theme
from labnet_gui.drawing.plot import Plot, Stroke, pen
from labnet_gui.drawing.thinning import envelope

_MOST_READ = 12  # nodes in the cursor's readout


class InputPlot(Plot):
    """All nodes share one colour, as the colours above stand for sensors. The cursor names them."""

    def __init__(self) -> None:
        super().__init__("", "input")
        self._inputs: dict[str, HeldInput] = {}
        self.lines = Stroke(self)
        self.x_axis.setStyle(showValues=False)
        self.box.setMouseEnabled(False, False)
        self.reading = self._read
        self.hide()

    def draw(self, shot: Shot, span: Range) -> None:
        self._inputs, gap = dict(shot.inputs), np.full((2, 1), np.nan)
        columns = max(50, self.width() // 2)
        stairs = [envelope(*_stairs(held, span), span, columns) for held in shot.inputs.values()]
        times, levels = np.hstack([gap, *(part for line in stairs for part in (line, gap))])
        self.lines.pen = pen(theme.current().text, 0)
        self.lines.draw(times, levels)
        self.frame(span, np.append(levels, 0.0))

    def _read(self, time: float, level: float) -> str:
        now = {
            node: float(np.append(0.0, held.levels)[held.times.searchsorted(time, "right")])
            for node, held in self._inputs.items()
        }
        nearest = sorted(now, key=lambda node: abs(now[node] - level))[:_MOST_READ]
        return "\n".join(f"{node}: {now[node]:.5g}" for node in now if node in nearest)


def _stairs(held: HeldInput, span: Range) -> tuple[Floats, Floats]:
    ends = min(span[0], held.times[0]), max(span[1], held.times[-1])
    times = np.concatenate([ends[:1], np.repeat(held.times, 2), ends[1:]])
    return times, np.repeat(np.append(0.0, held.levels), 2)
