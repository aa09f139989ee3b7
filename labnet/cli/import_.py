"""labnet import."""

from pathlib import Path
from typing import Annotated

import typer

from labnet.cli import options, reading
from labnet.errors import InputError

_DRY_RUN = "Print what was understood, and store nothing."


def import_(
    campaign: options.CampaignArgument,
    files: reading.FilesArgument,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="RUN", help="The run file to make.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help=_DRY_RUN)] = False,
    columns: reading.ColumnOption = None,
    x0: reading.StateOption = None,
    inputs: reading.InputOption = None,
    doses: reading.DoseOption = None,
    missing: reading.MissingOption = None,
    from_start: reading.FromStartOption = False,
    interval: reading.IntervalOption = None,
    dates: reading.DatesOption = "",
    sheet: reading.SheetOption = "",
    calibration: options.CalibrationOption = None,
    sets: options.SetOption = None,
    seed: options.SeedOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Make a run from tables, workbooks or instruments' own files."""
    from labnet.api.importing import as_recorded, import_table
    from labnet.cli.output import print_json, say, warn
    from labnet.formats.table.reader import read_table
    from labnet.storage.run_writer import require_free

    made = None if dry_run else out
    if made:
        require_free(made)  # before a long read
    elif not dry_run:
        raise InputError("Name the run to make with --out RUN, or only look with --dry-run.")
    loaded = options.load_campaign(campaign, sets, seed)
    said = reading.parse(columns, x0, inputs, doses, missing, from_start, interval, dates, sheet)
    table = read_table(files, loaded, said)
    _, warnings = as_recorded(loaded, table)
    if made:
        import_table(loaded, table, made, calibration=calibration)
    shots = len(table.shots)
    samples = sum(int(trace.usable.sum()) for shot in table.shots for trace in shot.traces.values())
    if as_json:
        counts = {"run": made and str(made), "shots": shots, "samples": samples}
        print_json(counts | {"warnings": warnings} | table.to_dict())
        return
    say(table.describe(None if dry_run else reading.SHOTS_SHOWN))
    outcome = f"Made {made}" if made else "Nothing was stored"
    say(f"{outcome}. Shots: {shots:,}. Samples to fit: {samples:,}.")
    if made:
        say(f"Next: labnet identify {made}")
    for warning in warnings:
        warn(warning)
