"""The one record of what a fit leaves out, and why."""

import enum
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labnet.identification.likelihood.observations import Observations
from labnet.model.shot import Indices, Mask


class Reason(enum.IntFlag):
    OVERLOAD = 1  # an instrument's code for a reading out of range
    RAIL = 2  # the sensor had stopped at the end of its range
    SPIKE = 4
    LIMIT = 8  # taken after a node had passed its limit
    OUTLIER = 16  # of a shot that the others contradict


@dataclass(frozen=True, eq=False)
class Exclusions:
    """The reasons against each sample of all the data. A sample may have several."""

    reasons: NDArray[np.uint8]

    def setting(self, reason: Reason, samples: Mask) -> "Exclusions":
        """With this reason against these samples, and no others."""
        bit = np.uint8(reason)
        return Exclusions(self.reasons & ~bit | samples * bit)

    def having(self, reasons: int) -> Mask:
        return self.reasons & np.uint8(reasons) > 0

    def kept(self, despite: int = 0) -> Mask:
        """The samples with no reason against them, or only these."""
        return self.reasons & ~np.uint8(despite) == 0

    def by_shot(self, data: Observations, reasons: int) -> dict[int, dict[str, Indices]]:
        """The samples with any of these reasons: their places, by shot index and sensor."""
        rows, sensors, positions = data.places(self.having(reasons))
        found: dict[int, dict[str, Indices]] = {}
        for row in np.unique(rows).tolist():
            part = slice(*np.searchsorted(rows, [row, row + 1]))
            found[data.shots[row].index] = {
                name: np.sort(positions[part][sensors[part] == at]).astype(np.intp)
                for at, name in enumerate(data.sensors)
                if name in data.shots[row].traces
            }
        return dict(sorted(found.items()))
