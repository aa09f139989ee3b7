"""How a real rig departs from the ideal one, as numbers that the forward model can use.

A node receives `gain` times each pulse and input, and `bias - leak * x` is added to its rate from
the start of the first pulse. Its sensor reads `sensor gain * x(t + latency) + offset`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from labnet.model.network import Network
from labnet.model.shot import Floats

IDEAL = {"gain": 1.0, "leak": 0.0, "bias": 0.0, "sensor gain": 1.0, "offset": 0.0, "latency": 0.0}


class Imperfection(NamedTuple):
    kind: str  # in IDEAL; or "level gain", on held inputs alone; or a shot's "initial" state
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

    def freeing(self, names: Sequence[Imperfection]) -> "Prior":
        """With nothing known of these, whose variance is then infinite."""
        kept = [at for at, name in enumerate(self.names) if name not in names]
        covariance = np.diag(np.full(len(kept) + len(names), np.inf))
        covariance[: len(kept), : len(kept)] = self.covariance[np.ix_(kept, kept)]
        mean = np.append(self.mean[kept], [IDEAL[name.kind] for name in names])
        return Prior((*(self.names[at] for at in kept), *names), mean, covariance)

    def precision(self) -> Floats:
        """The inverse of the covariance, with zeros for the values that are exact or free."""
        errors = np.sqrt(self.covariance.diagonal())
        unit = np.divide(1, errors, out=np.zeros(len(errors)), where=errors > 0)
        # Gains that rest on one probe can be fully correlated, which leaves no inverse.
        correlation = np.nan_to_num(self.covariance, posinf=0) * np.outer(
            unit, unit
        ) + 1e-8 * np.eye(len(unit))
        return np.linalg.inv(correlation) * np.outer(unit, unit)
