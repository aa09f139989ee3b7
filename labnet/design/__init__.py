"""Which shots to fire."""

from labnet.campaign import Campaign
from labnet.design.adaptive import AdaptiveDesign
from labnet.design.balanced.design import BalancedDesign
from labnet.design.excitation import paper_obstacle
from labnet.design.paper import PaperDesign
from labnet.design.protocol import Design, Progress

__all__ = ["Design", "Progress", "design_for", "design_name"]


def design_name(campaign: Campaign) -> str:
    """The one that `experiment.design` names, or else the paper's wherever that applies."""
    experiment = campaign.experiment
    if "design" in experiment.model_fields_set:
        return experiment.design
    is_covered = experiment.excitation in ("impulse", "step") and not paper_obstacle(campaign)
    return "paper" if is_covered else "adaptive"


def design_for(campaign: Campaign) -> Design:
    if campaign.experiment.excitation == "balanced":
        return BalancedDesign()
    return AdaptiveDesign() if design_name(campaign) == "adaptive" else PaperDesign()
