"""How long a calibration has still to go."""

from collections import deque
from collections.abc import Sequence
from statistics import mean, median

from labnet.campaign import Campaign
from labnet_calibration import Progress, Step
from labnet_calibration.rest import REST_SHOTS

_LEAST_SHOTS = 24  # that a visit to a node may take
_APPROACH = 6  # further shots, with which it feels its way to a safe amplitude


class TimeLeft:
    """A visit is expected to use its whole budget, until some have shown what they take."""

    def __init__(self, campaign: Campaign, steps: Sequence[Step]) -> None:
        usual = max(campaign.experiment.shots or 0, _LEAST_SHOTS)
        self._budget = (campaign.calibration.shots or usual) + _APPROACH
        self._waiting = {step.node for step in steps}  # a node's steps share one visit; "" is rest
        self._visits: list[int] = []
        self._gaps: deque[float] = deque(maxlen=50)
        self._last = 0.0

    def after(self, progress: Progress, now: float) -> float | None:
        """Seconds, or None while no shot has been timed."""
        node = progress.step.node
        if progress.report is None and progress.shots > 1:  # the first waits for the operator
            self._gaps.append(now - self._last)
        self._last = now
        if progress.report is not None and node in self._waiting:
            self._waiting.remove(node)
            self._visits += [progress.shots] * bool(node and progress.shots)
        usual = mean(self._visits) if self._visits else self._budget
        shots = {each: usual if each else REST_SHOTS for each in self._waiting}
        if node in shots:
            shots[node] = max(shots[node] - progress.shots, 1)
        return median(self._gaps) * sum(shots.values()) if self._gaps else None
