"""An ideal rig in memory, on SciPy's solver, for studies that need thousands of runs."""

from dataclasses import replace
from functools import cache, partial

import networkx as nx
import numpy as np
from scipy.integrate import solve_ivp

from labnet.campaign import Campaign
from labnet.campaign.coefficients import project
from labnet.design.protocol import Progress
from labnet.model.formulas.algebra import Program
from labnet.model.shot import HeldInput, Pulse, Shot, ShotPlan, Trace

RAIL = 1e3  # times the limit: far past it, a runaway shot would only stall the solver


def true_values(campaign):
    return project(campaign, campaign.truth())[0]


def true_states(campaign, plans, times):
    """Every node of every shot, as (shots, nodes, times)."""
    nodes = campaign.model.nodes
    truth = campaign.truth()
    impulses = np.array([[plan.impulses.get(node, 0.0) for plan in plans] for node in nodes])
    steps = np.array([[plan.steps.get(node, 0.0) for plan in plans] for node in nodes])
    rails = np.array([[RAIL * np.ptp(campaign.limit(node) or (0, np.inf))] for node in nodes])

    def rate(_, flat, inputs):
        states, rates = np.clip(flat.reshape(inputs.shape), -rails, rails), inputs.copy()
        named = {f"x[{node}]": x for node, x in zip(nodes, states, strict=True)}
        for edge in campaign.model.edges:
            flow = truth[edge.name](named[f"x[{edge.tail}]"], named)
            for sign, node in edge.balance:
                rates[nodes.index(node)] += sign * flow
        return rates.ravel()

    solve = partial(solve_ivp, rate, method="DOP853", rtol=1e-13, atol=1e-13)
    start, width = impulses.ravel(), campaign.experiment.pulse
    if width:
        start = solve((-width, 0), 0 * start, args=(impulses / width,)).y[:, -1]
    states = solve((0, times[-1]), start, t_eval=times, args=(steps,)).y
    return states.reshape(len(nodes), len(plans), -1).swapaxes(0, 1)


def fire(campaign, plans, *, seed, first_index=0, noise=None):
    network, width = campaign.model, campaign.experiment.pulse
    times = campaign.experiment.interval * np.arange(campaign.experiment.samples)
    states = true_states(campaign, plans, times)
    noise = campaign.simulation.noise if noise is None else noise
    states += np.random.default_rng([seed, first_index, 1]).normal(0, noise, states.shape)
    return [
        Shot(
            first_index + row,
            {node: Pulse(area, -width, width) for node, area in plan.impulses.items()},
            {n: Trace(times, states[row, network.nodes.index(n)].copy()) for n in network.measured},
            {node: HeldInput(np.zeros(1), np.array([u])) for node, u in plan.steps.items()},
            plan.stage,
        )
        for row, plan in enumerate(plans)
    ]


class OdeModel:
    """The campaign's dictionaries as one system of ODEs, for many shots and many values at once."""

    def __init__(self, campaign, shots):
        self.network = network = campaign.model
        self.times = next(iter(shots[0].traces.values())).times
        self.start = np.array(
            [[shot.pulses.get(node, Pulse(0)).area for shot in shots] for node in network.nodes]
        )
        self.measured = [network.nodes.index(node) for node in network.measured]
        self.data = np.array([[shot.traces[n].values for shot in shots] for n in network.measured])

    def readings(self, values, **tolerances):
        """From (unknowns, trials) to (sensors, trials, shots, times)."""
        network, index = self.network, self.network.nodes.index
        shape = len(network.nodes), values.shape[1], self.start.shape[1]
        edges = [
            (index(e.tail), index(e.head), _program(e.terms), values[network.slices[e.name]])
            for e in network.edges
        ]

        def rate(_, flat):
            states, rates = flat.reshape(shape), np.zeros(shape)
            for tail, head, terms, coefficients in edges:
                rates[head] += np.einsum("ct,cts->ts", coefficients, terms(states[tail], {}))
            return rates.ravel()

        start = np.broadcast_to(self.start[:, None], shape).ravel()
        solution = solve_ivp(rate, (0, self.times[-1]), start, t_eval=self.times, **tolerances)
        return solution.y.reshape(*shape, -1)[self.measured]


@cache
def _program(terms):
    return Program([term.formula for term in terms])


def cramer_rao_bound(campaign, shots):
    """The least covariance of an unbiased estimate from the samples that lie within the limit."""
    model, truth, step = OdeModel(campaign, shots), true_values(campaign), 1e-5
    plans = [ShotPlan({node: pulse.area for node, pulse in s.pulses.items()}) for s in shots]
    limits = np.array([campaign.limit(n) or (-np.inf, np.inf) for n in campaign.model.nodes])
    states = true_states(campaign, plans, model.times)
    outside = (states < limits[:, :1]) | (states > limits[:, 1:])
    usable = outside.any(axis=1).cumsum(axis=1) == 0
    shifts = step * np.eye(len(truth))
    trials = truth[:, None] + np.hstack([shifts, -shifts])
    above, below = np.split(model.readings(trials, method="DOP853", rtol=1e-9, atol=1e-11), 2, 1)
    jacobian = ((above - below) * usable / (2 * step)).swapaxes(0, 1).reshape(len(truth), -1)
    return campaign.simulation.noise**2 * np.linalg.inv(jacobian @ jacobian.T)


def run_design(campaign, design=None):
    """The shots that the campaign's design fires."""
    from labnet.design import design_for
    from labnet.identification.fit import fit

    blind = campaign.without_simulation()
    design, shots, latest = design or design_for(blind), [], None

    @cache
    def estimate(fired):
        nonlocal latest
        if fired:
            latest = fit(blind, shots, start=latest and latest.values, interim=True)
        return latest

    ranges = {node: campaign.amplitude(node) for node in campaign.excited}
    progress = Progress(
        blind, ranges, campaign.experiment.pulse, 0, shots.copy, None, lambda _: None
    )
    while plans := design.next_batch(
        replace(progress, fired=len(shots), estimate=partial(estimate, len(shots)))
    ):
        shots += fire(campaign, plans, seed=campaign.seed, first_index=len(shots))
    return shots


def random_campaign(seed, nodes, edges=None, depth=4, *, noise=1e-3, **experiment):
    """A random connected DAG of cubic edges, whose longest path has at most `depth` edges."""
    rng = np.random.default_rng([seed, nodes])
    edges = edges or int(rng.integers(nodes - 1, nodes + nodes // 2 + 1))
    layer = rng.permutation(np.arange(nodes) % (depth + 1))
    pairs = [(a, b) for a in range(nodes) for b in range(nodes) if layer[a] < layer[b]]
    # Mostly between neighbouring layers, so that paths are long, with some shortcuts.
    cost = {(a, b): rng.uniform() * (layer[b] - layer[a]) ** 2 for a, b in pairs}
    graph = nx.Graph((a, b, {"weight": weight}) for (a, b), weight in cost.items())
    tree = nx.minimum_spanning_tree(graph)
    chosen = sorted(pairs, key=lambda pair: (not tree.has_edge(*pair), cost[pair]))[:edges]

    truth = {f"{a + 1} -> {b + 1}": _cubic(rng) for a, b in sorted(chosen)}
    return Campaign.from_dict(
        {
            "seed": seed,
            "network": {"edges": list(truth), "dictionary": ["x", "x^2", "x^3"]},
            "experiment": {"shots": 30, "interval": 0.02, "samples": 51} | experiment,
            "simulation": {"noise": noise, "edges": truth},
        }
    )


def leaking_chain(seed, nodes, *, noise=1e-3, **experiment):
    """A chain of cubic edges, in which every node has the self-loop a*x + b*x^3."""
    rng, truth = np.random.default_rng([seed, nodes, 1]), {}
    for node in range(1, nodes + 1):
        a, b = rng.uniform([0.3, 0.05], [0.9, 0.25])
        truth[f"{node} -> {node}"] = f"-{a:.3f}*x - {b:.3f}*x^3"
        if node < nodes:
            truth[f"{node} -> {node + 1}"] = _cubic(rng)
    loops = {f"{node} -> {node}": ["x", "x^3"] for node in range(1, nodes + 1)}
    network = {"edges": list(truth), "dictionary": ["x", "x^2", "x^3"], "dictionaries": loops}
    return Campaign(
        seed=seed,
        network=network,
        experiment={"shots": 30, "interval": 0.04, "samples": 51} | experiment,
        simulation={"noise": noise, "edges": truth},
    )


def ring(seed, nodes):
    """The leaking chain, with an edge from its last node back to its first."""
    chain = leaking_chain(seed, nodes)
    truth = {**chain.simulation.edges, f"{nodes} -> 1": _cubic(np.random.default_rng(seed))}
    settings = {"network.edges": list(truth), "network.measured": [str(nodes)]}
    return chain.with_settings(settings | {"simulation.edges": truth})


def anywhere(campaign, count, size=1.0, seed=0):
    """Shots that excite every node."""
    rng, nodes = np.random.default_rng(seed), campaign.model.nodes
    return [ShotPlan({node: rng.uniform(-size, size) for node in nodes}) for _ in range(count)]


def _cubic(rng):
    a, b, c = rng.choice([-1, 1], 3) * rng.uniform([0.7, 0.15, 0.1], [1.3, 0.45, 0.3])
    return f"{a:.3f}*x + {b:.3f}*x^2 + {c:.3f}*x^3"
