"""The report's plots, as images inside the page. Names stay out of them, and in the captions."""

import base64
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from labnet.identification.curves import sections
from labnet.identification.result import EdgeFunction
from labnet.model.formulas.expression import Expression
from labnet.model.shot import Floats, Range

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#777777"
_SHOTS_DRAWN = (_BLUE, _ORANGE, "#009e73", "#cc79a7", "#e69f00")
_SECTIONS_DRAWN = (_BLUE, "#009e73", "#cc79a7")
_MOST_POINTS = 20_000


class Fitted(NamedTuple):
    """The samples of one node in one shot that the fit used, and the model's values there."""

    times: Floats
    values: Floats
    predicted: Floats


def edge_plot(edge: EdgeFunction, seen: Range, truth: Expression | None) -> str:
    """The function, and below it the band alone, which is often thinner than the line.

    An edge of several nodes has a curve for each of a few states of the others.
    """
    figure = _figure(4.4, 3.7)
    whole, close = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    x, cuts = np.linspace(*seen, 241), sections(edge)
    for colour, section in zip(_SECTIONS_DRAWN, cuts, strict=False):
        with np.errstate(all="ignore"):
            value, (low, high) = edge(x, section.others), edge.band(x, others=section.others)
            true = section.of(truth, edge.edge.tail, x) if truth else None
        label = ", ".join(f"{state:g}" for state in section.others.values()) or "fit"
        for axes, base in ((whole, 0.0), (close, value)):
            axes.fill_between(x, low - base, high - base, color=colour, alpha=0.25, linewidth=0)
            axes.plot(x, value - base, color=colour, linewidth=2, label=label)
            if true is not None:
                label_of_truth = "truth" if section is cuts[-1] else None
                axes.plot(x, true - base, dashes=(3, 4), color=_ORANGE, label=label_of_truth)
    whole.set(ylabel="f(x)")
    close.set(xlabel="x", ylabel="95% band")
    if truth or cuts[0].others:
        whole.legend(frameon=False)
    return _image(figure)


def residual_plot(shots: Sequence[Fitted]) -> str:
    figure = _figure(9.6, 3.0)
    traces, scatter, spread = figure.subplots(1, 3, width_ratios=[3, 3, 1.2])
    for colour, shot in zip(_SHOTS_DRAWN, shots[:: -(-len(shots) // 5)], strict=False):
        times, values, predicted = (part[:: 1 + len(part) // 2000] for part in shot)
        traces.plot(times, values, ".", color=colour, markersize=4, alpha=0.5, rasterized=True)
        traces.plot(times, predicted, color=colour, linewidth=1)
    times, values, predicted = map(np.concatenate, zip(*shots, strict=True))
    residuals = values - predicted
    drawn = np.random.default_rng(0).permutation(len(times))[:_MOST_POINTS]
    drawn = np.append(drawn, np.abs(residuals).argmax())
    scatter.plot(times[drawn], residuals[drawn], ".", color=_BLUE, ms=3, alpha=0.4, rasterized=True)
    scatter.axhline(0, color=_GREY, linewidth=0.8)
    spread.sharey(scatter)
    spread.hist(residuals, bins=41, orientation="horizontal", color=_BLUE, histtype="stepfilled")
    spread.tick_params(labelleft=False)
    traces.set(xlabel="time (s)", ylabel="samples and model")
    scatter.set(xlabel="time (s)", ylabel="sample − model")
    spread.set(xlabel="samples")
    return _image(figure)


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # not pyplot, which is not safe off the main thread

    return Figure((width, height), layout="constrained")


def _image(figure: "Figure") -> str:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(scilimits=(-3, 4))
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
