"""labnet gui"""

from pathlib import Path
from typing import Annotated

import typer

from labnet.cli.options import CalibrationOption, EmulateOption, SeedOption, SetOption


def gui(
    file: Annotated[
        Path | None, typer.Argument(metavar="[CAMPAIGN or RUN]", help="A file to open.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="RUN", help="Where to store the next run.")
    ] = None,
    start: Annotated[
        bool, typer.Option("--start", help="Start the campaign, or resume the run, at once.")
    ] = False,
    emulate: EmulateOption = False,
    calibration: CalibrationOption = None,
    sets: SetOption = None,
    seed: SeedOption = None,
) -> None:
    """Open the desktop program."""
    from labnet_gui.startup import create_application

    create_application()  # first, as the next import fails without Qt
    from labnet_gui.app import launch

    launch(
        file,
        out=out,
        start=start,
        sets=sets or (),
        seed=seed,
        emulate=emulate,
        calibration=calibration,
    )
