"""What a scheduler is to do, checked as far as it can be before any device is touched."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from labnet.acquisition.own_shots import ListedShots, checked_plans
from labnet.campaign import Calibration, Campaign
from labnet.campaign.given import File, as_calibration, as_campaign
from labnet.campaign.keys import fault, split_key
from labnet.design import Design, design_for
from labnet.design.check.assessment import assess
from labnet.errors import InputError
from labnet.identification.derivative.shots import require_applicable
from labnet.identification.result import Method
from labnet.model.shot import ShotPlan
from labnet.storage.run import Run
from labnet.storage.run_lock import busy
from labnet.storage.run_writer import require_free
from labnet.storage.schema import decode_plan, encode_plan
from labnet.storage.space import require_room

OwnDesign = Design | Iterable[ShotPlan]

# Besides a device's address, these may change on resuming. None of them alters a shot.
_ADJUSTABLE = {("reset", "address"), ("simulation", "faults"), ("simulation", "realtime")}


@dataclass(frozen=True)
class Job:
    path: Path
    campaign: Campaign
    design: Design
    emulate: bool = False
    calibration: Calibration | None = None
    method: Method = "trajectory"
    select: bool = False
    origin: Mapping[str, Any] | None = None  # the run's record of a design that a script gave
    earlier: Run | None = None  # the run that goes on
    takes_over: bool = False  # the design adds to the earlier run, in place of that run's own
    notices: tuple[str, ...] = ()

    @property
    def has_goals(self) -> bool:
        """Whether `target` and `max_time` apply. They do not to shots that were added later."""
        return not (self.origin and self.origin["first"])

    @property
    def fires(self) -> bool:
        """Whether there is anything left to do at the rig."""
        return not self.earlier or self.takes_over or self.earlier.status != "finished"

    @classmethod
    def new(
        cls,
        campaign: Campaign | File,
        path: File,
        emulate: bool,
        calibration: Calibration | File | None,
        design: OwnDesign | None,
        method: Method,
        select: bool,
    ) -> Self:
        require_free(Path(path))
        require_method(method, select)
        campaign = as_campaign(campaign)
        if method == "derivative":
            require_applicable(campaign)
        calibration = as_calibration(calibration)
        notices = calibration.check_campaign(campaign) if calibration else []
        if design is None:
            campaign.require_experiment()
            assessment = assess(campaign)
            assessment.require()
            notices += assessment.warnings
            design, origin = design_for(campaign), None
        else:
            design, origin = _own_design(design, campaign, 0)
            if campaign.experiment.shots is None:
                campaign = campaign.with_settings({"experiment.shots": design.total(campaign) or 1})
            campaign.require_experiment()
        notices += require_room(campaign, int(design.total(campaign)), Path(path))
        options = (emulate, calibration, method, select, origin)
        return cls(Path(path), campaign, design, *options, notices=tuple(notices))

    @classmethod
    def reopen(
        cls,
        path: File,
        emulate: bool | None,
        calibration: Calibration | File | None,
        design: Design | None,
        extra: OwnDesign | None,
        settings: Mapping[str, Any],
    ) -> Self:
        run = Run.open(path)
        if run.status == "running":
            raise busy(run.path)
        run.verify()
        if emulate is not None and emulate != (run.rig_kind == "emulated"):
            raise InputError(
                f"{run.path} began on a{'n' * (run.rig_kind[0] in 'ei')} {run.rig_kind} rig, and "
                "cannot go on with another. Resume it as it is, or start a new run."
            )
        if calibration is not None and as_calibration(calibration) != run.calibration:
            raise InputError(
                f"{run.path} did not begin with this calibration, and cannot go on with another. "
                "Resume it as it is, and then apply this one with labnet identify --calibration."
            )
        origin = run.setting("design")
        if design is not None and "class" not in (origin or {}):
            raise InputError(f"{run.path} knows its design. To fire others, use labnet.add_shots.")
        if origin and "plans" in origin:
            design = ListedShots(list(map(decode_plan, origin["plans"])), origin["first"])
        campaign = _adjusted(run.campaign, settings)
        if design is None and origin and run.status != "finished" and extra is None:
            raise InputError(
                f"A script chose the shots of {run.path}, with its {origin['class']}. Resume it "
                "from that script: labnet.resume(path, design=...)."
            )
        if extra is not None:
            if run.rig_kind == "imported":
                raise InputError(f"{run.path} was imported, so it has no rig. Start a new run.")
            design, origin = _own_design(extra, campaign, run.count)
        design = design or design_for(campaign)
        method, select = run.setting("method"), run.setting("select")
        options = (run.rig_kind == "emulated", run.calibration, method, select, origin)
        job = cls(run.path, campaign, design, *options, earlier=run, takes_over=extra is not None)
        if not job.fires:
            return job
        left = max(int(design.total(campaign)) - run.count, 0)
        return replace(job, notices=tuple(require_room(campaign, left, Path(run))))


def require_method(method: str, select: bool) -> None:
    """Refuse now what the fit would refuse after the last shot."""
    if select and method == "derivative":
        raise InputError("Term selection needs the trajectory method. Leave out one of the two.")
    if method not in ("trajectory", "derivative"):
        raise InputError(f'There is no method "{method}". Choose trajectory or derivative.')


def _own_design(given: OwnDesign, campaign: Campaign, first: int) -> tuple[Design, dict[str, Any]]:
    if isinstance(given, Iterable):
        ranges = {node: campaign.amplitude(node) for node in campaign.model.nodes}
        plans = checked_plans(list(given), first, campaign, ranges)
        if not plans:
            raise InputError("The list of shots is empty. Give at least one ShotPlan.")
        return ListedShots(plans, first), {"first": first, "plans": list(map(encode_plan, plans))}
    if not all(callable(getattr(given, name, None)) for name in ("total", "next_batch")):
        raise InputError(
            f"{given!r:.80} is not a design. Give a list of ShotPlan, or an object with the "
            "methods total(campaign) and next_batch(progress)."
        )
    return given, {"first": first, "class": type(given).__qualname__}


def _adjusted(campaign: Campaign, settings: Mapping[str, Any]) -> Campaign:
    for key, value in settings.items():
        parts = split_key(key)
        is_address = len(parts) == 3 and parts[::2] == ("devices", "address")
        may_change = parts in _ADJUSTABLE or is_address
        if not may_change and campaign.with_settings({key: value}) != campaign:
            raise fault(
                parts,
                "a run goes on with the settings and the seed that it began with. Only a device's "
                "address can change: start a new run for anything else.",
            )
    return campaign.with_settings(settings) if settings else campaign
