"""Splines on circuits that ngspice simulates, from nothing but the graph.

    python -m benchmarks.circuits [--seeds 10] [--shots 50] [--adaptive] [CIRCUIT ...]

Each edge is a subcircuit between its tail's op-amp and its head's summing point. Its true function
comes from a DC sweep of that subcircuit alone. `--adaptive` closes the loop, under a limit.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import labnet
from labnet.model.network import split_edge
from labnet_drivers.spice.ngspice import analyse

AMPLITUDE, LIMIT, FARADS = 2.0, 5.0, 1e-6
PARTS = """
.model small D(IS=2.5n RS=0.57 N=1.75 CJO=4p TT=20n BV=100)
.model zener D(IS=1n RS=5 N=1.5 BV=1.4 IBV=1m NBV=2)
.model npn NPN(IS=1e-14 BF=200 VAF=100 CJE=8p CJC=4p)
.model pnp PNP(IS=2e-14 BF=150 VAF=60 CJE=8p CJC=4p)
.model jfet NJF(VTO=-1.5 BETA=1m LAMBDA=0.01)
.subckt opamp minus out
G1 0 a 0 minus 1
R1 a 0 1meg
C1 a 0 50n
E1 out 0 a 0 1
.ends
"""
# Cards from the net "in" to the net "sum", separated by semicolons.
CIRCUITS = {
    "diodes": {
        "1 -> 2": "R1 in sum 1meg; D1 in m small; R2 m sum 470k",
        "2 -> 3": "R1 in sum 1.5meg; D1 in m small; D2 m in small; R2 m sum 820k",
        "3 -> 4": "R1 in sum 1.2meg; D1 in m zener; R2 m sum 680k",
    },
    "transistors": {
        # A push-pull follower with its crossover, a differential pair, and a JFET as a limiter.
        # R3 balances the pair's base currents, since an edge must be 0 at 0.
        "1 -> 2": "VP p 0 12; VN n 0 -12; Q1 p in e npn; Q2 n in e pnp; R1 e sum 680k; "
        "R2 in sum 3.3meg",
        "2 -> 3": "VP p 0 5; IT t 0 4u; R1 in b 47k; R2 b 0 3.3k; Q1 c1 b t npn; "
        "Q2 c2 r t npn; R3 r 0 3.0835k; V1 p c1 0; V2 p c2 0; F1 0 sum V1 0.5; F2 sum 0 V2 0.5",
        "3 -> 4": "R1 in d 1k; J1 d 0 0 jfet; R2 d sum 470k; R3 in sum 2.2meg",
    },
    "leaky-diamond": {
        "1 -> 2": "R1 in sum 1.5meg; D1 m in small; R2 m sum 820k",
        "1 -> 3": "R1 in m 150k; D1 m 0 small; D2 0 m small; R2 m sum 330k",
        "2 -> 4": "R1 in sum 820k",
        "3 -> 4": "R1 in sum 2.2meg; D1 in m small; D2 m in small; R2 m sum 680k",
        "2 -> 2": "R1 in sum 1meg",
        "3 -> 3": "R1 in sum 2.2meg; D1 in m small; R2 m sum 1.5meg",
    },
}


def subcircuit(name: str, cards: str) -> list[str]:
    return [f".subckt {name} in sum", *cards.split("; "), ".ends"]


def campaign_of(
    edges: dict[str, str], seed: int, adaptive: bool, shots: int = 50
) -> labnet.Campaign:
    cards = ["A network of inverting integrators", PARTS]
    for node in "1234":
        cards += [f"X{node} s{node} x{node} opamp", f"C{node} s{node} x{node} {FARADS}"]
    for number, (name, inside) in enumerate(edges.items()):
        tail, head = split_edge(name)
        cards += [*subcircuit(f"edge{number}", inside), f"XE{number} x{tail} s{head} edge{number}"]
    experiment = {"shots": shots, "interval": 0.02, "samples": 51, "pulse": 1e-3}
    rig = {
        "driver": "spice",
        "netlist": "\n".join(cards),
        "drives": ["s1", "s2", "s3"],
        "reads": ["x4"],
        "actuates": {node: {"channel": int(node), "scale": -1 / FARADS} for node in "123"},
        "measures": {"4": 1},
    }
    closed = {"design": "adaptive", "limit": LIMIT} if adaptive else {}
    return labnet.Campaign(
        seed=seed,
        network={"edges": list(edges)},
        experiment=experiment | {"amplitude": AMPLITUDE} | closed,
        devices={"rig": rig},
    )


def swept(cards: str) -> tuple[np.ndarray, np.ndarray]:
    """x, and the rate that the edge gives its head there."""
    bench = ["X1 in sum edge", "VIN in 0 0", "VSUM sum 0 0", ".options reltol=1e-7"]
    found = analyse([PARTS, *subcircuit("edge", cards), *bench, ".dc VIN -12 12 0.002"])
    return found["v(in)"], -found["i(vsum)"] / FARADS


def share_past_limit(run: labnet.Run, truth: dict) -> float:
    """Hidden nodes count too, so the shots are played again on the swept edges."""
    areas = [[s.pulses[n].area if n in s.pulses else 0.0 for s in run.shots()] for n in "1234"]
    states, step = np.array(areas), 1e-3
    peaks = np.abs(states).max(axis=0)

    def rates(x: np.ndarray) -> np.ndarray:
        found = np.zeros_like(x)
        for name, curve in truth.items():
            tail, head = (int(node) - 1 for node in split_edge(name))
            found[head] += np.interp(x[tail], *curve)
        return found

    for _ in range(round(run.campaign.require_experiment().horizon / step)):
        states = states + step * rates(states + step / 2 * rates(states))
        peaks = np.maximum(peaks, np.abs(states).max(axis=0))
    return float(np.mean(peaks > LIMIT))


def study(circuit: str, seeds: int, adaptive: bool, shots: int) -> None:
    edges, x = CIRCUITS[circuit], np.linspace(-0.9 * AMPLITUDE, 0.9 * AMPLITUDE, 360)
    truth = {name: swept(cards) for name, cards in edges.items()}
    errors, covered, seconds, past, warned = [], [], [], [], 0
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            campaign, file = campaign_of(edges, seed, adaptive, shots), Path(folder, "run.labnet")
            run = labnet.acquire(campaign, file)
            began = time.process_time()
            result = labnet.identify(run)
            seconds.append(time.process_time() - began)
            past.append(share_past_limit(run, truth))
        warned += bool(result.warnings)
        for name, edge in result.edges.items():
            true, (low, high) = np.interp(x, *truth[name]), edge.band(x)
            errors.append(np.linalg.norm(edge(x) - true) / np.linalg.norm(true))
            covered.append(np.mean((low <= true) & (true <= high)))
    print(f"{circuit}: {result.shots} shots, a fit in {np.median(seconds):.1f} s of CPU", end="")
    print(f", {warned} of {seeds} warned", end="")
    print(f", past the limit {np.mean(past):.1%} (worst {max(past):.1%})" if adaptive else "")
    by_edge = (np.reshape(table, (seeds, -1)).T for table in (errors, covered))
    for name, error, cover in zip(edges, *by_edge, strict=True):
        print(f"  {name}: off by {error.mean():.3%} (worst {error.max():.3%})", end="")
        print(f", covered {cover.mean():.0%} (worst {cover.min():.0%})", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("circuits", nargs="*", default=list(CIRCUITS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--shots", type=int, default=50, help="a stage")
    parser.add_argument("--adaptive", action="store_true")
    options = parser.parse_args()
    for chosen in options.circuits:
        study(chosen, options.seeds, options.adaptive, options.shots)
