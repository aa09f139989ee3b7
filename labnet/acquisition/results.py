"""Identifying from a run: the fit, with the warnings that only the run can give."""

from collections.abc import Iterator
from dataclasses import replace

from labnet.acquisition.full_fit import full_fit
from labnet.acquisition.job import require_method
from labnet.acquisition.quick_fit import QuickFit
from labnet.campaign import Calibration, Campaign
from labnet.campaign.given import File, as_calibration, as_campaign
from labnet.errors import InputError
from labnet.identification.curves import largest_error
from labnet.identification.result import Method, Result
from labnet.model.shot import Shot
from labnet.storage.run import Run
from labnet.storage.state import no_shots, state_warnings


def identify(
    run: Run | File,
    *,
    method: Method = "trajectory",
    select: bool = False,
    calibration: Calibration | File | None = None,
    campaign: Campaign | File | None = None,
    interim: bool = False,
) -> Result:
    """Identify the network afresh from a run's shots, also while it is being written.

    `calibration` takes the place of the run's own, and `campaign` brings other dictionaries.
    `interim` asks for a quick estimate, of bounded cost and without the checks.
    """
    require_method(method, select)
    run = Run.open(run)
    campaign = as_campaign(campaign or run.campaign).without_simulation()
    calibration = as_calibration(calibration) or run.calibration
    warnings = _calibration_warnings(run, campaign, calibration)
    status = run.status  # before the shots, so that "finished" means that all were read
    if not run.count:
        raise InputError(no_shots(run))
    if interim:
        result = QuickFit(run, campaign, calibration)(run.count)
    else:
        shots = run.shots_to_fit()
        if not shots:
            raise InputError(
                f"Every shot of {run.path} is excluded or damaged. Take some back with labnet "
                "mark --include, or use another copy."
            )
        _require_recorded_nodes(campaign, shots)
        result = full_fit(
            run,
            campaign,
            shots,
            calibration=calibration,
            method=method,
            select=select,
            imported=run.rig_kind == "imported",
        )
    if not (select or interim) and run.setting("select"):
        warnings.append(
            "This run was made with --select, and this result keeps every term. Add --select to "
            "get the run's own result."
        )
    if run.is_salvaged:
        status = run.status
    fired = result.shots if interim else max(result.shots, run.count * (status != "running"))
    warnings = [*run.warnings, *warnings, *state_warnings(run, status, fired)]
    warnings += _target_warnings(run, status, result)
    return replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *warnings])))


def _require_recorded_nodes(campaign: Campaign, shots: list[Shot]) -> None:
    recorded = {node for shot in shots for node in shot.traces}
    if missing := [node for node in campaign.model.measured if node not in recorded]:
        raise InputError(
            f'The run has no samples of node "{missing[0]}". Take it out of the measured nodes.',
            key="network.measured",
        )


def _calibration_warnings(
    run: Run, campaign: Campaign, calibration: Calibration | None
) -> list[str]:
    if calibration:
        return calibration.check_rig(run.identities, run.date) + calibration.check_campaign(
            campaign
        )
    if run.rig_kind not in ("real", "emulated"):
        return []
    return [
        "This run is uncalibrated, so the hidden nodes' scales rest on the actuators' nominal "
        "gains. A gain error leaves no trace in the fit, and the error bars leave it out. Measure "
        "the rig with labnet calibrate, and apply the file with labnet identify --calibration."
    ]


def _target_warnings(run: Run, status: str, result: Result) -> Iterator[str]:
    experiment = run.campaign.experiment
    is_acquired = status == "finished" and run.rig_kind != "imported"
    if not (is_acquired and experiment.target):
        return
    if (error := largest_error(result, run.campaign)) > experiment.target:
        yield (
            f"The target of {experiment.target:g} was not reached: the largest standard error is "
            f"{error:.2g}. Allow more shots, or use the adaptive design."
        )
