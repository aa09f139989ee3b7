"""The fit under each kind of noise, with nothing declared, against generalised least squares."""

import argparse
import time
import tracemalloc

import numpy as np
from scipy.signal import lfilter

from benchmarks.noisy_rig import SIZES, NoisyRig, networks
from labnet.campaign import Campaign
from labnet.identification.fit import fit
from labnet.model.shot import Pulse, Shot, Trace

MISFIT = "does not describe"


def timed(campaign, shots):
    began = time.process_time()
    return fit(campaign, shots), time.process_time() - began


def study(name, campaign, kind, seeds):
    rig = NoisyRig(campaign, SIZES if kind == "all" else [kind])
    bound, plain = np.sqrt(rig.bound().diagonal()), campaign.with_settings({"noise.shared": True})
    errors, covered, warned, left_out, seconds = [], [], 0, 0, []
    for seed in range(seeds):
        result, taken = timed(campaign, shots := rig.shots(seed))
        errors.append(error := result.values - rig.truth)
        covered += list(
            np.abs(error) < result.coverage_factor() * np.sqrt(result.covariance.diagonal())
        )
        warned += any(MISFIT in warning for warning in result.warnings)
        left_out += sum(sum(map(len, lost.values())) > 10 for lost in result.left_out.values())
        if kind in ("white", "all") and seed < 10:
            seconds.append((taken, timed(plain, shots)[1]))
    ratio = np.sqrt(np.mean(np.square(errors / bound)))
    slower = f"{np.divide(*np.median(seconds, axis=0)):8.1f}" if seconds else ""
    print(
        f"{name:9}{kind:13}{ratio:7.2f}{np.mean(covered):8.1%}{warned:8}"
        f"{left_out / seeds / len(shots):10.2%}{slower}",
        flush=True,
    )


def missing_term(seeds):
    campaign = networks()["diamond"]
    short = ["x", "x^2", "x^3", "x^4", "sin(5*x)"]
    rig = NoisyRig(campaign, SIZES)
    wrong = campaign.with_settings({"network.dictionaries.'1 -> 2'": short})
    said = [" ".join(fit(wrong, rig.shots(seed)).warnings) for seed in range(seeds)]
    warned = sum(MISFIT in text for text in said)
    named = sum('cannot describe the edge "1 -> 2"' in text for text in said)
    print(f"Without sin(10*x): {warned} of {seeds} warn, and {named} name the edge")


def growth():
    """One edge, with pulses that vary, an offset, hum and slow noise."""
    campaign = Campaign(network={"edges": ["a -> b"], "dictionary": ["x", "x^2"]})
    costs = []
    for count, samples in ((100, 100), (100, 100), (1000, 100), (100, 1000)):
        rng, times = np.random.default_rng(0), np.linspace(0, 1, samples)
        areas, doses, offsets, phases = rng.normal(size=(4, count, 1))
        white, slow = rng.normal(0, 1e-3, (2, count, samples))
        values = areas * (1 + 0.01 * doses) * times + 0.01 * offsets + white
        values += 0.01 * np.sin(2 * np.pi * (17 * times + phases)) + lfilter([1], [1, -0.9], slow)
        shots = [
            Shot(n, {"a": Pulse(areas[n, 0])}, {"b": Trace(times, values[n])}) for n in range(count)
        ]
        seconds = timed(campaign, shots)[1]
        tracemalloc.start()
        fit(campaign, shots)
        costs.append((seconds, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    for what, (seconds, memory) in zip(
        ("shots", "samples"), np.divide(costs[2:], costs[1]), strict=True
    ):
        print(
            f"Ten times the {what}: {seconds:.1f} times the time, and {memory:.1f} times the memory"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--networks", choices=list(networks()), nargs="*", default=list(networks()))
    parser.add_argument("--kinds", choices=[*SIZES, "all", "missing", "growth"], nargs="*")
    options = parser.parse_args()
    kinds = options.kinds or [*SIZES, "all", "missing", "growth"]
    print(f"{'':22}{'ratio':>7}{'cover':>8}{'warned':>8}{'left out':>10}{'slower':>8}")
    for name in options.networks:
        for kind in [kind for kind in kinds if kind in (*SIZES, "all")]:
            study(name, networks()[name], kind, options.seeds)
    if "missing" in kinds:
        missing_term(options.seeds)
    if "growth" in kinds:
        growth()


if __name__ == "__main__":
    main()
