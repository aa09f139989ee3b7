"""The way into identification: shots in, a result out."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import get_args

import numpy as np

from labnet.campaign import Calibration, Campaign
from labnet.errors import FitError, InputError, did_you_mean
from labnet.identification.derivative.method import fit_derivatives
from labnet.identification.noise_source import NoiseSource
from labnet.identification.result import Method, Result
from labnet.identification.trajectory import fit_trajectories
from labnet.model.imperfections import Imperfection
from labnet.model.shot import Floats, Shot


def fit(
    campaign: Campaign,
    shots: Sequence[Shot],
    *,
    calibration: Calibration | None = None,
    method: str = "trajectory",
    select: bool = False,
    start: Floats | None = None,
    rig_start: Mapping[Imperfection, float] | None = None,
    noise_model: Sequence[NoiseSource] | None = None,
    keep_noise: bool = False,
    interim: bool = False,
    imported: bool = False,
) -> Result:
    """Identify the edges. The result depends only on the arguments.

    `start`, `rig_start` and `noise_model` are an earlier result's. An `interim` fit takes partial
    data and gives no verdict: an edge that nothing has excited yet has an infinite error. It looks
    for noise beyond what is stated only if it is given a `noise_model`, which may be empty. With
    `keep_noise`, that model's sizes stand as long as they suit the shots, which is much quicker.
    `imported` shots have no rig to calibrate, which changes only the advice.
    """
    began = time.perf_counter()
    if method not in get_args(Method):
        raise InputError(f'There is no method "{method}". {did_you_mean(method, get_args(Method))}')
    if select and method == "derivative":
        raise InputError("Term selection needs the trajectory method. Leave out one of the two.")
    references = [shot for shot in shots if shot.kind == "reference"]
    shots = [shot for shot in shots if shot.kind == "design"]
    _require_known_nodes(campaign, shots)
    calibration = calibration or Calibration.typed_in(campaign)
    if method == "derivative":
        result = fit_derivatives(campaign, shots, calibration=calibration)
    else:
        with _trying():
            result = fit_trajectories(
                campaign,
                shots,
                references=references,
                calibration=calibration,
                select=select,
                start=start,
                rig_start=rig_start or {},
                noise_model=noise_model,
                keep_noise=keep_noise,
                interim=interim,
                imported=imported,
            )
    caveats = calibration.caveats() if calibration and not interim else []
    warnings = tuple(dict.fromkeys([*result.warnings, *caveats]))
    return replace(result, warnings=warnings, seconds=time.perf_counter() - began)


@contextmanager
def _trying() -> Iterator[None]:
    """Trial points blow up, and are judged by their cost."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise FitError(
            f"The fit broke down in its arithmetic ({error}), as when the model blows up. Set "
            "experiment.limit, or use a shorter horizon or fewer terms."
        ) from error


def _require_known_nodes(campaign: Campaign, shots: Sequence[Shot]) -> None:
    nodes = campaign.model.nodes
    excited = {node for shot in shots for node in (*shot.pulses, *shot.inputs, *shot.doses)}
    for node in sorted(excited.difference(nodes)):
        hint = did_you_mean(node, nodes)
        raise InputError(f'The shots excite the node "{node}", which the network lacks. {hint}')
