"""One visit of the probe to a node: check the wiring, fire shots, and fit them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import networkx as nx
import numpy as np

from labnet.campaign import Campaign
from labnet.model.imperfections import IDEAL
from labnet.model.network import Network
from labnet.rig.rig import PROBE
from labnet_calibration.diagnosis import Examiner, onset_gain
from labnet_calibration.excitation import Exciter
from labnet_calibration.node_fit import NOTABLE, Belief, NodeFit, fit_node
from labnet_calibration.node_model import NodeModel
from labnet_calibration.recording import Recording

_CHECKING_SHOTS = 12
_FIRST_SHOTS = 18
_LEAST_SAMPLES = 7  # of a shot, once it is cut short


def source_for(network: Network, node: str, actuated: Collection[str]) -> str | None:
    """The node itself if it has an actuator, or else the nearest that can move it.

    One whose drive comes by a single edge alone is best, as the model of that is exact.
    """
    layers = nx.bfs_layers(network.graph.reverse(copy=False), [node])
    nearest = next(filter(None, ({*layer} & {*actuated} for layer in layers)), set())
    upwards = [other for other in reversed(network.nodes) if other in nearest]
    return min(upwards, key=lambda other: NodeModel(network, node, other).has_echo, default=None)


def _unit_gain(source: str) -> Belief:
    return Belief(((source, "gain"),), np.ones(1), np.zeros((1, 1)))


class Visit:
    def __init__(
        self,
        campaign: Campaign,
        exciter: Exciter,
        node: str,
        source: str,
        fits: Mapping[str, NodeFit],
    ) -> None:
        self._campaign, self._exciter, self._node, self._source = campaign, exciter, node, source
        self._parent_fit = fits.get(source) if source != node else None
        self._examiner = Examiner(
            campaign.model.graph, node, exciter.actuated, exciter.sensors, self._nudge
        )

    def measure(self, *, with_sensor: bool) -> NodeFit:
        """Fire until the gains are as precise as asked, or the shots run out."""
        node, source, exciter = self._node, self._source, self._exciter
        channels = [PROBE, node] if with_sensor else [PROBE]
        exciter.find_ceiling(source, node)
        shots = exciter.series(source, range(_FIRST_SHOTS))
        fit = self._fit(self._check(Recording(source, shots), channels), channels)

        settings = self._campaign.calibration
        gains = [(node, "gain")] * (source == node) + [(node, "sensor gain")] * with_sensor
        errors = [fit.belief[name][1] / abs(fit.belief[name][0]) for name in gains]
        most = settings.shots or max(self._campaign.require_experiment().shots, 24)
        excess = max(errors, default=math.inf) / settings.precision
        wanted = math.ceil(min(most, len(shots) * excess**2))
        if wanted > len(shots):
            shots += exciter.series(source, range(len(shots), wanted))
            fit = self._fit(self._check(Recording(source, shots), channels), channels)
        if with_sensor and source != node and not 0.8 < abs(fit.belief[gains[0]][0]) < 1.25:
            self._examiner.look_for_probe(fit.recording)  # a sibling can move in proportion
        return fit

    def _nudge(self, source: str) -> Recording:
        return Recording(source, self._exciter.gentle_series(source, _CHECKING_SHOTS))

    def _check(self, recording: Recording, channels: list[str]) -> Recording:
        self._examiner.check_probe(recording)
        if self._node in channels:
            self._examiner.check_sensor(recording)
        return recording

    def _fit(self, recording: Recording, channels: list[str]) -> NodeFit:
        """An echo's series holds only for a while, so shorten the shots until the values stay."""
        model = NodeModel(self._campaign.model, self._node, self._source)
        fit = self._fit_once(model, recording, channels)
        while model.has_echo:
            longer, recording = fit, recording.shortened(_LEAST_SAMPLES)
            fit = self._fit_once(model, recording, channels)
            belief = fit.belief
            moves = [
                belief[name][0] - longer.belief[name][0] if name[1] in IDEAL else 0.0
                for name in belief.names
            ]
            is_settled = np.all(np.square(moves) <= 4 * belief.covariance.diagonal())
            if (is_settled and fit.misfit(PROBE) <= NOTABLE) or recording.samples <= _LEAST_SAMPLES:
                # The last move is about as large as what the series may still miss.
                widened = belief.covariance + np.diag(np.square(moves))
                return replace(fit, belief=replace(belief, covariance=widened))
        return fit

    def _fit_once(self, model: NodeModel, recording: Recording, channels: list[str]) -> NodeFit:
        node, source = self._node, self._source
        readings = {channel: recording.readings(channel) for channel in channels}
        probed, horizon = readings[PROBE].values, recording.end
        spans = {source: recording.area, node: probed}
        models: tuple[NodeModel, ...] = (model,)
        unknowns = model.unknowns(spans, horizon)
        known = Belief((), np.zeros(0), np.zeros((0, 0)))
        if source == node:
            unknowns[node, "gain"] = (onset_gain(recording) or 1.0, 1.0)
        elif model.has_echo:  # the source stands for the drive's integral, whatever its own course
            known = _unit_gain(source)
        else:
            parent = NodeModel(model.network, source, source)
            models = (parent, *models)
            parent_unknowns = parent.unknowns(spans, horizon)
            if self._parent_fit:
                known = self._parent_fit.belief.about([(source, "gain"), *parent_unknowns])
            else:  # the edge's terms take up the gain
                known = _unit_gain(source)
                unknowns |= parent_unknowns
        if recording.held.any() and not recording.held.all():
            # An actuator's rise time makes its gain for a short pulse differ from that for a ramp.
            unknowns[source, "level gain"] = (1.0, 1.0)
        for channel in channels:
            unknowns[channel, "offset"] = (0.0, float(np.ptp(readings[channel].values)))
            if recording.held.any() or source != node:
                unknowns[channel, "latency"] = (0.0, horizon / 1000)
        if node in channels:
            sensed = readings[node]
            means = [
                [part.mean() for part in r.by_shot(r.values)] for r in (readings[PROBE], sensed)
            ]
            unknowns[node, "sensor gain"] = (float(np.polyfit(means[0], means[1], 1)[0]), 1.0)
        fit = fit_node(models, recording, readings, unknowns, known)
        if model.edges and fit.misfit(PROBE) > NOTABLE:
            # What a dictionary cannot describe is the same in every shot, and does not average out.
            widened = replace(fit.belief, covariance=fit.belief.covariance * len(recording.shots))
            return replace(fit, belief=widened)
        return fit
