"""Install labnet outside the checkout, from a wheel and from a git URL, and run its demo.

The demo runs beside a `calibration.py` and a `drivers/` of the user's own, which must not be
imported. The dependencies are borrowed from the calling environment, to save their download.
"""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]


def check(source: str, folder: Path) -> None:
    venv.create(folder / "env")
    python = str(folder / "env" / "bin" / "python")
    subprocess.run([*PIP, "--python", python, "install", "--no-deps", source], check=True)
    (packages,) = folder.glob("env/lib/*/site-packages")
    # A folder named in a .pth file is searched last, and its own .pth files are not read.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    (folder / "drivers").mkdir()
    for name in ("calibration.py", "drivers/__init__.py"):
        (folder / name).write_text("raise SystemExit('labnet imported a module of the user')")
    environment = os.environ | {"PYTHONPATH": str(folder)}

    def output(*command: str) -> str:
        return subprocess.check_output(command, cwd=folder, env=environment, text=True)

    assert str(packages) in output(python, "-c", "import labnet; print(labnet.__file__)")
    result = json.loads(output(str(folder / "env" / "bin" / "labnet"), "demo", "--json"))
    assert abs(result["edges"]["1 -> 2"]["x"]["value"] + 2) < 0.01, result
    print(f"The demo runs, installed from {folder.name}.")


if __name__ == "__main__":
    scratch = Path(sys.argv[1])
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", scratch, ROOT], check=True)
    check(str(next(scratch.glob("*.whl"))), scratch / "wheel")
    check(f"git+{ROOT.as_uri()}", scratch / "git")
