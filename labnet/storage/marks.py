"""The operator's marks on a run: shots to leave out of fits, and notes. No sample is deleted."""

import json
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from labnet.model.shot import Shot

Action = Literal["exclude", "include", "note"]
EXCLUDED = "excluded"  # the flag on each sample of an excluded shot
_MOST_LISTED = 20


class Mark(NamedTuple):
    time: datetime
    action: Action
    shots: tuple[int, ...]  # indices from 0; none for a note on the whole run
    note: str

    def __str__(self) -> str:
        verb = {"exclude": "Excluded", "include": "Included", "note": "Note on"}[self.action]
        what = f"{verb} {numbered(self.shots) if self.shots else 'the run'}"
        return f"{what}: {self.note}" if self.note else f"{what}."

    def to_dict(self) -> dict[str, Any]:
        """As JSON documents show it, with shots counted from 1."""
        time, shots = self.time.isoformat(timespec="seconds"), [i + 1 for i in self.shots]
        return {"time": time, "action": self.action, "shots": shots, "note": self.note}


def decode_mark(time: float, action: Action, shots: str, note: str) -> Mark:
    if action not in get_args(Action):
        raise ValueError(f"a mark has the unknown action {action!r}")
    return Mark(datetime.fromtimestamp(time, UTC), action, tuple(map(int, json.loads(shots))), note)


def excluded_by(marks: Iterable[Mark]) -> frozenset[int]:
    """The last word on each shot holds."""
    latest = {i: mark.action for mark in marks if mark.action != "note" for i in mark.shots}
    return frozenset(index for index, action in latest.items() if action == "exclude")


def flagged(shot: Shot) -> Shot:
    """An excluded shot as every reader gets it: whole, and with no sample to fit."""
    traces = {
        node: replace(trace, flags={**trace.flags, EXCLUDED: np.arange(len(trace.times))})
        for node, trace in shot.traces.items()
    }
    return replace(shot, traces=traces)


def numbered(indices: Iterable[int]) -> str:
    """Shots as users count them, as in "shots 3, 7"."""
    numbers = [str(index + 1) for index in sorted(indices)]
    more = f" and {len(numbers) - _MOST_LISTED} more" if len(numbers) > _MOST_LISTED else ""
    return f"shot{'s' * (len(numbers) != 1)} {', '.join(numbers[:_MOST_LISTED])}{more}"
