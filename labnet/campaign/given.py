"""A script may give a campaign or a calibration, or the path of its file."""

from os import PathLike

from labnet.campaign.calibration import Calibration
from labnet.campaign.campaign import Campaign

File = str | PathLike[str]


def as_campaign(given: Campaign | File) -> Campaign:
    return given if isinstance(given, Campaign) else Campaign.load(given)


def as_calibration(given: Calibration | File | None) -> Calibration | None:
    return given if given is None or isinstance(given, Calibration) else Calibration.load(given)
