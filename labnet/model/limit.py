"""The range that a node must not leave, and the one meaning of "past the limit"."""

import math
from typing import NamedTuple

from labnet.model.shot import Floats, Mask

# As shares of the range. An empty tank rests on its bound, and must not leave it by an error in
# the last digits of a model; any other bound needs only room for rounding.
_SLACK_AT_REST = 5e-3
_SLACK = 1e-9


class Limit(NamedTuple):
    low: float
    high: float

    def with_slack(self) -> "Limit":
        """The values beyond which a state counts as past the limit."""
        low, high = ((_SLACK if end else _SLACK_AT_REST) * (self.high - self.low) for end in self)
        return Limit(self.low - low, self.high + high)

    def passed_by(self, values: Floats, margin: Floats | float = 0.0) -> Mask:
        """Which values are past the limit by more than `margin`, such as their uncertainty."""
        low, high = self.with_slack()
        return (values < low - margin) | (values > high + margin)

    def passed_by_readings(self, readings: Floats) -> Mask:
        """Which readings of unknown noise and offset are past the limit.

        Those of a node at rest straddle a bound at zero, so such a bound cannot be judged.
        """
        low, high = self.with_slack()
        return (readings < (low if self.low else -math.inf)) | (
            readings > (high if self.high else math.inf)
        )
