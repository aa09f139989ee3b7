"""The adaptive design against the paper's: error, safety, coverage, cost, forecast and depth."""

import argparse
import time
from dataclasses import replace

import numpy as np

from benchmarks.reference import run_design, true_states, true_values
from labnet.campaign import Campaign
from labnet.campaign.examples import packaged_examples
from labnet.design import design_for
from labnet.design.check.advice import advise
from labnet.identification.fit import fit

LIMIT = 3.0
SETTINGS = {"simulation.noise": 1e-3, "experiment.samples": 51, "experiment.limit": LIMIT}
INTERVALS = {"diamond": 0.02, "chain6": 0.04, "chain8": 0.04}


class Watched:
    """A design that keeps its plans, and times its choosing apart from the fits it waits for."""

    def __init__(self, campaign):
        self.design, self.plans, self.seconds, self.fitting = design_for(campaign), [], 0.0, 0.0

    def next_batch(self, progress):
        def estimate():
            began = time.process_time()
            result = progress.estimate()
            self.fitting += time.process_time() - began
            return result

        began = time.process_time()
        plans = self.design.next_batch(replace(progress, estimate=estimate))
        self.seconds += time.process_time() - began
        self.plans += plans
        return plans


def rough_guess(campaign, random):
    """The truth with each coefficient off by up to 10%."""
    network = campaign.model
    values = true_values(campaign) * random.uniform(0.9, 1.1, network.size)
    return {
        edge.name: " + ".join(
            f"{value:.6f}*{term.text}"
            for term, value in zip(edge.terms, values[network.slices[edge.name]], strict=True)
        )
        for edge in network.edges
    }


def trial(campaign, seed):
    campaign = campaign.with_settings({"seed": seed})
    design = Watched(campaign)
    values, stderr = np.transpose(fit(campaign, run_design(campaign, design)).estimates)
    errors, shots = values - true_values(campaign), len(design.plans)
    times = np.linspace(0, campaign.require_experiment().horizon, 201)
    peaks = np.abs(true_states(campaign, design.plans, times)).max(axis=(1, 2))
    return {
        "squares": np.mean(errors**2),
        "cover": np.mean(np.abs(errors) < 1.96 * stderr),
        "past": np.mean(~(peaks <= LIMIT)),
        "choosing": 1e3 * (design.seconds - design.fitting) / shots,
        "fitting": 1e3 * design.fitting / shots,
        "shots": shots,
    }


def study(campaign, seeds):
    trials = [trial(campaign, seed) for seed in range(seeds)]
    mean = {key: np.mean([each[key] for each in trials]) for key in trials[0]}
    return mean | {"error": mean["squares"] ** 0.5}


def compare(name, seeds):
    campaign = Campaign.load(packaged_examples()[name])
    campaign = campaign.with_settings(SETTINGS | {"experiment.interval": INTERVALS[name]})
    errors, random = {}, np.random.default_rng(0)
    for design in ("paper", "adaptive"):
        chosen = campaign.with_settings({"experiment.design": design})
        found = study(chosen, seeds)
        errors[design] = found["error"]
        guesses = [{"network.guess": rough_guess(chosen, random), "seed": n} for n in range(3)]
        ratios = [advise(chosen.with_settings(guess)).error / found["error"] for guess in guesses]
        print(
            f"{name:8} {design:9} {found['shots']:5.0f} {found['error']:9.2g} "
            f"{found['past']:10.2%} {found['cover']:9.1%} {found['choosing']:9.1f} "
            f"{found['fitting']:6.1f}  {min(ratios):.2f} to {max(ratios):.2f}",
            flush=True,
        )
    print(f"{name:8} adaptive is {errors['paper'] / errors['adaptive']:.1f} times better")


def chain(nodes):
    """chain8, made longer at its source by repeating its edges."""
    base = Campaign.load(packaged_examples()["chain8"])
    functions = list(base.simulation.edges.values())
    truth = {f"{n} -> {n + 1}": functions[(n - nodes) % len(functions)] for n in range(1, nodes)}
    settings = {"network.edges": list(truth), "simulation.edges": truth}
    return base.with_settings(SETTINGS | settings | {"experiment.design": "adaptive"})


def deepest(seeds):
    for nodes in range(9, 16):
        found = study(chain(nodes), seeds)
        print(
            f"chain of {nodes} nodes, {found['shots']:.0f} shots of 2 s: error "
            f"{found['error']:.2g}, {found['past']:.2%} past the limit, cover {found['cover']:.1%}",
            flush=True,
        )
        if found["error"] > 1e-2:
            break
    print(f"The deepest chain that reaches 1e-2 has {nodes - (found['error'] > 1e-2)} nodes.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", choices=[*INTERVALS, "depth"])
    options = parser.parse_args()
    print(f"{options.seeds} seeds. Choosing and the fits that it waits for are in CPU ms a shot.")
    print(
        "network  design    shots     error past limit 95% cover  choosing   fits  forecast/error"
    )
    for name in INTERVALS:
        if options.only in (None, name):
            compare(name, options.seeds)
    if options.only in (None, "depth"):
        deepest(options.seeds)


if __name__ == "__main__":
    main()
