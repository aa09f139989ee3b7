"""The trajectory method: maximum likelihood on the samples themselves."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from labnet.campaign import Calibration, Campaign
from labnet.errors import FitError, InputError
from labnet.identification import findings
from labnet.identification.estimation import Data, Fit, settle
from labnet.identification.noise import survey
from labnet.identification.problem import Point, Problem
from labnet.identification.ranges import seen_ranges
from labnet.identification.result import Estimate, Result
from labnet.identification.saturation import NO_RAILS, flag_saturated, passed_rails, rails_of
from labnet.identification.search import is_adequate, search
from labnet.identification.selection import select_terms
from labnet.identification.spikes import (
    Spikes,
    by_trace,
    flag_spikes,
    overloads,
    wild_readings,
    wild_residuals,
)
from labnet.identification.thinning import condense
from labnet.identification.verdict import correlation_factor, residual_checks, shots_disagree
from labnet.model.shot import Floats, Indices, Range, Shot

_SPIKE_ROUNDS = 4
_FEW_SAMPLES = 100  # too few for a spike to show in the residuals' shape
_SEARCH_SHOTS = 150  # of each kind
_SEARCH_SAMPLES = 100_000
_SEARCH_CHANGES = 128  # of a held input, in one shot


def fit_trajectories(
    campaign: Campaign,
    shots: Sequence[Shot],
    *,
    calibration: Calibration | None,
    select: bool,
    start: Floats | None,
    interim: bool,
) -> Result:
    data, rails, overloaded = _prepare(campaign, shots, calibration, interim)
    _require_samples(data.problem, interim)
    data, fit, rival, spikes = _fit_without_spikes(data, start)
    spikes |= overloaded
    if rails and (passed := passed_rails(data, fit, rails)) != rails:
        cleared, rails = dict.fromkeys(rails.keys() - passed.keys(), NO_RAILS), passed
        data = _with_shots(data, [flag_saturated(shot, cleared) for shot in data.problem.shots])
        fit = settle(data, fit.point, fit.scales)
    if not (fit.converged or interim) and findings.is_vague(_result(data, fit, rails, spikes)):
        # Terms that can stand in for each other leave a valley that may have no lowest point.
        rough = replace(data, rough=True)
        with suppress(FloatingPointError, np.linalg.LinAlgError):
            again = settle(rough, fit.point, fit.scales)
            if findings.is_vague(_result(rough, again, rails, spikes)):
                data, fit = rough, again
    if select and fit.converged:
        fit = select_terms(data, fit)
        rival = rival if fit.free.all() else None
    if interim:
        return _result(data, fit, rails, spikes)

    checks = residual_checks(data, fit)
    failed = [check for check in checks if check.outcome == "failed"]
    quiet = findings.quiet_checks(data, fit, calibration.noise() if calibration else {})
    result = _result(data, fit, rails, spikes, misfit=bool(failed))
    warnings = []
    if not fit.converged:
        warnings.append(
            "The fit did not converge, so these values are not to be trusted. Use fewer terms, a "
            "shorter horizon, or other starting values under [network.parameters]."
        )
    elif failed:
        warnings.append(findings.misfit_warning(fit, failed, calibrated=calibration is not None))
    else:
        warnings += findings.lesser_warnings(data, fit, quiet)
    warnings += findings.spike_warnings(data, spikes)
    warnings += [*findings.data_warnings(data, fit), *findings.unknown_warnings(result, fit, rival)]
    warnings += findings.saturation_warnings(rails)
    return replace(result, warnings=tuple(warnings), checks=(*checks, *quiet))


def _prepare(
    campaign: Campaign, shots: Sequence[Shot], calibration: Calibration | None, interim: bool
) -> tuple[Data, dict[str, Range], Spikes]:
    """The data to fit, the rails at which any sensor's readings stop, and its overloads."""
    network = campaign.model
    limits = {node: limit for node in network.nodes if (limit := campaign.limit(node))}
    planned = {node: max(campaign.amplitude(node), key=abs) for node in network.nodes}
    problem = Problem.of(network, shots, calibration.prior() if calibration else None)
    sensors = [survey(shots, node) for node in network.measured]
    data = Data(problem, limits, sensors, planned if interim else None)
    if overloaded := overloads(problem):
        data = _with_shots(data, shots := flag_spikes(shots, overloaded))
    surveys = zip(network.measured, data.sensors, strict=True)
    rails = {node: rail for node, found in surveys if (rail := rails_of(shots, node, found))}
    if rails:
        data = _with_shots(data, [flag_saturated(shot, rails) for shot in shots])
    return data, rails, overloaded


def _with_shots(data: Data, shots: Sequence[Shot]) -> Data:
    network = data.problem.network
    sensors = [survey(shots, node) for node in network.measured]
    return replace(data, problem=Problem.of(network, shots, data.problem.prior), sensors=sensors)


def _require_samples(problem: Problem, interim: bool) -> None:
    samples = int(problem.counts.sum())
    unknowns = problem.network.size + int(problem.is_unknown.sum())
    if samples <= (0 if interim else unknowns):
        traces = [trace for shot in problem.shots for trace in shot.traces.values()]
        if reasons := {why for trace in traces for why, at in trace.flags.items() if len(at)}:
            raise InputError(
                f"There are {samples} usable samples for {unknowns} unknowns, as the others are "
                f"flagged ({findings.listed(sorted(reasons))}). Widen the sensor's range, or lower "
                "the amplitude."
            )
        raise InputError(
            f"There are {samples} usable samples for {unknowns} unknowns. Take more shots or "
            "samples, or use fewer terms."
        )
    parts = [samples for batch in problem.batches for samples in batch.samples.values()]
    if not (interim or any(part.values.any() for part in parts)):
        raise InputError(
            "Every reading is exactly 0, which says nothing of the edges. Check the sensor's "
            "wiring and range, or the y: columns."
        )
    instant = all(np.ptp(batch.forcing.edges) <= problem.margin for batch in problem.batches)
    if instant and not interim:
        raise InputError("Every sample is at t = 0, before any edge has acted. Add later samples.")
    biased = any(kind == "bias" for kind, _ in problem.prior.names)
    if not (interim or biased or any(batch.forcing.excited for batch in problem.batches)):
        raise InputError(
            "No shot excites any node. Give initial states in x0: columns, or inputs in u: ones."
        )


def _fit_without_spikes(whole: Data, start: Floats | None) -> tuple[Data, Fit, Fit | None, Spikes]:
    """Fit without the suspect samples, and take back those that the fit then explains."""

    def without(spikes: Spikes) -> Data:
        return _with_shots(whole, flag_spikes(whole.problem.shots, spikes)) if spikes else whole

    def refit(spikes: Spikes, last: Fit, rival: Fit | None) -> tuple[Data, Fit, Fit | None]:
        if spikes not in fits:
            data = without(spikes)
            fit = settle(data, last.point, last.scales)
            # Where the spikes set the size of the residuals, they may have led the search astray.
            misled = (fit.noise < last.noise / 2).any() and (rival or not is_adequate(data, fit))
            fits[spikes] = (data, *_best_fit(data, start)) if misled else (data, fit, rival)
        return fits[spikes]

    spikes = wild_readings(whole)
    data = without(spikes)
    fit, rival = _best_fit(data, start)
    fits = {spikes: (data, fit, rival)}
    for _ in range(0 if whole.interim else _SPIKE_ROUNDS):
        if not (spikes or fit.scatter.uneven.any() or whole.problem.counts.sum() < _FEW_SAMPLES):
            break
        try:
            suspects = wild_residuals(whole, fit, suspect=True)
            trial = refit(suspects, fit, rival)[1:]
            found = wild_residuals(whole, trial[0]) if suspects else suspects
            data, fit, rival = refit(found, *trial)
        except (FloatingPointError, np.linalg.LinAlgError, FitError):
            break
        spikes, before = found, spikes
        if spikes == before:
            break
    return data, fit, rival, spikes


def _best_fit(data: Data, start: Floats | None) -> tuple[Fit, Fit | None]:
    """Search on a sample of the data, if there is much of it, and then fit all of it."""
    problem = data.problem
    rows = _search_rows(data)
    most = max(100, _SEARCH_SAMPLES // (len(rows) * len(problem.network.measured)))
    changes = max(batch.forcing.stretches for batch in problem.batches)
    if changes > 2 * _SEARCH_CHANGES:
        most = min(most, max(_SEARCH_CHANGES, changes // 8))
    sample = data
    if len(rows) < len(problem.shots) or max(changes, problem.counts.max()) > most:
        sample = _with_shots(data, [condense(problem.shots[row], most) for row in rows])
    found = search(sample, start) if sample.problem.batches else None
    if found and sample is data:
        return found
    if found:
        fit, rival = found
        initial = fit.point.initial if problem.is_unknown.any() else np.zeros((len(data.groups), 0))
        point = Point(fit.point.unknowns, initial)
        try:
            return settle(data, point, fit.scales), rival
        except (FloatingPointError, np.linalg.LinAlgError):
            pass
    raise FitError(
        "The fit did not converge: from every start the model blows up or leaves its domain. Set "
        "experiment.limit, use a shorter horizon, or use terms that are defined for every x."
    )


def _search_rows(data: Data) -> Indices:
    if data.problem.is_unknown.any():  # each shot's own unknowns need their search too
        return np.arange(len(data.groups))
    most = max(_SEARCH_SHOTS, 20 * data.problem.network.size // (data.groups.max() + 1))
    members = [np.flatnonzero(data.groups == group) for group in np.unique(data.groups)]
    return np.sort(np.concatenate([rows[:: 1 + len(rows) // (2 * most)] for rows in members]))


def _result(
    data: Data, fit: Fit, rails: Mapping[str, Range], spikes: Spikes, *, misfit: bool = False
) -> Result:
    problem, size = fit.problem, fit.problem.network.size
    covariance = fit.covariance if data.interim else fit.covariance + fit.widening[0]
    covariance = problem.to_columns @ covariance @ problem.to_columns.T
    if shots_disagree(fit) or (misfit and len(problem.shots) >= 20):
        covariance = covariance + fit.influence.jackknife
    elif misfit:
        covariance = covariance * correlation_factor(fit)
    raw = problem.raw(fit.point)
    rig = map(Estimate, raw[size:].tolist(), np.sqrt(covariance.diagonal()[size:]).tolist())
    unused = ~fit.free[:size] & (np.arange(size) >= problem.network.coefficient_count)
    blank = np.flatnonzero(fit.undetermined[:size] | unused)
    covariance[blank], covariance[:, blank] = 0.0, 0.0
    covariance[blank, blank] = np.inf
    return Result(
        network=problem.network,
        method="trajectory",
        values=raw[:size],
        covariance=covariance[:size, :size],
        shots=len(problem.shots),
        converged=fit.converged,
        noise=dict(zip(problem.network.measured, fit.noise.tolist(), strict=True)),
        seen=seen_ranges(problem, fit.point, fit.weights),
        rig=dict(zip(problem.prior.names, rig, strict=True)),
        rails=rails,
        initial_states=_initial_states(fit),
        left_out=_left_out(data, fit, spikes),
    )


def _initial_states(fit: Fit) -> dict[int, dict[str, Estimate]]:
    problem, inverse = fit.problem, fit.system.reduced()[2]
    carried = inverse @ fit.system.coupling
    variances = np.diagonal(inverse, 0, 1, 2) + np.vecdot(carried @ fit.covariance, carried)
    variances[variances > 1e100] = np.inf
    states: dict[int, dict[str, Estimate]] = {}
    for row, at in np.argwhere(problem.is_unknown):
        found = Estimate(float(fit.point.initial[row, at]), float(np.sqrt(variances[row, at])))
        states.setdefault(problem.shots[row].index, {})[problem.dynamics.unknown_nodes[at]] = found
    return states


def _left_out(data: Data, fit: Fit, spikes: Spikes) -> dict[int, dict[str, Indices]]:
    left_out = {}
    cut = (fit.problem.counts < data.problem.counts).any(axis=1)
    for row in np.flatnonzero(~fit.kept | cut).tolist():
        shot, after = fit.problem.shots[row], fit.exits[row] if fit.kept[row] else -np.inf
        left_out[shot.index] = {
            node: np.flatnonzero(trace.usable & (trace.times + trace.aperture / 2 > after))
            for node, trace in shot.traces.items()
        }
    for (row, node), samples in by_trace(spikes).items():
        traces = left_out.setdefault(fit.problem.shots[row].index, {})
        traces[node] = np.union1d(traces.get(node, samples), samples)
    return left_out
