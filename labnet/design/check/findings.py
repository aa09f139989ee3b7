"""What stands in the way of identifying a network, in the words of `labnet check`."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from labnet.campaign import Campaign
from labnet.design.excitation import excited_span
from labnet.errors import InputError
from labnet.identification.derivative.shots import obstacle
from labnet.model.network import Edge
from labnet.structure.dictionaries import Reach, dependent_terms, generic_parameters
from labnet.structure.identifiability import Confusion, RankTest
from labnet.structure.stages import HIGHEST_SOUND_ORDER, distances, edges_out, stages

Finding = InputError | str  # a problem, or a warning
_MOST = 5  # of one kind: one bad dictionary repeats on every edge


def network_findings(campaign: Campaign) -> Iterator[Finding]:
    network = campaign.model
    reach = {node: _reach(campaign, node) for node in edges_out(network)}
    findings = [
        finding
        for edge in network.edges
        for finding in _term_findings(campaign, edge, reach[edge.tail])
    ]
    errors = [finding for finding in findings if isinstance(finding, InputError)]
    yield from (errors or findings)[:_MOST]
    if errors:
        return
    confusions = list(islice(RankTest(network, reach).confusions(), _MOST))
    yield from map(_confusion_error, confusions)
    if not network.is_plain:
        yield (
            "This model goes beyond the paper's, with self-loops, parameters or kinks. The check "
            "shows only that generic values can be told apart locally. It cannot establish that "
            "the shots reach every kink and bend, or that a parameter has only one best value: "
            "see the fit's errors and warnings. The derivative method does not apply."
        )
    elif not confusions:
        yield from _derivative_warnings(campaign)


def _reach(campaign: Campaign, node: str) -> Reach:
    """Where the node starts, and whether it is known to stay there."""
    network = campaign.model
    out = edges_out(network)[node]
    driven = network.graph.in_degree(node) or any(edge.is_loop for edge in out)
    adjustable = any(term.parameters for edge in out for term in edge.terms)
    planned = bool(campaign.experiment.shots)  # imported shots may start anywhere
    return Reach(excited_span(campaign, node), planned and not (driven or adjustable))


def _term_findings(campaign: Campaign, edge: Edge, reach: Reach) -> Iterator[Finding]:
    own = edge.name in campaign.network.dictionaries
    key = f'network.dictionaries."{edge.name}"' if own else "network.dictionary"
    parameters = generic_parameters(campaign.model.parameters)
    planned, (low, high) = bool(campaign.experiment.shots), reach.span
    span = f'{low:g} to {high:g}, the range over which node "{edge.tail}" is excited'
    limit = campaign.limit(edge.tail)
    if planned and campaign.experiment.excitation == "impulse":
        x = np.linspace(low, high, 99)
        for term in edge.terms:
            if not term.parameters and not np.isfinite(term(x[1:-1])).all():
                yield InputError(
                    f'The term {term.text} on "{edge.name}" is not defined everywhere from {span}. '
                    "Narrow experiment.amplitude, or change the term.",
                    key=key,
                )
                return
    at_start = dependent_terms(edge.terms, parameters, reach._replace(bounded=True))
    if not at_start:
        return
    anywhere = dependent_terms(edge.terms, parameters, reach._replace(bounded=False))
    if limit and not any(term.parameters for term in edge.terms):
        within_limit = dependent_terms(edge.terms, parameters, Reach(limit, True))
    else:
        within_limit = []
    terms = anywhere or within_limit or at_start
    names = _listed(term.text for term in terms)
    fault = (
        f'The terms {names} on "{edge.name}" are linearly dependent'
        if len(terms) > 1
        else f'The term {names} on "{edge.name}" is zero'
    )
    remedy = "Remove one of them" if len(terms) > 1 else "Remove it"
    if anywhere:
        yield InputError(f"{fault}, so no data can settle them. {remedy} from {key}.", key=key)
    elif within_limit:
        yield InputError(
            f'{fault} within the limit of node "{edge.tail}". {remedy} from {key}, or widen '
            "experiment.limit.",
            key=key,
        )
    elif reach.bounded:
        yield InputError(
            f"{fault} from {span}. {remedy} from {key}, or widen experiment.amplitude.", key=key
        )
    elif planned:
        yield f"{fault} from {span}. Only shots that take the node further can settle that."


def _confusion_error(confusion: Confusion) -> InputError:
    edges = quoted(confusion.edges)
    if confusion.sensors:
        nodes = quoted(confusion.sensors)
        return InputError(
            f"The network is not identifiable: the edges {edges} cannot be told apart, because "
            "their effects reach the sensors through linear edges and add up. Measure "
            f"node{'s' * (len(confusion.sensors) > 1)} {nodes} too (network.measured) to separate "
            "them.",
            key="network.measured",
        )
    return InputError(
        f"The network is not identifiable: a change in {_listed(confusion.parameters)} can be "
        f"undone by other unknowns{f' of {edges}' if edges else ''}. Each term has a coefficient "
        "already: write a number in place of a parameter that only scales or repeats another.",
        key="network.parameters",
    )


def _derivative_warnings(campaign: Campaign) -> Iterator[str]:
    planned = stages(campaign.model)
    deep = [edge for stage in planned if stage.order > HIGHEST_SOUND_ORDER for edge in stage.edges]
    if deep:
        distance, last = distances(campaign.model), planned[-1]
        halfway = next(node for node in last.excited[1:] if distance[node] == last.order // 2)
        edges = quoted(deep) if len(deep) <= 6 else f"{len(deep)} edges"
        yield (
            f"The derivatives go up to order {last.order}, and past order {HIGHEST_SOUND_ORDER} "
            f"noise and rounding ruin them: the derivative method is of little use for {edges}, "
            f'and the trajectory fit is less accurate there. Measuring node "{halfway}" too would '
            "lower the order."
        )
    if reason := obstacle(campaign):
        yield f"The derivative method cannot {reason}. Use the trajectory fit, the default."


def _listed(names: Iterable[str]) -> str:
    *first, last = list(names) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def quoted(names: Iterable[str]) -> str:
    return _listed(f'"{name}"' for name in names)
