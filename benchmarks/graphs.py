"""Random networks with cycles, flows and partial excitation, against a model of their own.

python -m benchmarks.graphs [NETWORKS] [REPEATS] [FIRST SEED]

Networks are drawn until so many pass the check. The model below shares no code with labnet: it is
Runge and Kutta's classical rule, differentiated by complex steps.
"""

import sys
import time
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

import labnet
from benchmarks.reference import run_design
from labnet.identification.fit import fit
from labnet.model.shot import Trace

NOISE, INTERVAL, SAMPLES = 1e-3, 0.15, 27
TERMS = {
    "x": lambda x, y: x,
    "x^3": lambda x, y: x**3,
    "tanh(2*x)": lambda x, y: np.tanh(2 * x),
    "x*tanh(x[HEAD])": lambda x, y: x * np.tanh(y),
}


@dataclass(frozen=True)
class Graph:
    nodes: int
    edges: dict  # (tail, head) -> (is a flow, {term: its true coefficient})
    excited: tuple
    measured: tuple

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng([seed, 15])
        count = int(rng.integers(3, 9))
        ring = int(rng.integers(2, count + 1))
        pairs = [(n, (n + 1) % ring) for n in range(ring)]
        for node in range(ring, count):
            pairs.append((node, int(rng.integers(node)))[:: rng.choice([-1, 1])])
        pairs += [tuple(rng.integers(count, size=2).tolist()) for _ in range(count // 3)]
        edges = {}
        for tail, head in dict.fromkeys(pairs):
            is_flow = tail != head and (not edges or rng.uniform() < 0.4)
            sign = 1 if is_flow else -1 if tail == head else rng.choice([-1, 1])
            terms = {"x": sign * rng.uniform(0.4, 1.0)}
            # Only an edge that drains its tail may be cubic, so that nothing blows up.
            bends = ["tanh(2*x)", "x*tanh(x[HEAD])", *["x^3"] * (is_flow or tail == head)]
            if rng.uniform() < 0.7:
                terms[str(rng.choice(bends))] = sign * rng.uniform(0.1, 0.35)
            edges[tail, head] = is_flow, terms

        def some(least):
            return set(rng.choice(count, rng.integers(least, count), replace=False).tolist())

        sinks = set(range(count)) - {tail for tail, head in edges if tail != head}
        blind = {head for (_, head), (is_flow, _) in edges.items() if not is_flow} & sinks
        excited, measured = some(count // 2), some(1) | blind
        return cls(count, edges, tuple(sorted(excited)), tuple(sorted(measured)))

    @property
    def truth(self):
        """In labnet's order, which has the flows last."""
        return np.array([value for _, (_, terms) in self._ordered for value in terms.values()])

    def twins(self):
        """The truth, and all other values that give the same readings: those in which nodes that
        are neither driven nor measured have the other sign. Both ends of a flow turn together."""
        is_pinned = np.isin(range(self.nodes), self.excited + self.measured)
        flows = [pair for pair, (is_flow, _) in self.edges.items() if is_flow]
        return np.array(
            [
                [
                    value * signs[tail] * (1 if "HEAD" in term else signs[head])
                    for (tail, head), (_, terms) in self._ordered
                    for term, value in terms.items()
                ]
                for signs in product(*([1] if pinned else [1, -1] for pinned in is_pinned))
                if all(signs[tail] == signs[head] for tail, head in flows)
            ]
        )

    @property
    def _ordered(self):
        return sorted(self.edges.items(), key=lambda item: item[1][0])

    def campaign(self, seed=0):
        network = {"edges": [], "flows": [], "dictionaries": {}}
        truth = {}
        for (tail, head), (is_flow, terms) in self.edges.items():
            name = f"{tail} -> {head}"
            texts = {term.replace("HEAD", str(head)): value for term, value in terms.items()}
            network["flows" if is_flow else "edges"].append(name)
            network["dictionaries"][name] = list(texts)
            truth[name] = " + ".join(f"({float(value)!r})*{text}" for text, value in texts.items())
        return labnet.Campaign(
            seed=seed,
            network=network | {"excited": list(self.excited), "measured": list(self.measured)},
            experiment={"shots": 8, "interval": INTERVAL, "samples": SAMPLES},
            simulation={"noise": NOISE, "edges": truth},
        )

    def readings(self, values, starts, substeps=8):
        """From values (unknowns, trials) and starts (shots, nodes): (trials, shots, sensors, t)."""

        def rate(x):
            rates, weights = np.zeros_like(x), iter(values[..., None])
            for (tail, head), (is_flow, terms) in self._ordered:
                flow = sum(next(weights) * TERMS[term](x[tail], x[head]) for term in terms)
                rates[head] += flow
                rates[tail] -= is_flow * flow
            return rates

        x, h = starts.T[:, None] + 0 * values[:1, :, None], INTERVAL / substeps
        states = [x]
        for _ in range((SAMPLES - 1) * substeps):
            a = rate(x)
            b = rate(x + h / 2 * a)
            c = rate(x + h / 2 * b)
            states.append(x := x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c)))
        return np.array(states[::substeps])[:, list(self.measured)].transpose(2, 3, 1, 0)

    def jacobian(self, starts, substeps=8):
        trials = self.truth[:, None] + 1e-30j * np.eye(len(self.truth))
        return self.readings(trials, starts, substeps).imag.reshape(len(trials), -1).T / 1e-30

    def rank(self):
        starts = np.random.default_rng(0).uniform(-1, 1, (12, self.nodes))
        jacobian = self.jacobian(starts * np.isin(range(self.nodes), self.excited), substeps=1)
        return int(np.linalg.matrix_rank(jacobian, rtol=1e-12))


def errors(graph, seed, repeats):
    """The design's shots, fitted from no guess under fresh noise each time."""
    campaign = graph.campaign(seed)
    shots, rng = run_design(campaign), np.random.default_rng(seed)
    nodes = [str(node) for node in range(graph.nodes)]
    starts = np.array([[s.pulses[n].area if n in s.pulses else 0.0 for n in nodes] for s in shots])
    assert not np.delete(starts, graph.excited, axis=1).any()
    bound = NOISE * np.linalg.norm(np.linalg.pinv(graph.jacobian(starts)), axis=1)
    clean, times = graph.readings(graph.truth[:, None], starts)[0], INTERVAL * np.arange(SAMPLES)
    noisy, results = clean + rng.normal(0, NOISE, (repeats, *clean.shape)), []
    for readings in noisy:
        traces = [
            {nodes[n]: Trace(times, y) for n, y in zip(graph.measured, rows, strict=True)}
            for rows in readings
        ]
        data = [replace(shot, traces=each) for shot, each in zip(shots, traces, strict=True)]
        results.append(fit(campaign.without_simulation(), data))
    values = np.array([result.values for result in results])
    with np.errstate(all="ignore"):
        fitted = graph.readings(values.T, starts)
    excess = np.sum((fitted - noisy) ** 2 - (clean - noisy) ** 2, axis=(1, 2, 3)) / NOISE**2
    is_false = ~(excess < 3)  # the true minimum lies below the truth's own chi-square
    is_warned = np.array([bool(result.warnings) for result in results])
    stderrs = np.array([np.sqrt(result.covariance.diagonal()) for result in results])
    # No data can tell a twin from the truth, so a fit that says so is judged by the nearest.
    twins = graph.twins()
    is_told = all(any("mirror image" in text for text in result.warnings) for result in results)
    aways = values[:, None] - (twins if is_told else twins[:1])
    away = aways[np.arange(repeats), np.linalg.norm(aways, axis=2).argmin(axis=1)]
    return away / bound, np.abs(away) < 1.96 * stderrs, is_false, is_warned


def main(networks=30, repeats=5, seed=0):
    began, refused, agreed, found = time.process_time(), 0, 0, []
    while len(found) < networks:
        graph = Graph.random(seed)
        assessment, rank = labnet.assess(graph.campaign()), graph.rank()
        agreed += assessment.rank == rank
        line = f"{seed:3}: {graph.nodes} nodes, rank {assessment.rank} of {assessment.unknowns}"
        line += f" (independent: {rank})"
        if assessment.identifiable:
            found.append(outcome := errors(graph, seed, repeats))
            scores, covered, is_false, is_warned = outcome
            line += (
                f", error {np.sqrt(np.mean(scores**2)):.2f} of the bound, cover "
                f"{covered.mean():.1%}, {is_false.sum()} false minima, {is_warned.sum()} warned"
                + ", has a mirror image"
                * (len(graph.twins()) > 1)
            )
        else:
            refused += 1
        print(line, flush=True)
        seed += 1
    ratios = [np.sqrt(np.mean(scores**2)) for scores, *_ in found]
    scores, covered, is_false, is_warned = (
        np.concatenate([each[at].ravel() for each in found]) for at in range(4)
    )
    print(
        f"{len(found)} passed and {refused} were refused; the ranks agree on {agreed}.\n"
        f"Error over the bound: {np.sqrt(np.mean(scores**2)):.3f} in all, {np.median(ratios):.2f} "
        f"for the median network, {max(ratios):.2f} for the worst. Cover {covered.mean():.1%}.\n"
        f"False minima: {is_false.sum()} of {len(is_false)}, {np.sum(is_false & ~is_warned)} "
        f"without a warning. {time.process_time() - began:.0f} s of CPU."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
