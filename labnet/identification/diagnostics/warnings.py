"""What the user must be told about a fit, in plain words."""

from collections.abc import Iterator, Sequence
from itertools import compress, islice

import numpy as np

from labnet.campaign.calibration_values import key_of
from labnet.campaign.tables import NoiseSection
from labnet.errors import listed
from labnet.identification.diagnostics.blame import Blame, blame
from labnet.identification.diagnostics.checks import Residuals
from labnet.identification.diagnostics.leaning import leaning_edges
from labnet.identification.diagnostics.repeats import REPEATS
from labnet.identification.estimation import Fit
from labnet.identification.fitted import Check, FittedModel
from labnet.identification.noise.sources import Source, stated
from labnet.identification.screening.exclusions import Reason
from labnet.identification.solver.levenberg_marquardt import Outcome
from labnet.model.imperfections import Prior
from labnet.model.network import Network
from labnet.model.shot import Mask
from labnet.structure.mirrors import mirrored

_IMPLAUSIBLE = 0.05  # the scatter of an actuator


def misfit_warning(
    residuals: Residuals, failed: Sequence[Check], blamed: Blame, *, imported: bool
) -> str:
    fit = residuals.fit
    edge, flaw, share = blamed.edge, blamed.flaw, blamed.share
    dictionary = f'add terms to the dictionary of "{edge}"'
    if is_spline := edge in fit.problem.network.splines:
        dictionary = f'take more shots, for the spline on "{edge}" to follow'
    gain = f"{share:.0%} of the squared residuals"
    if fit.study.noise:  # which has swallowed most of them
        gain = f"{blamed.gain:.0f} of the chi-square"
    again = " again" * bool(np.isfinite(fit.problem.rig.covariance.diagonal()).any())
    rig = f"run `labnet calibrate`{again} and use its calibration"
    if imported:
        rig = f'let the fit find it, with {key_of(flaw)} = "?" under [calibration]'
    by_chance = 60 * residuals.serial_factor / len(fit.problem.data)
    if blamed.cause == "bound":
        at_bounds = fit.problem.network.at_bounds(fit.point.shared)
        cause = (
            f"The likely cause is the bound on {fit.problem.network.labels[at_bounds[0]]}: widen "
            f"it. Failing that, {dictionary}."
        )
    elif fit.study.noise and blamed.check().outcome == "passed" and failed[0].name == REPEATS:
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
    elif is_spline:
        cause = (
            f'The likely cause is the edge "{edge}", with finer detail than its spline follows, or '
            f"with a second node in it: take more shots, or add a term for that beside the spline. "
            f"Failing that, {rig}."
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


def scatter_warnings(result: FittedModel, section: NoiseSection) -> Iterator[str]:
    """Scatter so large that it is likelier a misfit: a wrong edge looks like a wrong pulse."""
    for source in result.noise_model:
        is_found = source.kind in ("dose", "level") and not stated(
            section, Source(source.kind, source.node)
        )
        if is_found and source.size > _IMPLAUSIBLE:
            yield (
                f"The fit needs {source}. If that actuator is better than this, the scatter stands "
                "for detail that an edge lacks, and the errors do not cover it. State the true "
                "scatter as noise.dose, and take more shots or add terms."
            )
            return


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
    lost = data.by_trace(exclusions.having(Reason.LIMIT)).sum(axis=1)
    if shots := int(np.count_nonzero(lost)):
        yield (
            f"Left out {lost.sum():.0f} sample{'s' * int(lost.sum() > 1)} of {shots} "
            f"shot{'s' * (shots > 1)}, taken after a node had passed experiment.limit. A smaller "
            "amplitude or horizon would avoid that."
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
            f"{listed(_named(result.network, fit.undetermined))}: their values mean nothing. "
            "Remove such terms, or excite or measure more nodes."
        )
    for at in result.network.at_bounds(result.values):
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
    if curves := [f'"{name}"' for name in _vague_curves(result)]:
        yield (
            f"The data cannot tell the curve of {listed(curves)} from 0. Look for a broken "
            "connection there or on the way to a sensor, or use a wider amplitude or more shots."
        )
    if leaning := [f'"{name}"' for name in leaning_edges(fit, result.seen)]:
        yield (
            f"The errors of {listed(leaning)} may be far too small. They rest on details of the "
            "fitted edges that are no larger than their own errors, as when two paths join through "
            "straight edges. Measure another node, or use a wider amplitude."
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


def _named(network: Network, chosen: Mask) -> list[str]:
    """The labels of some unknowns, in which a spline counts as one."""
    labels = list(network.labels)
    for name, at in network.splines.items():
        labels[at] = [f'the spline on "{name}"'] * (at.stop - at.start)
    return list(dict.fromkeys(compress(labels, chosen)))


def _vague_curves(result: FittedModel) -> Iterator[str]:
    """The splines that are determined, but whose bands hold 0 nearly everywhere."""
    for name in result.network.splines:
        if len((edge := result.edges[name]).edge.inputs) == 1 and edge.seen:
            x = np.linspace(*edge.seen, 101)
            low, high = edge.band(x)
            if np.isfinite(high).all() and np.mean((low <= 0) & (high >= 0)) > 0.85:
                yield name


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
