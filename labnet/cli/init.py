"""labnet init."""

from pathlib import Path
from typing import Annotated

import typer

from labnet.cli import options
from labnet.cli.output import print_json, say
from labnet.errors import InputError


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="The file to create.")] = Path(
        "campaign.toml"
    ),
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help="Copy this packaged example instead.")
    ] = None,
    as_json: options.JsonOption = False,
) -> None:
    """Write a commented campaign to start from."""
    import os

    from labnet.campaign.text import replacing

    if os.path.lexists(file):
        raise InputError(f"{file} already exists, and is left as it is. Choose another name.")
    source = options.example_file(example) if example else Path(__file__).with_name("starter.toml")
    with replacing(file) as target:
        target.write(source.read_bytes())
    if as_json:
        print_json({"campaign": str(file)})
    else:
        say(f"Wrote {file}. Edit it, and then:")
        say(f"  labnet check {file}\n  labnet run {file} --out {file.with_suffix('.labnet')}")
