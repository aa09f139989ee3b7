"""A result as equations that a person can read."""

import math
from collections.abc import Mapping

from labnet.identification.fitted import Estimate, FittedModel
from labnet.identification.rounding import with_error


def describe(result: FittedModel, truth: Mapping[str, str] | None = None) -> str:
    """Each edge's function, and under it each coefficient with its standard error."""
    lines = []
    for name, edge in result.edges.items():
        seen = f"   (x seen from {edge.seen[0]:.3g} to {edge.seen[1]:.3g})" if edge.seen else ""
        is_known = any(math.isfinite(found.stderr) for found in edge.terms.values())
        lines += [f"{name}{seen}", f"  f(x) = {edge if is_known else '?'}"]
        if truth and name in truth:
            lines.append(f"  true   {truth[name]}")
        lines += [*_table(edge.terms), ""]
    if result.parameters:
        lines += ["Parameters", *_table(result.parameters), ""]
    summary = f"From {result.shots} shot{'s' * (result.shots != 1)}, by the {result.method} method"
    lines.append(f"{summary}, in {result.seconds:.2g} s. Each +/- is one standard error.")
    lines.append("Rates are per second.")
    if result.noise:
        levels = ", ".join(f"{level:.2g} at node {node}" for node, level in result.noise.items())
        lines.append(f"Noise: {levels}.")
    if result.checks:
        others = [check for check in result.checks if check.outcome != "passed"]
        lines.append(f"{len(result.checks) - len(others)} of {len(result.checks)} checks passed.")
        lines += [f"  {check.outcome}: {check.name} ({check.detail})" for check in others]
    return "\n".join(lines)


def _table(estimates: Mapping[str, Estimate]) -> list[str]:
    cells = {name: with_error(found) for name, found in estimates.items()}
    width = max(map(len, cells), default=0)
    return [f"    {name:<{width}}  {cell}" for name, cell in cells.items()]
