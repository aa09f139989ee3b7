"""The term "spline": a smooth function of any shape, as a sum of cubic B-splines.

Each B-spline is one term with one coefficient, so all that handles terms handles splines. What
makes the sum smooth is a prior on the coefficients: see `Spline.roughness`.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from labnet.model.formulas.algebra import apply, symbol, table
from labnet.model.formulas.expression import Expression
from labnet.model.shot import Floats

NAME = "spline"


@dataclass(frozen=True)
class Spline:
    """Cubic between its knots, straight beyond the outer ones, and 0 at 0."""

    knots: tuple[float, ...]  # rising, with 0 among them or between two

    @staticmethod
    @lru_cache(maxsize=256)
    def on(knots: tuple[float, ...]) -> "Spline":
        """One object for equal knots, so that its tables are made once."""
        return Spline(knots)

    @property
    def size(self) -> int:
        return len(self.knots) + 1

    @cached_property
    def terms(self) -> tuple[Expression, ...]:
        pieces = (apply("piece", symbol("x"), table(Piece(self, at))) for at in range(self.size))
        return tuple(Expression(f"{NAME}[{at}]", piece) for at, piece in enumerate(pieces, 1))

    @cached_property
    def origins(self) -> Floats:
        """Where each stretch is measured from: the one below the knots, then all the others."""
        return np.array([self.knots[0], *self.knots])

    @cached_property
    def polynomials(self) -> Floats:
        """Each term on each stretch, as (stretches, rising powers of x less its origin, terms)."""
        from scipy.interpolate import BSpline

        knots = np.array(self.knots)
        splines = BSpline(np.pad(knots, 3, mode="edge"), np.eye(self.size + 1), 3)
        found = np.stack([splines(self.origins, k) / [1, 1, 2, 6][k] for k in range(4)], axis=1)
        found[[0, -1], 2:] = 0.0
        # Less their values at 0 they sum to nothing, so the largest there is left out.
        found[:, 0] -= (at_rest := splines(0.0))
        return np.ascontiguousarray(np.delete(found, at_rest.argmax(), axis=2))

    def stretch(self, x: Any) -> Any:
        return np.searchsorted(self.knots, x, "right")

    def basis(self, x: Floats, order: int = 0, terms: int | slice = slice(None)) -> Floats:
        """The terms' values, or their derivatives of some order, as (..., terms)."""
        at = self.stretch(x)
        powers = np.polynomial.polynomial.polyder(self.polynomials[:, :, terms], order, axis=1)[at]
        offset = np.asarray(x - self.origins[at])
        offset = offset[..., None] if isinstance(terms, slice) else offset
        total = 0.0 * offset
        for power in np.moveaxis(powers, np.ndim(x), 0)[::-1]:
            total = total * offset + power
        return total

    @cached_property
    def roughness(self) -> Floats:
        """From the coefficients to the jump of the third derivative at each inner knot.

        It is 0 for any cubic, and in the units of the function, whatever the knots' spacing.
        """
        lengths = (np.array(self.knots[2:]) - self.knots[:-2]) / 2
        return 6 * np.diff(self.polynomials[1:-1, 3], axis=0) * lengths[:, None] ** 3

    def grid(self, points: int = 4) -> Floats:
        """So many points between each two knots."""
        count = len(self.knots)
        return np.interp(np.linspace(0, count - 1, points * count), np.arange(count), self.knots)

    def through(self, values: Floats) -> Floats:
        """The coefficients that come nearest to these values, or columns of them, on `grid()`."""
        return np.asarray(np.linalg.lstsq(self.basis(self.grid()), values)[0])


@dataclass(frozen=True)
class Piece:
    """One B-spline of a spline, or a derivative of it."""

    spline: Spline
    index: int
    order: int = 0

    def __call__(self, x: Any) -> Any:
        return self.spline.basis(x, self.order, self.index)

    def derivative(self) -> "Piece":
        return Piece(self.spline, self.index, self.order + 1)


def spanning(inner: tuple[float, float], outer: tuple[float, float], count: int) -> Spline:
    """With `count` equal stretches over the inner range and 0, and ever longer ones beyond."""
    low, high = min(inner[0], 0.0), max(inner[1], 0.0)
    knots, step = np.linspace(low, high, count + 1).tolist(), (high - low) / count
    for side, end, at in ((-1, outer[0], 0), (1, outer[1], -1)):
        length = step
        while side * (end - knots[at]) > length:
            length *= 2
            further = knots[at] + side * length
            knots.insert(len(knots) * -at, further if side * (end - further) > length else end)
    return Spline.on(tuple(knots))
