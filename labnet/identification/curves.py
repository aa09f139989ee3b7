"""An identified edge as curves: to draw it, and to say in one number how well it is known."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from labnet.campaign import Campaign
from labnet.identification.fitted import EdgeFunction, FittedModel
from labnet.model.formulas.expression import Expression
from labnet.model.network import Edge
from labnet.model.reported import POINTS, standalone
from labnet.model.shot import Floats, Range

_SECTIONS = (0.1, 0.5, 0.9)  # shares of another node's range


class Section(NamedTuple):
    """An edge as a function of its tail alone, with any other nodes held."""

    others: Mapping[str, float]

    def __str__(self) -> str:
        return ", ".join(f"x[{node}] = {state:g}" for node, state in self.others.items())

    def of(self, function: Expression, tail: str, x: Floats) -> Floats | None:
        """Another function there, such as the truth; None if it needs nodes that are not held."""
        states = {node: np.full(len(x), state) for node, state in self.others.items()} | {tail: x}
        if not states.keys() >= set(function.others.values()):
            return None
        return function(x, {name: states[node] for name, node in function.others.items()})


def sections(edge: EdgeFunction) -> list[Section]:
    """One for an edge of one node. Else three: with the others low, midway and high."""
    ranges = {node: edge.result.seen.get(node, (0.0, 0.0)) for node in edge.edge.inputs[1:]}
    levels = dict.fromkeys(
        tuple(_rounded(low + share * (high - low), high - low) for low, high in ranges.values())
        for share in _SECTIONS
    )
    return [Section(dict(zip(ranges, states, strict=True))) for states in levels]


def _rounded(state: float, span: float) -> float:
    return round(state, 1 - math.floor(math.log10(span))) + 0.0 if 0 < span < math.inf else state


def ranges_of_interest(result: FittedModel, campaign: Campaign | None) -> dict[str, Range]:
    """By node, the states that the campaign sets out to give it, or else those that it saw."""
    ranges = {node: result.seen.get(node, (0.0, 0.0)) for node in result.network.nodes}
    if campaign and campaign.experiment.shots:
        ranges |= {node: campaign.span(node) for node in campaign.excited if node in ranges}
    return ranges


def curve_stderr(edge: EdgeFunction, ranges: Mapping[str, Range]) -> float:
    """The root mean square of the function's standard error over its nodes' ranges."""
    states = edge.edge.sample(ranges, POINTS)
    with np.errstate(all="ignore"):
        errors = edge.stderr(states[edge.edge.tail], states)
    errors = errors[~np.isnan(errors)]  # where a term is not defined
    return float(np.sqrt(np.mean(errors**2))) if errors.any() else math.inf


def largest_error(result: FittedModel, campaign: Campaign | None = None) -> float:
    """What `experiment.target` bounds: each value's standard error, and each spline's curve's."""
    ranges = ranges_of_interest(result, campaign)
    curves = [curve_stderr(edge, ranges) for edge in result.edges.values() if edge.edge.spline]
    values = [result.estimates[at].stderr for at in standalone(result.network)]
    return max([*curves, *values], default=0.0)


def curve_error(edge: EdgeFunction, truth: Expression, ranges: Mapping[str, Range]) -> float:
    """The root mean square of the function's distance from another, where both are defined."""
    both = Edge(edge.edge.tail, edge.edge.head, (truth, *edge.edge.formulas))
    states = both.sample(ranges, POINTS)
    true = Edge(both.tail, both.head, (truth,)).basis(states, {})[0]
    with np.errstate(all="ignore"):
        errors = edge(states[both.tail], states) - true
    errors = errors[~np.isnan(errors)]
    return float(np.sqrt(np.mean(errors**2))) if errors.size else math.nan
