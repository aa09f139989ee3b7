"""labnet monitor."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labnet.cli import options
from labnet.errors import InputError

if TYPE_CHECKING:
    from labnet.model.shot import Floats
    from labnet.rig.monitor.session import Monitor

_JSON_SECONDS = 2.0
_REDRAW, _LINE = 0.2, 1.0  # seconds between views in a terminal, and in a pipe
_CHART_READINGS, _CHART_WIDTH = 2500, 36
_BARS, _PLAIN_BARS = "▁▂▃▄▅▆▇█", "_.-~=+*#"


def monitor(
    campaign: options.CampaignArgument,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", help="Stop after this long, and not at Ctrl-C.")
    ] = None,
    reset: Annotated[bool, typer.Option("--reset", help="Reset the network first.")] = False,
    emulate: options.EmulateOption = False,
    sets: options.SetOption = None,
    seed: options.SeedOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Show the sensors live, with their level and noise. Nothing is fired.

    With --json it watches for 2 s, or --seconds, and also gives each sensor's spectrum.
    """
    from labnet.cli.output import print_json, terminal_prompt, warn
    from labnet.rig.monitor.session import open_monitor

    if seconds is not None and not seconds > 0:
        raise InputError("Give --seconds a positive number, such as 10.")
    loaded = options.load_campaign(campaign, sets, seed)
    with open_monitor(loaded, emulate=emulate, prompt=terminal_prompt, log=warn) as opened:
        if reset:
            opened.reset()
        if as_json:
            _poll(opened, seconds or _JSON_SECONDS)
            print_json(_document(opened))
        else:
            _watch(opened, campaign, seconds or math.inf)


def _poll(opened: "Monitor", seconds: float) -> None:
    end = opened.seconds + seconds
    while opened.seconds < end:
        opened.poll()


def _watch(opened: "Monitor", campaign: Path, seconds: float) -> None:
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    from labnet.cli.output import say, tell

    tell(f"Watching the {opened.rig.kind} rig of {campaign}. Nothing is fired. Ctrl-C ends.")
    console, end = Console(), opened.seconds + seconds
    if not console.is_terminal:
        while (left := end - opened.seconds) > 0:
            _poll(opened, min(_LINE, left))
            say("\n".join(_lines(opened)))
        return
    with Live(console=console, auto_refresh=False) as live:
        while (left := end - opened.seconds) > 0:
            _poll(opened, min(_REDRAW, left))
            view = Text("\n".join(_lines(opened)), no_wrap=True, overflow="crop")
            live.update(view, refresh=True)


def _lines(opened: "Monitor") -> list[str]:
    history, units = opened.history, opened.campaign.network.units
    rows = dict(zip(history.nodes, history.newest(_CHART_READINGS, history.nodes)[1], strict=True))
    names = {node: f"{node} ({units[node]})" if node in units else node for node in rows}
    width = max(map(len, names.values()))
    return [
        f"{opened.seconds:5.1f} s  {names[node]:<{width}}  level {level:<10.4g} "
        f"noise {noise:<8.2g} {sparkline(rows[node])}"
        for node, (level, noise) in history.summaries(history.nodes).items()
    ]


def _document(opened: "Monitor") -> dict[str, object]:
    history = opened.history
    frequencies, densities = history.spectra(history.nodes)
    summaries = history.summaries(history.nodes)
    sensors = {
        node: summary._asdict() | {"spectrum": density.tolist()}
        for (node, summary), density in zip(summaries.items(), densities, strict=True)
    }
    return {"rate": history.rate(), "frequencies": frequencies.tolist(), "sensors": sensors}


def sparkline(values: "Floats") -> str:
    """The values' course in one line of text, from their lowest to their highest."""
    import sys

    import numpy as np

    values = values[np.isfinite(values)]
    if not len(values):
        return ""
    bars = _BARS if (sys.stdout.encoding or "").lower().startswith("utf") else _PLAIN_BARS
    means = [part.mean() for part in np.array_split(values, min(_CHART_WIDTH, len(values)))]
    heights = (np.array(means) - values.min()) / (np.ptp(values) or 1.0)
    return "".join(bars[round(height * (len(bars) - 1))] for height in heights)
