"""What anyone who uses a run's shots must be told about the state that it is in."""

from collections.abc import Iterator
from typing import Any

from labnet.storage.marks import numbered
from labnet.storage.run import Run, split_warning


def marks_document(run: Run) -> dict[str, Any]:
    """The JSON keys for the operator's marks, with shots counted from 1."""
    excluded = sorted(index + 1 for index in run.excluded)
    return {"excluded": excluded, "marks": [mark.to_dict() for mark in run.marks()]}


def no_shots(run: Run) -> str:
    if run.is_salvaged:
        return f"{run.path} is damaged, and no shot could be saved from it. Use another copy."
    return (
        f"{run.path} holds no shots yet. Wait for some, or use labnet resume. If it is a copy of "
        "an unfinished run, also copy the -wal file beside that."
    )


def state_warnings(run: Run, status: str, shots: int) -> Iterator[str]:
    """`status` is as it was before so many shots were read."""
    if excluded := run.excluded:
        yield f"Excluded by the operator, and not fitted: {numbered(excluded)}."
    if status != "running" and run.is_split:
        yield split_warning(run.path)
    share = f"{shots} of its {max(run.total, shots)} shots"
    if not shots:
        yield no_shots(run)
    elif status == "running":
        yield f"The run is still being written: this result is from {share}."
    elif status != "finished":
        yield f"The run is unfinished, with {share}. Finish it with: labnet resume {run.path}"
    elif run.setting("ending") == "max_time":
        limit = run.campaign.experiment.max_time
        yield f"The run ended at experiment.max_time = {limit:g} s, with {share}."
