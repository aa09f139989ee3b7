"""labnet run."""

from pathlib import Path
from typing import Annotated

import typer

from labnet.cli import options
from labnet.cli.output import print_result


def run(
    campaign: options.CampaignArgument,
    out: Annotated[Path, typer.Option("--out", metavar="RUN", help="The run file to create.")],
    emulate: options.EmulateOption = False,
    calibration: options.CalibrationOption = None,
    method: options.MethodOption = options.Method.trajectory,
    select: options.SelectOption = False,
    sets: options.SetOption = None,
    seed: options.SeedOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Fire a campaign's shots, and identify the network.

    Each shot is on disk before the next one fires. Ctrl-C stops safely, and labnet resume goes on.
    An existing run is never overwritten.
    """
    loaded = options.load_campaign(campaign, sets, seed)
    from labnet.acquisition.scheduler import Scheduler
    from labnet.cli.progress import ProgressView

    view = ProgressView()
    scheduler = Scheduler.new(
        loaded,
        out,
        emulate=emulate,
        calibration=calibration,
        prompt=view.prompt,
        method=method.value,
        select=select,
    )
    print_result(view.follow(scheduler), as_json)
