"""What the user must be told about a fit, in plain words."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from labnet.campaign.calibration_values import key_of
from labnet.errors import listed
from labnet.identification.diagnostics.blame import Blame, blame
from labnet.identification.diagnostics.checks import Residuals
from labnet.identification.diagnostics.repeats import REPEATS
from labnet.identification.estimation import Fit
from labnet.identification.fitted import Check, FittedModel
from labnet.identification.screening.exclusions import Reason
from labnet.identification.solver.levenberg_marquardt import Outcome
from labnet.model.imperfections import Prior
from labnet.structure.mirrors import mirrored


def misfit_warning(
    residuals: Residuals, failed: Sequence[Check], blamed: Blame, *, imported: bool
) -> str:
    fit = residuals.fit
    edge, flaw, share = blamed.edge, blamed.flaw, blamed.share
    dictionary = f'add terms to the dictionary of "{edge}"'
    gain = f"{share:.0%} of the squared residuals"
    if fit.study.noise:  # which has swallowed most of them
        gain = f"{blamed.gain:.0f} of the chi-square"
    again = " again" * bool(np.isfinite(fit.problem.rig.covariance.diagonal()).any())
    rig = f"run `labnet calibrate`{again} and use its calibration"
    if imported:
        rig = f'let the fit find it, with {key_of(flaw)} = "?" under [calibration]'
    by_chance = 60 * residuals.serial_factor / len(fit.problem.data)
    if fit.study.noise and blamed.check().outcome == "passed" and failed[0].name == REPEATS:
        cause = (
            "So their scatter is a misfit, though no one edge explains it. Look for a node that "
            "the graph lacks, or an edge that depends on a second node."
        )
    elif fit.study.noise and blamed.check().outcome == "passed":
        cause = (
            "Neither an edge nor the rig explains it, so the noise may be larger than is stated, "
            "or of a kind that labnet does not know."
        )
    elif not fit.study.noise and share < min(0.2, by_chance):
        cause = (
            "Neither an edge nor the rig explains it, so the noise may be correlated, or the "
            "pulses may vary from shot to shot. With 8 shots or more, and without noise.shared, "
            "labnet allows for those."
        )
    elif blamed.cause == "rig":
        cause = (
            f"The likely cause is the rig (a leak, bias, offset or lag explains {gain}): {rig}. "
            f"Failing that, {dictionary}."
        )
    elif blamed.cause == "missing edge":
        cause = (
            f'The likely cause is an edge "{blamed.missing}" that the graph lacks, such as '
            f"crosstalk (it explains {gain}): remove it from the rig, or add it to the graph. "
            f"Failing that, {dictionary}."
        )
    else:
        cause = (
            f'The likely cause is a dictionary that cannot describe the edge "{edge}" (a spline '
            f'there would remove about {gain}): add terms to it, or "spline". Failing that, {rig}.'
        )
    return (
        f"The model does not describe the data: {failed[0].detail}. {cause} The standard errors "
        "are widened to match, but cannot cover a wrong model."
    )


def noise_warnings(residuals: Residuals, at_rest: Sequence[Check]) -> Iterator[str]:
    """What is left to say of residuals that pass their checks."""
    if residuals.fit.outliers.any():
        cause, share, _, edge, _, _, by_noise, _ = blame(residuals.fit, with_outliers=True)
        if cause == "edge" and by_noise < 1 and share > 0.9 * (1 - by_noise):
            yield (
                "The model does not describe the outlying shots. The likely cause is a dictionary "
                f'that cannot describe the edge "{edge}" where they reach (other terms there '
                f"explain {share:.0%}): add terms to it, or set experiment.limit if its tail "
                "saturates. The standard errors cannot cover a wrong model."
            )
            return
    for check in at_rest:
        if check.outcome == "failed":
            yield (
                f"The shots are noisier than the rig at rest: {check.detail}. The errors allow "
                "for it."
            )
    for sensor, node in enumerate(residuals.fit.problem.data.sensors):
        is_widened = residuals.uneven[sensor] and residuals.sandwich[1] > 1.5
        if is_widened and not residuals.at_resolution(sensor):
            yield (
                f'The noise of "{node}" varies in size, with the signal or between shots. The '
                "standard errors are widened to allow for it."
            )


def bias_warnings(result: FittedModel, given: Prior) -> Iterator[str]:
    """The constant inputs that the fit found of its own accord."""
    for name, (value, stderr) in result.rig.items():
        if name not in given.names:
            yield (
                f'Node "{name.node}" has a constant input of {value:.3g} +/- {stderr:.2g} a '
                "second, as from an offset. The fit allows for it, and the curves leave it out. "
                f"Other nodes may have smaller ones: run `labnet calibrate`, or set {key_of(name)} "
                '= "?" under [calibration], and likewise for them.'
            )


def data_warnings(fit: Fit, result: FittedModel) -> Iterator[str]:
    """What was left out, and where the arithmetic fell short."""
    data, exclusions = fit.study.problem.data, fit.exclusions
    bad = exclusions.having(Reason.SPIKE | Reason.OVERLOAD)
    rows, sensors, _ = data.places(bad)
    numbers = np.array([shot.index + 1 for shot in data.shots])
    found = sorted(
        zip(numbers[rows], np.array(data.sensors)[sensors], data.times[bad], strict=True)
    )
    if places := [f'"{node}" at {time:.6g} s in shot {number}' for number, node, time in found]:
        yield (
            f"Left out {len(places)} outlying sample{'s' * (len(places) > 1)}: "
            f"{listed(places, 4)}. Look for a glitch or an overloaded sensor there."
        )
    if len(numbers := np.sort(numbers[fit.outliers])):
        yield (
            f"Left out {len(numbers)} outlying shot{'s' * (len(numbers) > 1)} that the others "
            f"contradict: {listed(numbers)}. Look for a glitch or a failed reset there. If they "
            "are the largest shots, a node saturated (set experiment.limit) or a dictionary falls "
            "short."
        )
    if (lost := data.by_trace(exclusions.having(Reason.LIMIT)).sum(axis=1)).any():
        yield (
            f"Left out {lost.sum():.0f} samples of {np.count_nonzero(lost)} shots, taken after a "
            "node had passed experiment.limit. A smaller amplitude or horizon would avoid that."
        )
    for sensor, node in enumerate(data.sensors):
        error, size = fit.integration_error[sensor], fit.study.surveys[sensor].size
        if not error <= max(0.3 * fit.noise.levels[sensor], 1e-5 * size):
            yield (
                f'The model of "{node}" could be computed only to {error:.2g}, which the standard '
                "errors do not allow for. Split long records into shorter shots."
            )
    for node, ends in result.rails.items():
        levels = " and ".join(f"{end:.6g}" for end in ends if np.isfinite(end))
        yield (
            f'The readings of "{node}" stop at {levels}, so those samples are left out, and '
            "predicted readings stop there too. If the node itself saturates, set experiment.limit."
        )


def unknown_warnings(fit: Fit, rivals: Sequence[Fit], result: FittedModel) -> Iterator[str]:
    """The values that the data does not settle."""
    labels, size = np.array(result.network.labels), result.network.size
    if fit.undetermined[:size].any():
        yield (
            "The data cannot separate or does not determine "
            f"{listed(labels[fit.undetermined[:size]])}: their values mean nothing. Remove such "
            "terms, or excite or measure more nodes."
        )
    lower, upper = result.network.ranges
    for at in np.flatnonzero(
        (lower < upper) & ((result.values == lower) | (result.values == upper))
    ):
        yield (
            f"The fit ends with {labels[at]} at its bound, {result.values[at]:g}: the data would "
            "take it further. The standard errors are as if it were free."
        )
    if unsettled := [
        at
        for at, name in enumerate(fit.problem.rig.names)
        if name.node and fit.undetermined[size + at]
    ]:
        keys = listed(key_of(fit.problem.rig.names[at]) for at in unsettled)
        yield (
            f"The data does not determine {keys}: other unknowns can undo any change there. Give "
            'a number in place of one "?" under [calibration].'
        )
    nodes, driven = result.network.nodes, fit.problem.driven
    is_hidden = {*driven, *result.network.measured} != set(nodes) and not fit.undetermined.any()
    for twins in islice(mirrored(result.network, driven), 3) if is_hidden else ():
        yield (
            f"No shot shows the sign of node {listed(twins)}: the mirror image, with other signs "
            "on the edges in and out, fits just as well. Measure or drive it, or bound a parameter "
            "of such an edge."
        )
    if vague := list(_vague_terms(result)):
        yield (
            f"The data can hardly separate {listed(vague)}: each is uncertain by more than its "
            "whole edge. Use fewer terms, a wider amplitude or more shots."
        )
    if fit.solution.outcome is Outcome.VALLEY and not (vague or fit.undetermined[:size].any()):
        yield (
            "The fit stopped in a long, nearly level valley, so other values may fit about as "
            "well. Use fewer terms, or a wider amplitude."
        )
    allowed = 2 * np.sqrt(result.covariance.diagonal()) + 1e-6 * np.abs(result.values)
    others = []
    for values in (rival.point.shared[:size] for rival in rivals[:5]):
        if len(differing := np.flatnonzero(np.abs(values - result.values) > allowed)):
            others.append(listed(f"{labels[at]} = {values[at]:.4g}" for at in differing))
    if others:
        yield (
            f"Other values fit the data about as well: {'; or '.join(others)}. The standard errors "
            "do not cover them. Excite or measure another node to decide."
        )


def _vague_terms(result: FittedModel) -> Iterator[str]:
    """Terms whose error, over the range that the data reached, is as large as their edge."""
    network = result.network
    parameters, errors = network.parameters_in(result.values), np.sqrt(result.covariance.diagonal())
    for edge in network.edges:
        if all(node in result.seen for node in edge.inputs):
            basis = edge.basis(edge.sample(result.seen, 33), parameters)
            at = network.slices[edge.name]
            spreads = errors[at] * np.linalg.norm(basis, axis=1)
            spreads[len(edge.formulas) :] = 0.0  # a spline's band says it better
            is_vague = (spreads < np.inf) & (spreads > np.linalg.norm(result.values[at] @ basis))
            yield from np.array(network.labels[at])[is_vague].tolist()
