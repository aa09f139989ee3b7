"""Which networks the paper's theorems cover, and what stands for a spline in a rank test."""

from dataclasses import replace
from functools import lru_cache

import networkx as nx

from labnet.model.formulas.expression import Expression, parse
from labnet.model.network import Network
from labnet.structure.dictionaries import Reach, generic_parameters, rank, tabulate

CUBIC = ("x", "x^2", "x^3")  # the part of a spline that its smoothing leaves to the data alone


@lru_cache(maxsize=16)
def departure(network: Network) -> str | None:
    """What keeps the edges from being found one stage after another, as a noun phrase."""
    for edge in network.edges:
        if edge.is_flow:
            return f'a flow such as "{edge.name}"'
        for term in edge.formulas:
            if term.others:
                return f'a term that names a node, such as {term.text} on "{edge.name}"'
    if not network.is_acyclic:
        nodes = [tail for tail, _ in nx.find_cycle(network.graph)]
        shown = nodes if len(nodes) <= 6 else [*nodes[:5], "..."]
        return f'a cycle such as "{" -> ".join([*shown, nodes[0]])}"'
    return None


@lru_cache(maxsize=16)
def without_splines(network: Network) -> Network:
    """The network with a few terms in place of each spline, which hide whatever it would.

    They are a cubic, and the terms of the tail's other edges, as a spline can mimic any of those.
    """
    if not network.splines:
        return network
    parameters, edges = generic_parameters(network.parameters), []
    written: dict[str, list[Expression]] = {}
    for edge in network.edges:
        fixed = [term for term in edge.formulas if not (term.others or term.parameters)]
        written.setdefault(edge.tail, []).extend(fixed)
    for edge in network.edges:
        terms = list(edge.formulas)
        for term in [*map(parse, CUBIC), *written[edge.tail]] if edge.spline else ():
            alike = [*(each for each in terms if not each.others), term]
            if rank(tabulate(alike, parameters, Reach())) == len(alike):
                terms.append(term)
        edges.append(replace(edge, terms=tuple(terms), spline=None))
    return replace(network, edges=tuple(edges))
