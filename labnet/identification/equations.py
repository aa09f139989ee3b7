"""A result as equations that a person can read."""

import math
from collections.abc import Mapping

import numpy as np

from labnet.campaign.calibration_values import key_of
from labnet.identification.fitted import EdgeFunction, Estimate, FittedModel
from labnet.identification.noise_source import noise_lines
from labnet.identification.rounding import with_error

_MOST_ROWS = 12


def describe(result: FittedModel, truth: Mapping[str, str] | None = None) -> str:
    """Each edge's function, and under it each coefficient with its standard error."""
    lines = []
    for name, edge in result.edges.items():
        seen = f"   (x seen from {edge.seen[0]:.3g} to {edge.seen[1]:.3g})" if edge.seen else ""
        columns = result.network.columns_of(edge.edge)
        is_known = np.isfinite(result.covariance.diagonal()[columns]).any()
        lines += [
            f"{name}{'  (a flow)' * edge.edge.is_flow}{seen}",
            f"  f(x) = {edge if is_known else '?'}",
        ]
        if truth and name in truth:
            lines.append(f"  true   {truth[name]}")
        lines += [*_table(edge.terms), *_table(spline_points(edge) if is_known else {}), ""]
    tables = {
        "Parameters": result.parameters,
        "The rig": {key_of(n): x for n, x in result.rig.items()},
    }
    for title, by_shot in (("Initial states", result.initial_states), ("Lags", result.lags)):
        found = [
            (f"node {n} in shot {at + 1}", x) for at, own in by_shot.items() for n, x in own.items()
        ]
        more = f" (the first {_MOST_ROWS} of {len(found)})" * (len(found) > _MOST_ROWS)
        tables[title + more] = dict(found[:_MOST_ROWS])
    for title, estimates in tables.items():
        lines += [title, *_table(estimates), ""] * bool(estimates)
    summary = f"From {result.shots} shot{'s' * (result.shots != 1)}, by the {result.method} method"
    lines.append(f"{summary}, in {result.seconds:.2g} s. Each +/- is one standard error.")
    if result.coverage_factor() > 2.05:
        lines.append(
            f"With so few samples, a 95% interval is +/- {result.coverage_factor():.2f} of them."
        )
    lines.append("Rates are per second.")
    if noise := noise_lines(result.noise_model):
        lines += ["Noise:", *(f"  {line}" for line in noise)]
    elif result.noise:
        levels = ", ".join(f"{level:.2g} at node {node}" for node, level in result.noise.items())
        lines.append(f"Noise: {levels}.")
    if result.checks:
        others = [check for check in result.checks if check.outcome != "passed"]
        lines.append(f"{len(result.checks) - len(others)} of {len(result.checks)} checks passed.")
        lines += [f"  {check.outcome}: {check.name} ({check.detail})" for check in others]
    return "\n".join(lines)


def spline_points(edge: EdgeFunction) -> dict[str, Estimate]:
    """A spline's values at a few round numbers across the range that it saw."""
    if not (edge.edge.spline and edge.seen and edge.seen[0] < edge.seen[1]):
        return {}
    rough = (edge.seen[1] - edge.seen[0]) / 10
    step = min(k for k in np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough)) if k >= rough)
    x = step * np.arange(math.ceil(edge.seen[0] / step), math.floor(edge.seen[1] / step) + 1)
    x, others = x[x != 0], dict.fromkeys(edge.edge.inputs, 0.0)
    rows = zip(x.tolist(), edge(x, others).tolist(), edge.stderr(x, others).tolist(), strict=True)
    return {f"f({at:g})": Estimate(value, stderr) for at, value, stderr in rows}


def _table(estimates: Mapping[str, Estimate]) -> list[str]:
    cells = {name: with_error(found) for name, found in estimates.items()}
    width = max(map(len, cells), default=0)
    return [f"    {name:<{width}}  {cell}" for name, cell in cells.items()]
