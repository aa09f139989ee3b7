"""Which shots to fire."""

from labnet.campaign import Campaign
from labnet.design.adaptive import AdaptiveDesign
from labnet.design.paper import PaperDesign
from labnet.design.protocol import Design, Progress

__all__ = ["Design", "Progress", "design_for"]


def design_for(campaign: Campaign) -> Design:
    """The design that `experiment.design` names."""
    return AdaptiveDesign() if campaign.experiment.design == "adaptive" else PaperDesign()
