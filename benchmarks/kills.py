"""Kill `labnet run` and `labnet resume` at random moments, and compare with an unbroken run.

python -m benchmarks.kills [TRIALS]
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import labnet
from labnet.campaign.examples import packaged_examples

# It reports when its imports are done, so that the kills land in the work.
_COMMAND = """
import sys, scipy.integrate, scipy.special, labnet.cli.progress, labnet_drivers.simulation.device
from labnet.cli.app import main
print(flush=True)
sys.exit(main(sys.argv[1:]))
"""


def launch(*words: object) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-c", _COMMAND, *map(str, words)]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    process.stdout.readline()
    return process


def outcome(path: Path) -> tuple[bytes, bytes, list[tuple[int, int]]]:
    """The exported table, the coefficients to the last bit, and the reference shots."""
    table = path.with_suffix(".csv")
    labnet.export(path, table)
    return table.read_bytes(), labnet.identify(path).values.tobytes(), labnet.Run(path).repeats()


def kill_and_resume(campaign: labnet.Campaign, folder: Path, trials: int) -> tuple[int, Counter]:
    """How many trials equal the unbroken run, and where their kills landed.

    One trial in five is killed while its file is being created, and one in five again on resuming.
    """
    campaign.save(file := folder / "campaign.toml")
    unbroken = launch("run", file, "--out", folder / "unbroken.labnet")
    began = time.monotonic()
    unbroken.communicate()
    duration, expected = time.monotonic() - began, outcome(folder / "unbroken.labnet")
    moments, equal, landed = random.Random(campaign.seed), 0, Counter()
    for trial in range(trials):
        path = folder / f"{trial}.labnet"
        for _ in range(2 if trial % 5 == 2 else 1):
            process = (
                launch("resume", path) if path.exists() else launch("run", file, "--out", path)
            )
            if trial % 5 == 0:
                while process.poll() is None and not any(
                    map(os.path.exists, (f"{path}.part", path))
                ):
                    time.sleep(1e-4)
                time.sleep(moments.uniform(0, 0.004))
            else:
                time.sleep(moments.uniform(0, duration))
            process.kill()
            process.communicate()
            landed[_place(path)] += 1
        labnet.resume(path) if path.exists() else labnet.acquire(campaign, path)
        equal += outcome(path) == expected and not list(folder.glob(f"{path.name}?*"))
    return equal, landed


def _place(path: Path) -> str:
    if not path.exists():
        return "creating the file" if os.path.exists(f"{path}.part") else "before the file"
    run = labnet.Run.open(path)
    if run.status == "finished":
        return "after the last shot"
    return "among the shots" if run.count else "before the first shot"


if __name__ == "__main__":
    path3 = labnet.Campaign.load(packaged_examples()["path3"])
    for design in ("paper", "adaptive"):
        settings = {"design": design, "limit": 3.0, "interval": 0.1}
        campaign = path3.with_settings({f"experiment.{k}": v for k, v in settings.items()})
        trials = int(sys.argv[1]) if sys.argv[1:] else 50
        with tempfile.TemporaryDirectory() as folder:
            equal, landed = kill_and_resume(campaign, Path(folder), trials)
        print(f"{design}: {equal} of {trials} equal the unbroken run. Kills: {dict(landed)}")
