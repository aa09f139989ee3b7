"""The paper's two noise tables beside this implementation of its estimator."""

import argparse

import numpy as np

from benchmarks.reference import random_campaign, run_design, true_values
from labnet.campaign import Campaign
from labnet.campaign.examples import packaged_examples
from labnet.identification.fit import fit

# Tables 1 and 2 of the paper: its "RMSE" by the noise's standard deviation.
PAPER = {
    "path3": {1e-1: 0.410, 1e-2: 0.027, 1e-3: 0.002, 1e-4: 0.001, 0.0: None},
    "diamond": {1e-2: 0.126, 1e-3: 0.011, 1e-4: 0.006, 0.0: None},
}


def measure(campaign, seeds):
    """By method, every coefficient's error and standard error, as (2, seeds, coefficients)."""
    found, truth = {"derivative": [], "trajectory": []}, true_values(campaign)
    for seed in range(seeds):
        seeded = campaign.with_settings({"seed": seed})
        shots = run_design(seeded)
        for method, rows in found.items():
            values, stderr = np.transpose(fit(seeded, shots, method=method).estimates)
            rows.append([values - truth, stderr])
    return {method: np.swapaxes(rows, 0, 1) for method, rows in found.items()}


def random_dags(count):
    """The derivative method's error on each, without noise."""
    settings = {"derivatives.window": 20, "derivatives.degree": 10}
    for seed in range(count):
        campaign = random_campaign(seed, 5 + seed % 4, noise=0.0, interval=0.01, samples=20)
        campaign = campaign.with_settings(settings)
        values = fit(campaign, run_design(campaign), method="derivative").values
        yield np.sqrt(np.mean((values - true_values(campaign)) ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    print(f"Root mean square error over all coefficients and {seeds} seeds. The paper's one worked")
    print("figure is the error's norm divided by the count, so that is given too, as norm/count.")
    for name, table in PAPER.items():
        campaign = Campaign.load(packaged_examples()[name])
        print(f"\n{name:8} {'paper':>7} derivative norm/count 95% cover trajectory")
        for noise, theirs in table.items():
            found = measure(campaign.with_settings({"simulation.noise": noise}), seeds)
            errors, stderr = found["derivative"]
            by_count = np.linalg.norm(errors, axis=1).mean() / errors.shape[1]
            cover = f"{np.mean(np.abs(errors) < 1.96 * stderr):.1%}" if noise else "-"
            print(
                f"{noise:<8g} {theirs or '-':>7} {np.sqrt(np.mean(errors**2)):10.2g} "
                f"{by_count:10.2g} {cover:>9} {np.sqrt(np.mean(found['trajectory'][0] ** 2)):10.2g}"
            )
    errors = list(random_dags(seeds))
    print(f"\n{seeds} random DAGs of 5 to 8 nodes, by the derivative method without noise:")
    print(f"median error {np.median(errors):.1g}, worst {max(errors):.1g}")


if __name__ == "__main__":
    main()
