"""All that is known before any fit: the problem, its limits, and what the raw samples show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labnet.campaign import Calibration, Campaign
from labnet.campaign.tables import NoiseSection
from labnet.errors import InputError, listed
from labnet.identification.likelihood.problem import Problem
from labnet.identification.likelihood.survey import SensorSurvey, survey
from labnet.identification.noise.sources import Noise
from labnet.identification.screening import rails, spikes
from labnet.identification.screening.exclusions import Exclusions, Reason
from labnet.identification.screening.outliers import having_peers
from labnet.identification.search.scales import Sizes
from labnet.model.imperfections import Prior
from labnet.model.limit import Limit
from labnet.model.parameters import Unknowns
from labnet.model.shot import Floats, Mask, Pulse, Shot

_FEW_SAMPLES = 20


@dataclass(frozen=True, eq=False)
class Study:
    problem: Problem  # with every usable sample
    limits: Mapping[str, Limit]
    surveys: Sequence[SensorSurvey]
    exclusions: Exclusions
    section: NoiseSection
    is_pooled: bool  # whether all sensors are to have one level of white noise
    # For an interim fit, how far each node will be driven. That keeps the values plausible there,
    # though the first shots are tiny.
    planned: Mapping[str, float] | None = None
    noise: Noise | None = None  # if the problem allows for more than white noise

    @classmethod
    def of(
        cls,
        campaign: Campaign,
        shots: Sequence[Shot],
        calibration: Calibration | None,
        interim: bool,
    ) -> "Study":
        network = campaign.model
        rig = (calibration.prior() if calibration else Prior()).freeing(
            campaign.calibration.unknown()
        )
        problem = Problem.of(network, shots, rig.within(network))
        data, sensors = problem.data, range(len(network.measured))
        found = Exclusions(spikes.overloads(data) * np.uint8(Reason.OVERLOAD))
        kept = found.kept()
        surveys = [survey(data.only(kept), sensor) for sensor in sensors]
        railed = np.zeros(len(data), dtype=bool)
        railed[kept] = rails.at_rails(data.only(kept), surveys)
        if railed.any():
            surveys = [survey(data.only(kept & ~railed), sensor) for sensor in sensors]
        found = found.setting(Reason.RAIL, railed)
        _require_samples(problem.only(found.kept()), interim)
        problem = replace(problem, rig=_guessed_rig(problem.only(found.kept())))
        sizes = np.array([each.size for each in surveys])
        found = found.setting(Reason.SPIKE, spikes.dwarfing(data, sizes) & kept)
        planned = {node: max(campaign.amplitude(node), key=abs) for node in network.nodes}
        # With few samples a sensor, a fit could pass through one sensor's and give up another's.
        is_scarce = 0 < data.counts.sum(axis=0).min() < _FEW_SAMPLES and len(sensors) > 1
        section = campaign.noise
        if campaign.experiment.excitation == "balanced" and not (interim or section.shared):
            # Scatter that is too slight to be proved would still spoil the longest shots.
            section = section.model_copy(update={"dose": True} if section.dose is None else {})
        is_pooled = is_scarce and not interim if section.shared is None else section.shared
        return cls(
            problem,
            campaign.limits,
            surveys,
            found,
            section,
            is_pooled,
            planned if interim else None,
        )

    @property
    def interim(self) -> bool:
        return self.planned is not None

    @cached_property
    def floors(self) -> Floats:
        """By sensor, the least noise that a fit may claim."""
        return np.array([each.floor for each in self.surveys])

    @cached_property
    def scatter(self) -> Floats:
        """By sensor, the noise that the samples show without a model; NaN if they are too few."""
        return np.array([each.scatter.sigma if each.scatter else np.nan for each in self.surveys])

    @cached_property
    def has_peers(self) -> Mask:
        return having_peers(self.problem.data.shots)

    def past_limits(self, point: Unknowns) -> Mask:
        """Once the model takes any node past its limit, nothing measured later can be trusted."""
        exits = self.problem.watch(point, self.limits).exits
        return ~self.problem.data.until(exits) & bool(self.limits)


def _guessed_rig(problem: Problem) -> Prior:
    """With a start for each imperfection that is wholly unknown."""
    rig, data = problem.rig, problem.data
    if np.isfinite(rig.covariance).all():
        return rig
    mean = rig.mean.copy()
    for at, (kind, node) in enumerate(rig.names):
        if kind == "offset" and rig.covariance[at, at] == np.inf:
            # A node starts at rest; or, if it is given a state, is likely to end nearer to it.
            traces = np.arange(data.sensors.index(node), data.counts.size, len(data.sensors))
            traces = traces[data.counts.ravel()[traces] > 0].tolist()
            ends = [
                data.bounds[trace + 1] - 1
                if data.shots[trace // len(data.sensors)].pulses.get(node, Pulse(0)).area
                else data.bounds[trace]
                for trace in traces
            ]
            mean[at] = np.median(data.values[ends]) if ends else 0.0
    return Sizes(replace(problem, rig=replace(rig, mean=mean))).guessed_gains()


def _require_samples(problem: Problem, interim: bool) -> None:
    data, schedule = problem.data, problem.integrator.schedule
    # A spline's prior stands in for data, so it needs only as much as a quadratic.
    smooth = sum(at.stop - at.start - 2 for at in problem.network.splines.values())
    free = problem.network.free.sum() - smooth + np.isinf(problem.rig.covariance).sum()
    unknowns = int(free + problem.has_own.sum())
    if len(data) <= (0 if interim else unknowns):
        count = f"There are {len(data)} usable samples for {unknowns} unknowns"
        traces = [trace for shot in data.shots for trace in shot.traces.values()]
        if reasons := {why for trace in traces for why, at in trace.flags.items() if len(at)}:
            raise InputError(
                f"{count}, as the others are flagged ({listed(sorted(reasons))}). Widen the "
                "sensor's range, or lower the amplitude."
            )
        raise InputError(f"{count}. Take more shots or samples, or use fewer terms.")
    if interim:
        return
    if not data.values.any():
        raise InputError(
            "Every reading is exactly 0, which says nothing of the edges. Check the sensor's "
            "wiring and range, or the y: columns."
        )
    if (data.ends <= schedule.begins).all():
        raise InputError("Every sample is at t = 0, before any edge has acted. Add later samples.")
    if not (len(schedule.times) or any(kind == "bias" for kind, _ in problem.rig.names)):
        raise InputError(
            "No shot excites any node. Give initial states in x0: columns, or inputs in u: ones."
        )
