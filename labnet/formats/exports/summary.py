"""What every export of a result says about it."""

from labnet.identification.result import Estimate, Result
from labnet.identification.rounding import with_error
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
    return f"Identified by labnet's {result.method} method from {shots}. Rates are per second."


def warnings_of(result: Result) -> list[str]:
    failure = "The fit did not converge, so do not rely on these values."
    return [failure] * (not result.converged) + list(result.warnings)


def figures_of(found: Estimate) -> tuple[str, str]:
    """The value and its standard error as two cells. The value may be words, as when dropped."""
    value, _, stderr = with_error(found).strip().partition(" +/- ")
    return value, stderr
