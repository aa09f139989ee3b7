"""Whether dictionary terms can be told apart over the values that their node takes."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from labnet.model.formulas.algebra import in_order
from labnet.model.formulas.expression import Expression
from labnet.model.shot import Floats, Indices, Range

_TOLERANCE = 1e-11  # on singular values: well above rounding, and far below any sensor's noise


class Reach(NamedTuple):
    """The values that a node takes."""

    span: Range = (-1.0, 1.0)
    bounded: bool = False  # if not, the node may also go anywhere outside the span


def generic_parameters(parameters: Mapping[str, float]) -> dict[str, float]:
    """Values near the starting ones, without coincidences such as zeros or two equal starts."""
    shifts = np.random.default_rng(0).uniform(0.02, 0.1, len(parameters))
    return {
        name: value * (1 + shift) or 10 * shift
        for (name, value), shift in zip(parameters.items(), shifts.tolist(), strict=True)
    }


def row_space(matrix: Floats) -> Floats:
    """A basis of the rows' span, whatever the size of each row and column."""
    rows = _unit_columns(matrix.T).T
    _, singular, basis = np.linalg.svd(_unit_columns(rows), full_matrices=False)
    return basis[singular > _TOLERANCE * singular[0]] * np.abs(rows).max(axis=0)


def dependent_columns(matrix: Floats) -> Indices:
    """The columns that take part in a combination that vanishes."""
    _, singular, basis = np.linalg.svd(np.linalg.qr(_unit_columns(matrix), mode="r"))
    weights = np.linalg.norm(basis[np.sum(singular > _TOLERANCE * singular[0]) :], axis=0)
    return np.flatnonzero(weights > 1e-5)


def rank(matrix: Floats) -> int:
    return int(np.linalg.matrix_rank(_unit_columns(matrix), rtol=_TOLERANCE))


def tabulate(terms: Sequence[Expression], parameters: Mapping[str, float], reach: Reach) -> Floats:
    """The terms as columns, at those points within reach that tell them apart best."""
    used = tuple((name, parameters[name]) for term in terms for name in term.parameters)
    return _tabulate(tuple(terms), used, reach)


@lru_cache(maxsize=64)  # most edges share one dictionary
def _tabulate(
    terms: tuple[Expression, ...], used: tuple[tuple[str, float], ...], reach: Reach
) -> Floats:
    best, parameters = np.zeros((1, len(terms))), dict(used)
    for x, floor in _grids(terms, parameters, reach):
        table = np.column_stack([term(x, parameters) for term in terms])
        if floor is not None:  # weigh the decades alike, but never magnify rounding
            with np.errstate(all="ignore"):
                table /= np.maximum(floor, np.abs(table).max(axis=1))[:, None]
        table = table[np.isfinite(table).all(axis=1)]
        if len(table) and rank(table) > rank(best):
            best = table
        if rank(best) == len({term.formula for term in terms}):
            break
    return best


def dependent_terms(
    terms: Sequence[Expression], parameters: Mapping[str, float], reach: Reach
) -> list[Expression]:
    """The terms of which some weighted sum is zero wherever the node goes."""
    return [terms[at] for at in dependent_columns(tabulate(terms, parameters, reach))]


def _grids(
    terms: Sequence[Expression], parameters: Mapping[str, float], reach: Reach
) -> Iterator[tuple[Floats, Floats | None]]:
    """Points to try, each set with the least size to assume of a row, if rows are to be scaled."""
    numbers = {abs(part.value) for part in in_order([term.formula for term in terms])}
    # A kink lies at one of the formulas' own numbers, as a rule.
    kinks = np.outer([*numbers, *map(abs, parameters.values())], [0.999, 1.001]).ravel()
    sizes = np.concatenate([np.geomspace(1e-9, 1e9, 181), kinks])
    decades = np.concatenate([-sizes, sizes])
    unit = np.cos(np.linspace(0, np.pi, 200 + 4 * len(terms)))
    low, high = reach.span
    inside = decades[(decades > low) & (decades < high)]
    yield np.concatenate([(low + high + (high - low) * unit) / 2, inside]), None
    if not reach.bounded:
        yield decades, np.maximum(1, np.abs(decades))
        yield from ((size * unit, None) for size in (1e2, 1e4))


def _unit_columns(matrix: Floats) -> Floats:
    sizes = np.abs(matrix).max(axis=0)
    return matrix / np.where(sizes > 0, sizes, 1)
