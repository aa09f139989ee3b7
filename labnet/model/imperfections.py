"""How a real rig departs from the ideal one, as numbers that the forward model can use.

A node receives `gain` times each pulse and input, and `bias - leak * x` is added to its rate from
the start of the first pulse. Its sensor reads `sensor gain * x(t + latency) + offset`.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from labnet.model.network import Network
from labnet.model.shot import Floats

IDEAL = {"gain": 1.0, "leak": 0.0, "bias": 0.0, "sensor gain": 1.0, "offset": 0.0, "latency": 0.0}


class Imperfection(NamedTuple):
    kind: str  # a key of IDEAL
    node: str


@dataclass(frozen=True, eq=False)
class Prior:
    """A Gaussian belief about some imperfections. The others are taken as ideal."""

    names: tuple[Imperfection, ...] = ()
    mean: Floats = field(default_factory=lambda: np.zeros(0))
    covariance: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # may be singular

    def within(self, network: Network) -> "Prior":
        """Without the nodes and sensors that the network lacks."""
        kept = [
            position
            for position, (kind, node) in enumerate(self.names)
            if node in (network.nodes if kind in ("gain", "leak", "bias") else network.measured)
        ]
        names = tuple(self.names[position] for position in kept)
        return Prior(names, self.mean[kept], self.covariance[np.ix_(kept, kept)])

    def root(self) -> Floats:
        """A matrix that turns independent standard normal numbers into departures from the mean."""
        errors = np.sqrt(self.covariance.diagonal())
        unit = np.where(errors > 0, errors, 1.0)
        strengths, directions = np.linalg.eigh(self.covariance / unit / unit[:, None])
        return errors[:, None] * directions * np.sqrt(np.maximum(strengths, 0))
