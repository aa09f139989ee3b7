"""Acquiring in one call. To pause or stop from a script, use the Scheduler itself."""

from labnet.acquisition.job import OwnDesign
from labnet.acquisition.listeners import Listener
from labnet.acquisition.scheduler import Scheduler
from labnet.acquisition.session import Prompt
from labnet.campaign import Calibration, Campaign
from labnet.campaign.given import File
from labnet.design import Design
from labnet.storage.run import Run


def acquire(
    campaign: Campaign | File,
    path: File,
    *,
    emulate: bool = False,
    calibration: Calibration | File | None = None,
    design: OwnDesign | None = None,
    on_event: Listener | None = None,
    prompt: Prompt | None = None,
) -> Run:
    """Fire the campaign's shots into a new run file.

    `design` is a Design, or a list of ShotPlan, in place of the campaign's. `prompt` is called with
    each request to the operator, and returns when it is done.
    """
    scheduler = Scheduler.new(
        campaign,
        path,
        emulate=emulate,
        calibration=calibration,
        design=design,
        prompt=prompt,
        identify=False,
    )
    return _run(scheduler, on_event)


def resume(
    run: Run | File,
    *,
    design: Design | None = None,
    on_event: Listener | None = None,
    prompt: Prompt | None = None,
) -> Run:
    """Finish a run as it began. If that was with a script's own Design, give it again."""
    return _run(Scheduler.reopen(run, design=design, prompt=prompt, identify=False), on_event)


def add_shots(
    run: Run | File,
    design: OwnDesign,
    *,
    on_event: Listener | None = None,
    prompt: Prompt | None = None,
) -> Run:
    """Fire a list of ShotPlan, or a Design's shots, into an earlier run on the same rig.

    If the run was unfinished, these take the place of what it had yet to fire.
    """
    return _run(Scheduler.reopen(run, add=design, prompt=prompt, identify=False), on_event)


def _run(scheduler: Scheduler, on_event: Listener | None) -> Run:
    if on_event:
        scheduler.subscribe(on_event)
    return scheduler.run()
