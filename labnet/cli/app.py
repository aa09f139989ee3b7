"""The `labnet` command. Its modules import little until they run, so the help comes at once."""

import importlib
import io
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Annotated

import typer

import labnet
from labnet.cli.output import explain_failure, only_json, print_json_error, say
from labnet.errors import Interrupted, LabnetError
from labnet.rig.signals import interrupt, on_termination

# Each is a function of that name, in the module of that name.
COMMANDS = (
    "demo init check run resume identify import_ export predict sweep calibrate devices monitor "
    "fire mark emulate gui"
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # the help names tables such as [devices], and rich is slow to import
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for name in COMMANDS.split():
    command = getattr(importlib.import_module(f"labnet.cli.{name}"), name)
    app.command(name.rstrip("_"), short_help=(command.__doc__ or "").split("\n")[0])(command)


def _print_version(asked: bool) -> None:
    if asked:
        say(f"labnet {labnet.__version__}")
        raise typer.Exit


@app.callback()
def _describe(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find the edge functions of a physical network. To see it work, try: labnet demo"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a node's name may not be in the code page
            stream.reconfigure(errors="backslashreplace")
    # The fits multiply small matrices, on which BLAS threads only get in each other's way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with only_json() if "--json" in words else nullcontext(), on_termination(interrupt):
        try:
            app(words, prog_name="labnet")
        except LabnetError as error:
            explain_failure(str(error), error.exit_status)
            return error.exit_status
        except MemoryError:
            explain_failure("Out of memory. Close other programs, or use fewer samples.", 1)
            return 1
        except Exception as error:  # a defect: a script still gets its document
            print_json_error(f"labnet failed unexpectedly: {error!r}", 1)
            raise
        except SystemExit as exit_:
            status = int(exit_.code or 0)
            if status == Interrupted.exit_status:
                explain_failure("Interrupted.", status)
            elif explain := getattr(exit_.__context__, "format_message", None):
                print_json_error(explain(), status)  # a usage error, which typer has shown
            return status
    return 0
