"""The coupled tanks, closed loop on the emulated pump and board, judged by a model of their own.

python -m benchmarks.coupled_tanks [SEEDS]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import labnet
from benchmarks.calibration import example
from benchmarks.reference import true_values


def peaks(doses, width=1.7, end=20.0, step=1e-3):
    """The highest level of each tank, by Euler's rule, which does not mind a tank running empty."""
    levels = highest = np.zeros((2, len(doses)))
    for time in np.arange(-width, end, step) + step / 2:
        head = levels[0] - levels[1]
        pipe, outlet = 0.08 * np.sign(head) * np.abs(head) ** 0.5, 0.05 * levels[1].clip(0) ** 0.5
        levels = levels + step * np.array([(time < 0) * doses / width - pipe, pipe - outlet])
        highest = np.maximum(highest, levels)
    return highest


def main(seeds=5):
    shares, scores = [], []
    for seed in range(1, seeds + 1):
        campaign = example("coupled-tanks", seed)
        network = campaign.model
        with tempfile.TemporaryDirectory() as folder:
            run = labnet.acquire(campaign, Path(folder) / "run.labnet", emulate=True)
            result, doses = labnet.identify(run), [shot.pulses["left"].area for shot in run.shots()]
        rims = [[campaign.limit(node)[1]] for node in ("left", "right")]
        *used, full = (peaks(np.array([*doses, campaign.amplitude("left")[1]])) / rims).max(axis=0)
        errors = (result.values - true_values(campaign))[network.free]
        stderrs = np.sqrt(result.covariance.diagonal())[network.free]
        shares += used
        scores += list(errors / stderrs)
        print(
            f"seed {seed}: {len(used)} shots, the highest at {max(used):.1%} of a rim (a full "
            f"dose: {full:.0%}); errors {errors.round(6)} +/- {stderrs.round(6)}",
            flush=True,
        )
    print(
        f"{np.sum(np.array(shares) > 1)} of {len(shares)} shots passed a rim. The errors are "
        f"{np.sqrt(np.mean(np.square(scores))):.2f} standard errors (root mean square)."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
