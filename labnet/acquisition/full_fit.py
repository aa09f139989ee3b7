"""The fit of all of a run's shots, with every check."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from labnet.acquisition.head_start import head_start
from labnet.campaign import Calibration, Campaign
from labnet.design.balanced.doubts import doubted, flaws_warning, unmeasured
from labnet.errors import FitError
from labnet.identification.diagnostics.warnings import scatter_warnings
from labnet.identification.fit import fit
from labnet.identification.result import Result
from labnet.model.shot import Shot
from labnet.storage.run import Run

_CLEAR = 5.0  # standard errors, past which the design has surely found a flaw


def full_fit(
    run: Run,
    campaign: Campaign,
    shots: Sequence[Shot],
    calibration: Calibration | None,
    **options: Any,
) -> Result:
    """Afresh, unless the shots are balanced: then from where the design left off.

    Flaws of the rig that nobody has measured are then fitted too, if the shots call for them, and
    pass every check with them.
    """
    if run.campaign.experiment.excitation != "balanced":
        return fit(campaign, shots, calibration=calibration, **options)
    last = head_start(run, campaign)
    options |= {"start": last.values, "rig_start": last.rig_values, "noise_model": last.noise}
    resume = partial(fit, campaign, shots, **options)
    every, left = (unmeasured(campaign, calibration, cleared) for cleared in ((), last.cleared))
    is_flawed = any(abs(x.value) > _CLEAR * x.stderr for n, x in last.rig.items() if n in left)
    plain = None if is_flawed else resume(calibration=calibration)
    if plain and _describes(plain, campaign):
        return plain
    # A flaw that was too slight to see in the first shots can still show in all of them.
    for flaws in filter(None, [left] + [every] * (every != left)):
        with suppress(FitError):
            result = resume(calibration=doubted(campaign, calibration, flaws))
            if _describes(result, campaign):
                return replace(result, warnings=(flaws_warning(result, flaws), *result.warnings))
    return plain or resume(calibration=calibration)


def _describes(result: Result, campaign: Campaign) -> bool:
    """With enough scatter any model passes its checks, so the scatter must be plausible too."""
    has_passed = result.converged and all(check.outcome != "failed" for check in result.checks)
    return has_passed and not any(scatter_warnings(result, campaign.noise))
