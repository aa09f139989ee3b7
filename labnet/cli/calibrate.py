"""`labnet calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labnet.cli.options import CampaignArgument, EmulateOption, JsonOption, SeedOption, SetOption

if TYPE_CHECKING:
    from labnet.campaign import Calibration
    from labnet.errors import RigError
    from labnet_calibration import Progress, Step


def calibrate(
    campaign: CampaignArgument,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The file to write.")],
    emulate: EmulateOption = False,
    accuracy: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="The probe's relative standard error, such as 0.001."),
    ] = None,
    skip: Annotated[
        list[str] | None,
        typer.Option(
            metavar="STEP",
            help='Assume it ideal: rest, "sensor 3", "node 1", sensors or nodes. Repeatable.',
        ),
    ] = None,
    assume: Annotated[
        list[str] | None,
        typer.Option(
            metavar="VALUE",
            help='From a data sheet, as in "node 1 gain = 1.02 +- 0.005". Repeatable.',
        ),
    ] = None,
    sets: SetOption = None,
    seed: SeedOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure the rig's gains, leaks, biases, offsets and latencies.

    On real devices it tells you where to clip the probe. Give the file to `labnet run
    --calibration`.
    """
    import sys

    import labnet_calibration
    from labnet.cli.options import load_campaign
    from labnet.cli.output import print_json, say, terminal_prompt, warn
    from labnet.rig.wiring import is_simulated
    from labnet_calibration.steps import assumption

    loaded = load_campaign(campaign, sets, seed)
    settings: dict[str, object] = {"calibration.skip": [*loaded.calibration.skip, *(skip or ())]}
    if accuracy is not None:
        settings["calibration.accuracy"] = accuracy
    for text in assume or ():
        settings |= assumption(loaded, text)
    attended = bool(sys.stdin and sys.stdin.isatty()) and not (emulate or is_simulated(loaded))
    alerts: list[str] = []

    def follow(progress: "Progress") -> None:
        _show(progress)
        alerts.extend(progress.report.alerts if progress.report else ())

    calibration = labnet_calibration.calibrate(
        loaded.with_settings(settings),
        out,
        emulate=emulate,
        prompt=terminal_prompt,
        on_progress=follow,
        on_problem=_ask_what_to_do if attended else None,
    )
    warnings = alerts + calibration.caveats()
    if as_json:
        print_json(calibration.model_dump(mode="json", exclude_none=True) | {"warnings": warnings})
        return
    say(_summary(calibration, alerts))
    for warning in warnings:
        warn(warning)
    say(f"Saved {out}. Pass it to labnet run with --calibration.")


def _show(progress: "Progress") -> None:
    import sys

    if progress.report is None and not progress.shots:
        typer.echo(f"{progress.step.name}: {progress.step.purpose}", err=True)
    elif sys.stderr.isatty():
        count = "" if progress.report else f"  shot {progress.shots}"
        typer.echo(f"\r{count:<16}\r", err=True, nl=False)


def _ask_what_to_do(step: "Step", error: "RigError") -> None:
    import sys

    from labnet.errors import RigError
    from labnet_calibration import SkipStep

    typer.echo(f"{error}\nTry again (Enter), skip this step (s) or give up (q)?", err=True)
    answer = sys.stdin.readline().lower()
    if answer.lstrip().startswith("s"):
        raise SkipStep
    if not answer or answer.lstrip().startswith("q"):
        raise RigError(f'Gave up at the step "{step.name}". No calibration was written.')


def _summary(calibration: "Calibration", alerts: list[str]) -> str:
    from labnet.campaign.calibration_values import describe_key
    from labnet_calibration.output import format_value

    values = calibration.values()
    width = max(len(describe_key(key)) for key in values)
    lines = [
        f"{describe_key(key):<{width}}  {format_value(key, known)}"
        + f"  ({known.source})" * (known.source != "measured")
        for key, known in values.items()
    ]
    if calibration.accuracy:
        lines.append(f"The probe adds {100 * calibration.accuracy:g}% to every gain's error.")
    return "\n".join(lines + [note for note in calibration.notes if note not in alerts])
