"""labnet demo."""

from pathlib import Path
from typing import Annotated

import typer

from labnet.cli import options
from labnet.cli.output import print_result, say


def demo(
    example: Annotated[
        str, typer.Argument(metavar="[EXAMPLE]", help="A packaged campaign, such as diamond.")
    ] = "path3",
    out: Annotated[
        Path | None, typer.Option("--out", metavar="RUN", help="Keep the run in this file.")
    ] = None,
    method: options.MethodOption = options.Method.trajectory,
    select: options.SelectOption = False,
    sets: options.SetOption = None,
    seed: options.SeedOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Run an example on simulated hardware, and show the result beside the truth."""
    from tempfile import TemporaryDirectory

    from labnet.acquisition.scheduler import Scheduler
    from labnet.api.truth import coefficient_error, function_error, has_truth
    from labnet.cli.progress import ProgressView

    campaign = options.load_campaign(options.example_file(example), sets, seed)
    functions = campaign.truth() if has_truth(campaign) else {}
    truth = {name: function.text for name, function in functions.items()}
    if not as_json:
        rig = "emulated instruments" if campaign.devices and truth else "simulated hardware"
        say(f"{campaign.name or example}, on {rig}\n")
    with TemporaryDirectory(prefix="labnet-demo-", ignore_cleanup_errors=True) as folder:
        scheduler = Scheduler.new(
            campaign,
            out or Path(folder, "demo.labnet"),
            emulate=bool(campaign.devices),  # a demo never touches a real device
            method=method.value,
            select=select,
        )
        result = ProgressView().follow(scheduler, is_kept=out is not None)
    error = coefficient_error(campaign, result) if truth else None
    off = function_error(campaign, result) if truth else None
    print_result(result, as_json, truth=truth, rms_error=error, function_error=off)
    if not as_json:
        if error is not None:
            say(f"The coefficients are off the truth by {error:.1e} (root mean square).")
        elif off is not None:
            say(f"The functions are off the truth by {off:.1e} (root mean square).")
        say("\nNext: labnet init writes a campaign of your own, and labnet gui opens the program.")
