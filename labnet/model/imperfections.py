"""How a real rig departs from the ideal one, as numbers that the forward model can use.

A node receives `gain` times each pulse and input, and `bias - leak * x` is added to its rate from
the start of the first pulse. Its sensor reads `sensor gain * x(t + latency) + offset`.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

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
