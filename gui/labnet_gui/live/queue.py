"""Campaigns that wait their turn. Each starts when the one before it has finished."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QDialog, QWidget

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet_gui.editor.draft import Snapshot
from labnet_gui.editor.request import Request
from labnet_gui.live.control import RunControl
from labnet_gui.opening import read_file
from labnet_gui.parts import dialogs, interlock
from labnet_gui.parts.listing import Listing
from labnet_gui.parts.tasks import run_in_background
from labnet_gui.parts.widgets import Label, Message, button, column, row
from labnet_gui.preferences import unused_run_path

_ABOUT = (
    "Each campaign runs as it was when it was added, on the kind of devices chosen then. Stop, or "
    "a failure, halts the queue."
)


@dataclass(eq=False)
class Entry:
    request: Request
    campaign: Campaign
    folder: Path  # for its run
    is_allowed: bool = False  # to move real outputs
    state: str = "waiting"
    run: str = ""


class RunQueue(QDialog):
    """It goes on while it is closed."""

    changed = Signal()

    def __init__(
        self,
        parent: QWidget,
        runs: RunControl,
        in_setup: Callable[[], tuple[Request, Path]],
        when_rig_is_free: Callable[[Callable[[], None]], object],
    ) -> None:
        """`in_setup` gives the campaign that is being edited, and the folder for its runs."""
        super().__init__(parent)
        self.setWindowTitle("Queue")
        self._runs, self._in_setup, self._when_rig_is_free = runs, in_setup, when_rig_is_free
        self.entries: list[Entry] = []
        self.is_running = False
        self._current: Entry | None = None
        self.table = Listing("Campaign", "Devices", "State", "Run", stretch=(0, 3))
        self.problem = Message()
        self.add_button = button("Add the one in Set-up", self.add_from_setup)
        self._go = button("Run the queue", self._run, kind="primary")
        buttons = row(
            *(self.add_button, button("Add a file…", self._choose), button("Remove", self._remove)),
            *(None, button("Close", self.hide), self._go),
        )
        about = Label(_ABOUT, tone="muted", wrap=True)
        self.setLayout(column(about, self.table, self.problem, buttons, grow=self.table, margin=12))
        self.resize(self.fontMetrics().height() * 44, self.fontMetrics().height() * 20)
        runs.ended.connect(self._ended)
        self._show()

    @property
    def waiting(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.state == "waiting"]

    @property
    def live(self) -> list[str]:
        """The campaigns that may move real outputs without a further question."""
        allowed = (entry.request for entry in self.waiting if entry.is_allowed)
        return [request.name for request in allowed if request.mode == "real"]

    def add_from_setup(self) -> None:
        request, folder = self._in_setup()
        self.show()
        self._add(lambda: request, folder)

    def halt(self) -> None:
        self.is_running = False
        for entry in self.entries:
            entry.is_allowed = False
        self._show()

    def _choose(self) -> None:
        dialogs.choose_file(self, "Add a campaign", dialogs.CAMPAIGNS, self._add_file)

    def _add_file(self, path: Path) -> None:
        mode = self._in_setup()[0].mode

        def read() -> Request:
            snapshot = read_file(path)
            if not isinstance(snapshot, Snapshot):
                raise InputError(f"{path.name} is not a campaign. Choose a .toml file.")
            kind = "real" if mode == "real" else "emulated"
            return Request(
                snapshot, kind if snapshot.data.get("devices") else "simulated", path.name
            )

        self._add(read, path.parent)

    def _add(self, read: Callable[[], Request], folder: Path) -> None:
        def judged() -> Entry:  # now, and not in the middle of the night
            request = read()
            return Entry(request, request.ready(), folder)

        def append(entry: Entry) -> None:
            self.entries.append(entry)
            self.problem.hide()
            self._show()

        run_in_background(self, judged, append, lambda e: self.problem.say(dialogs.describe(e)))

    def _remove(self) -> None:
        chosen = {self.entries[at.row()] for at in self.table.selectedIndexes()} - {self._current}
        self.entries = [entry for entry in self.entries if entry not in chosen]
        self._show()

    def _run(self) -> None:
        waiting = self.waiting

        def allow() -> None:
            for entry in waiting:
                entry.is_allowed = True
            self.is_running = True
            self._show()
            if not self._runs.acquisition:
                self._next()

        def allow_when_free() -> None:
            if self._runs.acquisition:
                allow()
            else:
                self._when_rig_is_free(allow)

        real = [(e.request.name, e.campaign) for e in waiting if e.request.mode == "real"]
        interlock.confirm(self, "Run the queue", real, allow_when_free, self.halt)

    def _next(self) -> None:
        entry = next(iter(self.waiting), None)
        if not (self.is_running and entry):
            self.halt()
        elif entry.request.mode == "real" and not entry.is_allowed:  # it was added since
            self.halt()
            self._run()
        else:
            out = unused_run_path(entry.folder, Path(entry.request.name).stem)
            self._current, entry.state, entry.run = entry, "running", out.name
            self._runs.start(entry.request, out, make_folder=True, is_allowed=True)
            self._show()

    def _ended(self, state: str) -> None:
        if self._current:
            self._current.state, self._current = state, None
        if state == "finished":
            self._next()
        else:
            self.halt()

    def _show(self) -> None:
        self.table.fill((e.request.name, e.request.mode, e.state, e.run) for e in self.entries)
        self._go.setEnabled(bool(self.waiting) and not self.is_running)
        self.changed.emit()
