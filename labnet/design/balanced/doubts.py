"""The flaws of a rig that balanced shots allow for, until a calibration has measured them.

An edge is first tried with faint shots. An offset or a leak that was taken for the edge there would
be extrapolated to a large flow, and the level that cancels it would drive a hidden node far.
"""

from collections.abc import Collection

import numpy as np

from labnet.campaign import Calibration, Campaign
from labnet.campaign.calibration_values import key_of
from labnet.campaign.keys import assign
from labnet.design.noise import felt_nodes
from labnet.identification.result import Result
from labnet.model.imperfections import Imperfection

# Standard deviations, as shares of a node's range. A bias and a leak have the longest shot to act.
_OFFSET, _BIAS, _LEAK = 0.1, 0.05, 0.5
_SLIGHT, _SIGMAS = 1 / 30, 3.0  # an error, as a share of those sizes; and how many are still 0
_WELL, _SHARES = 0.02, (0.03, 0.2, 1.0)  # an edge's relative error, over shares of its amplitude


def unmeasured(
    campaign: Campaign, calibration: Calibration | None, cleared: Collection[str]
) -> list[Imperfection]:
    """Those still in doubt. A gain never is, as the edges take it up without harm."""
    known = calibration or Calibration.typed_in(campaign) or Calibration()
    settled = {*cleared, *(k for k, value in known.values().items() if value.source != "assumed")}
    settled |= {*map(key_of, campaign.calibration.unknown())}
    return [name for name in _widths(campaign) if key_of(name) not in settled]


def doubted(
    campaign: Campaign, calibration: Calibration | None, flaws: Collection[Imperfection]
) -> Calibration:
    """With a wide prior on each of these."""
    known = calibration or Calibration.typed_in(campaign) or Calibration()
    data, widths = known.model_dump(exclude_none=True), _widths(campaign)
    for name in flaws:
        assign(data, key_of(name), {"value": 0.0, "stderr": widths[name]})
    return Calibration.model_validate(data)


def cleared_by(campaign: Campaign, result: Result) -> set[str]:
    """The keys of the biases and leaks that have been looked for closely, and not found.

    Those of many nodes in a row look so alike that a fit which kept them all would lose its digits.
    """
    covariance = np.nan_to_num(result.covariance, posinf=1e100)
    felt = felt_nodes(campaign, result.network, result.values, covariance, _WELL, _SHARES)
    return {
        key_of(name)
        for name, width in _widths(campaign).items()
        if name.kind in ("bias", "leak")
        and name.node in felt
        and (found := result.rig.get(name))
        and abs(found.value) / _SIGMAS < found.stderr < _SLIGHT * width
    }


def flaws_warning(result: Result, flaws: Collection[Imperfection]) -> str:
    name = max(flaws, key=lambda name: abs(result.rig[name].value) / result.rig[name].stderr)
    value, stderr = result.rig[name]
    evidence = (
        "The shots show flaws of the rig that no calibration has measured. The clearest "
        f'is the {name.kind} at node "{name.node}", of {value:.3g} +/- {stderr:.2g}.'
        if abs(value) > _SIGMAS * stderr
        else "The shots suggest flaws of the rig, though none is clear, and it may be chance."
    )
    return (
        f"{evidence} The fit allows for them, but cannot see a wrong gain. Measure the rig with "
        "`labnet calibrate`, and apply the file with `labnet identify --calibration`."
    )


def _widths(campaign: Campaign) -> dict[Imperfection, float]:
    if not (campaign.experiment.interval and campaign.experiment.samples):
        return {}  # a campaign that is only for fitting plans no shots
    network, sampling, widths = campaign.model, campaign.require_experiment(), {}
    for node in network.nodes:
        size = float(np.abs(campaign.span(node)).max())
        widths[Imperfection("bias", node)] = _BIAS * size / sampling.horizon
        if node not in network.looped:  # or else its own edge holds the leak
            widths[Imperfection("leak", node)] = _LEAK / sampling.horizon
        if node in network.measured:
            widths[Imperfection("offset", node)] = _OFFSET * size
            widths[Imperfection("latency", node)] = sampling.interval
    return widths
