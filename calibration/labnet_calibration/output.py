"""Where a calibration is saved, and how its values read."""

import math
import os
import shutil
from os import PathLike
from pathlib import Path

from labnet.campaign import Calibration
from labnet.campaign.calibration_values import Measurement
from labnet.campaign.keys import split_key
from labnet.campaign.text import replacing
from labnet.errors import InputError

_UNITS = {"latency": " s", "leak": " /s", "bias": " /s"}


def check_target(path: str | PathLike[str]) -> None:
    """Refuse, before any bench time is spent, a file that cannot or must not be written."""
    target = Path(path)
    if not (os.path.isdir(target.parent) and os.access(target.parent, os.W_OK)):
        raise InputError(f"Cannot write {path}. Name a file in a folder that exists and is yours.")
    if os.path.exists(target) and not (target.is_file() and target.stat().st_size == 0):
        try:
            Calibration.load(target)
        except InputError:
            raise InputError(
                f"{path} exists, and is not a calibration that could be replaced. Choose another "
                "name."
            ) from None


def save(calibration: Calibration, path: str | PathLike[str]) -> None:
    """An earlier calibration of that name is kept beside it, with .bak added."""
    check_target(path)
    if os.path.exists(path) and os.path.getsize(path):
        with open(path, "rb") as earlier, replacing(f"{os.fspath(path)}.bak") as backup:
            shutil.copyfileobj(earlier, backup)
    calibration.save(path)


def format_value(key: str, known: Measurement) -> str:
    """To the second digit of its error, with its unit."""
    quantity = split_key(key)[-1]
    scale, unit = (100, " %") if quantity == "nonlinearity" else (1, _UNITS.get(quantity, ""))
    value, stderr = scale * known.value, scale * known.stderr
    if not stderr:
        return f"{value:.6g}{unit}"
    digits = min(max(1 - math.floor(math.log10(stderr)), 0), 9)
    return f"{round(value, digits) + 0.0:.{digits}f} +/- {stderr:.{digits}f}{unit}"
