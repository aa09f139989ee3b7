"""The simulated backend: its cost for a shot, and its error against the path's closed form."""

import time
from pathlib import Path

import numpy as np
from numpy.polynomial import Polynomial

from labnet.campaign import Campaign
from labnet.model.shot import ShotPlan
from labnet.rig.rig import open_rig

EXAMPLES = Path(__file__).parent.parent / "examples"
SHOTS = 500


def fire(name: str) -> list:
    campaign = Campaign.load(EXAMPLES / f"{name}.toml", overrides=["simulation.noise=0.0"])
    impulses = np.random.default_rng(0).uniform(-1, 1, (SHOTS, 2)).tolist()
    with open_rig(campaign) as rig:
        start = time.process_time()
        shots = [rig.shoot(i, ShotPlan({"1": a, "2": b})) for i, (a, b) in enumerate(impulses)]
    print(f"{name:16} {1e3 * (time.process_time() - start) / SHOTS:5.2f} ms of CPU a shot")
    return shots


def main() -> None:
    worst = 0.0
    for shot in fire("path3"):
        first, trace = shot.pulses["1"].area, shot.traces["3"]
        middle = Polynomial([shot.pulses["2"].area, -2 * first + 1.25 * first**2])
        exact = (-middle + 0.7 * middle**2 - 0.6 * middle**3).integ()(trace.times)
        worst = max(worst, np.abs(trace.values - exact).max() / np.abs(exact).max())
    for name in ("path3-imperfect", "diamond", "chain8"):
        fire(name)
    print(f"largest error on path3, as a share of the shot's peak: {worst:.1e}")


if __name__ == "__main__":
    main()
