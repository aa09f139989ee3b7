"""The calibration that goes with the campaign in Set-up: measuring, loading and dropping it."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from PySide6.QtCore import QObject, Signal
from PySide6.QtWidgets import QWidget

from labnet.campaign import Calibration, Campaign
from labnet.campaign.text import read_text
from labnet.errors import InputError
from labnet_gui.editor.draft import Draft
from labnet_gui.editor.request import Request
from labnet_gui.parts import dialogs, interlock
from labnet_gui.parts.tasks import Latest, run_in_background
from labnet_gui.parts.widgets import ElidedLabel, button, row
from labnet_gui.parts.wording import in_window_words

Standing = tuple[str, str, str]  # a few words, their tone, and the whole story
_NONE = "Gain errors leave no trace in a fit, and its error bars leave them out."


def standing(calibration: Calibration | None, campaign: Campaign | None, *, now: bool) -> Standing:
    """Whether a rig is calibrated. Its age counts only if the rig is to be used `now`."""
    if calibration is None:
        return "Not calibrated", "warning", _NONE
    doubts = calibration.check_campaign(campaign) if campaign else []
    doubts += calibration.check_rig({}) if now else []
    words = f"Calibrated {calibration.date:%Y-%m-%d}" if calibration.date else "Calibrated"
    if doubts:
        return "Calibration in doubt", "warning", in_window_words(" ".join(doubts))
    return words, "good", " ".join([f"{words}.", *calibration.caveats()])


def read_calibration(path: Path) -> str:
    """The file's text, once it is known to be a calibration."""
    Calibration.load(path)
    return read_text(path)


class CalibrationKeeper(QObject):
    busy_changed = Signal()
    judged = Signal()

    def __init__(self, page: QWidget, draft: Draft, request: Callable[[], Request]) -> None:
        super().__init__(page)
        self._page, self._draft, self._request = page, draft, request
        self.is_busy, self.live = False, ""  # the campaign whose real outputs it may move
        self.standing = standing(None, None, now=True)
        self._story = ElidedLabel()
        self.calibrate_button = button("Calibrate…", self.calibrate)
        self._drop = button("Remove", lambda: draft.set_calibration(""))
        self.controls = row(
            self._story,
            self._drop,
            button("Load…", self._choose),
            self.calibrate_button,
            grow=self._story,
        )
        self._judge = Latest(self, self._show, self._show_misfit)
        draft.changed.connect(self._changed)
        self._show(self.standing)

    def calibrate(self, then: Callable[[], object] = lambda: None) -> None:
        """`then` follows once a new calibration is in use."""
        request = self._request()
        request = replace(request, snapshot=replace(request.snapshot, calibration=""))

        def open_dialog(campaign: Campaign) -> None:
            from labnet_gui.calibration.dialog import CalibrationDialog

            folder = self._draft.path and self._draft.path.parent
            dialog = CalibrationDialog(
                campaign, emulate=request.emulate, folder=folder, parent=self._page
            )

            def finish(is_accepted: int) -> None:
                self._set_busy(False)
                if is_accepted and dialog.calibration:
                    self._draft.set_calibration(dialog.calibration.to_toml())
                    then()

            dialog.finished.connect(finish)
            self._set_busy(True, request.name * (request.mode == "real"))
            dialog.strip.show_live([self.live])
            dialogs.present(dialog, modal=True)  # it has a Stop of its own

        def confirm(campaign: Campaign) -> None:
            self._set_busy(False)
            real = [(request.name, campaign)] if request.mode == "real" else []
            interlock.confirm(self._page, "Calibrate", real, lambda: open_dialog(campaign))

        def refuse(error: Exception) -> None:
            self._set_busy(False)
            dialogs.show_error(self._page, "Cannot calibrate", error)

        self._set_busy(True)
        run_in_background(self, request.rig_campaign, confirm, refuse)

    def _set_busy(self, busy: bool, live: str = "") -> None:
        self.is_busy, self.live = busy, live
        self.busy_changed.emit()

    def _choose(self) -> None:
        dialogs.choose_file(self._page, "Load a calibration", dialogs.CALIBRATIONS, self._load)

    def _load(self, path: Path) -> None:
        try:
            self._draft.set_calibration(read_calibration(path))
        except InputError as error:
            dialogs.show_error(self._page, "Cannot load the calibration", error)

    def _changed(self) -> None:
        snapshot = self._draft.snapshot

        def work() -> Standing:
            calibration = snapshot.load_calibration()
            try:
                campaign = snapshot.document().validate() if calibration else None
            except InputError:  # it is being edited
                campaign = None
            return standing(calibration, campaign, now=True)

        self._judge.submit(work)

    def _show_misfit(self, error: Exception) -> None:
        self._show(("Calibration does not fit", "danger", dialogs.describe(error)))

    def _show(self, found: Standing) -> None:
        self.standing = words, tone, story = found
        self._story.mark(story if tone == "good" else f"{words}. {story}", tone)
        self._drop.setEnabled(bool(self._draft.snapshot.calibration))
        self.judged.emit()
