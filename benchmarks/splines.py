"""What splines cost against the true dictionary, and whether their bands cover."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.noisy_rig import SIZES, NoisyRig
from benchmarks.reference import run_design
from labnet.campaign import Campaign
from labnet.identification.fit import fit

EXAMPLES = Path(__file__).parent.parent / "examples"
X = np.linspace(-0.9, 0.9, 180)
VARIANTS = {
    "as it is": {},
    "10 shots": {"experiment.shots": 10},
    "noise 0.1": {"simulation.noise": 0.1},
}


def graph_of(campaign):
    return Campaign(network={"edges": [edge.name for edge in campaign.model.edges]})


def diode_chain():
    """Each edge is a resistor beside a diode with a resistor, as a knee that ends straight."""
    knees = {
        f"{n} -> {n + 1}": f"log((1 + exp(({way}x - 0.3)/0.06))/(1 + exp(-5)))"
        for n, way in ((1, ""), (2, "-"))
    }
    network = {"edges": list(knees), "dictionaries": {e: ["x", knee] for e, knee in knees.items()}}
    truth = {edge: f"-x - 0.1*{knee}" for edge, knee in knees.items()}
    return Campaign(network=network, simulation={"edges": truth})


def judged(campaign, result):
    """Each edge's root mean square error as a share of its size, and its band's cover."""
    truth = campaign.truth()
    for name, edge in result.edges.items():
        true, (low, high) = truth[name](X), edge.band(X)
        yield (
            np.linalg.norm(edge(X) - true) / np.linalg.norm(true),
            np.mean((low <= true) & (true <= high)),
        )


def study(label, runs):
    """Errors are over the edges, and then the median and the worst of the runs."""
    curves, terms, warned = [], [], 0
    for campaign, shots in runs:
        curves.append(list(judged(campaign, result := fit(graph_of(campaign), shots))))
        terms.append(list(judged(campaign, fit(campaign, shots))))
        warned += bool(result.warnings)
    error, known = (np.sqrt(np.mean(np.array(x)[..., 0] ** 2, axis=1)) for x in (curves, terms))
    print(
        f"{label:22}{np.median(error):10.3%}{error.max():10.3%}{np.median(error / known):8.1f}"
        f"{np.mean(np.array(curves)[..., 1]):8.1%}{warned:8}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", choices=["noisy", "path3", "diamond"], nargs="*")
    options = parser.parse_args()
    print(f"{'':22}{'error':>10}{'worst':>10}{'cost':>8}{'cover':>8}{'warned':>8}")
    for name in options.only or ["noisy", "path3", "diamond"]:
        if name == "noisy":
            rig = NoisyRig(chain := diode_chain(), SIZES)
            study("diodes, all noise", [(chain, rig.shots(seed)) for seed in range(options.seeds)])
            continue
        for label, settings in VARIANTS.items():
            example = Campaign.load(EXAMPLES / f"{name}.toml").with_settings(settings)
            campaigns = [example.with_settings({"seed": seed}) for seed in range(options.seeds)]
            study(f"{name}, {label}", [(each, run_design(each)) for each in campaigns])


if __name__ == "__main__":
    main()
