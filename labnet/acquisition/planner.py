"""Asks the design for its next batch, from nothing but the committed shots."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from labnet.acquisition.full_fit import full_fit
from labnet.acquisition.head_start import to_note
from labnet.acquisition.job import Job
from labnet.acquisition.own_shots import checked_plans, require_within_limits
from labnet.acquisition.quick_fit import QuickFit
from labnet.design import Progress, design_name
from labnet.errors import FitError, InputError
from labnet.identification.curves import largest_error
from labnet.identification.result import Result
from labnet.model.shot import Floats, ShotPlan
from labnet.rig.rig import Rig
from labnet.storage.run import Run

_COARSE = 3.0
# Counts of shots. Finding the noise is slow, so it is done as they double, and then seldom.
_FIRST_LOOK, _NOISE_KNOWN = 30, 100
_PLENTY = 2000  # shots, for a design that needs the edges only roughly


@dataclass
class Batch:
    plans: list[ShotPlan] = field(default_factory=list)  # none: the run is over
    estimate: Floats | None = None  # where the next fit starts
    noise: dict[str, Any] | None = None  # for the run's record, with when it was last sought
    warnings: list[str] = field(default_factory=list)
    on_target: bool = False


class Planner:
    """It writes nothing, so Stop can abandon it, and a resumed run asks again to the same end."""

    def __init__(
        self,
        job: Job,
        run: Run,
        rig: Rig,
        publish: Callable[[Result], None],
    ) -> None:
        self._job, self._run, self._publish = job, run, publish
        self._ranges = {n: span for n, span in rig.ranges.items() if n in job.campaign.excited}
        self._width, self._resolutions = rig.width, rig.resolutions
        self._shortest_interval = rig.shortest_interval
        self._drives = {node: rig.drives[node] for node in self._ranges}
        self._campaign = job.campaign.without_simulation()
        experiment = job.campaign.experiment
        needs_all = job.origin or design_name(job.campaign) != "paper" or experiment.target
        most = math.inf if needs_all else max(_PLENTY, 10 * job.campaign.model.size)
        self._quick_fit = QuickFit(run, job.campaign, job.calibration, most)
        self._needs_noise = bool(needs_all)

    def next_batch(self, fired: int) -> Batch:
        job, campaign, batch = self._job, self._campaign, Batch()

        @cache
        def estimate() -> Result | None:
            last = self._run.setting("noise")["shots"]
            next_look = max(last * (2 if last < _NOISE_KNOWN else 8), _FIRST_LOOK)
            is_due = self._needs_noise and fired >= next_look
            try:
                result = self._quick_fit(fired, self._run.last_estimate(), find_noise=is_due)
            except (InputError, FitError):  # too little data
                return None
            batch.estimate = result.values if result.converged else None
            if result.converged and self._needs_noise:
                batch.noise = to_note(self._run, campaign, result, fired if is_due else last)
            self._publish(result)
            return result

        if fired and job.has_goals and self._is_on_target(estimate):
            return Batch(on_target=True)
        progress = Progress(
            campaign,
            dict(self._ranges),
            self._width,
            fired,
            cache(self._run.shots),
            estimate if fired else lambda: None,
            batch.warnings.append,
            dict(self._drives),
            dict(self._resolutions),
            self._shortest_interval,
        )
        asked = list(job.design.next_batch(progress) or ())
        batch.plans = checked_plans(asked, fired, campaign, self._ranges)
        if fired and batch.plans:
            if job.origin and campaign.experiment.limit is not None and (known := estimate()):
                require_within_limits(batch.plans, fired, campaign, known, self._width)
            if batch.plans[0].stage != self._run.plans(fired - 1, fired)[0].stage:
                estimate()  # a stage has ended
        return batch

    def _is_on_target(self, estimate: Callable[[], Result | None]) -> bool:
        target = self._campaign.experiment.target
        if target is None or not (quick := estimate()):
            return False
        # The few knots of a quick estimate miss a sharp bend, and it takes that for noise.
        slack = _COARSE if self._campaign.model.splines else 1.0
        if largest_error(quick, self._campaign) > slack * target:
            return False
        # The full fit may leave samples out, and it is the one whose errors the user will see.
        try:
            shots = self._run.shots_to_fit()
            full = full_fit(self._run, self._campaign, shots, calibration=self._job.calibration)
        except (InputError, FitError):
            return False
        return full.converged and largest_error(full, self._campaign) <= target
