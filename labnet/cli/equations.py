"""A result as equations that a person can read."""

import math
from collections.abc import Mapping

from labnet.identification.result import Estimate, Result


def describe(result: Result, truth: Mapping[str, str] | None = None) -> str:
    """Each edge's function, and under it each coefficient with its standard error."""
    lines = []
    for name, edge in result.edges.items():
        seen = f"   (x seen from {edge.seen[0]:.3g} to {edge.seen[1]:.3g})" if edge.seen else ""
        lines += [f"{name}{seen}", f"  f(x) = {edge}"]
        if truth and name in truth:
            lines.append(f"  true   {truth[name]}")
        lines += [*_table(edge.terms), ""]
    if result.parameters:
        lines += ["Parameters", *_table(result.parameters), ""]
    summary = f"From {result.shots} shot{'s' * (result.shots != 1)}, by the {result.method} method"
    lines.append(f"{summary}, in {result.seconds:.2g} s. Each +/- is one standard error.")
    if result.noise:
        levels = ", ".join(f"{level:.2g} at node {node}" for node, level in result.noise.items())
        lines.append(f"Noise: {levels}.")
    if result.checks:
        outcomes = ", ".join(f"{check.name} {check.outcome}" for check in result.checks)
        lines.append(f"Checks: {outcomes}.")
    return "\n".join(lines)


def _table(estimates: Mapping[str, Estimate]) -> list[str]:
    cells = {name: with_error(found) for name, found in estimates.items()}
    width = max(map(len, cells), default=0)
    return [f"    {name:<{width}}  {cell}" for name, cell in cells.items()]


def with_error(found: Estimate) -> str:
    """The value, to the second digit of its error."""
    value, stderr = found
    if not math.isfinite(value) or not math.isfinite(stderr):
        return " not determined"
    if stderr == 0:
        return f"{value: .10g}" if value else " dropped"
    last = math.floor(math.log10(stderr)) - 1
    if -9 <= last <= 0 and abs(value) < 1e6:
        return f"{value: .{-last}f} +/- {stderr:.{-last}f}"
    first = math.floor(math.log10(abs(value))) if value else last
    return f"{value: .{min(max(first - last, 1), 15)}e} +/- {stderr:.1e}"
