"""labnet resume."""

from labnet.cli import options
from labnet.cli.output import print_result


def resume(
    run: options.RunArgument,
    emulate: options.EmulateOption = False,
    calibration: options.CalibrationOption = None,
    sets: options.SetOption = None,
    seed: options.SeedOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Finish an interrupted run, and identify the network.

    The run goes on with the settings, seed, rig and calibration that it began with, so no option
    is needed, and one that disagrees is refused. If a device has moved to another port, give
    --set devices.NAME.address=ADDRESS.
    """
    from labnet.acquisition.scheduler import Scheduler
    from labnet.cli.progress import ProgressView

    view = ProgressView()
    scheduler = Scheduler.reopen(
        run,
        emulate=emulate or None,
        calibration=calibration,
        settings=options.parse_settings(sets, seed),
        prompt=view.prompt,
    )
    print_result(view.follow(scheduler), as_json)
