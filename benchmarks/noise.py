"""The fit under each kind of noise, with nothing declared, against generalised least squares."""

import argparse
import time

import numpy as np

from benchmarks.noisy_rig import SIZES, NoisyRig, networks
from labnet.identification.fit import fit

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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--networks", choices=list(networks()), nargs="*", default=list(networks()))
    parser.add_argument("--kinds", choices=[*SIZES, "all", "missing"], nargs="*")
    options = parser.parse_args()
    kinds = options.kinds or [*SIZES, "all", "missing"]
    print(f"{'':22}{'ratio':>7}{'cover':>8}{'warned':>8}{'left out':>10}{'slower':>8}")
    for name in options.networks:
        for kind in [kind for kind in kinds if kind != "missing"]:
            study(name, networks()[name], kind, options.seeds)
    if "missing" in kinds:
        missing_term(options.seeds)


if __name__ == "__main__":
    main()
