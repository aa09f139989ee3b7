"""The campaign and the calibration record, as validated data."""

from labnet.campaign.calibration import Calibration
from labnet.campaign.campaign import Campaign

__all__ = ["Calibration", "Campaign"]
