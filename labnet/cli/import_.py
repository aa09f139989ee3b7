"""labnet import."""

from pathlib import Path
from typing import Annotated

import typer

from labnet.cli import options


def import_(
    campaign: options.CampaignArgument,
    table: Annotated[Path, typer.Argument(metavar="TABLE", help="A shots table.")],
    out: Annotated[Path, typer.Option("--out", metavar="RUN", help="The run file to make.")],
    calibration: options.CalibrationOption = None,
    sets: options.SetOption = None,
    seed: options.SeedOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Make a run from a shots table, or from the instruments' exports that it names."""
    from labnet.api.importing import import_table
    from labnet.cli.output import print_json, say, warn

    loaded = options.load_campaign(campaign, sets, seed)
    run = import_table(loaded, table, out, calibration=calibration)
    samples = sum(int(t.usable.sum()) for shot in run.iter_shots() for t in shot.traces.values())
    if as_json:
        print_json(
            {"run": str(out), "shots": run.count, "samples": samples, "warnings": run.warnings}
        )
        return
    say(f"Made {out}. Shots: {run.count:,}. Samples to fit: {samples:,}.")
    say(f"Next: labnet identify {out}")
    for warning in run.warnings:
        warn(warning)
