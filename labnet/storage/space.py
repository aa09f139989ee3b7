"""How much disk a run takes, and whether that much is free."""

import os
import shutil
from pathlib import Path

from labnet.campaign import Campaign
from labnet.errors import InputError

_PAGE = 4096  # bytes, as are the next three
_EMPTY_RUN = 50_000
_PER_SHOT, _PER_TRACE = 330, 80  # the header, the plan and the indexes
_WAL = 5_000_000  # beside the run, while it is being written


def run_bytes(campaign: Campaign, shots: int) -> int:
    """About the size of a run with so many shots."""
    traces = len(campaign.model.measured)
    row = traces * (16 * (campaign.experiment.samples or 0) + _PER_TRACE) + _PER_SHOT
    # Short rows share a page, which is left when the next does not fit. Long ones fill theirs.
    each = _PAGE / (_PAGE // row) if row <= _PAGE else row
    return _EMPTY_RUN + round(shots * each)


def free_bytes(path: Path) -> int | None:
    """On the disk where this file or folder is, or would be. None if the system does not say."""
    path = Path(os.path.realpath(path))
    try:
        return shutil.disk_usage(path if os.path.isdir(path) else path.parent).free
    except OSError:
        return None


def require_room(campaign: Campaign, shots: int, path: Path) -> list[str]:
    """Refuse shots that cannot fit on the disk of `path`, or warn if the run may end sooner."""
    needed, free = run_bytes(campaign, shots) + _WAL, free_bytes(path)
    if free is None or needed <= free:
        return []
    message = (
        f"{shots:,} shots need about {sized(needed)} on disk, and only {sized(free)} is free at "
        f"{os.path.abspath(path)}. Make room, choose another disk, or take fewer shots or samples."
    )
    may_end_sooner = campaign.experiment.target or campaign.experiment.max_time
    if may_end_sooner and run_bytes(campaign, 1) + _WAL <= free:
        return [f"The disk will fill unless the run reaches its target or its time. {message}"]
    raise InputError(message, key="experiment.shots")


def sized(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= 0.9995 * size:
            return f"{count / size:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"
