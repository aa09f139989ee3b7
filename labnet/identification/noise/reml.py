"""The sizes of the sources of noise, by restricted maximum likelihood on a linearised fit.

A shot's residuals are r = J d + Z u + e, with d the step of the shared unknowns, u the shot's own,
whose variances are D, and e the noise of the samples. Integrating d and u out leaves a likelihood
of the variances alone. Those in D move by Fisher scoring. Those of e move as in the EM algorithm,
on one draw of e from its posterior.
"""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtrc

from labnet.identification.likelihood.kalman import innovations
from labnet.identification.likelihood.noise import WhiteNoise
from labnet.identification.likelihood.problem import Problem
from labnet.identification.noise import sources
from labnet.identification.noise.sources import OF_SAMPLES, Known, Noise, Source
from labnet.identification.solver.equations import draw, solve
from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Floats

_FLAT = 1e10  # a prior variance, in units of the unknown's own error, that says nothing
_DOUBT = 4.0  # standard errors of a variance, which are understated where it came out low
_STEADY = 0.5  # in deviance


class Linearised:
    """A problem near a point, with the sources that it has own unknowns for."""

    def __init__(
        self, problem: Problem, point: Unknowns, prior: Parameters, known: Known, floors: Floats
    ) -> None:
        self.problem, self.known, self.floors, data = problem, known, floors, problem.data
        size, self.count = len(point.shared), point.own.shape[1]
        self.rows = np.flatnonzero(data.counts.any(axis=1))
        matrix = np.zeros((len(data), size + self.count + 1))
        for block in problem.blocks(point, WhiteNoise(np.ones(1))):
            matrix[block.samples, np.append(block.columns, -1)] = block.matrix
        own = matrix[:, size:-1]
        # The residuals go back to where each shot's own unknowns are 0, their prior's mean.
        matrix[:, -1] += np.vecdot(
            own, (point.own * ~problem.has_own).repeat(data.counts.sum(axis=1), axis=0)
        )
        self.units = np.sqrt(np.vecdot(own.T, own.T) / len(self.rows)) + 1e-150
        own /= self.units
        # An edge that no shot has excited has no variance to integrate over.
        self.free = np.flatnonzero(prior.free & matrix[:, :size].any(axis=0))
        self.matrix = np.ascontiguousarray(
            matrix[:, [*range(size, size + self.count), *self.free, -1]]
        )
        self.precision = prior.precision[np.ix_(self.free, self.free)]
        self.pull = (prior.precision @ (point.shared - prior.mean))[self.free]
        self.recorded = sources.recorded_variances(problem)
        self.counts = data.counts.sum(axis=1)[self.rows]

    def by_shot(self, left: Floats, right: Floats) -> Floats:
        """Each shot's left.T @ right."""
        found = np.empty((len(self.rows), left.shape[1], right.shape[1]))
        starts = self.counts.cumsum() - self.counts
        for first, stop in pairwise([0, *np.flatnonzero(np.diff(self.counts)) + 1, len(found)]):
            at = slice(starts[first], starts[first] + (stop - first) * self.counts[first])
            a, b = (
                side[at].reshape(stop - first, self.counts[first], -1) for side in (left, right)
            )
            np.matmul(a.swapaxes(1, 2), b, out=found[first:stop])
        return found

    def members(self, wanted: list[Source]) -> Floats:
        """For each source, the variance that a variance of 1 gives each of the scaled columns."""
        names = [sources.columns_of(source, self.problem) for source in wanted]
        having = np.array([[name in some for name in self.problem.own] for some in names])
        return having.reshape(len(wanted), self.count) * self.units**2


class Marginal:
    """The restricted likelihood at one set of sizes."""

    def __init__(self, linear: Linearised, noise: Noise) -> None:
        self.linear, self.noise, count = linear, noise, linear.count
        self.samples = sources.sensor_noise(linear.problem, noise, linear.known, linear.floors)
        self._whitened = whitened = linear.matrix.copy()
        self.samples.whiten(linear.problem.data, slice(None), whitened)
        products = linear.by_shot(whitened[:, :count], whitened)
        grams, rest = products[..., :count], whitened[:, count:]
        prior = (
            sources.own_variances(linear.problem, noise, linear.recorded)[linear.rows]
            * linear.units**2
        )
        self._prior = np.where(
            np.isinf(prior), _FLAT / (np.einsum("sii->si", grams) + 1e-100), prior
        )
        self._on = on = np.flatnonzero(self._prior.any(axis=0))
        system = np.eye(len(on)) + grams[:, on[:, None], on] * self._prior[:, None, on]
        self._inverse = np.linalg.inv(system)
        self._weights = grams[:, :, on] * self._prior[:, None, on]
        self._inner = inner = self._through(products)
        taken = (products[..., count:] * self._prior[..., None]).reshape(-1, rest.shape[1])
        total = rest.T @ rest - taken.T @ inner[..., count:].reshape(taken.shape)
        hessian, gradient = total[:-1, :-1] + linear.precision, total[:-1, -1] - linear.pull
        self.covariance = solve(hessian, np.eye(len(hessian)), 1e-12)
        self._step = self.covariance @ gradient
        strengths = np.abs(hessian.diagonal()) + 1e-300
        balanced = hessian / np.sqrt(strengths) / np.sqrt(strengths)[:, None] + 1e-12 * np.eye(
            len(hessian)
        )
        volumes = (
            np.linalg.slogdet(system)[1].sum()
            + np.linalg.slogdet(balanced)[1]
            + np.log(strengths).sum()
        )
        self.deviance = float(
            total[-1, -1]
            - gradient @ self._step
            + volumes
            + self.samples.log_determinant(linear.problem.data)
        )

    def _through(self, products: Floats) -> Floats:
        """From inner products under the samples' noise alone to those under the shot's whole noise,
        by Woodbury's identity."""
        reduced = self._inverse @ products[:, self._on]
        found = products - self._weights @ reduced
        found[:, self._on] = reduced  # the same, without the cancellation
        return found

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        """By own column: the squared scores' sum, and its mean and covariance under this noise."""
        count = self.linear.count
        coupling = self._inner[..., count:-1]
        scores = self._inner[..., -1] - coupling @ self._step
        spread = self._inner[..., :count] - coupling @ self.covariance @ coupling.swapaxes(1, 2)
        return (
            np.sum(scores**2, axis=0),
            np.einsum("sii->i", spread),
            np.einsum("sij,sji->ij", spread, spread),
        )

    def chance(self, group: list[Source]) -> float:
        """That noise alone would call for these sources so strongly, each by itself or together."""
        members = self.linear.members(group)
        found, expected, information = self._moments
        members /= np.sqrt(np.abs(np.vecdot(members @ information, members)))[:, None] + 1e-300
        members = np.vstack([members, members.sum(axis=0)])
        mean, variance = members @ expected, np.vecdot(members @ information, members)
        chances = chdtrc(mean**2 / variance, members @ found * mean / variance)  # by Satterthwaite
        return float(np.nan_to_num(chances, nan=1.0).min() * len(chances))

    def strengths(self) -> dict[Source, float]:
        """The variance of each source of the shots' own, over its standard error."""
        found = {s: v for s, v in self.noise.variances.items() if v and s.kind not in OF_SAMPLES}
        if not found:
            return {}
        members = self.linear.members(list(found)) * np.array(list(found.values()))[:, None]
        spread = solve(members @ self._moments[2] @ members.T / 2, np.eye(len(found)), 1e-10)
        return dict(zip(found, np.abs(spread.diagonal()) ** -0.5, strict=True))

    def alike(self, moving: list[Source]) -> Noise:
        """With each actuator's scatter raised to the typical one, as far as the data allows.

        Among many that act alike, chance sets some to 0, and shots then seem exact that are not.
        """
        variances, own = dict(self.noise.variances), [s for s in moving if s.kind not in OF_SAMPLES]
        if not any((typical := self.noise.typical(own)).values()):
            return self.noise
        members = self.linear.members(own)
        spread = solve(members @ self._moments[2] @ members.T / 2, np.eye(len(own)), 1e-10)
        errors = dict(zip(own, np.sqrt(np.abs(spread.diagonal())).tolist(), strict=True))
        for source, alike in typical.items():
            variance = variances[source]
            variances[source] = max(variance, min(alike, variance + _DOUBT * errors[source]))
        return replace(self.noise, variances=variances)

    def costs(self) -> dict[str, float]:
        """By kind, the typical factor by which the network's errors would fall without it."""
        found, count = {}, np.count_nonzero(self.linear.free < self.linear.problem.network.size)
        for kind in {source.kind for source in self.noise.variances} - {"white"} if count else ():
            noise = self.noise.without(s for s in self.noise.variances if s.kind == kind)
            ratios = self.covariance.diagonal() / Marginal(self.linear, noise).covariance.diagonal()
            found[kind] = max(
                float(np.nan_to_num(np.exp(np.log(np.abs(ratios[:count])).mean() / 2))), 1.0
            )
        return found

    def residuals(self, *, drawn: bool) -> Floats:
        """The noise of the samples: its posterior mean, or a draw, which is always the same one."""
        linear, count, random = self.linear, self.linear.count, np.random.default_rng(0)
        step, own = self._step, np.zeros(self._prior.shape)
        if drawn:
            step = step + draw(self.covariance, random)
        pull = self._inner[..., -1] - self._inner[..., count:-1] @ step
        if drawn and count:  # Matheron's rule: draw from the prior, and correct by the data
            own = np.sqrt(self._prior) * random.normal(size=own.shape)
            white = linear.by_shot(
                self._whitened[:, :count], random.normal(size=(len(linear.matrix), 1))
            )
            pull = (
                pull
                - np.vecdot(self._inner[..., :count], own[:, None])
                - self._through(white)[..., 0]
            )
        own = (own + self._prior * pull).repeat(linear.counts, axis=0)
        return linear.matrix[:, count:] @ np.append(-step, 1) - np.vecdot(
            linear.matrix[:, :count], own
        )

    def improved(self, moving: list[Source]) -> Noise:
        """One step in the sizes of these sources."""
        noise = step_samples(self.linear, self.noise, self.residuals(drawn=True), moving)[0]
        if not (of_shots := [source for source in moving if source.kind not in OF_SAMPLES]):
            return noise
        members, (found, expected, information) = self.linear.members(of_shots), self._moments
        now = np.array([noise.variances[source] for source in of_shots])
        information = members @ information @ members.T
        unit = np.sqrt(np.abs(information.diagonal())) + 1e-300
        sizes, axes = np.linalg.eigh(information / unit / unit[:, None])
        root = np.sqrt(np.maximum(sizes, 1e-9))[:, None] * axes.T
        target = root @ (now * unit) + np.linalg.solve(root.T, members @ (found - expected) / unit)
        better = nnls(root, np.nan_to_num(target), maxiter=50 * len(now))[0] / unit
        # A source that the data needs badly falls by steps, so that no other must stand in for it.
        better = np.where(now * unit > 3, np.maximum(better, now / 30), better)
        better = np.minimum(better, [sources.largest(s, self.linear.problem) for s in of_shots])
        return replace(
            noise,
            variances={**noise.variances, **dict(zip(of_shots, better.tolist(), strict=True))},
        )


def maximise(
    start: Marginal, moving: list[Source], iterations: int, goal: float = -np.inf
) -> Marginal:
    """It stops early at a deviance under the goal."""
    best = start
    for _ in range(iterations if moving else 0):
        noise = best.improved(moving)
        for _ in range(3):
            if (trial := Marginal(start.linear, noise)).deviance < best.deviance + _STEADY:
                break
            noise = replace(
                noise,
                variances={
                    s: (v + best.noise.variances[s]) / 2 for s, v in noise.variances.items()
                },
            )
        else:
            break
        best, gain = trial, best.deviance - trial.deviance
        if gain < _STEADY or best.deviance < goal:
            break
    return best


def step_samples(
    linear: Linearised, noise: Noise, residuals: Floats, moving: list[Source], steps: int = 3
) -> tuple[Noise, float]:
    """Fisher scoring in the logarithms of the samples' own sizes. Also gives their deviance."""
    data, deviance = linear.problem.data, 0.0
    variances, memories = dict(noise.variances), dict(noise.memories)
    for sensor, node in enumerate(data.sensors):
        names = [Source(kind, node) for kind in OF_SAMPLES]
        free = np.flatnonzero([name in moving and name in variances for name in (*names, names[2])])
        if not (len(free) and data.counts[:, sensor].any()):
            continue
        its = data.of_sensor(sensor)
        filtered = _Filter(linear, sensor, residuals[its])
        sizes = np.array([*(variances.get(name, 0.0) for name in names), memories.get(node, 1.0)])
        now = filtered(sizes)
        for _ in range(steps):
            slopes = (
                np.array([filtered(sizes * np.exp(1e-5 * np.eye(4)[at])) - now for at in free])
                / 1e-5
            )
            by_error, by_spread = slopes[:, 0] + now[0] * slopes[:, 1] / 2, slopes[:, 1]
            information = 2 * by_error @ by_error.T + by_spread @ by_spread.T
            gradient = 2 * slopes[:, 0] @ now[0] + by_spread.sum(axis=1)
            step = -solve(information + 0.05 * np.eye(len(free)), gradient)
            for share in (1.0, 0.3, 0.05):
                trial = sizes.copy()
                # A variance takes the step as a proportion, which lets it rise and vanish quickly.
                trial[free] *= np.where(
                    free < 3,
                    np.clip(1 + share * step, 0.03, 1e3),
                    np.exp(np.clip(share * step, -1, 1)),
                )
                trial[3] = np.clip(trial[3], *filtered.memories)
                if (fall := _deviance(now) - _deviance(then := filtered(trial))) > 0:
                    sizes, now = trial, then
                    break
            if not fall > 0.05:
                break
        variances |= {
            name: size
            for name, size in zip(names, sizes.tolist(), strict=False)
            if name in variances
        }
        memories[node], deviance = float(sizes[3]), deviance + _deviance(now)
    return replace(noise, variances=variances, memories=memories), deviance


def _deviance(filtered: Floats) -> float:
    return float(filtered[0] @ filtered[0] + filtered[1].sum())


class _Filter:
    """From one sensor's sizes to its standardised innovations, and their variances' logarithms."""

    def __init__(self, linear: Linearised, sensor: int, residuals: Floats) -> None:
        data = linear.problem.data
        its = data.of_sensor(sensor)
        self._residuals = residuals
        self._times = data.times[its]
        self._least = linear.floors[sensor] ** 2
        self._signal, self._extra, self._stated = (part[data.ids[its]] for part in linear.known)
        self._bounds = np.append(0, data.counts[:, sensor].cumsum())
        # Shorter is white noise, and longer is an offset or a drift.
        span = float(np.ptp(self._times)) or 1.0
        self.memories = 0.3 * span / data.counts[:, sensor].max(), 0.7 * span

    def __call__(self, sizes: Floats) -> Floats:
        variances = max(sizes[0], self._least) + sizes[1] * self._signal + self._extra
        variances = np.where(np.isnan(self._stated), variances, self._stated)
        found = np.stack([self._residuals, variances])
        if sizes[2]:
            innovations(
                found[0, :, None],
                found[1],
                self._times,
                variances,
                self._bounds,
                sizes[2:3],
                sizes[3:],
                np.zeros(1),
            )
        else:
            found[0] /= np.sqrt(variances)
        np.log(found[1], out=found[1])
        return found
