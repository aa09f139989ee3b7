"""What stands in the way of identifying a network, in the words of `labnet check`."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from labnet.campaign import Campaign
from labnet.campaign.calibration_values import describe_key, key_of
from labnet.design.check.sensitivity import MOST_NODES, MOST_UNKNOWNS, Devices, SensitivityTest
from labnet.design.excitation import excited_span, paper_obstacle
from labnet.errors import InputError
from labnet.identification.derivative.shots import obstacle
from labnet.model.imperfections import Imperfection, Prior
from labnet.model.network import Edge
from labnet.structure.coverage import without_splines
from labnet.structure.dictionaries import Reach, dependent_terms, generic_parameters
from labnet.structure.identifiability import Confusion, RankTest
from labnet.structure.mirrors import mirrored
from labnet.structure.stages import HIGHEST_SOUND_ORDER, distances, edges_out, stages

Finding = InputError | str  # a problem, or a warning
_MOST = 5  # of one kind: one bad dictionary repeats on every edge


def sensitivity_test(campaign: Campaign) -> SensitivityTest | None:
    """The test for a campaign that the paper's theorems do not cover."""
    if not _beyond_theorems(campaign):
        return None
    network, experiment = campaign.model, campaign.experiment
    # Imported shots may hold inputs of both kinds.
    excitation = experiment.excitation if experiment.shots else "any"
    return SensitivityTest(
        network,
        campaign.excited,
        {node: campaign.span(node) for node in network.nodes},
        _fitted_rig(campaign),
        impulses=excitation != "step",
        steps=excitation != "impulse",
    )


def _fitted_rig(campaign: Campaign) -> tuple[Imperfection, ...]:
    return Prior().freeing(campaign.calibration.unknown()).within(campaign.model).names


def _beyond_theorems(campaign: Campaign) -> str | None:
    if _fitted_rig(campaign):
        return 'a value given as "?"'
    held = None if campaign.model.free.all() else "a whole edge or a fixed parameter"
    return paper_obstacle(campaign) or held


def network_findings(campaign: Campaign, test: SensitivityTest | None) -> Iterator[Finding]:
    network = campaign.model
    staged = {edge for stage in stages(network) for edge in stage.edges}
    if unseen := [edge for edge in network.edges if edge.name not in staged]:
        yield InputError(
            f"The network is not identifiable: no path leads to a sensor from "
            f"{_counted('the edge', [edge.name for edge in unseen])}. Measure node "
            f'"{max((edge.head for edge in unseen), key=network.position.__getitem__)}" too '
            "(network.measured), or remove what no sensor sees.",
            key="network.measured",
        )
        return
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
    if test:
        yield (finding := _sensitivity_finding(campaign, test))
        twins = mirrored(network, campaign.excited) if isinstance(finding, str) else ()
        for nodes in islice(twins, _MOST):
            yield (
                f"No shot shows the sign of {_counted('node', nodes)}: the mirror image, with "
                "other signs on the edges in and out, fits just as well, and the fit may give "
                "either. Measure or drive one of them, or bound a parameter of such an edge."
            )
        return
    confusions = list(islice(RankTest(network, reach).confusions(), _MOST))
    yield from map(_confusion_error, confusions)
    if not without_splines(network).is_plain:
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
    driven = network.graph.in_degree(node) or node in network.looped
    adjustable = any(term.parameters for edge in out for term in edge.formulas)
    planned = bool(campaign.experiment.shots)  # imported shots may start anywhere
    return Reach(excited_span(campaign, node), planned and not (driven or adjustable))


def _term_findings(campaign: Campaign, edge: Edge, reach: Reach) -> Iterator[Finding]:
    own = edge.name in campaign.network.dictionaries
    key = f'network.dictionaries."{edge.name}"' if own else "network.dictionary"
    key = f'network.functions."{edge.name}"' if edge.is_whole else key
    # Terms of several nodes are left to the rank test, and a spline may mimic any other.
    formulas = [term for term in edge.formulas if not term.others]
    if not formulas:
        return
    parameters = generic_parameters(campaign.model.parameters)
    planned, (low, high) = bool(campaign.experiment.shots), reach.span
    span = f'{low:g} to {high:g}, the range over which node "{edge.tail}" is excited'
    limit = campaign.limit(edge.tail)
    if planned and campaign.experiment.excitation != "step":
        x = np.linspace(low, high, 99)
        for term in formulas:
            if not term.parameters and not np.isfinite(term(x[1:-1])).all():
                yield InputError(
                    f'The term {term.text} on "{edge.name}" is not defined everywhere from {span}. '
                    "Narrow experiment.amplitude, or change the term.",
                    key=key,
                )
                return
    at_start = dependent_terms(formulas, parameters, reach._replace(bounded=True))
    if not at_start:
        return
    anywhere = dependent_terms(formulas, parameters, reach._replace(bounded=False))
    if limit and not any(term.parameters for term in formulas):
        within_limit = dependent_terms(formulas, parameters, Reach(limit, True))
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


def _sensitivity_finding(campaign: Campaign, test: SensitivityTest) -> Finding:
    beyond = f"The paper's theorems do not cover {_beyond_theorems(campaign)}"
    if not test.is_affordable:
        return (
            f"{beyond}, and the rank test takes up to {MOST_NODES} nodes and {MOST_UNKNOWNS} "
            "unknowns. So it is not known whether this network is identifiable: check a part of "
            "it, and see the fit's errors and warnings."
        )
    if test.rank == test.unknowns:
        return (
            f"{beyond}, so the check tests the rank at generic values. That test is local: it "
            "cannot establish that no distant values fit as well, or that the shots reach every "
            "kink and bend. See the fit's errors and warnings."
        )
    found, cures = test.blindness(), test.cures()
    causes = [f"nothing moves {_counted('node', found.still)}"] * bool(found.still)
    causes += [f"no shot shows the scale of {_counted('node', found.scales)}"] * bool(found.scales)
    loose = [_counted("the edge", found.edges)] * bool(found.edges)
    loose += [_counted("the parameter", found.parameters)] * bool(found.parameters)
    loose += [f"the {describe_key(key_of(name))}" for name in found.rig]
    change = f"{_listed(loose)} can change without any sensor showing it"
    change += "" if found.is_exact else " by more than a part in ten billion"
    text = ", so ".join(filter(None, [", and ".join(causes), change]))
    remedies = list(map(_cure_text, cures))
    if found.rig:
        remedies.append('give numbers in place of "?" under [calibration]')
    if found.parameters:
        remedies.append("fix parameters that are known, as { value = ... }")
    remedy = ", or ".join(remedies or ["remove terms that repeat others"])
    spline = ", with each spline as a cubic" * bool(campaign.model.splines)
    key = "network.measured" if cures and cures[0].sensors else "network.excited"
    return InputError(
        f"The network is not identifiable: {text} (rank {test.rank} of {test.unknowns} at generic "
        f"values{spline}). To mend it, {remedy}.",
        key=key if cures else "calibration" if found.rig else "network",
    )


def _cure_text(cure: Devices) -> str:
    parts = [
        f"{verb} {_counted('node', nodes)} too ({key})"
        for verb, nodes, key in (
            ("measure", cure.sensors, "network.measured"),
            ("drive", cure.actuators, "an actuator, and network.excited if it is given"),
        )
        if nodes
    ]
    return " and ".join(parts)


def _counted(noun: str, names: Sequence[str]) -> str:
    shown = [f'"{name}"' for name in names]
    if len(shown) > 12:
        shown[10:] = [f"{len(shown) - 10} more"]
    return f"{noun}{'s' * (len(names) > 1)} {_listed(shown)}"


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
    if not campaign.model.splines and (reason := obstacle(campaign)):
        yield f"The derivative method cannot {reason}. Use the trajectory fit, the default."


def _listed(names: Iterable[str]) -> str:
    *first, last = list(names) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def quoted(names: Iterable[str]) -> str:
    return _listed(f'"{name}"' for name in names)
