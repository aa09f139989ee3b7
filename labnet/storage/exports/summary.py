"""What every export of a result says about it."""

import math

from labnet.identification.result import Estimate, Result
from labnet.storage.run import Run

_SOURCES = {
    "simulated": "on simulated hardware",
    "emulated": "on emulated instruments",
    "real": "on real instruments",
    "imported": "imported from a table",
}


def title_of(run: Run) -> str:
    return run.campaign.name or run.path.stem


def origin_of(run: Run, result: Result) -> str:
    shots = f"{result.shots:,} shot{'s' * (result.shots != 1)} {_SOURCES[run.rig_kind]}"
    return f"Identified by labnet's {result.method} method from {shots}."


def warnings_of(result: Result) -> list[str]:
    failure = "The fit did not converge, so do not rely on these values."
    return [failure] * (not result.converged) + list(result.warnings)


def figures_of(found: Estimate) -> tuple[str, str]:
    """The value and its standard error as table cells, each to the error's second digit."""
    value, stderr = found
    if not math.isfinite(value) or not math.isfinite(stderr):
        return f"{value:.3g}", "not determined"
    if not value or not stderr:
        return f"{value:.10g}", f"{stderr:.2g}" if value or stderr else "dropped"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(stderr)) + 2
    return f"{value:#.{min(max(digits, 2), 15)}g}".rstrip("."), f"{stderr:#.2g}".rstrip(".")
