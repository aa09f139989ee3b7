"""What every export of a result says about it."""

import numpy as np

from labnet.campaign.calibration_values import key_of
from labnet.identification.equations import spline_points
from labnet.identification.result import EdgeFunction, Estimate, Result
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


def spline_table(edge: EdgeFunction) -> dict[str, Estimate]:
    """A few values of an edge that has a spline, with any other nodes at 0."""
    with np.errstate(all="ignore"):
        return spline_points(edge)


def rig_values(result: Result) -> dict[str, Estimate]:
    """Keyed as under [calibration]."""
    return {key_of(name): found for name, found in result.rig.items()}


def own_values(result: Result) -> dict[str, dict[str, Estimate]]:
    """What was fitted to single shots, in tables by title."""
    return {
        title: {
            f"node {node} in shot {index + 1}": found
            for index, by_node in by_shot.items()
            for node, found in by_node.items()
        }
        for title, by_shot in (("Initial state", result.initial_states), ("Lag", result.lags))
    }
