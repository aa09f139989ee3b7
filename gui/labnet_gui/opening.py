"""Reading a file that may be a campaign, a run or data to import. Safe to use from any thread."""

from collections.abc import Sequence
from pathlib import Path

from labnet.campaign import Campaign
from labnet.campaign.document import CampaignDocument
from labnet.errors import InputError
from labnet.storage.run import Run
from labnet_gui.editor.draft import Snapshot
from labnet_gui.editor.files import with_its_calibration
from labnet_gui.live.pictures import Subject


def read_file(
    path: Path, sets: Sequence[str] = (), seed: int | None = None
) -> Snapshot | Subject | None:
    """None for data to import. A campaign with mistakes opens, so that they can be mended."""
    if is_run(path):
        if sets or seed is not None:
            raise InputError(
                f"{path} is a run, which keeps the settings that it began with. Leave out --set "
                "and --seed, or give a campaign."
            )
        run = Run.open(path)
        return Subject(run.campaign, path.absolute(), run.rig_kind, run.calibration)
    if sets or seed is not None:
        changed = Campaign.load(path, overrides=sets, seed=seed)
        return with_its_calibration(Snapshot.of(changed.to_toml()), path)
    try:
        snapshot = Snapshot.of(CampaignDocument.load(path).text)
    except InputError:
        if path.exists() and path.suffix.lower() != ".toml":
            return None
        raise
    if snapshot.data.keys() & {"sensors", "nodes"} and "network" not in snapshot.data:
        raise InputError(f"{path} is a calibration. Load it on the Devices tab of a campaign.")
    return with_its_calibration(snapshot, path)


def is_run(path: Path) -> bool:
    if path.suffix.lower() == ".labnet":
        return True
    try:
        Run.open(path)
    except InputError:
        return False
    return True
