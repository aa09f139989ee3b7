"""Is the true family among the formulas that are offered? python -m benchmarks.formulas

Each edge is the hidden first one of a path of three nodes, fitted as a spline at noise 1e-3.
"""

import tempfile
from pathlib import Path

import labnet

EDGES = [
    ("straight line", "-1.3*x"),
    ("powers", "-2*x + 1.25*x^2"),
    ("powers", "x - 0.4*x^3"),
    ("powers", "-x + 0.7*x^2 - 0.6*x^3"),
    ("power law", "sign(x)*abs(x)^1.6"),
    ("power law", "-0.8*x*abs(x)"),
    ("tanh", "1.5*tanh(2*x)"),
    ("tanh", "-tanh(6*x)"),
    ("tanh", "0.5*x - tanh(3*x)"),
    ("saturation", "2*x/(0.5 + abs(x))"),
    ("saturation", "max(min(2*x, 1), -1)"),
    ("dead zone", "2*max(x - 0.4, 0) + 2*min(x + 0.4, 0)"),
    ("dead zone", "-0.5*x - 1.5*max(x - 0.6, 0)"),
    ("diode", "0.05*(exp(2.5*x) - 1)"),
    ("diode", "x - 0.02*(exp(-3*x) - 1)"),
    ("diode", "0.1*sinh(2*x)"),
    ("square root", "signed_sqrt(x)"),
    ("square root", "-1.4*sqrt(x)"),
    ("sine", "sin(3*x)"),
    ("rectifier", "0.3*x + max(x, 0)"),
]


def offered(truth: str, seed: int) -> list:
    campaign = labnet.Campaign(
        seed=seed,
        network={"edges": ["1 -> 2", "2 -> 3"], "dictionaries": {"2 -> 3": ["x"]}},
        experiment={"shots": 50, "interval": 0.05, "samples": 21, "amplitude": 1.5},
        simulation={"noise": 1e-3, "edges": {"1 -> 2": truth, "2 -> 3": "x"}},
    )
    with tempfile.TemporaryDirectory() as folder:
        result = labnet.identify(labnet.acquire(campaign, Path(folder, "run.labnet")))
    return labnet.formulas(result)["1 -> 2"]


if __name__ == "__main__":
    places = []
    for seed, (family, truth) in enumerate(EDGES):
        found = offered(truth, seed)
        families = [match.family for match in found]
        places.append(families.index(family) + 1 if family in families else 0)
        print(f"{truth:<40} {places[-1] or '-'}  {found[0]} ({found[0].quality})", flush=True)
    print(f"Offered in {len(EDGES) - places.count(0)} of {len(EDGES)}; first in {places.count(1)}.")
