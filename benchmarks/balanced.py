"""Balanced shots on random chains: error, cover, safety, cost, and the gain over impulses."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import labnet
from benchmarks import circuits
from benchmarks.reference import leaking_chain, true_values
from labnet.acquisition.planner import Planner
from labnet.campaign.examples import packaged_examples
from labnet_drivers.simulation.device import SimulatedDevice

LIMIT = 3.0
SETTINGS = {
    "simulation.noise": 1e-3,
    "experiment.design": "adaptive",
    "experiment.shots": 50,
    "experiment.samples": 51,
    "experiment.limit": LIMIT,
    "experiment.reference_every": 0,
}
BALANCED = {"experiment.excitation": "balanced", "experiment.interval": 0.32}


def chain(seed, nodes, *, leaks=False):
    campaign = leaking_chain(seed, nodes)
    if leaks:
        return campaign
    truth = {
        edge: text
        for edge, text in campaign.simulation.edges.items()
        if len({*edge.split(" -> ")}) > 1
    }
    settings = {
        "network.edges": list(truth),
        "network.dictionaries": None,
        "simulation.edges": truth,
    }
    return campaign.with_settings(settings)


def diamond(seed, *, leaks=False):
    campaign = labnet.Campaign.load(packaged_examples()["diamond"], seed=seed)
    campaign = campaign.with_settings({"experiment.interval": 0.02})
    if not leaks:
        return campaign
    chain = leaking_chain(seed, 4)
    loops = chain.network.dictionaries
    truth = campaign.simulation.edges | {loop: chain.simulation.edges[loop] for loop in loops}
    return campaign.with_settings(
        {
            "network.edges": list(truth),
            "network.dictionaries": campaign.network.dictionaries | loops,
            "simulation.edges": truth,
        }
    )


def scattered(campaign, dose):
    doses = {f"simulation.nodes.{node}.dose": dose for node in campaign.model.nodes}
    return campaign.with_settings(SETTINGS | doses)


def trial(campaign):
    """Acquire and identify as a user would, while watching the hidden nodes and the planner."""
    peaks, planning = [], []
    samples, next_batch = SimulatedDevice.samples, Planner.next_batch

    def watched(device):
        """Each part's true states, from the plant, up to where the shot ends or is cut."""
        times = []
        try:
            for part in samples(device):
                times += next(iter(part.values())).times.tolist()
                yield part
        finally:
            peaks.append(np.abs(device._motion.states(np.linspace(0, times[-1], 101))).max())

    def timed(planner, fired):
        began = time.process_time()
        batch = next_batch(planner, fired)
        planning.append(time.process_time() - began)
        return batch

    SimulatedDevice.samples, Planner.next_batch = watched, timed
    try:
        with tempfile.TemporaryDirectory() as folder:
            scheduler = labnet.Scheduler.new(campaign, Path(folder, "run.labnet"))
            run, result = scheduler.run(), scheduler.result
            seconds, shots = run.seconds, run.count
            cut = sum("ended early" in str(entry) for entry in run.log())
    finally:
        SimulatedDevice.samples, Planner.next_batch = samples, next_batch
    values, stderr = np.transpose(result.estimates)
    errors = values - true_values(campaign)
    return {
        "error": np.mean(errors**2) ** 0.5,
        "stated": np.mean(stderr**2) ** 0.5,
        "cover": np.mean(np.abs(errors) < result.coverage_factor() * stderr),
        "past": np.mean(~(np.array(peaks) <= LIMIT)),
        "cut": cut / shots,
        "ms": 1e3 * sum(planning) / shots,
        "shots": shots,
        "seconds": seconds,
        "warnings": result.warnings,
    }


def show(label, found):
    print(
        f"{label:26} error {found['error']:.1e} (stated {found['stated']:.1e}), cover "
        f"{found['cover']:.0%}, past {found['past']:.1%}, cut {found['cut']:.1%}, "
        f"{found['ms']:.0f} ms a shot, {found['shots']} shots in {found['seconds']:.0f} s",
        *(f"\n    {warning[:150]}" for warning in found["warnings"]),
        flush=True,
    )
    return found


def depth(nodes, seeds, dose):
    trials = [
        show(
            f"{nodes} nodes, seed {seed}",
            trial(scattered(chain(seed, nodes), dose).with_settings(BALANCED)),
        )
        for seed in seeds
    ]
    errors, mean = [each["error"] for each in trials], lambda key: np.mean([t[key] for t in trials])
    print(
        f"{nodes} nodes, dose {dose:g}: median {np.median(errors):.1e}, worst {max(errors):.1e}, "
        f"cover {mean('cover'):.1%}, past {mean('past'):.2%}, {mean('ms'):.0f} ms a shot"
    )


def gain(name, seeds, dose):
    """Both get the bench time of the impulses' shots, and as many shots as they can use."""
    pairs = []
    for seed in seeds:
        leaks = name.startswith("leaky")
        campaign = (
            diamond(seed, leaks=leaks)
            if "diamond" in name
            else chain(seed, int(name[-1]), leaks=leaks)
        )
        campaign = scattered(campaign, dose)
        plain = show(f"{name}, seed {seed}, impulses", trial(campaign))
        timed = BALANCED | {"experiment.max_time": plain["seconds"]}
        balanced = show(f"{name}, seed {seed}, balanced", trial(campaign.with_settings(timed)))
        pairs.append((plain["error"], balanced["error"]))
    (plain, balanced), ratios = np.median(pairs, axis=0), np.divide(*np.transpose(pairs))
    print(
        f"{name}: median errors {plain:.1e} and {balanced:.1e}; at equal bench time, balanced "
        f"shots gain {np.median(ratios):.2g} ({ratios.min():.2g} to {ratios.max():.2g})"
    )


def circuit(seed):
    """Splines on the diode circuit in ngspice, against a DC sweep of each edge."""
    edges, x = circuits.CIRCUITS["diodes"], np.linspace(-1.8, 1.8, 360)
    settings = BALANCED | {"experiment.interval": 0.08, "experiment.shots": 30}
    campaign = circuits.campaign_of(edges, seed, adaptive=True).with_settings(settings)
    with tempfile.TemporaryDirectory() as folder:
        result = labnet.identify(run := labnet.acquire(campaign, Path(folder, "run.labnet")))
        print(f"diodes: {run.count} shots in {run.seconds:.0f} s", *result.warnings, sep="\n    ")
    for name, edge in result.edges.items():
        true, (low, high) = np.interp(x, *circuits.swept(edges[name])), edge.band(x)
        error = np.linalg.norm(edge(x) - true) / np.linalg.norm(true)
        print(
            f"  {name}: off by {error:.3%}, covered {np.mean((low <= true) & (true <= high)):.0%}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--dose", type=float, default=1e-3)
    parser.add_argument("--nodes", type=int, nargs="*", default=[12])
    parser.add_argument(
        "--gain", nargs="*", default=[], help="diamond, leaky-diamond, chain6, leaky8, ..."
    )
    parser.add_argument("--circuit", action="store_true", help="needs ngspice")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.seeds)
    for nodes in options.nodes:
        depth(nodes, seeds, options.dose)
    for name in options.gain:
        gain(name, seeds, options.dose)
    for seed in seeds if options.circuit else ():
        circuit(seed)


if __name__ == "__main__":
    main()
