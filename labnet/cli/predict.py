"""labnet predict."""

from typing import Annotated

import typer

from labnet.cli import options, reading

_WARMUP = "Find unknown initial states from each shot's first N samples, and do not score those."


def predict(
    run: options.RunArgument,
    files: reading.FilesArgument,
    warmup: Annotated[int, typer.Option("--warmup", metavar="N", min=0, help=_WARMUP)] = 0,
    columns: reading.ColumnOption = None,
    x0: reading.StateOption = None,
    inputs: reading.InputOption = None,
    doses: reading.DoseOption = None,
    missing: reading.MissingOption = None,
    from_start: reading.FromStartOption = False,
    interval: reading.IntervalOption = None,
    dates: reading.DatesOption = "",
    sheet: reading.SheetOption = "",
    method: options.MethodOption = options.Method.trajectory,
    select: options.SelectOption = False,
    formulas: options.FormulaOption = None,
    calibration: options.CalibrationOption = None,
    sets: options.SetOption = None,
    seed: options.SeedOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Score the model of a run on other shots."""
    import labnet
    from labnet.cli.output import print_json, say, warn
    from labnet.errors import FitError
    from labnet.formats.table.reader import read_table
    from labnet.identification.prediction import score

    opened = options.open_run(run, calibration, sets, seed, formulas)
    said = reading.parse(columns, x0, inputs, doses, missing, from_start, interval, dates, sheet)
    others = read_table(files, opened.campaign, said)
    result = labnet.identify(opened, method=method.value, select=select)
    found = score(result, others.shots, warmup=warmup)
    warnings = [*result.warnings, *others.warnings, *found.warnings]
    if as_json:
        counts = {"shots": len(others.shots), "samples": found.samples, "warmup": warmup}
        print_json(
            {"rmse": found.rmse, "by_node": dict(found.by_node), **counts, "warnings": warnings}
        )
    else:
        say(others.describe(reading.SHOTS_SHOWN))
        say(f"The root mean square error is {found.rmse:.4g}, over {found.samples:,} samples.")
        for node, rmse in found.by_node.items() if len(found.by_node) > 1 else ():
            say(f"  {rmse:.4g} at node {node}")
        for warning in warnings:
            warn(warning)
    if not result.converged:
        raise FitError("The fit of the run did not converge. Look into it with labnet identify.")
