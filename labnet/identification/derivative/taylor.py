"""A node's time derivatives at t = 0, by propagating Taylor series through the graph."""

import math
from collections.abc import Mapping

import networkx as nx
import numpy as np

from labnet.model.imperfections import Imperfection
from labnet.model.network import Edge, Network
from labnet.model.shot import Floats


def time_derivative(
    network: Network,
    values: Floats,
    starts: Floats,
    node: str,
    order: int,
    rig: Mapping[Imperfection, float],
) -> tuple[Floats, Floats]:
    """The node's derivative in each shot, and its gradient by `values`, for a plain network.

    `starts` is (shots, nodes). Of the rig's imperfections, the leaks and biases count.
    """
    distance = nx.shortest_path_length(network.graph, target=node)
    # A node further away enters through fewer terms of its series.
    length = {n: order + 1 - distance[n] for n in network.nodes if distance.get(n, 1e9) <= order}
    leak = {n: rig.get(Imperfection("leak", n), 0.0) for n in length}
    into = {n: [e for e in network.edges if e.head == n and length[n] > 1] for n in length}
    series: dict[str, Floats] = {}
    composed: dict[Edge, tuple[Floats, Floats]] = {}
    for head, count in length.items():
        rate = np.zeros((count - 1, len(starts)))
        rate[:1] += rig.get(Imperfection("bias", head), 0.0)
        for edge in into[head]:
            composed[edge] = _compose(edge, series[edge.tail][: count - 1])
            rate += np.tensordot(values[network.slices[edge.name]], composed[edge][0], 1)
        x = series[head] = np.tile(starts[:, network.nodes.index(head)], (count, 1))
        for k in range(1, count):
            x[k] = (rate[k - 1] - leak[head] * x[k - 1]) / k

    # The same steps backwards give the gradient, at the cost of one more pass.
    weights = {n: np.zeros_like(x) for n, x in series.items()}
    weights[node][order] = math.factorial(order)
    gradient = np.zeros((len(starts), network.size))
    for head in reversed(length):
        on_rate = np.zeros_like(weights[head][1:])
        for k in range(len(on_rate), 0, -1):
            on_rate[k - 1] = weights[head][k] / k
            weights[head][k - 1] -= leak[head] * on_rate[k - 1]
        for edge in into[head]:
            terms, slopes = composed[edge]
            gradient[:, network.slices[edge.name]] = np.einsum("lks,ks->sl", terms, on_rate)
            slope = np.tensordot(values[network.slices[edge.name]], slopes, 1)
            weights[edge.tail][: len(slope)] += _product(on_rate[::-1], slope)[::-1]
    return math.factorial(order) * series[node][order], gradient


def _compose(edge: Edge, x: Floats) -> tuple[Floats, Floats]:
    """The series of each term, and of its slope, along the series x: (terms, powers, shots)."""
    derivatives, terms = [], edge.terms
    for _ in range(len(x) + 1):
        derivatives.append([term(x[0]) for term in terms])
        terms = tuple(term.derivative() for term in terms) if len(derivatives) <= len(x) else ()
    change = np.concatenate([np.zeros_like(x[:1]), x[1:]])
    powers = np.zeros((len(x), *x.shape))  # change^p / p!
    powers[0, 0] = 1
    for p in range(1, len(x)):
        powers[p] = _product(powers[p - 1], change) / p
    return (
        np.einsum("pls,pks->lks", derivatives[:-1], powers),
        np.einsum("pls,pks->lks", derivatives[1:], powers),
    )


def _product(a: Floats, b: Floats) -> Floats:
    return np.array([np.sum(a[: k + 1] * b[k::-1], axis=0) for k in range(len(a))])
