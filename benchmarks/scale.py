"""How the trajectory fit's time and memory grow with the network and with the data."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.reference import fire, random_campaign, run_design, true_values
from labnet.campaign import Campaign
from labnet.identification.fit import fit
from labnet.model.shot import ShotPlan
from labnet.storage.run_writer import create_run
from labnet.structure.stages import stages

DIAMOND = Path(__file__).parent.parent / "examples" / "diamond.toml"


def report(label, campaign, shots):
    result = fit(campaign, shots)
    pulls = (result.values - true_values(campaign)) / np.sqrt(result.covariance.diagonal())
    print(
        f"{label}: {result.seconds:.2f} s, errors of {np.sqrt(np.mean(pulls**2)):.2f} standard "
        f"errors, {len(result.warnings)} warnings",
        flush=True,
    )
    return result.seconds


def diamond(shots, samples):
    settings = {"experiment.samples": samples, "experiment.interval": 2.7 / (samples - 1)}
    campaign = Campaign.load(DIAMOND).with_settings(settings)
    rng = np.random.default_rng(0)
    plans = [
        ShotPlan({node: rng.uniform(-1, 1) for node in ("2", "3", "123")[index % 3]})
        for index in range(shots)
    ]
    fired = []
    for first in range(0, shots, 100):
        fired += fire(campaign, plans[first : first + 100], seed=1, first_index=first)
    return campaign, fired


def peak_memory(campaign, shots):
    """Of `labnet identify` in a process of its own, reading of the run included."""
    with tempfile.TemporaryDirectory() as folder:
        create_run(Path(folder, "big.labnet"), campaign, shots)
        command = [sys.executable, "-m", "labnet.cli", "identify", str(Path(folder, "big.labnet"))]
        with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
            peak = 0
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                time.sleep(0.01)
        assert process.returncode == 0
    return peak


def main():
    large = random_campaign(1, 30, 50, samples=50)
    large = large.with_settings({"experiment.shots": -(-1000 // len(stages(large.model)))})
    shots = run_design(large)
    report(f"30 nodes, 50 edges, {len(shots)} shots of 50 samples", large, shots)
    rng = np.random.default_rng(0)
    plans = [ShotPlan({n: rng.uniform(-0.5, 0.5) for n in large.model.nodes}) for _ in range(1000)]
    report("The same with every node excited in every shot", large, fire(large, plans, seed=1))

    base = report("Diamond, 1,000 shots of 100 samples", *diamond(1000, 100))
    for label, size in (("shots", (10_000, 100)), ("samples", (1000, 1000))):
        print(f"  {report(f'Ten times the {label}', *diamond(*size)) / base:.1f} times the time")
    for count, samples in ((1000, 10_000), (100_000, 100)):
        campaign, shots = diamond(count, samples)
        label = f"10 million samples in {count} shots"
        report(label, campaign, shots)
        print(f"  {peak_memory(campaign, shots) / 1e6:.0f} MB at the peak")


if __name__ == "__main__":
    main()
