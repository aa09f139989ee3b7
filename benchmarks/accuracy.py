"""The trajectory fit against the Cramer-Rao bound, and how often its verdicts are right.

The bound comes from SciPy's solver and central differences, not from the fit's own Jacobian.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.reference import cramer_rao_bound, random_campaign, run_design, true_values
from labnet.campaign import Campaign
from labnet.identification.fit import fit

EXAMPLES = Path(__file__).parent.parent / "examples"
NOISES = {"path3": (1e-1, 1e-2, 1e-3, 1e-4), "diamond": (1e-2, 1e-3, 1e-4), "chain6": (1e-3,)}


def example(name, seeds, noise):
    campaign = Campaign.load(EXAMPLES / f"{name}.toml")
    return [campaign.with_settings({"seed": s, "simulation.noise": noise}) for s in range(seeds)]


def study(label, campaigns, *, alike=True):
    errors, bounds, pulls, false_minima, warned = [], [], [], 0, 0
    for campaign in campaigns:
        shots, truth = run_design(campaign), true_values(campaign)
        result = fit(campaign, shots)
        covariance = cramer_rao_bound(campaign, shots)
        error = result.values - truth
        errors.append(np.mean(error**2))
        bounds.append(covariance.diagonal().mean())
        pulls += list(error / np.sqrt(result.covariance.diagonal()))
        from_truth = fit(campaign, shots, start=truth, interim=True)
        apart = np.abs(result.values - from_truth.values) / np.sqrt(covariance.diagonal())
        false_minima += not result.converged or apart.max() > 1
        warned += bool(result.warnings)
    errors, bounds = np.array(errors), np.array(bounds)
    # Networks whose bounds differ a hundredfold each count alike.
    ratio = errors.mean() / bounds.mean() if alike else np.mean(errors / bounds)
    print(
        f"{label:22}{np.sqrt(errors.mean()):10.2g}{np.sqrt(bounds.mean()):10.2g}"
        f"{np.sqrt(ratio):8.2f}{np.mean(np.abs(pulls) < 1.96):10.1%}{false_minima:8}{warned:8}",
        flush=True,
    )


def verdicts(seeds):
    for name in ("path3", "diamond"):
        exact = 0
        for campaign in example(name, seeds, 1e-3):
            found = fit(campaign, run_design(campaign), select=True).values
            exact += ((found != 0) == (np.abs(true_values(campaign)) > 1e-9)).all()
        print(f"--select finds exactly the true terms of {name}: {exact} of {seeds}")
    short = ["x", "x^2", "x^3", "x^4", "sin(5*x)"]
    warned = named = 0
    for campaign in example("diamond", seeds, 1e-4):
        wrong = campaign.with_settings({"network.dictionaries": {"1 -> 2": short, "1 -> 3": short}})
        said = " ".join(fit(wrong, run_design(wrong)).warnings)
        warned += "does not describe the data" in said
        named += 'cannot describe the edge "1 -> 2"' in said
    print(f"Without sin(10*x): {warned} of {seeds} warn, and {named} name the right edge")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--only", choices=[*NOISES, "random", "verdicts"], nargs="*")
    options = parser.parse_args()
    wanted = options.only or [*NOISES, "random", "verdicts"]
    print(f"{'':22}{'error':>10}{'bound':>10}{'ratio':>8}{'coverage':>10}{'false':>8}{'warned':>8}")
    for name in [name for name in NOISES if name in wanted]:
        for noise in NOISES[name]:
            study(f"{name}, noise {noise:g}", example(name, options.seeds, noise))
    if "random" in wanted:
        campaigns = [random_campaign(seed, 4 + seed % 5) for seed in range(options.seeds)]
        study("DAGs of 4 to 8 nodes", campaigns, alike=False)
    if "verdicts" in wanted:
        verdicts(options.seeds)


if __name__ == "__main__":
    main()
