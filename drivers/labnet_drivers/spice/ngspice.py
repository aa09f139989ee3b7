"""One run of the ngspice program, in a folder of its own."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from labnet.errors import RigError
from labnet.model.shot import Floats

_LONGEST = 120.0  # seconds for one analysis


def program() -> str:
    # On Windows the first is the one without a window.
    if found := shutil.which("ngspice_con") or shutil.which("ngspice"):
        return found
    raise RigError(
        'The driver "spice" needs the program ngspice, which is not on the PATH. Install it with '
        '"sudo apt install ngspice" or "brew install ngspice". On Windows, unpack it from '
        "ngspice.sourceforge.io and add its bin folder to the PATH."
    )


def version() -> str:
    said = subprocess.run([program(), "-n", "-v"], capture_output=True, stdin=subprocess.DEVNULL)
    found = re.search(rb"ngspice-\S+", said.stdout)
    return found[0].decode(errors="replace") if found else "ngspice"


def analyse(cards: Sequence[str], heed_stop: Callable[[], object] = object) -> dict[str, Floats]:
    """The saved vectors by name, of the one analysis among the cards."""
    with TemporaryDirectory(prefix="labnet-spice-", ignore_cleanup_errors=True) as name:
        folder, began = Path(name), time.monotonic()
        (folder / "in.cir").write_text("\n".join(["labnet", *cards, ".end\n"]), "ascii")
        with subprocess.Popen(
            [program(), "-n", "-b", "-r", "out.raw", "in.cir"],  # -n: none of the user's scripts
            cwd=folder,
            env=os.environ | {"SPICE_ASCIIRAWFILE": "0", "OMP_WAIT_POLICY": "passive"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        ) as process:
            try:
                said = None
                while said is None:
                    heed_stop()
                    if time.monotonic() - began > _LONGEST:
                        raise RigError(
                            f"ngspice took over {_LONGEST:g} s for one shot. Look for a part that "
                            "oscillates, or use simpler models."
                        )
                    with suppress(subprocess.TimeoutExpired):
                        said = process.communicate(timeout=0.1)[0].decode(errors="replace")
            finally:
                process.kill()
        raw = folder / "out.raw"
        vectors = _vectors(raw.read_bytes()) if raw.exists() else {}
    if process.returncode or not vectors or "simulation(s) aborted" in said:
        raise RigError(f"ngspice could not simulate the netlist. It says: {_complaint(said)}")
    return vectors


def _vectors(raw: bytes) -> dict[str, Floats]:
    head, _, body = raw.partition(b"Binary:")
    names = re.findall(r"^\t\d+\t(\S+)", head.decode(errors="replace"), re.MULTILINE)
    body = body.partition(b"\n")[2]
    if not (rows := len(body) // (8 * len(names)) if names else 0):
        return {}
    table = np.frombuffer(body, count=rows * len(names)).reshape(rows, -1)
    return dict(zip(names, table.T, strict=True))


def _complaint(said: str) -> str:
    lines = [line.strip() for line in said.splitlines() if line.strip()]
    is_bad = [bool(re.search("error|too small|singular|unknown|can't", x, re.I)) for x in lines]
    first = is_bad.index(True) if any(is_bad) else max(len(lines) - 4, 0)
    return " / ".join(lines[first : first + 4])[:400]
