"""Which sources of noise the data supports, and the fit that allows for them.

Each pass linearises the fit with every source that could be there, adds the kinds that the
residuals call for, sizes them, and drops those that explain too little. The fit is then made again
under that noise. It ends when a pass changes nothing that matters.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from labnet.identification.estimation import Fit, estimate
from labnet.identification.noise import sources
from labnet.identification.noise.hum import strongest_line
from labnet.identification.noise.reml import Linearised, Marginal, maximise, step_samples
from labnet.identification.noise.sources import OF_SAMPLES, Known, Noise, Source
from labnet.identification.screening.outliers import LEAST_SHOTS
from labnet.identification.study import Study
from labnet.model.parameters import Parameters, Unknowns

_CHANCE = 1e-3  # that noise alone shows such a line of hum
_TRIED = 0.03  # the chance that noise alone calls for a kind of source, below which it is tried
# The deviance that the sources must explain together for the noise not to be white, and that each
# kind must then explain to stay. A kind that is dropped in error narrows the intervals.
_WORTH, _WORTH_EACH = 12.0, 4.0
_SURE = 5.0  # standard errors of a variance, past which that needs no test
_ODD = 10.0  # times the typical actuator's scatter, past which a size needs evidence of its own
_WILD, _NOTHING = 0.05, 0.1  # a scatter, and a deviance
_PASSES = 6
_FIRST_DOSE = 1e-3  # of pulses that are said to vary, until their scatter is known
_MOST_LINES = 3  # of hum
_MOST_SHOTS, _MOST_ELEMENTS = 400, 3_000_000  # the sizes need only so much of the data
_RUNAWAY = 1e60  # the chi-square of a scatter of 1, which no choice of units would give
_LEAST_SAMPLES = 12  # of a sensor, to tell whether its noise grows with the signal


def allow_for_noise(fit: Fit, *, seek: bool = True) -> Fit:
    """From a fit under any noise to one under the noise that is stated, or that `seek` finds."""
    finder, best, failures = _Finder(fit, seek), fit, 0
    for _ in range(2 if fit.study.interim else _PASSES):
        before, (marginal, gain) = fit.study.noise, finder.sized(fit)
        noise = marginal.noise
        if before is None and finder.is_plain(noise):
            return fit
        # Dropping a wild size gains nothing, but the result would warn of it.
        is_tamed = before and not fit.study.interim and _wild(before) - _wild(noise)
        if before and fit is best and gain < _WORTH and not is_tamed:
            break
        if not (refit := under(noise, fit.study, fit.point, fit.parameters, fit)):
            break
        if (fit := refit).solution.outcome.converged:
            best = fit
        elif (failures := failures + 1) == 2:  # scatter so wild is standing in for a misfit
            break
    if not (kept := best.study.noise):
        return best
    return replace(best, study=replace(best.study, noise=replace(kept, costs=marginal.costs())))


def _wild(noise: Noise) -> set[Source]:
    return {s for s, v in noise.variances.items() if s.family == "dose" and v > _WILD**2}


def under(
    noise: Noise, study: Study, point: Unknowns, prior: Parameters, like: Fit | None = None
) -> Fit | None:
    """The fit under this noise, from a point of the study under any other."""
    known = Known.of(study.problem, study.problem.predict(point), study.surveys)
    noise = noise.without(s for s, v in noise.variances.items() if not v and s.kind != "white")
    problem, point, prior = sources.carried(study.problem, point, prior, noise, noise.variances)
    samples = sources.sensor_noise(problem, noise, known, study.floors)
    study = replace(study, problem=problem, noise=noise)
    return estimate(study, point, prior, like, noise=samples)


def declared(study: Study, earlier: Noise | None) -> Noise:
    """The sizes that [noise] gives, and otherwise those of an earlier fit."""
    earlier, possible = earlier or Noise({}), sources.candidates(study.problem)
    frequencies = earlier.frequencies
    if hertz := study.section.hum_frequency:
        frequencies = (2 * np.pi * hertz, *frequencies[1:])
    possible += _hums(study, len(frequencies))
    variances = {s: v for s, v in earlier.variances.items() if s in possible}
    for source in possible:
        if (given := sources.stated(study.section, source)) is False:
            variances.pop(source, None)
        elif isinstance(given, float):
            variances[source] = given
        elif given and source.family == "dose":
            variances.setdefault(source, _FIRST_DOSE**2)
    return replace(earlier, variances=variances, frequencies=frequencies)


def _hums(study: Study, lines: int) -> list[Source]:
    return [
        Source("hum", node, line) for line in range(lines) for node in study.problem.data.sensors
    ]


def _kinds(of: Iterable[Source]) -> list[list[Source]]:
    """Sources come and go by kind: one node's scatter makes the next one's likely."""
    groups: dict[tuple[str, int, str], list[Source]] = {}
    for source in of:
        key = source.kind, source.line, source.node * (source.kind in OF_SAMPLES)
        groups.setdefault(key, []).append(source)
    return list(groups.values())


class _Finder:
    def __init__(self, fit: Fit, seek: bool) -> None:
        self.study, data = fit.study, fit.problem.data
        self.possible = sources.candidates(self.study.problem)
        # With few shots, a misfit looks like any noise but one that is white.
        self.has_shots = seek and data.counts.any(axis=1).sum() >= LEAST_SHOTS
        self.has_samples = seek and data.counts.sum(axis=0).min() >= _LEAST_SAMPLES

    def stated(self, source: Source) -> float | bool | None:
        given = sources.stated(self.study.section, source)
        if given is not None:
            return given
        if source.kind == "white":
            return True
        can_tell = self.has_samples if source.kind == "proportional" else self.has_shots
        return None if can_tell else False

    def is_plain(self, noise: Noise) -> bool:
        return noise.kinds == {"white"} and not sources.is_stated(
            self.study.problem, self.study.section
        )

    def sized(self, fit: Fit) -> tuple[Marginal, float]:
        """The best noise near this fit, and the deviance that it gains over the fit's own."""
        noise = declared(self.study, fit.study.noise)
        whole, data = fit.study.problem, fit.study.problem.data
        known = Known.of(whole, whole.predict(fit.point), self.study.surveys)
        whites = np.fmin(fit.noise.levels, self.study.scatter) ** 2
        first = {
            Source("white", node): v for node, v in zip(data.sensors, whites.tolist(), strict=True)
        }
        linear, allowed = self._linearised(fit, noise, known)
        noise = replace(noise, variances=first | dict(noise.variances))
        start = Marginal(
            linear, self._with(linear, noise, [s for s in allowed if self.stated(s) is True])
        )
        marginal = self._grown(start, allowed)
        if line := self._new_hum(marginal):
            noise = replace(marginal.noise, frequencies=(*noise.frequencies, line))
            linear, allowed = self._linearised(fit, noise := declared(self.study, noise), known)
            noise = self._with(linear, noise, [s for s in allowed if s.kind == "hum"])
            marginal = self._grown(Marginal(linear, noise), allowed)
        marginal = self._tempered(self._pruned(marginal))
        if (alike := marginal.alike(self._moving(marginal.noise))) != marginal.noise:
            marginal = Marginal(marginal.linear, alike)
        optional = [s for s in marginal.noise.variances if self.stated(s) is None]
        if optional and max(marginal.strengths().values(), default=0) < _SURE:
            noise, worst = marginal.noise.without(optional), marginal.deviance + _WORTH
            plain = maximise(Marginal(linear, noise), self._moving(noise), 3, goal=worst)
            marginal = plain if plain.deviance < worst else marginal
        return marginal, start.deviance - marginal.deviance

    def _new_hum(self, marginal: Marginal) -> float:
        """The frequency of a line that the noise lacks, or 0."""
        data, known = marginal.linear.problem.data, marginal.noise.frequencies
        given = self.stated(Source("hum", data.sensors[0]))
        if given is False or len(known) >= _MOST_LINES:
            return 0.0
        # The slow noise may have grown to hide the line, so it is not filtered out.
        residuals = marginal.residuals(drawn=False)[:, None]
        replace(marginal.samples, correlated=np.zeros(1)).whiten(data, slice(None), residuals)
        line, chance = strongest_line(data, residuals[:, 0], known)
        return line if chance < _CHANCE or (given and not known) else 0.0

    def _linearised(self, fit: Fit, noise: Noise, known: Known) -> tuple[Linearised, list[Source]]:
        possible = self.possible + _hums(self.study, len(noise.frequencies))
        allowed = [s for s in possible if self.stated(s) is not False or s in noise.variances]
        needed = [s for s in allowed if self.stated(s) or s in noise.variances]
        allowed = sources.affordable(fit.study.problem, needed, allowed)
        problem, point, prior = sources.carried(
            fit.study.problem, fit.point, fit.parameters, noise, allowed
        )
        kept, width = fit.exclusions.kept(), len(point.shared) + point.own.shape[1]
        shots = np.count_nonzero(problem.data.by_trace(kept).any(axis=1))
        most = max(
            _MOST_ELEMENTS * shots // (width * kept.sum()), 2 * LEAST_SHOTS + len(point.shared)
        )
        chosen = problem.data.spread(kept, min(most, _MOST_SHOTS + 2 * len(point.shared)))
        problem = problem.only(kept & problem.data.by_sample(chosen[:, None]))
        problem.aim(0.01 * np.fmin(fit.noise.levels, self.study.scatter))
        linear = Linearised(problem, point, prior, known, self.study.floors)
        # A node that the fitted edges cut off from every sensor can show nothing, and one that
        # they make run away from rest would show any scatter so hugely that there can be none.
        effects = linear.members(allowed).sum(axis=1) / fit.noise.levels.min() ** 2
        return linear, [
            source
            for source, effect in zip(allowed, effects, strict=True)
            if source in needed
            or source.kind in OF_SAMPLES
            or (effect * sources.largest(source, problem) > 1 and effect < _RUNAWAY)
        ]

    def _moving(self, noise: Noise) -> list[Source]:
        return [s for s in noise.variances if not isinstance(self.stated(s), float)]

    def _with(self, linear: Linearised, noise: Noise, added: list[Source]) -> Noise:
        """With a first size for each of these that has none."""
        data, variances, memories = linear.problem.data, dict(noise.variances), dict(noise.memories)
        for source in added:
            size = 0.0
            if source.kind in OF_SAMPLES:
                its = data.of_sensor(data.sensors.index(source.node))
                size = 0.5 * variances[Source("white", source.node)]
                if source.kind == "proportional":
                    size /= np.sum(linear.known.signal[data.ids[its]]) / max(its.sum(), 1) + 1e-300
            variances.setdefault(source, size)
        gaps = np.diff(data.times)
        for node in data.sensors:
            memories.setdefault(
                node, 3 * float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
            )
        return replace(noise, variances=variances, memories=memories)

    def _grown(self, marginal: Marginal, allowed: list[Source]) -> Marginal:
        linear = marginal.linear
        for round_ in range(5):
            noise = marginal.noise
            absent = _kinds(s for s in allowed if s not in noise.variances)
            present = {s.kind for s in noise.variances}
            added = [
                s for group in absent if group[0].kind not in OF_SAMPLES
                and (group[0].kind in present or marginal.chance(group) < _TRIED) for s in group
            ]  # fmt: skip
            # What a shot's own sources can explain would otherwise look like correlation.
            if not added and round_ > 0:
                residuals = marginal.residuals(drawn=True)
                noise = step_samples(linear, noise, residuals, self._moving(noise))[0]
                for group in [group for group in absent if group[0].kind in OF_SAMPLES]:
                    trial = self._with(linear, noise, group)
                    moving = [s for s in self._moving(trial) if s.node == group[0].node]
                    trial, deviance = step_samples(linear, trial, residuals, moving, 6)
                    without = step_samples(linear, noise, residuals, moving, steps=0)[1]
                    if deviance < without - _WORTH_EACH:
                        noise, added = trial, added + group
                if not added:
                    break
            noise = self._with(linear, noise, added)
            marginal = maximise(
                Marginal(linear, noise) if added else marginal, self._moving(noise), 12
            )
        return marginal

    def _pruned(self, marginal: Marginal) -> Marginal:
        """Without the kinds that the others can stand in for, the weakest first."""
        optional = _kinds(s for s in marginal.noise.variances if self.stated(s) is None)
        strengths = marginal.strengths()
        doubted = [(max(strengths.get(s, 0.0) for s in group), group) for group in optional]
        for strength, group in sorted(doubted, key=lambda entry: entry[0]):
            if strength > _SURE:
                break
            noise, worst = marginal.noise.without(group), marginal.deviance + _WORTH_EACH
            trial = Marginal(marginal.linear, noise)
            if trial.deviance > worst:
                trial = maximise(trial, self._moving(noise), 4, goal=worst)
            if trial.deviance < worst:
                marginal = trial
        return maximise(marginal, self._moving(marginal.noise), 3)

    def _tempered(self, marginal: Marginal) -> Marginal:
        """With the typical scatter where only chance gave an actuator a far larger one.

        That happens to one that hardly shows, such as a level at the top of a long chain.
        """
        for source, typical in marginal.noise.typical(self._moving(marginal.noise)).items():
            # Where none is typical, only a wild size that the data does not care for is put back.
            odd, worth = (_ODD**2 * typical, _WORTH) if typical else (_WILD**2, _NOTHING)
            if marginal.noise.variances[source] > odd:
                variances = {**marginal.noise.variances, source: typical or _FIRST_DOSE**2}
                trial = Marginal(marginal.linear, replace(marginal.noise, variances=variances))
                marginal = trial if trial.deviance < marginal.deviance + worth else marginal
        return marginal
