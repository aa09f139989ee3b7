"""How honest the errors are through the generic drivers and the NI card, on their emulators.

The network and the sampling are those of `path3`. Each message of the drivers that the computer
times is late by a random time whose mean and standard deviation are 5 ms.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import labnet
from benchmarks.reference import true_values
from labnet import Campaign
from labnet_drivers.kit import check_driver

EXAMPLES = Path(__file__).parent.parent / "examples"
DRIVERS = ("scpi", "functions", "pymeasure", "qcodes", "nidaqmx")


def campaign_for(driver, pulse, *, slow):
    if driver == "functions":  # a rehearsal calls none of them
        labnet.define_driver("functions", set=print, read=print, reset=print)
        table = {"driver": driver, "range": [-10, 10], "actuates": {1: 1, 2: 2}, "measures": {3: 1}}
        example = Campaign.load(EXAMPLES / "path3-scpi.toml")
        campaign = example.with_settings({"devices": {"box": table}})
    else:
        campaign = Campaign.load(EXAMPLES / f"path3-{driver}.toml")
    if slow:
        return campaign
    path3 = Campaign.load(EXAMPLES / "path3.toml")
    pulse = campaign.experiment.pulse if driver == "nidaqmx" else pulse
    experiment = path3.experiment.model_dump(exclude_unset=True) | {"pulse": pulse}
    return campaign.with_settings(
        {"experiment": experiment, "simulation.edges": path3.simulation.edges}
    )


def study(label, campaign, seeds):
    errors, pulls, warned = [], [], 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(seeds):
            seeded = campaign.with_settings({"seed": seed})
            result = labnet.identify(
                labnet.acquire(seeded, f"{folder}/{seed}.labnet", emulate=True)
            )
            errors.append(result.values - true_values(seeded))
            pulls.append(errors[-1] / np.sqrt(result.covariance.diagonal()))
            warned += any("does not describe the data" in text for text in result.warnings)
    error, cover = np.sqrt(np.mean(np.square(errors))), np.mean(np.abs(pulls) < 1.96)
    print(f"{label:12}{error:10.2g}{cover:8.1%}{warned:8}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", choices=DRIVERS, nargs="*")
    parser.add_argument("--pulse", type=float, default=0.5, help="where the computer times it")
    parser.add_argument("--slow", action="store_true", help="the examples as they are")
    parser.add_argument("--contract", action="store_true", help="first check every device")
    options = parser.parse_args()
    print(f"{'':12}{'error':>10}{'cover':>8}{'warned':>8}")
    for driver in options.only or DRIVERS:
        campaign = campaign_for(driver, options.pulse, slow=options.slow)
        for device in campaign.devices if options.contract else ():
            check_driver(campaign, device, emulate=True)
        study(driver, campaign, options.seeds)


if __name__ == "__main__":
    main()
