"""The prior that makes a spline smooth, with its strength taken from the data.

At each knot the third derivative jumps by a Gaussian of its own variance. Each variance is the one
that the marginal likelihood favours over the knots around it, by MacKay's update. So a knee can be
sharp while a straight part stays straight. The posterior's covariance then holds the bias of
smoothing as well as the noise.
"""

from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np

from labnet.identification.solver.equations import NormalEquations, solve
from labnet.model.network import Edge, Network
from labnet.model.parameters import Parameters
from labnet.model.shot import Floats

_REACH = 1.5  # knots: the width of the Gaussian window that shares one variance
# Degrees of freedom that each window keeps in hand. Where the data shows no bend, the likeliest
# variance is 0, and a band would then deny any bend that the data is merely too weak to show.
_RESERVE = 0.15
# The band is that of a prior so many times wider, since a knee is rarer and sharper than a Gaussian
# allows, and since the variances are themselves estimates.
_CAUTION = 50.0
_FIRST = 0.02  # the first roughness, as a share of the function's natural size
# Natural sizes. Edges that can stand in for each other would else grow without end, and take their
# heads, and the knots of the edges below, far from where any shot went.
_LARGEST = 10.0
_UPDATES = 12
_STEADY = 0.3  # degrees of freedom


@dataclass(frozen=True, eq=False)
class SmoothPrior(Parameters):
    roughness: Floats  # from all the shared unknowns to the jumps
    windows: Floats
    variances: Floats
    largest: Floats  # the variances at which the prior no longer says anything
    freedom: Floats  # that each knot took at the last update
    earlier: Floats  # and before it

    def resized(self, count: int) -> Parameters:
        roughness = np.pad(self.roughness, [(0, 0), (0, count)])[:, :count]
        return Parameters.resized(replace(self, roughness=roughness), count)

    def updated(
        self,
        hessian: Floats,
        gradient: Floats,
        values: Floats,
        overstatement: float,
        may_change: bool = True,
    ) -> tuple[Parameters, bool]:
        at, rough = np.flatnonzero(self.free), self.roughness[:, self.free]
        hessian, gradient, now = hessian[np.ix_(at, at)], gradient[at], self.roughness @ values
        variances, history = self.variances, []
        for _ in range(_UPDATES):
            change = 1 / variances - 1 / self.variances
            sides = np.column_stack([gradient - rough.T @ (change * now), rough.T])
            found = rough @ solve(hessian + (rough.T * change) @ rough, sides, 1e-13)
            bends = now + found[:, 0]
            freedom = np.clip(1 - found[:, 1:].diagonal() / variances, 1e-9, 1)
            history.append(freedom)
            shown = self.windows @ (bends**2 / variances) / overstatement
            level = (shown + _RESERVE) / (self.windows @ freedom)
            # Averaging the logarithms keeps the variances as smooth as the windows.
            blurred = self.windows @ np.log(variances) / self.windows.sum(axis=1)
            variances = np.sqrt(variances * np.exp(blurred)) * np.clip(level, 0.01, 100)
            variances = np.clip(variances, 1e-26 * self.largest, self.largest)
        # Where the model is far from linear, updates can go to and fro for ever.
        changes = np.abs(self.windows @ (freedom - [history[0], self.earlier]).T).max(axis=0)
        if not may_change or changes.min() < _STEADY:
            return replace(self, freedom=history[0]), False
        change = 1 / variances - 1 / self.variances
        precision = self.precision + (self.roughness.T * change) @ self.roughness
        return replace(
            self, precision=precision, variances=variances, freedom=freedom, earlier=history[0]
        ), True

    def cautious(self, equations: NormalEquations, values: Floats) -> Floats:
        """The covariance under a wider prior, and the square of how far that would move the fit."""
        relief = (self.roughness.T * (1 - 1 / _CAUTION) / self.variances) @ self.roughness
        covariance = equations._replace(hessian=equations.hessian - relief).covariance(self.free)[0]
        shift = covariance @ relief @ values
        return covariance + np.outer(shift, shift)


def smoothed(
    prior: Parameters, network: Network, sizes: dict[str, float] | None = None
) -> Parameters:
    """The prior, with a first smoothness for each spline: by edge, the roughness to expect."""
    if not network.splines:
        return prior
    from scipy.linalg import block_diag

    precision, rows, variances, largest = prior.precision.copy(), [], [], []
    for edge in network.edges:
        if edge.spline:
            at = network.splines[edge.name]
            size, most = float(prior.scales.shared[at].min()), prior.scales.shared[at].max()
            rows.append(np.zeros((len(edge.spline.roughness), len(precision))))
            rows[-1][:, at] = edge.spline.roughness
            variances += [(sizes or {}).get(edge.name, _FIRST * size) ** 2] * len(rows[-1])
            largest += [(10 * most) ** 2] * len(rows[-1])
            taken = _taken_shapes(edge, network) / (1e-6 * size)
            precision[at, at] += taken.T @ taken + np.diag(
                (_LARGEST * prior.scales.shared[at]) ** -2
            )
    roughness, spread = np.vstack(rows), np.array(variances)
    base = {field.name: getattr(prior, field.name) for field in fields(Parameters)}
    base["precision"] = precision + (roughness.T / spread) @ roughness
    windows = block_diag(*(_window(len(part)) for part in rows))
    return SmoothPrior(
        **base,
        roughness=roughness,
        windows=windows,
        variances=spread,
        largest=np.array(largest),
        freedom=np.zeros(len(spread)),
        earlier=np.full(len(spread), -1.0),
    )


@cache
def _window(count: int) -> Floats:
    return np.exp(-0.5 * ((np.arange(count) - np.arange(count)[:, None]) / _REACH) ** 2)


def _taken_shapes(edge: Edge, network: Network) -> Floats:
    """Rows that measure how much of the edge's other terms its spline holds.

    A spline could stand in for them, and nothing would then tell the two apart. So it is held
    orthogonal to them, and takes only what they leave.
    """
    assert edge.spline
    x = edge.spline.grid()
    others = np.array([term(x, network.parameters) for term in edge.formulas if not term.others])
    others = np.nan_to_num(others.reshape(-1, len(x)), posinf=0, neginf=0)
    others /= np.linalg.norm(others, axis=1, keepdims=True) * np.sqrt(len(x)) + 1e-300
    return others @ edge.spline.basis(x)
