"""`labnet emulate`."""

from pathlib import Path
from typing import Annotated

import typer

from labnet.cli.options import CampaignArgument, JsonOption, SeedOption, SetOption, load_campaign


def emulate(
    campaign: CampaignArgument,
    save: Annotated[
        Path | None,
        typer.Option("--save", metavar="FILE", help="Write a campaign that uses the emulators."),
    ] = None,
    pty: Annotated[
        bool, typer.Option("--pty", help="Serve serial devices on pseudo-terminals (POSIX).")
    ] = False,
    sets: SetOption = None,
    seed: SeedOption = None,
    as_json: JsonOption = False,
) -> None:
    """Serve a campaign's devices as emulated instruments, in real time, until Ctrl-C."""
    import json
    import shlex
    import subprocess
    import sys
    import time

    from labnet.cli.output import print_json, say, warn
    from labnet.errors import InputError, RigError
    from labnet.rig.opening import serve_bench

    loaded = load_campaign(campaign, sets, seed)
    if save and save.exists() and save.samefile(campaign):
        raise InputError("--save would replace the campaign's own addresses. Name another file.")
    with serve_bench(loaded, pty=pty) as (bench, settings):
        if save:
            loaded.with_settings(settings).save(save)
        changes = [
            f"{key}={value if isinstance(value, str) else json.dumps(value)}"
            for key, value in settings.items()
        ]
        if as_json:
            print_json({"devices": bench.addresses, "set": changes})
        else:
            for name, address in bench.addresses.items():
                say(f"{name} ({loaded.devices[name].driver}): {address}")
            words = [str(save or campaign), "--out", "emulated.labnet"]
            if not save:
                words += [part for item in (*(sets or ()), *changes) for part in ("--set", item)]
                words += [] if seed is None else ["--seed", str(seed)]
            join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
            say(f"\nServing until Ctrl-C. From another terminal:\n  labnet run {join(words)}")
        while True:
            time.sleep(0.2)
            try:
                bench.check()
            except RigError as error:
                warn(str(error))
