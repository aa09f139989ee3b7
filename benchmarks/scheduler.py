"""What the scheduler and the run file add to each shot, and the memory of a long run.

python -m benchmarks.scheduler [SHOTS]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import psutil

import labnet
from labnet.campaign.examples import packaged_examples
from labnet.rig.rig import Rig


def measure(shots: int, *, listening: bool) -> None:
    """Overhead is all the wall time outside the rig: designing, fitting, committing, events."""
    path3 = labnet.Campaign.load(packaged_examples()["path3"])
    campaign = path3.with_settings({"experiment.shots": shots // 2})
    process, shoot = psutil.Process(), Rig.shoot
    in_rig, rig_cpu, memory, estimates = 0.0, 0.0, [], []

    def timed(rig: Rig, index: int, plan: labnet.ShotPlan, **options):
        nonlocal in_rig, rig_cpu
        began, cpu = time.perf_counter(), time.thread_time()
        shot = shoot(rig, index, plan, **options)
        if shot.kind == "design" and (index + 1) % (shots // 10) == 0:
            memory.append(process.memory_info().rss / 1e6)
        in_rig += time.perf_counter() - began
        rig_cpu += time.thread_time() - cpu
        return shot

    def listen(event: labnet.events.Event) -> None:
        if isinstance(event, labnet.events.EstimateUpdated):
            estimates.append(event.result.shots)

    # Beside the checkout, since a temporary folder may be in memory, where syncing costs nothing.
    with tempfile.TemporaryDirectory(dir=".") as folder, patch.object(Rig, "shoot", timed):
        scheduler = labnet.Scheduler.new(campaign, Path(folder, "long.labnet"), identify=False)
        if listening:
            scheduler.subscribe(listen)
        began, cpu = time.perf_counter(), time.process_time()
        run = scheduler.run()
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
        print(f"{run.count} shots, {len(estimates)} estimates sent to a listener")
        print(f"  scheduler and store: {1e3 * (seconds - in_rig) / run.count:.2f} ms a shot")
        print(f"  their processor time, on all threads: {1e3 * (cpu - rig_cpu) / run.count:.2f} ms")
        print(f"  simulated rig: {1e3 * in_rig / run.count:.2f} ms a shot")
        print(f"  file: {os.path.getsize(run) / run.count:.0f} bytes a shot")
        print("  memory at each tenth, MB:", *(f"{size:.0f}" for size in memory))


def time_help() -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "labnet.cli", "--help"], check=True, capture_output=True)
    return time.perf_counter() - began


if __name__ == "__main__":
    for listening in (False, True):
        measure(int(sys.argv[1]) if sys.argv[1:] else 10_000, listening=listening)
    print(f"labnet --help: {sorted(time_help() for _ in range(5))[2]:.2f} s (median of 5)")
