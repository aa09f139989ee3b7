"""labnet fire."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labnet.cli import options
from labnet.cli.monitor import sparkline
from labnet.errors import InputError

if TYPE_CHECKING:
    from labnet.model.shot import Shot

_ROWS = 11
_FLAGS = {
    "clipped": "are at the end of the sensor's range",
    "limit": "are past experiment.limit",
}


def fire(
    campaign: options.CampaignArgument,
    drives: Annotated[
        list[str],
        typer.Argument(metavar="NODE=AREA ...", help="Each node's pulse, or its step's level."),
    ],
    step: Annotated[
        bool | None,
        typer.Option("--step/--pulse", help="Hold the levels, or not. By default as the campaign."),
    ] = None,
    emulate: options.EmulateOption = False,
    calibration: options.CalibrationOption = None,
    sets: options.SetOption = None,
    seed: options.SeedOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Reset, fire one shot, and show it. Nothing is stored.

    The shot must stay within the campaign's amplitude and limit, and is sampled as the campaign's
    are. Every output is at zero afterwards.
    """
    from labnet.campaign.given import as_calibration
    from labnet.cli.output import print_json, say, terminal_prompt, warn
    from labnet.rig.monitor.session import open_monitor

    amounts = _parse(drives)
    with open_monitor(
        options.load_campaign(campaign, sets, seed),
        emulate=emulate,
        calibration=as_calibration(calibration),
        prompt=terminal_prompt,
        log=warn,
    ) as opened:
        shot = opened.fire(amounts, step=step)
    warnings = [*opened.rig.warnings] + [
        f'{len(flagged)} samples of "{node}" {_FLAGS.get(why, f"are flagged as {why}")}.'
        for node, trace in shot.traces.items()
        for why, flagged in trace.flags.items()
    ]
    if as_json:
        print_json(_document(shot) | {"warnings": warnings})
        return
    say(_describe(shot))
    for warning in warnings:
        warn(warning)


def _parse(drives: Sequence[str]) -> dict[str, float]:
    amounts = {}
    for drive in drives:
        node, _, number = (part.strip() for part in drive.rpartition("="))
        try:
            amount = float(number.replace("−", "-"))
        except ValueError:
            amount = math.nan
        if not node or not math.isfinite(amount):
            raise InputError(f'Cannot read "{drive[:80]}". Write NODE=AREA, as in 1=0.5.')
        if node in amounts:
            raise InputError(f'Node "{node}" is given twice. Keep one.')
        amounts[node] = amount
    return amounts


def _document(shot: "Shot") -> dict[str, Any]:
    return {
        "pulses": {n: {"area": p.area, "width": p.width} for n, p in shot.pulses.items()},
        "steps": {node: float(held.levels[0]) for node, held in shot.inputs.items()},
        "traces": {
            node: {"times": trace.times.tolist(), "values": trace.values.tolist()}
            for node, trace in shot.traces.items()
        },
    }


def _describe(shot: "Shot") -> str:
    import numpy as np

    lines = [
        f"Node {node} got a pulse of {pulse.area:.4g}"
        + f" in {pulse.width:.3g} s" * bool(pulse.width)
        for node, pulse in shot.pulses.items()
    ]
    lines += [f"Node {n} was held at {held.levels[0]:.4g}" for n, held in shot.inputs.items()]
    lines = [f"{line}." for line in lines or ["No node was driven"]]
    for node, trace in shot.traces.items():
        lines += ["", f"Sensor on {node}  {sparkline(trace.values)}", f"{'time (s)':>12}  reading"]
        shown = np.unique(np.linspace(0, len(trace.times) - 1, _ROWS).round().astype(int))
        lines += [f"{trace.times[at]:12.4g}  {trace.values[at]: .5g}" for at in shown]
    return "\n".join(lines)
