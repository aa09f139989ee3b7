"""What a design leaves in the run for the next fit, beside its estimate."""

from typing import Any, NamedTuple

from labnet.campaign import Campaign
from labnet.design.balanced.doubts import cleared_by
from labnet.design.balanced.knowledge import with_scatter
from labnet.design.noise import found_sources
from labnet.identification.noise_source import NoiseSource
from labnet.identification.result import Estimate, Result
from labnet.model.imperfections import Imperfection
from labnet.model.shot import Floats
from labnet.storage.run import Run


class HeadStart(NamedTuple):
    values: Floats | None
    noise: list[NoiseSource]
    rig: dict[Imperfection, Estimate]
    cleared: tuple[str, ...]  # the flaws of the rig that are no longer doubted

    @property
    def rig_values(self) -> dict[Imperfection, float]:
        return {name: found.value for name, found in self.rig.items()}


def head_start(run: Run, campaign: Campaign) -> HeadStart:
    """The noise that the design last found, and for balanced shots its values too.

    Such shots magnify any error a thousandfold, so a fit that starts afresh may never find them.
    """
    noted = run.setting("noise")
    noise = [NoiseSource(**source) for source in noted["sources"]]
    if run.campaign.experiment.excitation != "balanced":
        return HeadStart(None, noise, {}, ())
    is_same = campaign.model.labels == run.campaign.model.labels
    return HeadStart(
        run.last_estimate() if is_same else None,
        with_scatter(campaign, noise),
        {
            Imperfection(kind, node): Estimate(value, stderr or float("inf"))
            for kind, node, value, stderr in noted.get("rig", ())
        },
        tuple(noted.get("cleared", ())),
    )


def to_note(run: Run, campaign: Campaign, result: Result, sought_after: int) -> dict[str, Any]:
    """The run's next "noise" entry. The noise was last sought after so many shots."""
    sources = [source.to_dict() for source in found_sources(campaign, result)]
    entry: dict[str, Any] = {"shots": sought_after, "sources": sources}
    if campaign.experiment.excitation == "balanced":
        earlier = run.setting("noise").get("cleared", ())
        entry["cleared"] = sorted(cleared_by(campaign, result).union(earlier))
        entry["rig"] = [
            [*name, value, stderr if stderr < float("inf") else None]  # JSON has no infinity
            for name, (value, stderr) in result.rig.items()
        ]
    return entry
