"""Procedures that measure a rig's imperfections."""

from labnet_calibration.procedure import calibrate
from labnet_calibration.steps import Progress, Report, SkipStep, Step

__all__ = ["Progress", "Report", "SkipStep", "Step", "calibrate"]
