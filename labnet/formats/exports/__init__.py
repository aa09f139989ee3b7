"""Writing a run, or what was found from it, in the format that a file's extension names."""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from pathlib import Path

import numpy as np

from labnet.campaign.text import replacing
from labnet.errors import InputError
from labnet.formats.exports.arrays import write_arrays
from labnet.formats.exports.latex import latex_document
from labnet.formats.exports.report import html_report
from labnet.formats.exports.script import python_script
from labnet.formats.exports.summary import warnings_of
from labnet.formats.table.writer import write_table
from labnet.identification.result import Result
from labnet.storage.run import Run

__all__ = ["FORMATS", "export"]

FORMATS = {
    ".html": "Report",
    ".csv": "Shots table",
    ".npz": "NumPy arrays",
    ".mat": "MATLAB arrays",
    ".json": "Result as JSON",
    ".tex": "LaTeX equations",
    ".py": "Python model",
}


def export(
    run: Run, path: str | PathLike[str], result: Result | Callable[[], Result] | None = None
) -> list[str]:
    """Write the file whole or not at all, and give the warnings that go with it.

    A function for `result` is called only if the format holds a fit.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        choices = ", ".join(f"{known} ({what})" for known, what in FORMATS.items())
        raise InputError(f"Cannot tell a format from the name {path}. End it in one of {choices}.")
    with suppress(OSError):
        if os.path.samefile(path, run):
            raise InputError(f"{path} is the run itself. Export to another name.")
        if os.path.isfile(path):
            with open(path, "rb") as existing:
                if existing.read(15) == b"SQLite format 3":
                    raise InputError(f"{path} is a run or a database. Export to another name.")
    with replacing(path) as file:
        if suffix == ".csv":
            write_table(file, run.campaign, run.iter_shots)
            return []
        holds_shots = suffix in (".npz", ".mat")
        try:
            fitted = result() if callable(result) else result
            if fitted is None:
                raise InputError(f"A {suffix} file holds a result. Identify the run first.")
        except InputError as error:
            if not holds_shots:
                raise
            write_arrays(file, suffix, run, None)
            return [f"The file holds the shots, but no fit. {error}"]
        if holds_shots:
            write_arrays(file, suffix, run, fitted)
        else:
            file.write(_TEXTS[suffix](run, fitted).encode())
    return warnings_of(fitted)


def _json_document(run: Run, result: Result) -> str:
    covariance = np.where(np.isfinite(result.covariance), result.covariance, np.nan)
    document = result.to_dict() | {
        "name": run.campaign.name,
        "unknowns": result.network.labels,
        "covariance": covariance.tolist(),
        "rig": run.rig_kind,
        "devices": run.identities,
        "provenance": run.provenance,
        "campaign": run.campaign.to_toml(),
        "calibration": run.calibration and run.calibration.to_toml(),
    }
    strict = json.loads(json.dumps(document), parse_constant=lambda _: None)  # JSON has no NaN
    return json.dumps(strict, indent=2) + "\n"


_TEXTS = {
    ".json": _json_document,
    ".tex": latex_document,
    ".py": python_script,
    ".html": html_report,
}
