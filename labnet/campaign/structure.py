"""From the [network] table to a model, refusing what cannot be one."""

import keyword
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from labnet.campaign import tables
from labnet.campaign.keys import fault
from labnet.campaign.tables import NetworkSection
from labnet.errors import InputError, did_you_mean
from labnet.model.formulas.expression import FUNCTIONS, Expression, parse
from labnet.model.network import Edge, Network, split_edge

Path = tuple[str, ...]


def build_network(section: NetworkSection) -> Network:
    ends = _ends(section.edges)
    require_known(("network", "dictionaries"), section.dictionaries, section.edges, "edge")
    parameters = section.parameters
    _check_parameter_names(parameters)
    texts = [section.dictionaries.get(edge, section.dictionary) for edge in section.edges]
    _at_most(("network", "dictionary"), sum(map(len, texts)), tables.MAX_UNKNOWNS, "coefficients")
    common = _terms(("network", "dictionary"), section.dictionary, parameters)
    edges = []
    for name, (tail, head) in zip(section.edges, ends, strict=True):
        key, terms = ("network", "dictionary"), common
        own = ("network", "dictionaries", name)
        if name in section.dictionaries:
            terms = _terms(own, section.dictionaries[name], parameters)
        if not terms:
            message = f'the edge "{name}" has no terms. List some, such as ["x", "x^2"].'
            raise fault(own if name in section.dictionaries else key, message)
        edges.append(Edge(tail, head, terms))
    used = {name for edge in edges for term in edge.terms for name in term.parameters}
    for name in parameters:
        if name not in used:
            message = f'no term uses it. Remove it, or use it in a term such as "tanh({name}*x)".'
            raise fault(("network", "parameters", name), message)
    return Network(tuple(edges), _measured(section, Network(tuple(edges), ())), parameters)


def require_known(key: Path, names: Iterable[str], known: Collection[str], what: str) -> None:
    """Refuse a name that the network does not have. The keys of a table end the error's key."""
    choices = set(known)
    for name in names:
        if name not in choices:
            raise fault(
                (*key, name) if isinstance(names, Mapping) else key,
                f'the network has no {what} "{name[:80]}". {did_you_mean(name[:80], choices)}',
            )


def edge_function(key: Path, text: str, parameters: Mapping[str, float]) -> Expression:
    """A whole edge, as the guess or the truth gives it. Parameters take their starting values."""
    _term(key, text, parameters)
    numbers = {name: f"({value})" for name, value in parameters.items()}
    return parse(re.sub(r"[^\W⁰¹²³⁴-⁹]+", lambda word: numbers.get(word[0], word[0]), text))


def _at_most(key: Path, count: int, most: int, what: str) -> None:
    if count > most:
        raise fault(key, f"{count:,} {what} are over the limit of {most:,}. Use fewer.")


def _once_each(key: Path, names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise fault(key, f'"{name}" is listed {count} times. List it once.')


def _ends(edges: list[str]) -> list[tuple[str, str]]:
    key = ("network", "edges")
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
        return network.sinks
    key, measured = ("network", "measured"), [node.strip() for node in section.measured]
    require_known(key, measured, network.nodes, "node")
    _once_each(key, measured)
    for sink in network.sinks:
        if sink not in measured:
            raise fault(
                key,
                f'the sink "{sink}" is not measured, so the edges into it show in no measurement '
                f'and cannot be identified. Add "{sink}" to the list, or remove those edges.',
            )
    return tuple(measured)


def _check_parameter_names(parameters: Collection[str]) -> None:
    _at_most(("network", "parameters"), len(parameters), tables.MAX_PARAMETERS, "parameters")
    for name in parameters:
        key = ("network", "parameters", name)
        if not name.isidentifier() or unicodedata.normalize("NFKC", name) != name:
            raise fault(key, "this cannot stand in a formula. Use letters, digits and _, as in k1.")
        if name in ("x", "X", "pi", "π", "e", *FUNCTIONS) or keyword.iskeyword(name):
            raise fault(key, f'the name "{name}" is reserved. Choose another, such as "{name}1".')


def _terms(key: Path, texts: list[str], parameters: Mapping[str, float]) -> tuple[Expression, ...]:
    _at_most(key, len(texts), tables.MAX_TERMS, "terms")
    terms: dict[object, Expression] = {}
    for text in texts:
        term = _term(key, text, parameters)
        if term.derivative().formula.is_number and not term.derivative().formula.value:
            raise fault(key, f'the term "{text}" is 0 whatever x is. Remove it.')
        if term.formula in terms:
            raise fault(
                key,
                f'"{terms[term.formula].text}" and "{text}" are the same function, so their '
                "coefficients cannot be told apart. Remove one of these dependent terms.",
            )
        terms[term.formula] = term
    return tuple(terms.values())


def _term(key: Path, text: str, parameters: Mapping[str, float]) -> Expression:
    try:
        term = parse(text, parameters)
    except InputError as error:
        raise fault(key, str(error)) from None
    at_rest = float(term(0.0, parameters))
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
            at_zero = re.sub(r"\b[xX]\b", "0", text)
            remedy = f'Use "{text} - ({at_zero})".'
        else:
            sign = "-" if at_rest > 0 else "+"
            remedy = f'Use "{text} {sign} {abs(at_rest):.16g}".'
        raise fault(
            key,
            f'"{text}" is {at_rest:g} at x = 0, but f(0) must be 0. {remedy}',
        )
    return term
