"""From the [network] table to a model, refusing what cannot be one."""

import keyword
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import filterfalse

import numpy as np

from labnet.campaign import tables
from labnet.campaign.keys import fault
from labnet.campaign.tables import NetworkSection, ParameterSection
from labnet.errors import InputError, did_you_mean
from labnet.model import spline
from labnet.model.formulas.algebra import NEARLY_ZERO, ZERO, apply, number, substitute, symbol
from labnet.model.formulas.expression import RESERVED, Expression, parse
from labnet.model.network import Edge, Network, split_edge
from labnet.model.spline import Spline

Path = tuple[str, ...]
_SPLINE_TERMS = 20  # about as many as a spline has before the data places its knots


def build_network(section: NetworkSection, spline_of: Callable[[str, bool], Spline]) -> Network:
    """`spline_of` gives the knots for a node, and is told whether any edge feeds that node."""
    names = [*section.edges, *section.flows]
    ends = _ends(names, section.flows)
    require_known(("network", "dictionaries"), section.dictionaries, names, "edge")
    require_known(("network", "functions"), section.functions, names, "edge")
    _check_parameter_names(section.parameters)
    settings = {
        name: given if isinstance(given, ParameterSection) else ParameterSection(start=given)
        for name, given in section.parameters.items()
    }
    parameters = {name: _start(given) for name, given in settings.items()}
    texts = [section.dictionaries.get(edge, section.dictionary) for edge in names]
    count = sum(_SPLINE_TERMS if _is_spline(text) else 1 for each in texts for text in each)
    _at_most(("network", "dictionary"), count, tables.MAX_UNKNOWNS, "coefficients")
    nodes, heads = {node for pair in ends for node in pair}, {head for _, head in ends}
    common = _terms(("network", "dictionary"), section.dictionary, parameters, nodes)
    edges = []
    for name, (tail, head), listed in zip(names, ends, texts, strict=True):
        key: Path = ("network", "dictionary")
        terms, is_flow = common, name in section.flows
        if name in section.functions:
            if name in section.dictionaries:
                message = "this edge has a dictionary too. Remove one of the two."
                raise fault(("network", "functions", name), message)
            terms = _terms(
                ("network", "functions", name), [section.functions[name]], parameters, nodes
            )
            listed = [section.functions[name]]
        elif name in section.dictionaries:
            terms = _terms(key := ("network", "dictionaries", name), listed, parameters, nodes)
        if not listed:
            raise fault(key, f'the edge "{name}" has no terms. List some, such as ["x", "x^2"].')
        knots = spline_of(tail, tail in heads) if any(map(_is_spline, listed)) else None
        is_whole = name in section.functions and not knots
        edges.append(Edge(tail, head, terms, is_flow, is_whole).with_spline(knots))
    used = {name for edge in edges for name in edge.parameters}
    for name in parameters:
        if name not in used:
            message = f'no term uses it. Remove it, or use it in a term such as "tanh({name}*x)".'
            raise fault(("network", "parameters", name), message)
    if section.excited is not None:
        require_known(("network", "excited"), section.excited, nodes, "node")
        _once_each(("network", "excited"), section.excited)
    bounds = {name: given.bounds for name, given in settings.items()}
    unguessed = frozenset(n for n, given in settings.items() if given.start is given.value is None)
    graph = Network(tuple(edges), ())
    _refuse_jumps(section, graph)
    measured = _measured(section, graph)
    return Network(tuple(edges), measured, parameters, bounds, unguessed)


def _has_no_slope(term: Expression) -> bool:
    return all(term.derivative(x).formula is ZERO for x in ("x", *term.others))


def _refuse_jumps(section: NetworkSection, network: Network) -> None:
    """Sensitivities leave out when a moving node meets a jump, so errors would be wrong."""
    beside_rest = np.array([[-1, 1, 0, 0], [0, 0, -1, 1]]) * 1e-300
    for edge in network.edges:
        for term in edge.formulas if any(network.edges_at[n] for n in edge.inputs) else ():
            if term.smooth:
                continue
            known = dict.fromkeys(term.parameters, 1.0) | dict.fromkeys(term.others, beside_rest[1])
            if _has_no_slope(term) or (np.abs(term(beside_rest[0], known)) > 1e-9).any():
                tables = [
                    t for t in ("functions", "dictionaries") if edge.name in getattr(section, t)
                ]
                raise fault(
                    ("network", tables[0], edge.name) if tables else ("network", "dictionary"),
                    f'"{term.text}" jumps, and the fit cannot follow a moving node across a jump. '
                    'Use a steep curve, such as "tanh(x/0.01)" in place of "sign(x)".',
                )


def _is_spline(text: str) -> bool:
    return text.replace(" ", "").lower() in (spline.NAME, f"{spline.NAME}(x)")


def _start(given: ParameterSection) -> float:
    """As given, or else a number of order 1 that is well inside the bounds."""
    low, high = given.bounds
    if given.start is not None:
        return given.start
    if math.isfinite(low + high):
        return (low + high) / 2
    if high == math.inf:
        return max(1.0, 2 * low)
    return min(1.0, high / 2) if high > 0 else min(-1.0, 2 * high)


def require_known(key: Path, names: Iterable[str], known: Collection[str], what: str) -> None:
    """Refuse a name that the network does not have. The keys of a table end the error's key."""
    choices = set(known)
    for name in names:
        if name not in choices:
            raise fault(
                (*key, name) if isinstance(names, Mapping) else key,
                f'the network has no {what} "{name[:80]}". {did_you_mean(name[:80], choices)}',
            )


def edge_function(key: Path, text: str, network: Network) -> Expression:
    """A whole edge, as the guess or the truth gives it. Parameters take their starting values."""
    term, parameters = _term(key, text, network.parameters, network.nodes), network.parameters
    words = r"x\[[^]]*\]|[^\W⁰¹²³⁴-⁹]+"
    text = re.sub(words, lambda w: f"({parameters[w[0]]})" if w[0] in parameters else w[0], text)
    numbers = {name: number(value) for name, value in parameters.items()}
    return Expression(text, substitute(term.formula, numbers))


def _at_most(key: Path, count: int, most: int, what: str) -> None:
    if count > most:
        raise fault(key, f"{count:,} {what} are over the limit of {most:,}. Use fewer.")


def _once_each(key: Path, names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise fault(key, f'"{name}" is listed {count} times. List it once.')


def _ends(edges: list[str], flows: list[str]) -> list[tuple[str, str]]:
    key = ("network", "edges")
    counts = Counter(edges)
    for flow in flows:
        if len(set(split_edge(flow))) == 1:
            message = f'"{flow}" would move nothing. List a loss under network.edges instead.'
            raise fault(("network", "flows"), message)
        if counts[flow] > 1:
            message = f'"{flow}" is listed more than once. List it once, as a flow or as an edge.'
            raise fault(("network", "flows"), message)
    if not edges:
        raise fault(key, 'there are no edges. List them, such as ["1 -> 2", "2 -> 3"].')
    _at_most(key, len(edges), tables.MAX_EDGES, "edges")
    ends = [split_edge(edge) for edge in edges]
    nodes = {node for pair in ends for node in pair}
    _at_most(key, len(nodes), tables.MAX_NODES, "nodes")
    _at_most(key, max(map(len, nodes)), tables.MAX_NAME, "characters in a node's name")
    _once_each(key, edges)
    return ends


def _measured(section: NetworkSection, network: Network) -> tuple[str, ...]:
    if section.measured is None:
        last = [nodes for nodes in network.components if not network.depths[nodes[0]]]
        return tuple(node for nodes in last for node in nodes)
    key, measured = ("network", "measured"), [node.strip() for node in section.measured]
    require_known(key, measured, network.nodes, "node")
    _once_each(key, measured)
    for sink in network.sinks:
        # What flows into a node shows as its tail's loss.
        if sink not in measured and not all(
            edge.is_flow and edge.head == sink for _, edge in network.edges_at[sink]
        ):
            raise fault(
                key,
                f'the sink "{sink}" is not measured, so the edges into it show in no measurement '
                f'and cannot be identified. Add "{sink}" to the list, or remove those edges.',
            )
    if not measured:
        raise fault(key, "no node is measured. List one or more.")
    return tuple(measured)


def _check_parameter_names(parameters: Collection[str]) -> None:
    _at_most(("network", "parameters"), len(parameters), tables.MAX_PARAMETERS, "parameters")
    for name in parameters:
        key = ("network", "parameters", name)
        if not name.isidentifier() or unicodedata.normalize("NFKC", name) != name:
            raise fault(key, "this cannot stand in a formula. Use letters, digits and _, as in k1.")
        if name in ("x", "X", "pi", "π", "e", *RESERVED) or keyword.iskeyword(name):
            raise fault(key, f'the name "{name}" is reserved. Choose another, such as "{name}1".')


def _terms(
    key: Path, texts: list[str], parameters: Mapping[str, float], nodes: Collection[str]
) -> tuple[Expression, ...]:
    """Those that are formulas."""
    _at_most(key, len(texts), tables.MAX_TERMS, "terms")
    terms: dict[object, Expression] = {}
    for text in filterfalse(_is_spline, texts):
        term = _term(key, text, parameters, nodes)
        if term.smooth and _has_no_slope(term):
            raise fault(key, f'the term "{text}" is 0 whatever x is. Remove it.')
        if term.formula in terms:
            raise fault(
                key,
                f'"{terms[term.formula].text}" and "{text}" are the same function, so their '
                "coefficients cannot be told apart. Remove one of these dependent terms.",
            )
        terms[term.formula] = term
    return tuple(terms.values())


def _term(
    key: Path, text: str, parameters: Mapping[str, float], nodes: Collection[str]
) -> Expression:
    try:
        term = parse(text, parameters)
    except InputError as error:
        raise fault(key, str(error)) from None
    require_known(key, list(term.others.values()), nodes, "node")

    def at(x: float) -> float:
        return float(term(x, {**parameters, **dict.fromkeys(term.others, np.array(x))}))

    at_rest = at(0.0)
    if not math.isfinite(at_rest) and abs(at(NEARLY_ZERO)) < 1e-12:  # it tends to 0
        nudged = {x: apply("add", symbol(x), number(NEARLY_ZERO)) for x in ("x", *term.others)}
        return Expression(text, substitute(term.formula, nudged))
    if not math.isfinite(at_rest):
        raise fault(
            key,
            f'"{text}" is not finite at x = 0, where the network rests, and f(0) must be 0. '
            'Shift it, as in "log(1 + x)" or "x/(1 + x)".',
        )
    if abs(at_rest) > 1e-12:
        if term.formula.is_number:
            remedy = "Remove it: a constant input is a node's bias, which calibration measures."
        elif term.parameters:
            at_zero = re.sub(r"\b[xX]\b(\s*\[[^]]*\])?", "0", text)
            remedy = f'Use "{text} - ({at_zero})".'
        else:
            sign = "-" if at_rest > 0 else "+"
            remedy = f'Use "{text} {sign} {abs(at_rest):.16g}".'
        raise fault(
            key,
            f'"{text}" is {at_rest:g} at x = 0, but f(0) must be 0. {remedy}',
        )
    return term
