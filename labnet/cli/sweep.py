"""labnet sweep."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labnet.cli import options
from labnet.cli.output import print_json, say, tell, terminal_prompt
from labnet.errors import InputError, Interrupted, LabnetError

if TYPE_CHECKING:
    from concurrent.futures import Executor


def sweep(
    campaign: options.CampaignArgument,
    out: Annotated[
        Path, typer.Option("--out", metavar="FOLDER", help="Where the runs and summary.csv go.")
    ],
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES", help="One axis, as in experiment.shots=20,40. Repeatable."
        ),
    ] = None,
    seeds: Annotated[
        str | None,
        typer.Option(metavar="SEEDS", help="How many, counted from --seed, or which: 1-5,9."),
    ] = None,
    workers: Annotated[
        int, typer.Option(min=1, max=61, metavar="N", help="Processes for simulated members.")
    ] = 1,
    emulate: options.EmulateOption = False,
    calibration: options.CalibrationOption = None,
    method: options.MethodOption = options.Method.trajectory,
    select: options.SelectOption = False,
    sets: options.SetOption = None,
    seed: options.SeedOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Run a campaign over a grid of settings and seeds.

    Each member is a run in the folder, and a row in its summary.csv. A member that fails does not
    stop the others. After an interruption or a failure, the same command goes on.
    """
    from labnet.api.sweep import SUMMARY
    from labnet.api.sweep import sweep as run_sweep

    loaded, grid = options.load_campaign(campaign, sets, seed), _grid(vary or [])
    numbers = count(1)

    def show(row: dict[str, Any]) -> None:
        point = ", ".join(f"{key} = {row[key]}" for key in dict.fromkeys([*grid, "seed"]))
        largest = row["largest_stderr"]
        outcome = row["message"] if largest is None else f"errors within {largest:.1e}"
        tell(f"{next(numbers)}. {point}: {row['status']}, {outcome}")

    try:
        with _pool(workers) as executor:
            rows = run_sweep(
                loaded,
                out,
                grid,
                seeds=_seeds(seeds, loaded.seed) if seeds else None,
                executor=executor,
                emulate=emulate,
                calibration=calibration,
                method=method.value,
                select=select,
                on_member=show,
                prompt=terminal_prompt,
            )
    except KeyboardInterrupt:
        raise Interrupted("Interrupted. The same command goes on from here.") from None
    failed = sum(row["status"] != "finished" for row in rows)
    if as_json:
        print_json({"summary": str(out / SUMMARY), "failed": failed, "members": rows})
    else:
        say(f"{len(rows) - failed} of {len(rows)} members finished. The table is {out / SUMMARY}")
    if failed:
        raise LabnetError(
            f"{failed} of {len(rows)} members failed, and the table says why. The same command "
            "tries only those again."
        )


def _grid(axes: list[str]) -> dict[str, Any]:
    from labnet.campaign.keys import parse_setting, parse_value

    grid = {}
    for axis in axes:
        key, values = parse_setting(axis)
        if key in grid:
            raise InputError(f"--vary names {key} twice. Give its values once, as {key}=1,2.")
        if isinstance(values, str):  # without the brackets
            values = parse_value(f"[{values}]")
        grid[key] = values if isinstance(values, list | None) else [values]
    return grid


def _seeds(text: str, first: int) -> Iterator[int]:
    spans = [
        re.fullmatch(r"\s*(\d{1,18})\s*(?:(?:-|\.\.)\s*(\d{1,18})\s*)?", part)
        for part in text.strip("[]").split(",")
    ]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) for span in spans if span]
    if len(ranges) < len(spans) or not all(ranges):
        raise InputError(f'Cannot read --seeds "{text[:80]}". Write a count, or a list like 1-5,9.')
    return iter(range(first, first + int(text))) if text.strip().isdigit() else chain(*ranges)


@contextmanager
def _pool(workers: int) -> Iterator["Executor | None"]:
    if workers == 1:
        yield None
        return
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    context, others = multiprocessing.get_context("spawn"), set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, context, initializer=_serve_parent) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()  # it is only simulating, and its run can be resumed
            raise


def _serve_parent() -> None:
    """A worker leaves Ctrl-C to the command, and does not outlive it."""
    import multiprocessing
    import signal
    import threading

    def leave() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave, daemon=True).start()
