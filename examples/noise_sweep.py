"""Sweep the noise over several seeds, on any concurrent.futures.Executor."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import labnet

if __name__ == "__main__":  # worker processes import this file
    path3 = labnet.Campaign.load(Path(__file__).with_name("path3.toml"))
    campaign = path3.with_settings({"experiment.shots": 12})
    with ProcessPoolExecutor(2) as executor:
        grid = {"simulation.noise": [1e-2, 1e-4]}
        rows = labnet.sweep(campaign, "noise-sweep", grid, seeds=[1, 2], executor=executor)
    for row in rows:
        print(row["simulation.noise"], row["seed"], row["status"], row["rms_error"])
