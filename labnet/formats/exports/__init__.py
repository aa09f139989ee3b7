"""Writing a run, or what was found from it, in the format that a file's extension names."""

import filecmp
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
from labnet.identification.splines import formulas
from labnet.model.reported import written
from labnet.storage.run import Run
from labnet.storage.salvage import DAMAGED
from labnet.storage.sources import is_source
from labnet.storage.state import marks_document, state_warnings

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
    _refuse_what_is_precious(run, path)
    status, count = run.status, run.count
    with replacing(path) as file:
        if suffix == ".csv":
            write_table(file, run.campaign, run.iter_shots)
            file.flush()
            _refuse_an_unrecorded_source(run, path, file.name)
            return _shot_warnings(run, status, count)
        holds_shots = suffix in (".npz", ".mat")
        try:
            fitted = result() if callable(result) else result
            if fitted is None:
                raise InputError(f"A {suffix} file holds a result. Identify the run first.")
        except InputError as error:
            if not holds_shots:
                raise
            write_arrays(file, suffix, run, None)
            no_fit = f"The file holds the shots, but no fit. {error}"
            return [no_fit, *(w for w in _shot_warnings(run, status, count) if w != str(error))]
        if holds_shots:
            write_arrays(file, suffix, run, fitted)
        else:
            file.write(_TEXTS[suffix](run, fitted).encode())
    return warnings_of(fitted)


def _shot_warnings(run: Run, status: str, count: int) -> list[str]:
    """For a file that holds the shots alone. A fit brings its own warnings."""
    if run.is_salvaged:  # which reading the shots may only now have shown
        status, count = run.status, run.count
    damage = [warning for warning in run.warnings if warning.startswith(DAMAGED)]
    return [*damage, *state_warnings(run, status, count)]


def _refuse_what_is_precious(run: Run, path: str | PathLike[str]) -> None:
    if not os.path.isfile(path):
        return
    if is_source(path, run.setting("sources")):
        raise InputError(
            f"{run.path} was imported from {path}, and labnet never replaces source data. Export "
            "to another name."
        )
    with suppress(OSError):
        if os.path.samefile(path, run):  # first: closing it would drop this process's locks on it
            raise InputError(f"{path} is the run itself. Export to another name.")
        with open(path, "rb") as existing:
            if existing.read(15) == b"SQLite format 3":
                raise InputError(f"{path} is a run or a database. Export to another name.")


def _refuse_an_unrecorded_source(run: Run, path: str | PathLike[str], written: str) -> None:
    """If an imported run does not name its sources, any table but its own export may be one."""
    is_in_doubt = run.rig_kind == "imported" and not run.setting("sources")
    if is_in_doubt and os.path.isfile(path) and not filecmp.cmp(path, written, shallow=False):
        raise InputError(
            f"{path} may be the table that {run.path} was imported from, and labnet never replaces "
            "source data. Export to another name, or delete that file first."
        )


def _json_document(run: Run, result: Result) -> str:
    at = written(result.network)
    document = result.to_dict() | {
        "name": run.campaign.name,
        "unknowns": [result.network.labels[column] for column in at],
        "covariance": result.covariance[np.ix_(at, at)].tolist(),
        "formulas": formulas.document(result),
        "rig": run.rig_kind,  # released with this meaning, so the fitted values go beside it
        "rig_values": result.to_dict()["rig"],
        "devices": run.identities,
        "provenance": run.provenance,
        "campaign": run.campaign.to_toml(),
        "calibration": run.calibration and run.calibration.to_toml(),
        **marks_document(run),
    }
    strict = json.loads(json.dumps(document), parse_constant=lambda _: None)  # JSON has no NaN
    return json.dumps(strict, indent=2) + "\n"


_TEXTS = {
    ".json": _json_document,
    ".tex": latex_document,
    ".py": python_script,
    ".html": html_report,
}
