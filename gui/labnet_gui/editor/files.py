"""Opening and saving the campaign in the editor, without ever losing an edit unasked.

A campaign's calibration is kept beside it: that of bench.toml is bench.calibration.toml.
"""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from PySide6.QtCore import QObject, Signal

from labnet.campaign.text import read_text, replacing
from labnet_gui.editor.draft import Snapshot
from labnet_gui.editor.page import SetupPage
from labnet_gui.parts import dialogs
from labnet_gui.parts.tasks import run_in_background
from labnet_gui.preferences import Preferences, unused_run_path

Then = Callable[[], object]


def calibration_beside(campaign: Path) -> Path:
    return campaign.with_name(f"{campaign.stem}.calibration.toml")


def with_its_calibration(snapshot: Snapshot, campaign: Path) -> Snapshot:
    path = calibration_beside(campaign)
    return replace(snapshot, calibration=read_text(path)) if path.is_file() else snapshot


def _save_calibration(text: str, path: Path) -> None:
    """One that it replaces or removes took bench time, and is kept with .bak added."""
    if path.is_file():
        if path.read_bytes() == text.encode():
            return
        os.replace(path, f"{path}.bak")
    if text:
        with replacing(path) as file:
            file.write(text.encode())


class CampaignFiles(QObject):
    loaded = Signal()
    saved = Signal(object)  # the Path

    def __init__(self, page: SetupPage, preferences: Preferences) -> None:
        super().__init__(page)
        self._page, self._draft, self._preferences = page, page.draft, preferences
        self.is_open = False

    def load(
        self, snapshot: Snapshot, path: Path | None, *, stem: str = "", mode: str = ""
    ) -> None:
        """With no path, as for an example, saving asks for a name. No file chooses real devices."""
        self.is_open, self._page.stem = True, path.stem if path else stem or "campaign"
        self._draft.load(snapshot, path)
        mode = (mode or "emulated") if snapshot.data.get("devices") else "simulated"
        self._page.mode.setCurrentIndex(self._page.mode.findData(mode))
        self.suggest_run()
        self.loaded.emit()

    @property
    def name(self) -> str:
        return self._draft.path.name if self._draft.path else f"{self._page.stem} (not saved)"

    @property
    def folder(self) -> Path:
        """Where its runs go."""
        return self._draft.path.parent if self._draft.path else self._preferences.folder

    def suggest_run(self) -> Path:
        """A name that is free, beside the campaign if that has a file."""
        free = unused_run_path(self.folder, self._page.stem)
        self._page.out.suggest(free)
        return free

    def after_saving_or_discarding(self, then: Then) -> None:
        self._page.finish_typing()
        if not self._draft.modified:
            then()
            return
        answers = {"Save": lambda: self.save(then), "Discard": then, "Cancel": None}
        text = f'Save the changes to the campaign "{self._page.stem}"?'
        dialogs.ask(self._page, "Unsaved changes", text, answers)

    def save(self, then: Then | None = None) -> None:
        if self._draft.path:
            self._write(self._draft.path, then)
        else:
            self.save_as(then)

    def save_as(self, then: Then | None = None) -> None:
        folder = self._preferences.folder
        name = (
            self._draft.path
            or (folder if folder.is_dir() else Path.cwd()) / f"{self._page.stem}.toml"
        )
        dialogs.choose_file(
            self._page,
            "Save the campaign",
            dialogs.CAMPAIGNS,
            lambda path: self._write(path, then),
            save_as=name,
        )

    def _write(self, path: Path, then: Then | None) -> None:
        self._page.finish_typing()
        snapshot, opened = self._draft.snapshot, self._draft.saved

        is_known = path == self._draft.path and snapshot.calibration == opened.calibration

        def write() -> None:
            snapshot.document().save(path)
            beside = calibration_beside(path)
            if not (is_known and beside.exists()):  # a newer one may have been put there since
                _save_calibration(snapshot.calibration, beside)

        def finish(_: None) -> None:
            if self._draft.saved is opened:  # no other campaign has been opened meanwhile
                self._draft.saved, self._draft.path, self._page.stem = snapshot, path, path.stem
                self.suggest_run()
            self.saved.emit(path)
            if then:
                then()

        run_in_background(
            self,
            write,
            finish,
            lambda error: dialogs.show_error(self._page, "Cannot save", error),
            must_finish=True,
        )
