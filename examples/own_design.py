"""Fire a list of shots, and then add more from a design that watches the estimate."""

import numpy as np

import labnet
from labnet import ShotPlan

campaign = labnet.Campaign(
    network={"edges": ["1 -> 2"], "dictionary": ["x", "x^2", "x^3"]},
    experiment={"interval": 0.1, "samples": 11, "amplitude": 2.0},
    simulation={"noise": 1e-2, "edges": {"1 -> 2": "x - 0.3*x^3"}},
)


class WhereLeastSure:
    """Starts node 1 wherever the edge function's error is largest."""

    def total(self, campaign: labnet.Campaign) -> int:
        return 16

    def next_batch(self, progress: labnet.Progress) -> list[ShotPlan]:
        if progress.fired >= self.total(progress.campaign) or not (found := progress.estimate()):
            return []
        x = np.linspace(*progress.ranges["1"], 41)
        return [ShotPlan({"1": x[np.argmax(found.edges["1 -> 2"].stderr(x))]})]


first = [ShotPlan({"1": x}) for x in np.linspace(-0.5, 0.5, 8)]
run = labnet.acquire(campaign, "own.labnet", design=first)
print("error at x = 2:", labnet.identify(run).edges["1 -> 2"].stderr(2.0))

labnet.add_shots(run, WhereLeastSure())
print("error at x = 2:", labnet.identify(run).edges["1 -> 2"].stderr(2.0))
