"""Shots as the derivative method sees them: a state, and the samples that follow it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.identification.result import Estimate, Result
from labnet.model.imperfections import IDEAL, Imperfection
from labnet.model.network import Network
from labnet.model.shot import Floats, Shot, Trace
from labnet.structure.coverage import departure
from labnet.structure.identifiability import RankTest
from labnet.structure.stages import stages

HIGHEST_ORDER = 16  # a double's digits are all gone well before this

Rig = Mapping[Imperfection, float]


def require_applicable(campaign: Campaign, shots: Sequence[Shot] = ()) -> None:
    """Raise InputError if the derivative method cannot serve the campaign, or these shots."""
    if reason := obstacle(campaign, shots):
        raise InputError(f"The derivative method cannot {reason}. Use --method trajectory.")


def obstacle(campaign: Campaign, shots: Sequence[Shot] = ()) -> str | None:
    """What the method cannot do here, as the words that follow "cannot"."""
    network, filtering = campaign.model, campaign.derivatives
    if reason := departure(network):
        return f"fit {reason}, as it finds the edges one stage after another"
    if campaign.calibration.unknown():
        return 'estimate a value that [calibration] gives as "?"'
    for edge in network.edges:
        if edge.spline:
            return f'fit a spline, as on "{edge.name}": it needs a dictionary of formulas'
        if edge.is_whole:
            return f'fit an edge that is written whole, such as "{edge.name}"'
        if edge.is_loop:
            return f'fit a self-loop such as "{edge.name}"'
        for term in edge.terms:
            if term.parameters:
                return f"fit an unknown inside a term, as in {term.text}"
            if not term.smooth:
                return f"differentiate a term with a kink, such as {term.text}"
    held = any(np.any(held.levels) for shot in shots for held in shot.inputs.values())
    if held or (not shots and campaign.experiment.excitation == "step"):
        return "use steps or held inputs, as it needs shots from initial conditions"
    if any(np.isnan(pulse.area) for shot in shots for pulse in shot.pulses.values()):
        return "estimate unknown initial states"
    needed = [] if shots else [node for stage in stages(network) for node in stage.excited]
    if idle := [node for node in needed if node not in campaign.excited]:
        return f'do without an initial condition on node "{idle[0]}", which cannot be driven'
    order, test = stages(network)[-1].order, RankTest(network)
    if order > HIGHEST_ORDER:
        return f"take derivative {order}: rounding leaves nothing past order {HIGHEST_ORDER}"
    for key, value, least in (
        ("derivatives.degree", filtering.degree, order),
        ("derivatives.window", filtering.window, order + 1),
        ("experiment.samples", None if shots else campaign.experiment.samples, order + 1),
    ):
        if value is not None and value < least:
            return f"take derivative {order} unless {key} is raised from {value} to {least}"
    for stage in stages(network):
        if not test.separates(stage):
            edges = " and ".join(f'"{edge}"' for edge in stage.edges)
            return f"tell {edges} apart, as they add up in derivative {stage.order}"
    return None


def origin(shot: Shot) -> float:
    """When the last pulse is over. The derivatives are taken then."""
    return max([0.0, *(pulse.start + pulse.width for pulse in shot.pulses.values())])


def is_instant(shot: Shot) -> bool:
    return all(pulse.start == pulse.width == 0 for pulse in shot.pulses.values())


def states(network: Network, values: Floats, shots: Sequence[Shot], rig: Rig) -> Floats:
    """Each shot's state at its origin. The edges act on it while a pulse of some width lasts."""
    if all(map(is_instant, shots)):
        gains = [_value(rig, "gain", node) for node in network.nodes]
        areas = [[s.pulses[n].area if n in s.pulses else 0 for n in network.nodes] for s in shots]
        return np.array(areas) * gains
    from labnet.identification.prediction import predict_shots

    of_nodes = ("gain", "leak", "bias")
    model = Result(
        network=replace(network, measured=network.nodes),
        method="derivative",
        values=values,
        covariance=np.zeros((network.size, network.size)),
        shots=len(shots),
        rig={name: Estimate(value, 0.0) for name, value in rig.items() if name.kind in of_nodes},
    )
    # The forward model needs some time after the origin, however little.
    moment = 1e-3 * max(abs(p.start) + p.width for shot in shots for p in shot.pulses.values())
    traces = [Trace(origin(shot) + np.array([0, moment]), np.zeros(2)) for shot in shots]
    probes = [
        replace(shot, traces=dict.fromkeys(network.nodes, trace))
        for shot, trace in zip(shots, traces, strict=True)
    ]
    found = predict_shots(model, probes)
    return np.array([[state[node][0] for node in network.nodes] for state in found])


def clean_trace(campaign: Campaign, shot: Shot, node: str, rig: Rig) -> Trace:
    """The node's true values at their true times from the origin, until it leaves its limit."""
    trace = shot.traces[node]
    times = trace.times + _value(rig, "latency", node) - origin(shot)
    values = (trace.values - _value(rig, "offset", node)) / _value(rig, "sensor gain", node)
    low, high = campaign.limit(node) or (-np.inf, np.inf)
    slack = 0.01 * (high - low)  # noise takes a reading past a limit that the node only touches
    within = np.cumsum(trace.usable & ((values < low - slack) | (values > high + slack))) == 0
    # A sample that overlaps the pulse lies on another curve.
    after = times - trace.aperture / 2 >= -0.01 * np.ptp(times) / len(times) if len(times) else True
    keep = trace.usable & within & after
    return Trace(times[keep], values[keep], trace.aperture)


def _value(rig: Rig, kind: str, node: str) -> float:
    return rig.get(Imperfection(kind, node), IDEAL[kind])
