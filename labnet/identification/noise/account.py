"""The noise that a fit allowed for, as the user is to see it."""

from collections.abc import Iterator

import numpy as np

from labnet.identification.estimation import Fit
from labnet.identification.noise_source import NoiseSource
from labnet.model.imperfections import Imperfection


def noise_sources(fit: Fit) -> Iterator[NoiseSource]:
    noise, sensors = fit.study.noise, fit.problem.data.sensors
    if noise is None:
        yield from map(NoiseSource, ["white"] * len(sensors), sensors, fit.noise.levels.tolist())
    else:
        column_of = fit.problem.integrator.dynamics.column_of
        for (kind, node, line), variance in noise.variances.items():
            size, cost = float(np.sqrt(variance)), noise.costs.get(kind)
            found = NoiseSource(kind, node, size, cost)
            if kind == "hum":
                turning = fit.point.shared[column_of[Imperfection(f"hum {line}", "")]]
                found = found._replace(
                    size=size * 2**0.5, frequency=float(abs(turning) / 2 / np.pi)
                )
            yield found._replace(time=noise.memories[node]) if kind == "correlated" else found
    for node, survey, level in zip(sensors, fit.study.surveys, fit.noise.levels, strict=True):
        if survey.quantum > level:  # it is part of the white noise, and much of it
            yield NoiseSource("rounding", node, survey.quantum / 12**0.5)
