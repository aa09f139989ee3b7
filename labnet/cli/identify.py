"""labnet identify."""

from labnet.cli import options
from labnet.cli.output import print_result, tell


def identify(
    run: options.RunArgument,
    method: options.MethodOption = options.Method.trajectory,
    select: options.SelectOption = False,
    formulas: options.FormulaOption = None,
    calibration: options.CalibrationOption = None,
    sets: options.SetOption = None,
    seed: options.SeedOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Identify the network again from a run's stored shots.

    The run is only read, and may still be in progress. --calibration takes the place of the run's
    own, and --set tries other settings, as in --set "network.dictionary=[x, x^2]".
    """
    from labnet.acquisition import results
    from labnet.storage.state import marks_document

    stored = options.open_run(run, calibration, sets, seed, formulas)
    result = results.identify(stored, method=method.value, select=select)
    for mark in [] if as_json else stored.marks():
        if mark.note:
            tell(str(mark))
    print_result(result, as_json, **marks_document(stored))
