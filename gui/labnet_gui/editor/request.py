"""What the set-up page would run, and whether it could. Safe to use from any thread."""

from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path

from labnet.campaign import Calibration, Campaign
from labnet.campaign.keys import fault
from labnet.design.check.assessment import Assessment, assess
from labnet.errors import LabnetError
from labnet.rig.registry import load_driver
from labnet_gui.editor.draft import Snapshot

MODES = ("simulated", "emulated", "real")


def require_column(campaign: Campaign, given: Container[str], key: str, column: str) -> None:
    """Ask for an edge's function by its place in the window, where the core names the file's."""
    if missing := [edge for edge in campaign.network.edges if edge not in given]:
        raise fault(
            key,
            f'"{missing[0]}" needs its {column.lower()}, such as -2*x. Type it under {column}, '
            "among the edges on the Network tab.",
        )


@dataclass(frozen=True)
class Verdict:
    errors: tuple[Exception, ...]
    assessment: Assessment | None = None
    may_end_early: bool = False  # at a target or a time limit


@dataclass(frozen=True)
class Request:
    snapshot: Snapshot
    mode: str  # one of MODES
    calibration_path: Path | None = None

    @property
    def emulate(self) -> bool:
        return self.mode == "emulated"

    def campaign(self) -> Campaign:
        """The campaign, with its file's comments, for the chosen kind of devices."""
        campaign = self.snapshot.document().validate()
        if self.mode == "simulated" and campaign.devices:
            return campaign.with_settings({"devices": None, "reset": None})
        if self.mode != "simulated" and not campaign.devices:
            raise fault("devices", f"{self.mode} devices are chosen, but none is listed. Add one.")
        return campaign

    def calibration(self) -> Calibration | None:
        return Calibration.load(self.calibration_path) if self.calibration_path else None

    def judge(self) -> Verdict:
        """All that can be known of a run without touching a device."""
        assessment = None
        errors: list[Exception] = []
        try:
            campaign = self.campaign()
            assessment = assess(campaign)
            errors += assessment.errors
            campaign.require_experiment()
            if self.mode != "real":
                truths = campaign.simulation.edges if campaign.simulation else {}
                require_column(campaign, truths, "simulation.edges", "True function")
                campaign.truth()
            for name, device in campaign.devices.items():
                load_driver(name, device.driver)
            self.calibration()
        except LabnetError as error:
            return Verdict((*errors, error), assessment)
        experiment = campaign.experiment
        return Verdict(tuple(errors), assessment, bool(experiment.target or experiment.max_time))
