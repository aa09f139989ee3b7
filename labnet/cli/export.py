"""labnet export."""

from pathlib import Path
from typing import Annotated

import typer

from labnet.cli import options


def export(
    run: options.RunArgument,
    to: Annotated[Path, typer.Option("--to", metavar="FILE", help="The file to write.")],
    method: options.MethodOption = options.Method.trajectory,
    select: options.SelectOption = False,
    formulas: options.FormulaOption = None,
    calibration: options.CalibrationOption = None,
    sets: options.SetOption = None,
    seed: options.SeedOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Write a run's shots, or its model, in the format that the extension names.

    .csv is the shots table; .npz and .mat hold the shots and the fit; .json, .tex and .py hold the
    model; .html is a report.
    """
    import labnet
    from labnet.cli.output import print_json, say, warn
    from labnet.errors import FitError
    from labnet.formats import exports
    from labnet.identification.result import Result

    opened = options.open_run(run, calibration, sets, seed, formulas)
    fits = []

    def identify() -> Result:
        fits.append(labnet.identify(opened, method=method.value, select=select))
        return fits[0]

    warnings = exports.export(opened, to, identify)
    if as_json:
        print_json({"file": str(to), "warnings": warnings})
    else:
        say(f"Wrote {to}.")
        for warning in warnings:
            warn(warning)
    if fits and not fits[0].converged:
        raise FitError(f"The fit in {to} did not converge. Look into it with labnet identify.")
