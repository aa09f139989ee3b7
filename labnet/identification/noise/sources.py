"""The sources of noise, and how each enters the fit.

Three belong to each sample. The others are a few numbers a shot, which become that shot's own
unknowns with a Gaussian prior. They are fitted as they act, and not only to first order: at a
signal a million times the noise, even the square of a pulse's error shows.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from labnet.campaign.tables import NoiseSection
from labnet.identification.likelihood.noise import SensorNoise
from labnet.identification.likelihood.problem import Problem
from labnet.identification.likelihood.survey import SensorSurvey, last_digit
from labnet.identification.noise_source import NoiseSource
from labnet.model.imperfections import Imperfection, Prior
from labnet.model.parameters import Parameters, Unknowns
from labnet.model.shot import Floats
from labnet.model.waveform import Change

OF_SAMPLES = ("white", "proportional", "correlated")
_PROCESS_COLUMNS = 48  # in all, shared among the nodes
_MOST_ELEMENTS = 10_000_000  # in the normal equations of the shots' own unknowns
_MOST_COLUMNS = 120
_OWN_KINDS = {
    "offset": "wander",
    "dose": "dose",
    "level": "level",
    "reset": "reset",
    "timing": "timing",
    "jitter": "jitter",
}


class Source(NamedTuple):
    kind: str  # a key of [noise]; or "level" and "jitter", which go with "dose" and "timing"
    node: str
    line: int = 0  # which of the hum's frequencies

    @property
    def family(self) -> str:
        """Its key under [noise]."""
        return {"level": "dose", "jitter": "timing"}.get(self.kind, self.kind)


@dataclass(frozen=True)
class Noise:
    """The sources that a fit allows for."""

    variances: Mapping[Source, float]
    memories: Mapping[str, float] = field(default_factory=dict)  # by sensor: the correlation time
    frequencies: tuple[float, ...] = ()  # of the hum, in radians a second
    costs: Mapping[str, float] = field(default_factory=dict)  # by kind, as in `NoiseSource`

    @property
    def kinds(self) -> set[str]:
        return {
            f"{source.kind}{source.line or ''}"
            for source, size in self.variances.items()
            if size or source.kind == "white"
        }

    @classmethod
    def of(cls, found: Iterable[NoiseSource]) -> "Noise":
        """From an earlier result's `noise_model`."""
        found = [source for source in found if source.kind != "rounding"]
        hertz = list(dict.fromkeys(source.frequency for source in found if source.frequency))
        variances = {
            Source(s.kind, s.node, hertz.index(s.frequency) if s.frequency else 0): s.size**2
            / (1 + (s.kind == "hum"))
            for s in found
        }
        memories = {source.node: source.time for source in found if source.time}
        return cls(variances, memories, tuple(2 * np.pi * frequency for frequency in hertz))

    def typical(self, sources: list[Source]) -> dict[Source, float]:
        """For each pulse's or level's scatter, the variance that the others suggest; or 0.

        Actuators tend to be alike, and each one's pulses to vary as its levels do.
        """
        found = {}
        for kind, other in (("dose", "level"), ("level", "dose")):
            variances = {s: self.variances[s] for s in sources if s.kind == kind}
            median = float(np.median([*variances.values()])) if len(variances) > 2 else 0.0
            for source in variances:
                found[source] = max(median, self.variances.get(Source(other, source.node), 0.0))
        return found

    def without(self, sources: Iterable[Source]) -> "Noise":
        gone = set(sources)
        return replace(self, variances={s: v for s, v in self.variances.items() if s not in gone})


def candidates(problem: Problem) -> list[Source]:
    """Every source that these shots could show, but for hum."""
    network, schedule, sensors = problem.network, problem.integrator.schedule, problem.data.sensors
    seen = frozenset().union(*(network.upstream[node] for node in sensors))
    nodes = [node for node in network.nodes if node in seen]

    def given(*kinds: Change) -> list[str]:
        at = np.unique(schedule.nodes[np.isin(schedule.kinds, kinds)])
        return [network.nodes[node] for node in at if network.nodes[node] in seen]

    # At a measured node that nothing drains or follows, a reset's remainder is an offset.
    resting = [n for n in nodes if n in network.looped or seen.intersection(network.graph.succ[n])]
    by_kind = {kind: list(sensors) for kind in (*OF_SAMPLES, "offset")} | {
        "dose": given(Change.JUMP, Change.PULSE),
        "level": given(Change.LEVEL),
        "reset": resting,
        "jitter": list(sensors),
        "timing": given(Change.JUMP, Change.PULSE, Change.LEVEL),
        "process": nodes,
    }
    return [Source(kind, node) for kind, names in by_kind.items() for node in names]


def affordable(problem: Problem, needed: list[Source], wanted: list[Source]) -> list[Source]:
    """The needed sources, and as many whole kinds of the others as a large network has room for."""
    found = list(needed)
    for kind in dict.fromkeys(source.kind for source in wanted):
        more = found + [s for s in wanted if s.kind == kind and s not in needed]
        count = sum(len(columns_of(source, problem)) for source in more)
        elements = len(problem.kinds) * count * (count + problem.network.size)
        if kind in OF_SAMPLES or (count <= _MOST_COLUMNS and elements <= _MOST_ELEMENTS):
            found = more
    return found


def is_stated(problem: Problem, section: NoiseSection) -> bool:
    """Whether the campaign or the shots say anything of the noise that one level cannot hold."""
    if any(value for key, value in section if key != "shared"):
        return True
    traces = (trace for shot in problem.data.shots for trace in shot.traces.values())
    is_recorded = any(trace.jitter or trace.sd is not None for trace in traces)
    return not section.shared and (is_recorded or bool(recorded_variances(problem)))


def stated(section: NoiseSection, source: Source) -> float | bool | None:
    """What [noise] says of a source: its variance, or that it is there or not, or nothing."""
    given = getattr(section, source.family)
    if isinstance(given, dict):
        given = given.get(source.node)
    if given is None and section.shared and source.kind != "white":
        return False
    if source.kind == "jitter" and given and given is not True:  # a size is the actuators'
        return None
    if given is None or isinstance(given, bool):
        return True if given is None and source.kind == "hum" and section.hum_frequency else given
    return float(given) ** 2 / (1 + (source.kind == "hum")) or False


def columns_of(source: Source, problem: Problem) -> list[Imperfection]:
    """The own unknowns through which a source acts."""
    if source.kind == "hum":
        return [Imperfection(f"{part} {source.line}", source.node) for part in ("cosine", "sine")]
    if source.kind == "process":
        count = int(np.clip(_PROCESS_COLUMNS // len(problem.network.nodes), 2, 6))
        return [Imperfection(f"process {degree}", source.node) for degree in range(count)]
    return [] if source.kind in OF_SAMPLES else [Imperfection(_OWN_KINDS[source.kind], source.node)]


def largest(source: Source, problem: Problem) -> float:
    """The variance past which a source of a shot's own is no longer scatter about the plan."""
    if source.kind in ("reset", "process"):
        size = problem.integrator.sizes[:, problem.network.position[source.node]].max()
        return float(size**2 / (problem.data.ends.max() if source.kind == "process" else 1))
    if source.family == "timing":
        return float(problem.data.ends.max() / 4) ** 2
    return 0.25 if source.family == "dose" else np.inf


def recorded_variances(problem: Problem) -> dict[Imperfection, Floats]:
    """By shot, what the timing that a computer recorded leaves uncertain of each pulse."""
    found: dict[Imperfection, Floats] = {}
    for row, shot in enumerate(problem.data.shots):
        parts = [
            ("timing", node, held.jitter**2) for node, held in shot.inputs.items() if held.jitter
        ]
        for node, pulse in shot.pulses.items():
            if pulse.jitter and pulse.width and pulse.area:  # each of its two edges is off
                parts += [
                    ("dose", node, 2 * (pulse.jitter / pulse.width) ** 2),
                    ("timing", node, pulse.jitter**2 / 2),
                ]
        for kind, node, variance in parts:
            found.setdefault(Imperfection(kind, node), np.zeros(len(problem.kinds)))[row] = variance
    return found


def carried(
    old: Problem, point: Unknowns, prior: Parameters, noise: Noise, sources: Iterable[Source]
) -> tuple[Problem, Unknowns, Parameters]:
    """With own unknowns for these sources and for any recorded timing, in place of any others."""
    names = [name for source in sources for name in columns_of(source, old)]
    rig, data, count = old.rig, old.data, len(noise.frequencies)
    kept = sum(not name.kind.startswith("hum") for name in rig.names)
    lines = [Imperfection(f"hum {line}", "") for line in range(count)]
    # A prior as wide as the record's resolution holds a frequency that aliasing hides.
    resolution = 1 / (np.max(data.ends) or 1.0)
    covariance = resolution**2 * np.eye(kept + count)
    covariance[:kept, :kept] = rig.covariance[:kept, :kept]
    rig = Prior(
        (*rig.names[:kept], *lines), np.append(rig.mean[:kept], noise.frequencies), covariance
    )
    scattered = list(dict.fromkeys([*names, *(recorded := recorded_variances(old))]))
    problem = old.remodelled(old.network, rig, scattered=scattered)

    size = old.network.size + kept
    shared = np.append(point.shared, noise.frequencies[len(point.shared) - size :])[: size + count]
    variances = own_variances(problem, noise, recorded)
    own, scales = np.zeros(variances.shape), 100 * np.sqrt(variances.max(axis=0)) + 1e-30
    for column, name in enumerate(problem.own):
        if name in old.own:
            own[:, column] = point.own[:, old.own.index(name)] * (variances[:, column] > 0)
            if np.isinf(scales[column]):
                scales[column] = prior.scales.own[old.own.index(name)]
    prior = prior.resized(size).resized(size + count)
    prior = prior.with_prior(
        size + np.arange(count), rig.mean[kept:], np.eye(count) / resolution**2
    )
    prior = replace(
        prior,
        scales=Unknowns(prior.scales.shared, scales),
        own_precision=1 / np.maximum(variances, 1e-60),
    )
    return problem, Unknowns(shared, own), prior


def own_variances(
    problem: Problem, noise: Noise, recorded: Mapping[Imperfection, Floats]
) -> Floats:
    """Of each shot's own unknowns: infinite for those of which nothing is known."""
    variances = np.where(problem.has_own, np.inf, 0.0)
    column_of = {name: column for column, name in enumerate(problem.own)}
    for source, variance in noise.variances.items():
        for name in columns_of(source, problem):
            variances[:, column_of[name]] += variance
    for name, by_shot in recorded.items():
        variances[:, column_of[name]] += by_shot
    return variances


class Known(NamedTuple):
    """For every sample of a study, what its variance is made from."""

    signal: Floats  # squared
    extra: Floats  # what rounding to significant digits, and an uncertain time, add
    stated: Floats  # from an sd: column, in place of all else; NaN where there is none

    @classmethod
    def of(cls, problem: Problem, predicted: Floats, surveys: Iterable[SensorSurvey]) -> "Known":
        data = problem.data
        predicted = np.where(np.isfinite(predicted), predicted, data.values)
        extra, stated = np.zeros(len(data)), np.full(len(data), np.nan)
        for sensor, survey in enumerate(surveys):
            if survey.digits:
                extra += data.of_sensor(sensor) * last_digit(data.values, survey.digits) ** 2 / 12
        traces = (shot.traces.get(node) for shot in data.shots for node in data.sensors)
        for trace, at in zip(traces, map(slice, data.bounds[:-1], data.bounds[1:]), strict=True):
            if trace and trace.sd is not None:
                stated[at] = trace.sd[data.positions[at]] ** 2
            if trace and trace.jitter and at.stop - at.start > 1:
                extra[at] += (
                    np.nan_to_num(
                        trace.jitter * np.gradient(predicted[at], data.times[at]),
                        posinf=0,
                        neginf=0,
                    )
                    ** 2
                )
        return cls(predicted**2, extra, stated)


def sensor_noise(problem: Problem, noise: Noise, known: Known, floors: Floats) -> SensorNoise:
    """For the samples of this problem, which may be only some of the study's."""
    data = problem.data
    white, proportional, correlated = (
        np.array([noise.variances.get(Source(kind, node), 0.0) for node in data.sensors])
        for kind in OF_SAMPLES
    )
    signal, extra, given = (part[data.ids] for part in known)
    own = (
        data.by_sample(np.maximum(white, floors**2)) + data.by_sample(proportional) * signal + extra
    )
    variances = np.ones(len(known.signal))
    variances[data.ids] = np.where(np.isnan(given), own, given)
    memories = np.array([noise.memories.get(node, 1.0) for node in data.sensors])
    return SensorNoise.of(data, variances, correlated, memories)
