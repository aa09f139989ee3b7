"""What the set-up page would run, and whether it could. Safe to use from any thread."""

from collections.abc import Container
from dataclasses import dataclass

from labnet.campaign import Calibration, Campaign
from labnet.campaign.keys import fault
from labnet.design.check.assessment import Assessment, assess
from labnet.errors import LabnetError
from labnet.rig.wiring import own_plant
from labnet_gui.editor.device_checks import device_faults, pointed_at_wiring
from labnet_gui.editor.draft import Snapshot

MODES = ("simulated", "emulated", "real")


def require_column(
    campaign: Campaign, given: Container[str], key: str, column: str, otherwise: str = ""
) -> None:
    """Ask for an edge's function by its place in the window, where the core names the file's."""
    if missing := [edge for edge in campaign.model.slices if edge not in given]:
        raise fault(
            key,
            f'"{missing[0]}" needs its {column.lower()}, such as -2*x. Type it under {column}, '
            f"among the edges on the Network tab{otherwise}.",
        )


@dataclass(frozen=True)
class Verdict:
    errors: tuple[Exception, ...]
    assessment: Assessment | None = None
    may_end_early: bool = False  # at a target or a time limit
    needs_data: bool = False  # the campaign is only a network, as for imported shots


@dataclass(frozen=True)
class Request:
    snapshot: Snapshot
    mode: str  # one of MODES
    name: str = "campaign"  # for the person at the bench

    @property
    def emulate(self) -> bool:
        return self.mode == "emulated"

    def campaign(self) -> Campaign:
        """The campaign, with its file's comments, for the chosen kind of devices."""
        campaign = self.snapshot.document().validate()
        if self.mode == "simulated" and campaign.devices:
            # The nodes that no actuator drives stay undriven.
            is_partial = len(campaign.excited) < len(campaign.model.nodes)
            excited = {"network.excited": list(campaign.excited)} if is_partial else {}
            return campaign.with_settings({"devices": None, "reset": None} | excited)
        if self.mode != "simulated" and not campaign.devices:
            raise fault("devices", f"{self.mode} devices are chosen, but none is listed. Add one.")
        return campaign

    def calibration(self) -> Calibration | None:
        return self.snapshot.load_calibration()

    def rig_campaign(self) -> Campaign:
        """The campaign, once it is known to have all that opening its rig needs."""
        campaign = self.campaign()
        if self.mode != "real" and not own_plant(campaign):
            truths = campaign.simulation.edges if campaign.simulation else {}
            otherwise = ", or choose Real devices beside Start" * bool(campaign.devices)
            require_column(campaign, truths, "simulation.edges", "True function", otherwise)
            campaign.truth()
        for error in device_faults(campaign, real=self.mode == "real"):
            raise error
        if calibration := self.calibration():
            calibration.check_campaign(campaign)
        return campaign

    def ready(self) -> Campaign:
        """The campaign, or the first reason why it cannot run."""
        if errors := self.judge().errors:
            raise errors[0]
        return self.campaign()

    def judge(self) -> Verdict:
        """All that can be known of a run without touching a device."""
        assessment = None
        errors: list[Exception] = []
        try:
            campaign = self.campaign()
            assessment = assess(campaign)
            errors += map(pointed_at_wiring, assessment.errors)
            campaign.require_experiment()
            self.rig_campaign()
        except LabnetError as error:
            given = self.snapshot.data
            is_bare = assessment is not None and not (
                errors or given.keys() & {"devices", "simulation"} or campaign.experiment.interval
            )
            return Verdict((*errors, error), assessment, needs_data=is_bare)
        experiment = campaign.experiment
        return Verdict(tuple(errors), assessment, bool(experiment.target or experiment.max_time))
