"""How often the reference shots warn on a steady rig, and how small a drift they catch.

python -m benchmarks.drift [RUNS]
"""

import sys

import numpy as np

from labnet.acquisition.drift import FALSE_ALARMS, DriftWatch
from labnet.campaign import Campaign
from labnet.model.shot import Pulse, Shot, Trace

CAMPAIGN = Campaign(network={"edges": ["1 -> 2"], "dictionary": ["x"]})


def warns(
    seed: int, *, samples: int, noise: float, gain=0.0, offset=0.0, dose=0.0, references=10
) -> bool:
    """One run, on a response of order 1. The drift grows evenly to its stated size."""
    random, times = np.random.default_rng(seed), np.linspace(0, 1, samples)

    def shot(age: float) -> Shot:
        x = 1 + gain * age + (random.normal(0, dose) if dose else 0.0)
        values = x * np.sin(2 * x * times) + offset * age + random.normal(0, noise, samples)
        return Shot(0, {"1": Pulse(1.0)}, {"2": Trace(times, values)})

    watch, baseline = DriftWatch(CAMPAIGN), shot(0)
    for age in range(1, references + 1):
        while not (warning := watch.judge(baseline, shot(age / references), age)):
            if not watch.is_in_doubt:
                break
        if warning:
            return True
    return False


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 15_000
    print(f"Runs that warn, of {runs} steady ({FALSE_ALARMS:.1%} may) and {runs // 50} drifting")
    cases = [
        ("steady, noise 0.1", {"noise": 0.1}),
        ("steady, pulses vary by 1%", {"noise": 1e-3, "dose": 0.01}),
        ("gain drifts 20%, pulses vary by 1%", {"noise": 1e-3, "dose": 0.01, "gain": 0.2}),
        ("gain drifts 0.3%, noise 0.001", {"noise": 1e-3, "gain": 0.003}),
        ("gain drifts 1%, noise 0.001", {"noise": 1e-3, "gain": 0.01}),
        ("offset drifts 0.005, noise 0.001", {"noise": 1e-3, "offset": 0.005}),
    ]
    for name, case in cases:
        seeds = range(runs if name.startswith("steady") else runs // 50)
        shares = [np.mean([warns(s, samples=n, **case) for s in seeds]) for n in (10, 51)]
        print(f"{name:34}{shares[0]:8.2%} at 10 samples{shares[1]:8.2%} at 51")
