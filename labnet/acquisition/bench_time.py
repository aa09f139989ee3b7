"""The time that a run has used, and the time that it still needs."""

import math
import time

from labnet.acquisition.job import Job
from labnet.model.shot import Shot, ShotPlan
from labnet.rig.rig import Rig

_DIGITS = 12  # a sample's time is kept to a picosecond


class BenchTime:
    """Counts the rig's time, through every sitting and without pauses.

    A simulated rig that does not run in real time is charged each shot's nominal length, so that
    it ends where the lab would, and at the same shot on every computer.
    """

    def __init__(self, job: Job, rig: Rig, spent: float, shots: int) -> None:
        campaign = job.campaign
        is_instant = campaign.simulation is not None and not campaign.simulation.realtime
        self._is_nominal = rig.kind == "simulated" and is_instant
        self._width, self._sampling = rig.width, campaign.require_experiment()
        self._allowed = (job.has_goals and campaign.experiment.max_time) or math.inf
        self._clock, self._spent, self._shots = rig.clock, spent, shots
        self._wall_spent, self._wall_shots = 0.0, 0
        self.restart()

    def restart(self) -> None:
        self._mark, self._wall_mark = self._clock.now(), time.monotonic()

    def spend(self, shot: Shot) -> float:
        """Charge one shot, with all that happened since the last, and return its seconds."""
        nominal = self._width + max(float(trace.times[-1]) for trace in shot.traces.values())
        seconds = round(nominal, _DIGITS) if self._is_nominal else self._clock.now() - self._mark
        self._spent += seconds
        self._shots += 1
        self._wall_spent += time.monotonic() - self._wall_mark
        self._wall_shots += 1
        self.restart()
        return seconds

    def allows_a_shot(self, plan: ShotPlan | None) -> bool:
        waited = 0.0 if self._is_nominal else self._clock.now() - self._mark
        if plan and plan.interval:  # it may be much longer than the usual shot so far
            length = self._width + plan.interval * (self._sampling.samples - 1)
            return self._spent + waited + length <= self._allowed
        return self._affordable(waited) >= 1

    def left(self, shots: int) -> float:
        """The wall-clock seconds that so many more shots should take."""
        return max(min(shots, self._affordable()), 0) * self._wall_spent / self._wall_shots

    def _affordable(self, also_spent: float = 0.0) -> float:
        if not self._shots:
            return math.inf
        each = max(self._spent / self._shots, 1e-12)
        # The margin keeps the rounding of a sum from deciding the last shot.
        return (self._allowed - self._spent - also_spent) / each + 1e-6
