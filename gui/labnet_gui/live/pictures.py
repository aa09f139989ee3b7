"""The numbers that the plots draw. They are worked out off the event loop, and use no Qt."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.interpolate import CubicSpline

from labnet.api.truth import has_truth
from labnet.campaign import Calibration, Campaign
from labnet.campaign.coefficients import project
from labnet.design.expectation import planned_shot
from labnet.errors import InputError
from labnet.identification.curves import (
    Section,
    curve_error,
    curve_stderr,
    ranges_of_interest,
    sections,
)
from labnet.identification.prediction import as_fitted, has_scatter, predict_shots
from labnet.identification.result import EdgeFunction, Result
from labnet.model.formulas.expression import Expression
from labnet.model.network import Network
from labnet.model.reported import standalone
from labnet.model.shot import Floats, Shot, ShotPlan, Trace

_CURVE_POINTS = 120
_KNOTS = 500
_EXCLUDED = "excluded"  # the flag on every sample of an excluded shot


@dataclass(frozen=True)
class Subject:
    """The run on show."""

    campaign: Campaign
    path: Path
    rig_kind: str
    calibration: Calibration | None = None

    @cached_property
    def truth(self) -> Mapping[str, Expression]:
        """A campaign's [simulation] says nothing about real devices, or imported shots."""
        is_known = self.rig_kind in ("simulated", "emulated") and has_truth(self.campaign)
        return self.campaign.truth() if is_known else {}

    @cached_property
    def true_values(self) -> dict[str, float]:
        """By the unknown's label. Empty unless the dictionaries can spell the truth exactly."""
        if not self.truth or self.campaign.model.splines:
            return {}
        values, exact = project(self.campaign, self.truth)
        labels = self.campaign.model.labels
        return dict(zip(labels, values.tolist(), strict=True)) if exact else {}

    def unit(self, node: str) -> str:
        return self.campaign.network.units.get(node) or "a.u."


@dataclass(frozen=True)
class ShotPicture:
    shot: Shot
    model: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)  # times, values
    residuals: Mapping[str, Floats] = field(default_factory=dict)  # NaN where not fitted
    left_out: Mapping[str, Floats] = field(default_factory=dict)  # NaN where fitted
    is_excluded: bool = False
    is_stored: bool = True  # or else it is still under way, and may yet be abandoned

    def with_model_of(self, earlier: "ShotPicture") -> "ShotPicture":
        """A slow shot, with the prediction from when it had fewer samples."""
        residuals = {}
        for node, known in earlier.residuals.items():
            count = len(self.shot.traces[node].times) if node in self.shot.traces else 0
            if earlier.shot.index != self.shot.index or count < len(known):  # or it was redone
                return self
            residuals[node] = np.concatenate([known, np.full(count - len(known), np.nan)])
        return replace(self, model=earlier.model, residuals=residuals)


def picture_shot(shot: Shot, result: Result | None) -> ShotPicture:
    """An excluded shot is drawn as any other, so that it can be judged again."""
    is_excluded = any(_EXCLUDED in trace.flags for trace in shot.traces.values())
    if is_excluded:
        shot = replace(shot, traces={n: _taken_back(trace) for n, trace in shot.traces.items()})
    return replace(_picture(shot, result), is_excluded=is_excluded)


def misfit_of(shot: Shot, result: Result) -> float:
    """The residuals' root mean square over the noise, also of samples that the fit left out."""
    residuals = picture_shot(shot, replace(result, left_out={})).residuals
    scaled = np.concatenate([[], *(r / (result.noise.get(n) or 1) for n, r in residuals.items())])
    scaled = scaled[~np.isnan(scaled)]
    return float(np.sqrt(np.mean(scaled**2))) if len(scaled) else math.nan


def _taken_back(trace: Trace) -> Trace:
    return replace(trace, flags={why: at for why, at in trace.flags.items() if why != _EXCLUDED})


def _picture(shot: Shot, result: Result | None) -> ShotPicture:
    fitted = shot if result is None else as_fitted(result, shot)
    used = {node: trace.usable for node, trace in fitted.traces.items()}
    left_out = {
        node: np.where(used[node] | (trace.times < 0), np.nan, trace.values)
        for node, trace in shot.traces.items()
    }
    if result is None:
        return ShotPicture(shot, left_out=left_out)
    unknown = _beyond(result, shot)
    times = {
        n: _filled_in(t.times)
        for n, t in shot.traces.items()
        if t.usable.any() and n not in unknown
    }
    try:
        model = (
            {n: (times[n], y) for n, y in _predict(result, fitted, times).items()} if times else {}
        )
    except InputError:  # as for a shot whose unknown initial state the fit has not met
        model = {}
    residuals = {}
    for node, curve in model.items():
        trace = shot.traces[node]
        residuals[node] = np.where(
            used[node], trace.values - np.interp(trace.times, *curve), np.nan
        )
    return ShotPicture(shot, model, residuals, left_out)


def _predict(result: Result, shot: Shot, times: Mapping[str, Floats]) -> dict[str, Floats]:
    """Thousands of samples take most of a frame, so a spline stands in where it is as good."""

    def at(chosen: Mapping[str, Floats]) -> dict[str, Floats]:
        traces = {node: _read_at(shot.traces[node], t) for node, t in chosen.items()}
        return predict_shots(result, [replace(shot, traces=traces)], with_scatter=True)[0]

    # A shot's scatter is found from its samples, which the knots would miss.
    if has_scatter(result) or any(len(t) < 4 * _KNOTS or t[0] == t[-1] for t in times.values()):
        return at(times)
    knots = {node: np.linspace(t[0], t[-1], _KNOTS) for node, t in times.items()}
    curves = {}
    for node, values in at(knots).items():
        # Fourth differences bound a cubic's error, and are large at a kink.
        allowed = max(0.01 * result.noise.get(node, 0), 1e-8 * np.abs(values).max())
        if not np.isfinite(values).all() or np.abs(np.diff(values, 4)).max() > allowed:
            return at(times)
        curves[node] = CubicSpline(knots[node], values)(times[node])
    return curves


def _read_at(trace: Trace, times: Floats) -> Trace:
    """With its usable samples where they fall on these times, and missing ones between."""
    values, used = np.full(len(times), np.nan), trace.usable
    at = np.searchsorted(times, trace.times[used]).clip(max=len(times) - 1)
    is_there = times[at] == trace.times[used]
    values[at[is_there]] = trace.values[used][is_there]
    return Trace(times, values, trace.aperture)


def excited_nodes(shot: Shot) -> set[str]:
    kicked = {node for node, pulse in shot.pulses.items() if pulse.area}
    held = {node for node, held in shot.inputs.items() if held.levels.any()}
    return kicked | held | set(shot.doses)


def most_active(shot: Shot, count: int) -> list[str]:
    """The sensors that have samples, or if those are too many, the ones that swing most."""
    nodes = [node for node, trace in shot.traces.items() if len(trace.times)]
    if len(nodes) <= count:
        return nodes
    swing = {node: np.ptp(np.nan_to_num(shot.traces[node].values)) for node in nodes}
    return sorted(sorted(nodes, key=swing.__getitem__)[-count:])


def describe_drive(shot: Shot) -> str:
    impulses = [
        f"x[{node}] = {'unknown' if math.isnan(pulse.area) else format(pulse.area, '.3g')}"
        for node, pulse in shot.pulses.items()
        if pulse.area
    ]
    steps = [
        f"u[{node}] = {held.levels[0]:.3g}"
        if np.ptp(np.trim_zeros(held.levels, "b")) == 0
        else f"u[{node}] varies"
        for node, held in shot.inputs.items()
        if held.levels.any()
    ]
    groups = ("Initial state", impulses), ("Held input", steps), ("Doses", list(shot.doses))
    return ".  ".join(f"{title}: {', '.join(items)}" for title, items in groups if items)


def downstream(network: Network, nodes: Iterable[str]) -> set[str]:
    """The nodes, and all that they drive."""
    return {node for layer in nx.bfs_layers(network.graph, list(nodes)) for node in layer}


def _beyond(result: Result, shot: Shot) -> set[str]:
    """The nodes that the shot moves through an edge of which nothing is known yet."""
    network = result.network
    moving = downstream(network, excited_nodes(shot))
    blank = (
        f.edge for f in result.edges.values() if moving.intersection(f.edge.inputs) and _is_blank(f)
    )
    return downstream(network, (node for edge in blank for _, node in edge.balance))


def _is_blank(function: EdgeFunction) -> bool:
    network = function.result.network
    at = network.columns_of(function.edge)
    variances = function.result.covariance.diagonal()[at[network.free[at]]]
    return bool(len(variances)) and not np.isfinite(variances).any()


def shot_so_far(index: int, plan: ShotPlan, traces: Mapping[str, Trace], width: float) -> Shot:
    """A shot under way, taking its pulses to be those that were asked for."""
    return replace(planned_shot(plan, width), index=index, traces=traces)


def _filled_in(times: Floats) -> Floats:
    """The sample times from t = 0, with enough between them to draw a smooth curve."""
    times = times[times >= 0]
    if len(times) > 4 * _CURVE_POINTS:
        return times
    return np.union1d(times, np.linspace(0, times[-1], _CURVE_POINTS))


class Rival(NamedTuple):
    """Another fit, to draw beside the one on show."""

    name: str
    result: Result


class EdgePicture(NamedTuple):
    name: str
    units: tuple[str, str]  # of the tail and the head
    formula: str
    x: Floats
    value: Floats  # NaN until the edge is identified
    margin: Floats  # half the width of the 95% band; infinite if a term is not determined
    truth: Floats  # NaN unless simulated
    rival: Floats  # NaN without one, and where its shots did not reach
    rival_margin: Floats
    # An edge of several nodes is drawn with the others held midway, and faintly low and high.
    held: str = ""
    flanks: tuple[tuple[str, Floats], ...] = ()
    is_flow: bool = False

    @property
    def error(self) -> float:
        """The band's greatest half-width. It is infinite where there is no band."""
        return float(np.nan_to_num(self.margin, nan=np.inf, posinf=np.inf).max())


def picture_edges(
    subject: Subject, result: Result | None, rival: Result | None = None
) -> list[EdgePicture]:
    pictures = []
    for edge in subject.campaign.model.edges:
        function, other = (_estimated(each, edge.name) for each in (result, rival))
        low, high = (function and function.seen) or (0, 0)
        x = np.linspace(
            *((low, high) if low < high else subject.campaign.amplitude(edge.tail)), _CURVE_POINTS
        )
        cuts = sections(function) if function else [Section(dict.fromkeys(edge.inputs[1:], 0.0))]
        middle = cuts.pop(len(cuts) // 2)
        true = subject.truth.get(edge.name)
        truth = middle.of(true, edge.tail, x) if true else None
        least, most = (other and other.seen) or (-np.inf, np.inf)
        slack = x[1] - x[0]
        beyond = np.where((least - slack <= x) & (x <= most + slack), 0, np.nan)
        rival_value, rival_margin = _with_margin(other, x, middle)
        pictures.append(
            EdgePicture(
                edge.name,
                (subject.unit(edge.tail), subject.unit(edge.head)),
                str(function) if function else "",
                x,
                *_with_margin(function, x, middle),
                np.full_like(x, np.nan) if truth is None else truth,
                rival_value + beyond,
                rival_margin + beyond,
                held=str(middle),
                flanks=tuple((str(cut), _with_margin(function, x, cut)[0]) for cut in cuts),
                is_flow=edge.is_flow,
            )
        )
    return pictures


def _estimated(result: Result | None, edge: str) -> EdgeFunction | None:
    function = result.edges.get(edge) if result else None
    return None if function is None or _is_blank(function) else function


def _with_margin(function: EdgeFunction | None, x: Floats, at: Section) -> tuple[Floats, Floats]:
    """NaN if there is no function, or if it needs nodes that the section does not hold."""
    with suppress(InputError), np.errstate(all="ignore"):
        if function is not None:
            factor = function.result.coverage_factor()
            return function(x, at.others), factor * function.stderr(x, at.others)
    return np.full_like(x, np.nan), np.full_like(x, np.nan)


class ErrorPoint(NamedTuple):
    """The errors of the coefficients and curves that the shots so far say anything about."""

    shots: int
    largest: float  # standard error
    typical: float  # root mean square of the standard errors
    actual: float  # root mean square distance from the truth, or NaN


def error_point(subject: Subject, result: Result) -> ErrorPoint:
    labels, truth = result.network.labels, subject.true_values
    pairs = [
        (result.estimates[at].stderr, result.values[at] - truth.get(labels[at], np.nan))
        for at in standalone(result.network)
    ]
    ranges = ranges_of_interest(result, subject.campaign)
    for name in result.network.splines:
        edge, true = result.edges[name], subject.truth.get(name)
        actual = curve_error(edge, true, ranges) if true else np.nan
        pairs.append((curve_stderr(edge, ranges), actual))
    known = np.array([pair for pair in pairs if math.isfinite(pair[0])])
    if not len(known):
        return ErrorPoint(result.shots, np.nan, np.nan, np.nan)
    sizes = np.sqrt(np.mean(known**2, axis=0)).tolist()
    return ErrorPoint(result.shots, float(known[:, 0].max()), *sizes)
