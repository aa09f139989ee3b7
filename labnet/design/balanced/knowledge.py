"""What the shots so far say of the network, of the actuators' scatter, and of how long to go on."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labnet.campaign import Campaign
from labnet.design.learning import (
    covariance_root,
    fitted_until,
    prior_scales,
    smoothness,
    white_noise,
)
from labnet.design.noise import Outlook, expected_sources, felt_nodes, found_sources
from labnet.design.protocol import Progress
from labnet.identification.noise_source import NoiseSource
from labnet.identification.result import Result
from labnet.model.imperfections import Imperfection
from labnet.model.shot import Floats, Shot
from labnet.model.waveform import Schedule

USUAL_SCATTER = 1e-3  # of pulses and levels, until more is found or [noise] gives another size
_LEAST_SCATTER = 1e-4  # with less, shots grow so long that the fit falls into false minima
_KNOT_MISS = 1e-2  # of a flow: what a spline's few knots leave uncancelled, as a poor level would
_POINTS = 17  # to which a longer trace is thinned
_ROUGHLY, _SHARES = 0.2, (0.03, 0.2, 1.0)  # an edge's relative error, over shares of its amplitude
_WELL = 0.01  # the same, over all of it
_GROWTH = 2.0  # of the horizon, from one batch to the next
_RECENT, _MOST_FAILED = 20, 0.25
# The prior lets a term fill its head's range in this share of the longest shot.
_QUICKEST = 1 / 16
_AS_NOISE = {"offset": "offset", "latency": "jitter"}
_PART = 1 << 21  # slopes that are held at once


@dataclass(frozen=True, eq=False)
class Knowledge:
    outlook: Outlook  # for commands, which the rig corrects by its calibrated gains
    root: Floats  # the covariance of the outlook's values is root @ root.T
    white: Mapping[str, float]  # by sensor
    longest: float  # the horizon that the next shots may have
    latencies: Floats | float = 0.0  # by sensor

    @property
    def is_settled(self) -> bool:
        """Whether every edge is known well enough to be balanced at its full amplitude."""
        inputs = {node for edge in self.outlook.campaign.model.edges for node in edge.inputs}
        return inputs <= self._felt(_WELL, (1.0,))

    def _felt(self, doubt: float, shares: Sequence[float]) -> set[str]:
        campaign, network = self.outlook.campaign, self.outlook.campaign.model
        values, root = self.outlook.values[: network.size], self.root[: network.size]
        return felt_nodes(campaign, network, values, root @ root.T, doubt, shares)

    def frontier(self, actuated: Collection[str]) -> set[str]:
        """The nodes with at most one unknown edge on a way to a sensor.

        Two in a row would show only as their product, and lead the fit astray.
        """
        network = self.outlook.campaign.model
        nodes = heads = self._felt(_ROUGHLY, _SHARES)
        while heads:
            feeding = (e for e in network.edges if any(node in heads for _, node in e.balance))
            tails = {node for edge in feeding for node in edge.inputs} - nodes
            nodes, heads = nodes | tails, tails - set(actuated)  # which others have to fill
        return nodes


def with_scatter(campaign: Campaign, found: Iterable[NoiseSource]) -> list[NoiseSource]:
    """The expected sources, among which every pulse and every level scatters."""
    sources = expected_sources(campaign, found)
    kept = [source for source in sources if source.kind not in ("dose", "level")]
    for kind in ("dose", "level"):
        sizes = {source.node: source.size for source in sources if source.kind == kind}
        typical = float(np.median([*sizes.values()] or 0.0))  # actuators tend to be alike
        for node in campaign.excited:
            given = campaign.noise.dose
            given = given.get(node) if isinstance(given, dict) else given
            size = max(sizes.get(node, 0.0), typical, USUAL_SCATTER)
            size = size if given is None or given is True else max(given, _LEAST_SCATTER)
            if kind == "level" and any(edge.spline for _, edge in campaign.model.edges_at[node]):
                size = max(size, _KNOT_MISS)
            kept.append(NoiseSource(kind, node, size))
    return kept


def thinned(samples: int) -> tuple[Floats, Floats]:
    """Times that stand for a trace, as shares of its horizon, and how many samples each does."""
    groups = np.array_split(np.linspace(0, 1, samples), min(samples, _POINTS))
    return np.array([group.mean() for group in groups]), np.array([len(g) for g in groups], float)


def know(progress: Progress) -> Knowledge:
    campaign, network = progress.campaign, progress.campaign.model
    horizon, start = campaign.require_experiment().horizon, network.starting_values()
    scales, known = prior_scales(campaign, 1 / _QUICKEST), smoothness(campaign, 1 / _QUICKEST)
    estimate = progress.estimate() if progress.fired else None
    if estimate is None or not np.isfinite(estimate.values).all():
        outlook = Outlook(campaign, start, with_scatter(campaign, ()))
        # Any noise will do to rank the first shots, if it is small beside the ranges.
        white = {n: 1e-3 * float(np.abs(campaign.span(n)).max()) for n in network.measured}
        return Knowledge(outlook, covariance_root(known, scales), white, _QUICKEST * horizon)

    shots = progress.shots()
    white = white_noise(estimate, shots)
    rig = {
        name: x.value for name, x in estimate.rig.items() if name.kind in ("gain", "leak", "bias")
    }
    values = np.append(estimate.values, list(rig.values()))
    sources = with_scatter(campaign, found_sources(campaign, estimate))
    # What is still unknown of a sensor spoils a shot much as if it varied.
    sources += [
        NoiseSource(_AS_NOISE[kind], node, x.stderr)
        for (kind, node), x in estimate.rig.items()
        if kind in _AS_NOISE and 0 < x.stderr < np.inf
    ]
    fitted = Outlook(campaign, values, sources, tuple(rig))
    latencies = np.array([estimate.rig.get(Imperfection("latency", n), [0.0])[0] for n in white])
    ends = np.array([_ends(estimate, shot) for shot in shots])
    learnt = information(fitted, white, shots, ends + np.minimum(latencies, 0))
    learnt *= min(estimate.shots / len(shots), 1)
    # The fit's errors of the rig stand in for its priors, widened as the shots are in them already.
    errors = np.nan_to_num([estimate.rig[name].stderr for name in rig], posinf=0.0)
    root = covariance_root(np.pad(known, (0, len(rig))) + learnt, np.append(scales, 3 * errors))
    away = estimate.values - start
    pull = known @ away + away / np.where(scales > 0, scales, np.inf) ** 2
    values -= root @ (root[: network.size].T @ pull)
    values[: network.size] = np.clip(values[: network.size], *network.ranges)
    for at, name in enumerate(rig, network.size):
        if name.kind == "gain" and name not in campaign.calibration.unknown():
            values[at] = 1.0
    longest = min(_longest(campaign, shots, ends.max(axis=1)), horizon)
    return Knowledge(replace(fitted, values=values), root, white, longest, latencies)


def _ends(estimate: Result, shot: Shot) -> list[float]:
    """By sensor, the time of the last sample that the fit could use."""
    return [
        min(fitted_until(estimate, shot, node), shot.traces[node].times[-1])
        if node in shot.traces
        else -np.inf
        for node in estimate.network.measured
    ]


def information(
    outlook: Outlook, white: Mapping[str, float], shots: Sequence[Shot], ends: Floats
) -> Floats:
    """What these sensors learn from the shots, up to the times in `ends`: (shots, sensors)."""
    sensors, levels = list(white), np.array(list(white.values()))
    network = outlook.campaign.model
    shares, counts = thinned(samples := outlook.campaign.require_experiment().samples)
    known = np.zeros((len(outlook.values),) * 2)
    useful = np.flatnonzero(ends.max(axis=1, initial=0) > 0)
    size = len(useful) * len(white) * len(shares) * outlook.width
    for rows in np.array_split(useful, 1 + size // _PART) if len(useful) else ():
        some = [shots[row] for row in rows]
        lasts = ends[rows].max(axis=1)
        times = np.outer(lasts, shares)
        traces = (next(iter(shot.traces.values())) for shot in some)
        taken = np.array([np.sum(t.times <= end) for t, end in zip(traces, lasts, strict=True)])
        weights = np.outer(taken / samples, counts)[:, None] * (
            times[:, None] <= ends[rows, :, None]
        )
        response = outlook.response(Schedule.of(some, network.nodes), times, sensors)
        effects = outlook.whitened(sensors, levels, times, weights, response)
        flat = effects.reshape(-1, len(known))
        known += flat.T @ flat
    return known


def _longest(campaign: Campaign, shots: Sequence[Shot], ends: Floats) -> float:
    """Somewhat longer than any shot that went as planned; but shorter, if many lately did not."""
    sampling = campaign.require_experiment()
    traces = [next(iter(shot.traces.values())) for shot in shots]
    lasts = np.array([trace.times[-1] for trace in traces])
    is_whole = np.array([len(trace.times) >= sampling.samples for trace in traces]) & (
        ends >= lasts
    )
    failed = ~is_whole[-_RECENT:]
    if failed.mean() > _MOST_FAILED:
        return max(float(np.median(lasts[-_RECENT:][failed])), 1e-3 * sampling.horizon)
    return _GROWTH * float(lasts[is_whole].max())
