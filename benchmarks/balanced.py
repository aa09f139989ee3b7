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


def flawed(campaign):
    """On a rig that nobody has calibrated: each node leaks and drifts, and the sensor lags."""
    rng, settings = np.random.default_rng([campaign.seed, 7]), {}
    for node in campaign.model.nodes:
        settings[f"simulation.nodes.{node}.leak"] = rng.uniform(0.02, 0.05)
        settings[f"simulation.nodes.{node}.bias"] = rng.uniform(-2e-3, 2e-3)
    for node in campaign.model.measured:
        settings[f"simulation.sensors.{node}"] = {"offset": 0.02, "latency": 0.03}
    return campaign.with_settings(settings)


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


def depth(nodes, seeds, dose, has_flaws):
    trials = []
    for seed in seeds:
        campaign = scattered(chain(seed, nodes), dose).with_settings(BALANCED)
        try:
            found = trial(flawed(campaign) if has_flaws else campaign)
        except labnet.RigError as error:  # a simulated node has no rails, and can blow up
            print(f"{nodes} nodes, seed {seed} stopped: {error}", flush=True)
        else:
            trials.append(show(f"{nodes} nodes, seed {seed}", found))
    if not trials:
        return
    errors, mean = [each["error"] for each in trials], lambda key: np.mean([t[key] for t in trials])
    print(
        f"{nodes} nodes, dose {dose:g}: {len(trials)} of {len(seeds)} finished, median "
        f"{np.median(errors):.1e}, worst {max(errors):.1e}, cover {mean('cover'):.1%}, past "
        f"{mean('past'):.2%}, {mean('ms'):.0f} ms a shot"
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


def board(seed):
    """The example on the emulated board, with a wire fault in a fifth of its shots."""
    campaign = labnet.Campaign.load(packaged_examples()["chain5-board"], seed=seed)
    campaign = campaign.with_settings({"simulation.faults": 0.2})
    with tempfile.TemporaryDirectory() as folder:
        run = labnet.acquire(campaign, Path(folder, "run.labnet"), emulate=True)
        result, shots = labnet.identify(run), run.count
        faults = sum("Retry" in str(entry) for entry in run.log())
    values, stderr = np.transpose(result.estimates)
    errors = values - true_values(campaign)
    print(
        f"board, seed {seed}: {shots} shots, {faults} faults, error {np.mean(errors**2) ** 0.5:.1e}"
        f", cover {np.mean(np.abs(errors) < result.coverage_factor() * stderr):.0%}",
        *(f"\n    {warning[:150]}" for warning in result.warnings),
        flush=True,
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
    parser.add_argument("--flawed", action="store_true", help="leaks, biases, offset and lag")
    parser.add_argument("--board", action="store_true", help="emulated, with wire faults")
    parser.add_argument("--circuit", action="store_true", help="needs ngspice")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.seeds)
    for nodes in options.nodes:
        depth(nodes, seeds, options.dose, options.flawed)
    for name in options.gain:
        gain(name, seeds, options.dose)
    for seed in seeds if options.circuit else ():
        circuit(seed)
    for seed in seeds if options.board else ():
        board(seed)


if __name__ == "__main__":
    main()
