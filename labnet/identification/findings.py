"""What the user must be told about a fit, in plain words."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from labnet.identification.blame import suspects
from labnet.identification.estimation import Data, Fit
from labnet.identification.noise import NoiseLevel
from labnet.identification.result import Check, Result
from labnet.identification.spikes import Spikes
from labnet.identification.verdict import at_resolution, compare_noise, correlation_factor
from labnet.model.shot import Range


def listed(items: Iterable[object], most: int = 8) -> str:
    names = list(map(str, items))
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def quiet_checks(data: Data, fit: Fit, calibrated_noise: Mapping[str, float]) -> list[Check]:
    """The residuals against the noise of the rig at rest, where that is known."""
    checks = []
    for sensor, node in enumerate(fit.problem.network.measured):
        found = data.sensors[sensor]
        level = found.at_rest
        if node in calibrated_noise:
            level = NoiseLevel(calibrated_noise[node], 0.05, "the calibration")
        if level and not at_resolution(found, fit, sensor):
            name = f'noise at rest of "{node}"'
            checks.append(compare_noise(name, fit.noise[sensor], level, found.quantum))
    return checks


def misfit_warning(fit: Fit, failed: Sequence[Check], *, calibrated: bool) -> str:
    edge, by_edge, by_rig, _ = suspects(fit)
    dictionary = f'add terms to the dictionary of "{edge}"'
    rig = f"run `labnet calibrate`{' again' if calibrated else ''} and use its calibration"
    if max(by_edge, by_rig) < min(0.2, 60 * correlation_factor(fit) / fit.problem.counts.sum()):
        cause = (
            "Neither an edge nor the rig explains it, so the noise may be correlated, or the "
            "pulses may vary from shot to shot."
        )
    elif by_rig > by_edge:
        cause = (
            f"The likely cause is the rig (a leak, bias, offset or lag explains {by_rig:.0%}): "
            f"{rig}. Failing that, {dictionary}."
        )
    else:
        cause = (
            f'The likely cause is a dictionary that cannot describe the edge "{edge}" (other terms '
            f"there explain {by_edge:.0%}): add terms to it. Failing that, {rig}."
        )
    return (
        f"The model does not describe the data: {failed[0].detail}. {cause} The standard errors "
        "are widened to match, but cannot cover a wrong model."
    )


def lesser_warnings(data: Data, fit: Fit, quiet: Sequence[Check]) -> Iterator[str]:
    """What is left to say of residuals that pass their checks."""
    if not fit.kept.all():
        edge, by_edge, _, by_noise = suspects(
            replace(fit, kept=np.isfinite(fit.influence.surprise))
        )
        if by_noise < 1 and by_edge > 0.9 * (1 - by_noise):
            yield (
                "The model does not describe the outlying shots. The likely cause is a dictionary "
                f'that cannot describe the edge "{edge}" where they reach (other terms there '
                f"explain {by_edge:.0%}): add terms to it, or set experiment.limit if its tail "
                "saturates. The standard errors cannot cover a wrong model."
            )
            return
    for check in quiet:
        if check.outcome == "failed":
            yield (
                f"The shots are noisier than the rig at rest: {check.detail}. The errors allow "
                "for it."
            )
    for sensor, node in enumerate(fit.problem.network.measured):
        exact = at_resolution(data.sensors[sensor], fit, sensor)
        if fit.scatter.uneven[sensor] and fit.widening[1] > 1.5 and not exact:
            yield (
                f'The noise of "{node}" varies in size, with the signal or between shots. The '
                "standard errors are widened to allow for it."
            )


def spike_warnings(data: Data, spikes: Spikes) -> Iterator[str]:
    shots = data.problem.shots
    places = [
        f'"{node}" at {shots[row].traces[node].times[sample]:.6g} s in shot {shots[row].index + 1}'
        for row, node, sample in sorted(spikes)
    ]
    if places:
        yield (
            f"Left out {len(places)} outlying sample{'s' * (len(places) > 1)}: "
            f"{listed(places, 4)}. Look for a glitch or an overloaded sensor there."
        )


def data_warnings(data: Data, fit: Fit) -> Iterator[str]:
    shots, network = fit.problem.shots, fit.problem.network
    if not fit.kept.all():
        numbers = [shots[row].index + 1 for row in np.flatnonzero(~fit.kept).tolist()]
        yield (
            f"Left out {len(numbers)} outlying shot{'s' * (len(numbers) > 1)} that the others "
            f"contradict: {listed(numbers)}. Look for a glitch or a failed reset there. If they "
            "are the largest shots, a node saturated (set experiment.limit) or a dictionary falls "
            "short."
        )
    lost = (data.problem.counts - fit.problem.counts).sum(axis=1)
    if lost.any():
        yield (
            f"Left out {lost.sum():.0f} samples of {np.count_nonzero(lost)} shots, taken after a "
            "node had passed experiment.limit. A smaller amplitude or horizon would avoid that."
        )
    for node, error, noise, found in zip(
        network.measured, fit.grid_error, fit.noise, data.sensors, strict=True
    ):
        if error > max(0.3 * noise, 1e-5 * found.size):
            yield (
                f'The model of "{node}" could be computed only to {error:.2g}, which the standard '
                "errors do not allow for. Split long records into shorter shots."
            )


def saturation_warnings(rails: Mapping[str, Range]) -> Iterator[str]:
    for node, ends in rails.items():
        levels = " and ".join(f"{end:.6g}" for end in ends if np.isfinite(end))
        yield (
            f'The readings of "{node}" stop at {levels}, so those samples are left out, and '
            "predicted readings stop there too. If the node itself saturates, set experiment.limit."
        )


def unknown_warnings(result: Result, fit: Fit, rival: Fit | None) -> Iterator[str]:
    network = result.network
    labels = np.array(network.labels)
    undetermined = fit.undetermined[: network.size]
    if undetermined.any():
        yield (
            f"The data cannot separate or does not determine {listed(labels[undetermined])}: their "
            "values mean nothing. Remove such terms, or excite or measure more nodes."
        )
    if vague := list(_vague_terms(result)):
        yield (
            f"The data can hardly separate {listed(vague)}: each is uncertain by more than its "
            "whole edge. Use fewer terms, a wider amplitude or more shots."
        )
    if rival is not None:
        apart = np.abs(rival.point.unknowns - fit.point.unknowns)[: network.size]
        errors = np.sqrt(result.covariance.diagonal())
        differing = np.flatnonzero(apart > 2 * errors + 1e-6 * np.abs(result.values))
        others = [f"{labels[at]} = {rival.point.unknowns[at]:.4g}" for at in differing]
        if others:
            yield (
                f"Other values fit the data about as well: {listed(others)}. The standard errors "
                "do not cover them. Excite or measure another node to decide."
            )


def is_vague(result: Result) -> bool:
    """Whether the warnings will say that some terms cannot be told apart."""
    return bool(np.isinf(result.covariance).any()) or any(_vague_terms(result))


def _vague_terms(result: Result) -> Iterator[str]:
    """Terms whose error, over the range that the data reached, is as large as their edge."""
    network = result.network
    parameters = network.parameters_in(result.values)
    for name, function in result.edges.items():
        if function.seen is None:
            continue
        x = np.linspace(*function.seen, 33)
        size = np.linalg.norm(function(x))
        at = network.slices[name]
        for term, found, label in zip(
            function.edge.terms, result.estimates[at], network.labels[at], strict=True
        ):
            if np.inf > found.stderr * np.linalg.norm(term(x, parameters)) > size:
                yield label
