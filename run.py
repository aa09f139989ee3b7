"""Run labnet from a checkout: `python3 run.py demo`, `python3 run.py test`.

Keeps `.venv` in step with pyproject.toml, and passes any other words on to `labnet`.
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install() -> None:
    stamp = VENV / "labnet.stamp"
    # The path counts too: an editable install points at the folder that it was made in.
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    print("Installing labnet into .venv, which takes a minute or two ...", file=sys.stderr)
    if not (PYTHON.exists() and stamp.exists()):
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    pip = [str(PYTHON), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.call([*pip, "--editable", ".[test]"], cwd=ROOT, stdout=sys.stderr):
        sys.exit("The installation failed: see pip's message above, then run this again.")
    stamp.write_text(wanted)


def main(words: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 (this file runs before anything is installed)
        sys.exit("labnet needs Python 3.11 or newer.")
    install()
    if words[:1] == ["test"]:
        return subprocess.call([str(PYTHON), "-m", "pytest", "-n", "auto", *words[1:]], cwd=ROOT)
    command = [str(PYTHON), "-P", "-m", "labnet.cli", *words]
    if os.name != "nt":
        os.execv(PYTHON, command)  # signals then reach labnet, which makes the rig safe
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for labnet to handle
    return subprocess.call(command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
