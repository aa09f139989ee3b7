"""How a run is to be fitted. Safe to use from any thread."""

from dataclasses import dataclass
from typing import Self

from labnet.acquisition.results import identify
from labnet.campaign import Calibration, Campaign
from labnet.identification.result import Method, Result
from labnet.storage.run import Run


@dataclass(frozen=True)
class FitSettings:
    """Plain text, so that the preferences can keep it."""

    method: Method = "trajectory"
    select: bool = False
    campaign: str = ""  # with other dictionaries; empty for the run's own
    calibration: str = ""  # the same

    @classmethod
    def as_begun(cls, run: Run) -> Self:
        return cls(run.setting("method") or "trajectory", bool(run.setting("select")))

    def view(self, run: Run) -> Run:
        """The run as the fit sees it."""
        return run.viewed_with(
            Campaign.from_toml(self.campaign) if self.campaign else run.campaign,
            Calibration.from_toml(self.calibration) if self.calibration else run.calibration,
        )

    def fit(self, run: Run) -> Result:
        return identify(self.view(run), method=self.method, select=self.select)
