"""Published problems, each as its real model and from no guess; and a forced oscillator."""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from labnet.campaign import Campaign
from labnet.formats.table.reader import read_table
from labnet.identification.fit import fit
from labnet.model.shot import HeldInput, Pulse, Shot, Trace


def _compartments(flows, losses, **network):
    """First-order flows and losses, none negative, with every node measured."""
    edges = [f"{node} -> {node}" for node in losses]
    functions = {edge: f"k{at}*x" for at, edge in enumerate(flows)}
    functions |= {edge: f"-m{at}*x" for at, edge in enumerate(edges)}
    names = [text.strip("-").removesuffix("*x") for text in functions.values()]
    nodes = list(dict.fromkeys(node for edge in flows for node in edge.split(" -> ")))
    network |= {"flows": flows, "edges": edges, "functions": functions, "measured": nodes}
    return {"network": network | {"parameters": {name: {"min": 0} for name in names}}}


def _whole(functions, names, flows=(), **tables):
    edges = [edge for edge in functions if edge not in flows]
    network = {"edges": edges, "flows": list(flows), "functions": functions}
    return {"network": network | {"parameters": dict.fromkeys(names, "?")}} | tables


PROBLEMS = {
    "pinene": _compartments(["1 -> 2", "1 -> 3", "3 -> 4", "3 -> 5", "5 -> 3"], []),
    "marine": _compartments([f"{n} -> {n + 1}" for n in range(1, 8)], "12345678"),
    "schaefer": _compartments(
        ["parent -> A1", "parent -> B1", "parent -> C1", "A1 -> A2"], ["A1", "B1", "C1", "A2"]
    ),
    "focus-e": _compartments(["parent -> m1"], ["parent", "m1"]),
    "mccall-fargo": _compartments(
        ["T245 -> phenol", "phenol -> anisole"], ["T245", "phenol", "anisole"]
    ),
    "tclab-one-sensor": _whole(
        {"H -> H": "-a*x", "H -> S": "b*(x - x[S])"},
        "ab",
        calibration={"sensors": {"S": {"offset": 22.84}}, "nodes": {"H": {"gain": "?"}}},
    ),
    "tclab-two-sensors": _whole(
        {
            "H1 -> H1": "-a*x",
            "H2 -> H2": "-a*x",
            "H1 -> S1": "b*(x - x[S1])",
            "H2 -> S2": "b*(x - x[S2])",
            "H1 -> H2": "c*(x - x[H2])",
        },
        "abc",
        ["H1 -> H2"],
        calibration={"nodes": {"H1": {"gain": "?"}}},
    ),
    "rat43": _whole({"y -> y": "r*x*(1 - (x/K)^p)"}, "rKp"),
}
DUFFING = {"x -> v": [-1.0, -0.4], "v -> v": [-0.04], "latency": 0.05}


def solve(folder, name):
    """The plain least-squares fit, and its sum of squared errors."""
    campaign = Campaign(**PROBLEMS[name], noise={"shared": True})
    shots = read_table(folder / name / "shots.csv", campaign).shots
    result = fit(campaign, shots, imported=True)
    errors = [
        result.predict(s)[node] - trace.values for s in shots for node, trace in s.traces.items()
    ]
    return result, float(np.nansum(np.concatenate(errors) ** 2))


def duffing(seed, samples=3000):
    """One record with ten samples a period, under a held random force, from an unknown state."""
    rng, interval = np.random.default_rng(seed), 2 * np.pi / 10
    (linear, cubic), (damping,), latency = DUFFING.values()
    times, forces = interval * np.arange(samples), rng.normal(0, 0.15, samples)
    state, readings = rng.uniform(-0.5, 0.5, 2), []

    def rate(_, state, force):
        x, v = state
        return v, linear * x + cubic * x**3 + damping * v + force

    for force in forces:
        path = solve_ivp(
            rate,
            (0, interval),
            state,
            "DOP853",
            t_eval=[latency, interval],
            args=(force,),
            rtol=1e-9,
            atol=1e-11,
        ).y
        readings.append(path[0, 0])
        state = path[:, 1]
    trace = Trace(times, readings + rng.normal(0, 0.01, samples))
    shot = Shot(
        0, dict.fromkeys("xv", Pulse(np.nan)), {"x": trace}, {"v": HeldInput(times, forces)}
    )
    network = {
        "edges": ["v -> x", "x -> v", "v -> v"],
        "measured": ["x"],
        "functions": {"v -> x": "x"},
        "dictionaries": {"x -> v": ["x", "x^3"], "v -> v": ["x"]},
    }
    return Campaign(network=network, calibration={"sensors": {"x": {"latency": "?"}}}), [shot]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="holds a folder for each problem")
    parser.add_argument("--seeds", type=int, default=10, help="of the oscillator")
    options = parser.parse_args()
    for name in PROBLEMS if options.folder else ():
        result, squares = solve(options.folder, name)
        found = ", ".join(f"{key} {x.value:.5g}" for key, x in result.parameters.items())
        print(f"{name}: {result.seconds:.2f} s, squared error {squares:.5g}; {found}")
    for seed in range(options.seeds):
        problem, began = duffing(seed), time.process_time()
        result = fit(*problem)
        found = [*result.estimates[1:], *result.rig.values()]
        pulls = [
            (x.value - true) / x.stderr
            for x, true in zip(found, np.hstack([*DUFFING.values()]), strict=True)
        ]
        print(
            f"Duffing {seed}: {time.process_time() - began:.1f} s, largest pull "
            f"{np.abs(pulls).max():.1f}, {len(result.warnings)} warnings",
            flush=True,
        )


if __name__ == "__main__":
    main()
