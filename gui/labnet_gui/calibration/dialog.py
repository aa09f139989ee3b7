"""The guided calibration: choose the steps, follow the prompts, look at each plot, and save."""

import queue
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtGui import QCloseEvent, QKeyEvent
from PySide6.QtWidgets import QDialog, QLineEdit, QStackedWidget, QWidget

from labnet.campaign import Calibration, Campaign
from labnet.errors import InputError, Interrupted, LabnetError
from labnet_calibration import Progress, SkipStep, calibrate
from labnet_calibration.output import save
from labnet_calibration.steps import plan_steps, skipped_steps, steps_to_measure, typed_values
from labnet_gui.calibration.step_page import StepPage
from labnet_gui.calibration.time_left import TimeLeft
from labnet_gui.parts import dialogs
from labnet_gui.parts.cards import Card, split
from labnet_gui.parts.interlock import LiveStrip
from labnet_gui.parts.listing import Listing
from labnet_gui.parts.tasks import post, run_in_background
from labnet_gui.parts.widgets import Label, Message, button, column, duration, row

_WELCOME = (
    "Calibration drives one node at a time, within the campaign's amplitude and limit, while a "
    "probe reads it. Select a step to skip it or to type its values, then press Start."
)
_BUTTONS = {  # those that show in each state
    "choosing": ("Start", "Close"),
    "measuring": ("Stop",),
    "prompting": ("Continue", "Skip step", "Stop"),
    "stuck": ("Try again", "Skip step", "Stop"),
    "finished": ("Use it", "Save a copy…", "Start over", "Close"),
}


class CalibrationDialog(QDialog):
    """After it is accepted, `calibration` is what it measured."""

    def __init__(
        self,
        campaign: Campaign,
        *,
        emulate: bool,
        folder: Path | None = None,
        parent: QWidget | None = None,
    ) -> None:
        super().__init__(parent)
        self.saved_path: Path | None = None
        self._timing: TimeLeft | None = None
        self._campaign, self._emulate, self._folder = campaign, emulate, folder or Path.cwd()
        self.calibration: Calibration | None = None
        self._cancel, self._closing = threading.Event(), False
        self._answers: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

        skipped, typed = skipped_steps(campaign), typed_values(campaign)
        self.pages = {step: StepPage(step, step in skipped, typed) for step in plan_steps(campaign)}
        self._statuses = dict.fromkeys(self.pages, "")
        self.steps, stack = Listing("Step", "Status", stretch=(0,)), QStackedWidget()
        self.steps.setSelectionMode(Listing.SelectionMode.SingleSelection)
        self.steps.currentCellChanged.connect(lambda at, *_: stack.setCurrentIndex(at))
        for page in self.pages.values():
            stack.addWidget(page)
        stated = campaign.calibration.accuracy
        self.accuracy = QLineEdit("" if stated is None else f"{100 * stated:g}")
        self.accuracy.setPlaceholderText("exact")
        self.accuracy.setToolTip("One standard error of its gain. It widens every error bar.")
        self.strip, self.banner = LiveStrip(), Message()
        self.buttons = {
            text: button(text, act, kind=kind)
            for text, act, kind in (
                ("Start", self._start, "primary"),
                ("Continue", lambda: self._answer(None), "primary"),
                ("Try again", lambda: self._answer(None), "primary"),
                ("Use it", self.accept, "primary"),
                ("Save a copy…", self._choose_file, ""),
                ("Skip step", lambda: self._answer(SkipStep()), ""),
                ("Start over", lambda: self._unless_unsaved(self._choose), ""),
                ("Close", self.close, ""),
                ("Stop", self._stop, "stop"),
            )
        }
        probe = row(Label("Probe's accuracy (%)"), self.accuracy, grow=self.accuracy)
        left = Card("Steps", column(self.steps, probe, grow=self.steps))
        stack.setProperty("kind", "card")
        body = split((left, 3), (stack, 8))
        self.time_left = Label(tone="muted")
        actions = row(self.time_left, None, *self.buttons.values())
        self.setLayout(column(self.strip, self.banner, body, actions, grow=body, margin=10))
        self.setWindowTitle("Calibrate the rig")
        self.resize(1040, 620)
        self._choose()
        self.steps.selectRow(0)

    def reject(self) -> None:
        """Close without questions, as soon as the rig is safe."""
        if self._is_running():
            self._closing = True
            self._stop()
        else:
            super().reject()

    def closeEvent(self, event: QCloseEvent) -> None:
        event.ignore()
        self._unless_unsaved(self.reject)

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self.buttons["Stop" if self._is_running() else "Close"].click()
        elif event.key() == Qt.Key.Key_F12 and self._is_running():
            self._stop()
        elif event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter) and self.state == "prompting":
            self._answer(None)
        else:
            super().keyPressEvent(event)

    def _is_running(self) -> bool:
        return "Stop" in _BUTTONS[self.state]

    def _enter(self, state: str, text: str, tone: str = "info") -> None:
        self.state: str = state
        self.banner.say(text, tone)
        self.time_left.setVisible(self._is_running())
        self.accuracy.setEnabled(state == "choosing")
        for name, each in self.buttons.items():
            each.setVisible(name in _BUTTONS[state])

    def _choose(self, text: str = _WELCOME, tone: str = "info") -> None:
        self.calibration = None
        self._statuses = dict.fromkeys(self.pages, "")
        self._list_steps()
        for page in self.pages.values():
            page.show_choices(editable=True)
        self._enter("choosing", text, tone)

    def _list_steps(self) -> None:
        self.steps.fill((step.name, status) for step, status in self._statuses.items())

    def _chosen_campaign(self) -> Campaign:
        text = self.accuracy.text().strip().removesuffix("%")
        try:
            accuracy = float(text) / 100 if text else None
        except ValueError:
            raise InputError("Give the probe's accuracy as a percentage, such as 0.1.") from None
        skip = [step.name for step, page in self.pages.items() if not page.measure.isChecked()]
        settings: dict[str, Any] = {"calibration.accuracy": accuracy, "calibration.skip": skip}
        for page in self.pages.values():
            settings |= page.settings()
        return self._campaign.with_settings(settings)

    def _start(self) -> None:
        try:
            campaign = self._chosen_campaign()
        except InputError as error:
            self.banner.say(dialogs.describe(error))
            return
        wanted = steps_to_measure(campaign)
        self._statuses = {step: "waiting" * (step in wanted) for step in self.pages}
        self._list_steps()
        for page in self.pages.values():
            page.show_choices(editable=False)
        self._cancel, self._answers = threading.Event(), queue.SimpleQueue()
        self._timing = TimeLeft(campaign, wanted)
        self.time_left.clear()
        self._enter("measuring", "Connecting to the rig.")

        def work() -> Calibration:
            return calibrate(
                campaign,
                emulate=self._emulate,
                prompt=lambda text: self._wait_for_operator("prompting", text, "warning"),
                on_progress=lambda progress: post(self, lambda: self._follow(progress)),
                on_problem=lambda _, error: self._wait_for_operator(
                    "stuck", dialogs.describe(error), "danger"
                ),
                cancel=self._cancel,
            )

        run_in_background(self, work, self._finish, self._fail, must_finish=True)

    def _wait_for_operator(self, state: str, text: str, tone: str) -> None:
        """Runs on the rig's thread."""
        post(self, lambda: None if self._cancel.is_set() else self._enter(state, text, tone))
        if answer := Interrupted() if self._cancel.is_set() else self._answers.get():
            raise answer

    def _answer(self, answer: Exception | None) -> None:
        self._enter("measuring", "Measuring.")
        self._answers.put(answer)

    def _stop(self) -> None:
        self._cancel.set()
        self._answers.put(Interrupted())
        self._enter("measuring", "Stopping, and putting the rig in its safe state.")

    def _follow(self, progress: Progress) -> None:
        step, report = progress.step, progress.report
        if self._timing and (left := self._timing.after(progress, time.monotonic())):
            self.time_left.setText(f"About {duration(left)} left, without moving the probe")
        if report is None:
            status = f"shot {progress.shots}" if progress.shots else "measuring"
            if not self._cancel.is_set():
                self.banner.say(f"Measuring {step.name}. {step.purpose}", "info")
        elif report.values or report.notes:
            status = "see note" if report.alerts or report.warnings or not report.values else "done"
            self.pages[step].show_report(report)
            self.steps.selectRow([*self.pages].index(step))
        else:
            is_typed = any(field.text().strip() for field in self.pages[step].fields.values())
            status = "typed" if is_typed else "skipped"
        self._statuses[step] = status
        self._list_steps()

    def _finish(self, calibration: Calibration) -> None:
        self.calibration = calibration
        caveats = calibration.caveats()
        noted = "see note" in self._statuses.values()
        text = "The calibration is complete. Look through the steps, and use it."
        text += " Some steps have a note to read." * noted
        shown = [caveat if len(caveat) < 300 else f"{caveat[:300]}…" for caveat in caveats[:3]]
        self._enter(
            "finished", "\n".join([text, *shown]), "warning" if caveats or noted else "good"
        )
        if self._closing:
            self.reject()

    def _fail(self, error: Exception) -> None:
        if isinstance(error, Interrupted):
            self._choose("Stopped. The rig is safe, and no calibration was made.")
        else:
            self._choose(f"{dialogs.describe(error)} No calibration was made.", "danger")
        if self._closing:
            self.reject()

    def _choose_file(self) -> None:
        suggested = self._folder / "calibration.toml"
        title = "Save the calibration"
        dialogs.choose_file(self, title, dialogs.CALIBRATIONS, self._save, save_as=suggested)

    def _save(self, path: Path) -> None:
        assert self.calibration
        try:
            save(self.calibration, path)
        except (LabnetError, OSError) as error:
            self.banner.say(dialogs.describe(error))
        else:
            self.saved_path = path
            self.banner.say(f"Saved a copy as {path}.", "good")

    def _unless_unsaved(self, then: Callable[[], None]) -> None:
        if self.calibration and not self.saved_path:
            answers = {"Use it": self.accept, "Discard": then, "Cancel": None}
            dialogs.ask(
                self, "Calibration", "The calibration is neither in use nor saved.", answers
            )
        else:
            then()
