"""From curve to formula: the few short formulas that come nearest to an edge's spline.

Each family is linear in its coefficients, with at most two parameters inside its terms. Those are
found on a grid that closes in on the best point, so no family needs a start.
"""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from labnet.campaign import Campaign
from labnet.campaign.keys import dotted
from labnet.errors import InputError
from labnet.identification.fitted import EdgeFunction, FittedModel
from labnet.model.formulas.expression import parse
from labnet.model.network import edge_name
from labnet.model.shot import Floats

_OFFERED = 3
_WITHIN = 2.0  # standard errors, as a root mean square: the curve cannot tell the formula apart
_CLOSE = 0.01  # of the curve's size: visibly wrong, but good enough for many uses
_VAGUE = 0.2  # of its size: with errors this large, a curve would match any formula
# As in the Bayesian information criterion: the independent numbers in a typical curve, and the
# price of one more unknown.
_EVIDENCE, _PRICE = 20.0, 3.0
_FIRST_GRID, _GRID, _ZOOMS = 25, 7, 12


class _Search(NamedTuple):
    """Where a parameter is looked for, in units of the largest |x| to some power."""

    low: float
    high: float
    power: int


_SEARCHES = {
    "k": _Search(0.2, 60.0, -1),  # a steepness
    "K": _Search(0.01, 10.0, 1),  # a half-way point
    "d": _Search(0.01, 0.97, 1),  # a threshold
    "b": _Search(0.01, 0.97, 1),  # another, below zero
    "w": _Search(0.004, 0.5, 1),  # the width of a knee
    "p": _Search(0.15, 6.0, 0),  # an exponent
}
_POWERS = (("x^2",), ("x^3",), ("x", "x^2"), ("x", "x^3"), ("x", "x^2", "x^3"))
# These are tried alone, and beside a straight line.
_SHAPES = {
    "power law": ("sign(x)*abs(x)^p", "abs(x)^p", "x*abs(x)"),
    "square root": ("signed_sqrt(x)", "sqrt(x)"),
    "tanh": ("tanh(k*x)",),
    "sine": ("sin(k*x)",),
    "saturation": ("x/(K + abs(x))", "max(min(x, d), -d)"),
    "dead zone": ("max(x - d, 0) + min(x + d, 0)", "max(x - d, 0)", "min(x + d, 0)"),
    "rectifier": ("max(x, 0)", "min(x, 0)"),
    "diode": ("exp(k*x) - 1", "exp(-k*x) - 1", "sinh(k*x)"),
    "diode and resistor": (
        "log((1 + exp((x - d)/w))/(1 + exp(-d/w)))",
        "log((1 + exp((-x - d)/w))/(1 + exp(-d/w)))",
        "log((1 + exp((x - d)/w))/(1 + exp((-x - d)/w)))",
    ),
}
_FAMILIES: dict[str, tuple[tuple[str, ...], ...]] = {
    "straight line": (("x",),),
    "powers": _POWERS,
    **{
        name: tuple((*line, shape) for line in ((), ("x",)) for shape in shapes)
        for name, shapes in _SHAPES.items()
    },
    "uneven dead zone": tuple((*line, "max(x - d, 0)", "min(x + b, 0)") for line in ((), ("x",))),
}


@dataclass(frozen=True)
class Match:
    """A formula that was fitted to a curve. Its numbers are only starts for a fit to the shots."""

    family: str
    terms: Mapping[str, float]  # with their coefficients
    parameters: Mapping[str, float]
    misfit: float  # as a share of the curve's size, where the curve is well known
    distance: float  # in the curve's standard errors. Both are root mean squares

    @property
    def is_within_band(self) -> bool:
        return self.distance <= _WITHIN

    @property
    def is_good(self) -> bool:
        return self.is_within_band or self.misfit <= _CLOSE

    @property
    def quality(self) -> str:
        """How well it fits, in words."""
        where = "within the band" if self.is_within_band else "outside the band"
        return f"off by {100 * self.misfit:.2g}%, {where}"

    def __str__(self) -> str:
        """As a campaign would spell it."""
        numbers = {name: f"{value:.4g}" for name, value in self.parameters.items()}
        text = ""
        for term, value in self.terms.items():
            is_sum = parse(term, self.parameters).formula.operation in ("add", "subtract")
            factor = _replaced(f"({term})" if is_sum and " " in term else term, numbers)
            text += f" {'-' if value < 0 else '+'} {abs(value):.4g}*{factor}"
        return text[1].strip("+") + text[3:]

    def to_dict(self) -> dict[str, Any]:
        return {"formula": str(self), **vars(self), "good": self.is_good}


def formulas(result: FittedModel) -> dict[str, list[Match]]:
    """For each spline of one node, the best few formulas; none if its curve is too vague."""
    return {
        name: matches(edge)
        for name, edge in result.edges.items()
        if edge.edge.spline and len(edge.edge.inputs) == 1
    }


def matches(edge: EdgeFunction) -> list[Match]:
    if not (edge.seen and 0 < edge.seen[1] - edge.seen[0] < math.inf):
        return []
    x = np.linspace(*edge.seen, 120)
    with np.errstate(all="ignore"):
        return match_curve(x, edge(x), edge.stderr(x))


def match_curve(x: Floats, values: Floats, errors: Floats) -> list[Match]:
    """The best of each family, from the likeliest down."""
    known = np.isfinite(values) & np.isfinite(errors)
    x, values, errors = x[known], values[known], errors[known]
    if len(x) < 20 or not np.median(errors) < _VAGUE * np.sqrt(np.mean(values**2)):
        return []
    # The error is 0 at rest, where no formula should be judged by its rounding.
    errors = np.hypot(errors, 0.5 * np.quantile(errors, 0.25) + 1e-9 * np.abs(values).max())
    with np.errstate(all="ignore"):
        best = [
            min((_fitted(family, terms, x, values, errors) for terms in forms), key=_cost)
            for family, forms in _FAMILIES.items()
        ]
    return sorted(best, key=_cost)[:_OFFERED]


def advice(found: list[Match]) -> str:
    """What to say where no formula will do; else nothing."""
    if not found:
        return "The curve is too uncertain to suggest a formula."
    if not any(match.is_good for match in found):
        return "No short formula is good enough: keep the spline."
    return ""


def document(result: FittedModel) -> dict[str, Any]:
    return {name: [each.to_dict() for each in found] for name, found in formulas(result).items()}


def lines(offered: Mapping[str, list[Match]]) -> list[str]:
    """For a terminal."""
    said = []
    for name, found in offered.items():
        said.append(f"Formulas near the curve of {name}")
        for number, match in enumerate(found, 1):
            said += [f"  {number}. {match.family}: {match.quality}", f"       {match}"]
        said += [f"  {advice(found)}"] * bool(advice(found))
    if good := [name for name, found in offered.items() if not advice(found)]:
        said.append(f'To refit with one: labnet identify RUN --formula "{good[0]}=1"')
    return said


def chosen_formulas(result: FittedModel, choices: Mapping[str, int | str]) -> dict[str, Match]:
    """By edge, the offered formula that its number from 1, or its family, names."""
    offered = formulas(result)
    named = {edge_name(edge): str(choice) for edge, choice in choices.items()}
    return {edge: _choose(offered, edge, choice) for edge, choice in named.items()}


def with_formulas(campaign: Campaign, chosen: Mapping[str, Match]) -> Campaign:
    """The campaign with these formulas in place of their edges' terms."""
    network, settings = campaign.model, dict[str, Any]()
    kept = {p for edge in network.edges if edge.name not in chosen for p in edge.parameters}
    # The file may spell an edge in any way, so its tables are written afresh.
    tables = campaign.network
    dictionaries = dict(tables.dictionaries)
    for name in network.parameters.keys() - kept:
        settings[dotted("network", "parameters", name)] = None
        if any(name in parse(text, network.parameters).parameters for text in _common(campaign)):
            settings["network.dictionary"] = None  # only the chosen edges can have used it
    taken = set(network.parameters)
    for edge, match in chosen.items():
        names = {}
        for name, start in match.parameters.items():
            numbers = itertools.count(list(network.slices).index(edge) + 1)
            names[name] = next(new for n in numbers if (new := f"{name}{n}") not in taken)
            taken.add(names[name])
            settings[dotted("network", "parameters", names[name])] = float(f"{start:.6g}")
        dictionaries[edge] = [_replaced(term, names) for term in match.terms]
    if tables.functions.keys() & chosen.keys():
        functions = {edge: text for edge, text in tables.functions.items() if edge not in chosen}
        settings["network.functions"] = functions
    return campaign.with_settings(settings | {"network.dictionaries": dictionaries})


def _choose(offered: Mapping[str, list[Match]], edge: str, choice: str) -> Match:
    if edge not in offered:
        splines = ", ".join(f'"{name}"' for name in offered) or "no edge"
        raise InputError(f'"{edge}" has no curve to match. There are formulas for {splines}.')
    for number, match in enumerate(offered[edge], 1):
        if choice.strip().lower() in (str(number), match.family):
            return match
    choices = ", ".join(f"{n} ({match.family})" for n, match in enumerate(offered[edge], 1))
    remedy = f"Choose one of {choices}." if choices else advice([])
    raise InputError(f'"{choice}" is not a formula that is offered for "{edge}". {remedy}')


def _common(campaign: Campaign) -> list[str]:
    return [text for text in campaign.network.dictionary if "spline" not in text.lower()]


def _replaced(term: str, names: Mapping[str, str]) -> str:
    return re.sub(r"\b[A-Za-z]\b", lambda word: names.get(word[0], word[0]), term)


def _cost(match: Match) -> float:
    size = len(match.terms) + len(match.parameters)
    cost = _EVIDENCE * math.log1p(match.distance**2) + _PRICE * size
    return cost if math.isfinite(cost) else math.inf


def _fitted(
    family: str, texts: tuple[str, ...], x: Floats, values: Floats, errors: Floats
) -> Match:
    terms = [parse(text, _SEARCHES) for text in texts]
    names = sorted({name for term in terms for name in term.parameters})
    units = np.array([np.abs(x).max() ** _SEARCHES[name].power for name in names])
    low, high = np.log([_SEARCHES[name][:2] for name in names]).reshape(-1, 2).T
    wanted = values / errors
    centre, reach, count = (low + high) / 2, (high - low) / 2, _FIRST_GRID
    for _ in range(_ZOOMS if names else 1):
        steps = np.array(list(itertools.product(np.linspace(-1, 1, count), repeat=len(names))))
        points = np.clip(centre + reach * steps, low, high)
        trials = np.exp(points) * units
        at = np.broadcast_to(x, (len(points), len(x)))
        given = {name: trials[:, [column]] for column, name in enumerate(names)}
        basis = np.stack([term(at, given) / errors for term in terms], axis=1)
        sizes = np.linalg.norm(basis, axis=2, keepdims=True) + 1e-300
        basis = np.nan_to_num(basis / sizes)
        gram = basis @ basis.swapaxes(1, 2) + 1e-13 * np.eye(len(terms))
        weights = np.linalg.solve(gram, basis @ wanted[:, None])
        squares = np.sum(((weights * basis).sum(axis=1) - wanted) ** 2, axis=1)
        best = int(np.argmin(squares))
        centre, reach, count = points[best], reach * 3 / (count - 1), _GRID
    return Match(
        family,
        dict(zip(texts, (weights / sizes)[best, :, 0].tolist(), strict=True)),
        dict(zip(names, trials[best].tolist(), strict=True)),
        misfit=float(np.sqrt(squares[best] / np.sum(wanted**2))),
        distance=float(np.sqrt(squares[best] / len(x))),
    )
