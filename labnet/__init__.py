"""Hardware-in-the-loop identification of nonlinear networks.

campaign = labnet.Campaign.load("path3.toml")
run = labnet.acquire(campaign, "path3.labnet")
result = labnet.identify(run)
"""

import importlib
from typing import TYPE_CHECKING, Any

from labnet.errors import FitError, InputError, Interrupted, LabnetError, RigError, StorageError

if TYPE_CHECKING:
    from labnet.acquisition import events
    from labnet.acquisition.results import identify
    from labnet.acquisition.scheduler import Scheduler
    from labnet.api.analysis import export, predict, use_formulas
    from labnet.api.importing import import_table
    from labnet.api.scripting import acquire, add_shots, resume
    from labnet.api.sweep import sweep
    from labnet.campaign import Calibration, Campaign
    from labnet.design import Design, Progress
    from labnet.design.check.advice import advise
    from labnet.design.check.assessment import assess
    from labnet.identification.result import Result
    from labnet.identification.splines.formulas import formulas
    from labnet.model.shot import ShotPlan
    from labnet.storage.editing import mark
    from labnet.storage.run import Run
    from labnet_calibration import calibrate
    from labnet_drivers.generic.functions import define_driver

__all__ = [
    "Calibration", "Campaign", "Design", "FitError", "InputError", "Interrupted", "LabnetError",
    "Progress", "Result", "RigError", "Run", "Scheduler", "ShotPlan", "StorageError", "acquire",
    "add_shots", "advise", "assess", "calibrate", "define_driver", "events", "export", "formulas",
    "identify", "import_table", "mark", "predict", "resume", "sweep", "use_formulas",
]  # fmt: skip

# Names load on first use, so that `labnet --help` does not wait for NumPy.
_HOMES = {
    "labnet.acquisition.results": ("identify",),
    "labnet.api.analysis": ("export", "predict", "use_formulas"),
    "labnet.acquisition.scheduler": ("Scheduler",),
    "labnet.api.scripting": ("acquire", "add_shots", "resume"),
    "labnet.api.sweep": ("sweep",),
    "labnet.campaign": ("Calibration", "Campaign"),
    "labnet.design": ("Design", "Progress"),
    "labnet.design.check.advice": ("advise",),
    "labnet.design.check.assessment": ("assess",),
    "labnet.identification.result": ("Result",),
    "labnet.identification.splines.formulas": ("formulas",),
    "labnet.model.shot": ("ShotPlan",),
    "labnet.api.importing": ("import_table",),
    "labnet.storage.editing": ("mark",),
    "labnet.storage.run": ("Run",),
    "labnet_calibration": ("calibrate",),
    "labnet_drivers.generic.functions": ("define_driver",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("labnet-hil")
    if name == "events":
        return importlib.import_module("labnet.acquisition.events")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home), name)
    raise AttributeError(f"module 'labnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
