"""The campaign being edited: its data, valid or not, and the history of its edits."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from PySide6.QtCore import QObject, Signal

from labnet.campaign import Calibration
from labnet.campaign.document import CampaignDocument
from labnet.campaign.keys import assign, plain
from labnet.campaign.text import naming, parse_toml
from labnet.errors import InputError
from labnet.model.network import edge_name

Key = tuple[str, ...]
Data = dict[str, Any]

STARTER = """\
name = "New campaign"
seed = 1

[network]
edges = ["1 -> 2"]
dictionary = ["x", "x^2", "x^3"]

[experiment]
shots = 30
interval = 0.1
samples = 10

[simulation]
noise = 0.001

[simulation.edges]
"1 -> 2" = "-x + 0.5*x^2"
"""


@dataclass(frozen=True)
class Snapshot:
    """One state of a draft. It never changes, so other threads may read it."""

    source: str  # the file as it was opened, for its comments
    data: Data
    loose: tuple[str, ...] = ()  # nodes without an edge yet, which a campaign cannot hold
    order: tuple[str, ...] = ()  # of the nodes in the tables, once a new name would upset it
    calibration: str = ""  # as its file has it
    edge_order: tuple[
        str, ...
    ] = ()  # of the edges in the tables, since a file lists the flows apart

    @classmethod
    def of(cls, text: str, calibration: Calibration | None = None) -> Self:
        kept = calibration.to_toml() if calibration else ""
        return cls(text, plain(parse_toml(text)), calibration=kept)

    def load_calibration(self) -> Calibration | None:
        with naming("The campaign's calibration"):
            return Calibration.from_toml(self.calibration) if self.calibration else None

    @cached_property
    def standard(self) -> Data:
        """The data with each edge in its standard spelling, for looking things up."""
        return _respelt(self.data)

    def document(self) -> CampaignDocument:
        document = CampaignDocument(self.source)
        document.update(self.data)
        return document


class Draft(QObject):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.load(Snapshot.of(STARTER), None)

    def load(self, snapshot: Snapshot, path: Path | None) -> None:
        self.snapshot = self.saved = snapshot
        self.path = path
        self._past: list[Snapshot] = []
        self._future: list[Snapshot] = []
        self._typing: Key | None = None
        self.changed.emit()

    @property
    def modified(self) -> bool:
        now, then = self.snapshot, self.saved
        # As text, NaN equals NaN.
        return (repr(now.data), now.calibration) != (repr(then.data), then.calibration)

    def get(self, key: Key) -> Any:
        return find(self.snapshot.standard, key)

    def table(self, key: Key) -> Data:
        """The table at a key, or an empty one if something else is there."""
        return value if isinstance(value := self.get(key), dict) else {}

    def set(self, key: Key, value: Any) -> None:
        """None removes the key. Successive changes of one key are undone together."""
        with self.editing(typing=key) as data:
            put(data, key, value)

    def set_calibration(self, text: str) -> None:
        with self.editing(calibration=text):
            pass

    @contextmanager
    def editing(self, *, typing: Key | None = None, **others: Any) -> Iterator[Data]:
        """A copy of the data to change, as one step of the history with the snapshot's `others`."""
        data = plain(self.snapshot.data)
        yield data
        edited = replace(self.snapshot, data=data, **others)
        if repr(edited) == repr(self.snapshot):
            return
        if typing is None or typing != self._typing:
            self._past.append(self.snapshot)
        self.snapshot, self._future, self._typing = edited, [], typing
        self.changed.emit()

    def undo(self) -> None:
        self._step(self._past, self._future)

    def redo(self) -> None:
        self._step(self._future, self._past)

    def _step(self, origin: list[Snapshot], behind: list[Snapshot]) -> None:
        if origin:
            behind.append(self.snapshot)
            self.snapshot, self._typing = origin.pop(), None
            self.changed.emit()


def standard_edge(text: str) -> str:
    """An edge in its standard spelling, and any other text as it is."""
    with suppress(InputError):
        return edge_name(text)
    return text


def _respelt(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    return {standard_edge(key): _respelt(value) for key, value in data.items()}


def find(data: Any, key: Key) -> Any:
    for part in key:
        data = data.get(part) if isinstance(data, dict) else None
    return data


def put(data: Data, key: Key, value: Any) -> None:
    """Set or remove a key. An inner table that this empties goes too."""
    assign(data, key, value)
    if value is None and len(key) > 2 and find(data, key[:-1]) == {}:
        put(data, key[:-1], None)
