"""Starting, steering and opening runs. At most one is on show, and at most one holds a rig."""

from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from PySide6.QtCore import QObject, Signal
from PySide6.QtWidgets import QMessageBox
from shiboken6 import isValid

from labnet.acquisition.events import Event, StateChanged
from labnet.acquisition.scheduler import Scheduler
from labnet.acquisition.session import Prompt
from labnet.errors import InputError, Interrupted
from labnet.identification.result import Result
from labnet.identification.splines.formulas import Match, with_formulas
from labnet.rig.wiring import is_simulated, own_plant
from labnet.storage.run import Run
from labnet_gui.editor.request import Request
from labnet_gui.live.acquisition import Acquisition, Prepare
from labnet_gui.live.follower import Follower
from labnet_gui.live.page import RunPage
from labnet_gui.live.pictures import Subject
from labnet_gui.parts import dialogs, interlock
from labnet_gui.parts.tasks import run_in_background
from labnet_gui.parts.wording import in_window_words
from labnet_gui.preferences import Preferences
from labnet_gui.review.fit_process import FitProcess
from labnet_gui.review.fit_settings import FitSettings
from labnet_gui.review.identify_dialog import IdentifyDialog


class RunControl(QObject):
    changed = Signal()  # in what the user may do next
    shown = Signal()  # another run is on the page
    stored = Signal(object)  # the Path of a run that now exists
    told = Signal(str)  # news for the status line
    ended = Signal(str)  # a sitting at the rig: finished, stopped or failed

    def __init__(self, page: RunPage, preferences: Preferences) -> None:
        super().__init__(page)
        self.page, self._preferences = page, preferences
        self.source: Request | None = None  # what the run on show was started from
        self._real = ""  # the name of what the acquisition fires on real devices
        self.acquisition: Acquisition | None = None
        self.follower: Follower | None = None
        self.state = self._state_before = ""  # the scheduler's
        self._failure = ""
        self._prompt: QMessageBox | None = None
        page.formulas.chosen.connect(self._identify_with_formula)

    @property
    def live(self) -> str:
        """The campaign or run whose real outputs may move, if there is one."""
        return self._real if self.acquisition and self.state != "fitting" else ""

    def start(
        self, request: Request, out: Path, *, make_folder: bool, is_allowed: bool = False
    ) -> None:
        """It asks before it fires real devices, unless that `is_allowed` already."""
        if request.mode == "real" and not is_allowed:
            allowed = partial(self.start, request, out, make_folder=make_folder, is_allowed=True)
            run_in_background(
                self,
                request.ready,
                lambda ready: interlock.confirm(
                    self.page, "Start", [(request.name, ready)], allowed
                ),
                partial(dialogs.show_error, self.page, "Cannot start"),
            )
            return

        def prepare(prompt: Prompt) -> tuple[Scheduler, Subject]:
            campaign = request.ready()
            if make_folder:
                out.parent.mkdir(parents=True, exist_ok=True)
            scheduler = Scheduler.new(
                campaign,
                out,
                emulate=request.emulate,
                calibration=request.calibration(),
                prompt=prompt,
            )
            is_virtual = is_simulated(campaign) or own_plant(campaign)
            kind = "simulated" if is_virtual else request.mode
            return scheduler, Subject(campaign, out.absolute(), kind, request.calibration())

        self._acquire(prepare, request.name * (request.mode == "real"), request)

    def pause_or_resume(self, *, is_allowed: bool = False) -> None:
        """A run resumes on its own rig, whatever the list beside Start says."""
        if self.acquisition:
            self.acquisition.toggle_pause()
            if self.state == "running":
                self._show_state("pausing" if self.acquisition.pausing else "running")
            self.changed.emit()
        elif subject := self.page.subject:
            name = subject.path.name * (subject.rig_kind == "real")

            def prepare(prompt: Prompt) -> tuple[Scheduler, Subject]:
                return Scheduler.reopen(subject.path, prompt=prompt), subject

            real = [(name, subject.campaign)] if name and not is_allowed else []
            interlock.confirm(self.page, "Resume", real, partial(self._acquire, prepare, name))

    def stop(self) -> None:
        if self.acquisition:
            self.acquisition.stop()
            if self.acquisition.scheduler:
                self._show_state("stopping")
            self.changed.emit()

    def open(self, subject: Subject) -> None:
        self._show(subject)
        self._follow()

    def remembered(self, run: Path) -> FitSettings | None:
        """How the run was last identified here, unless that was as it was begun."""
        with suppress(TypeError):  # another version of the program kept them
            if kept := self._preferences.fit_of(run):
                return FitSettings(**kept)
        return None

    def identify_again(self, calibration_in_setup: str) -> None:
        if subject := self.page.subject:
            last = self._last_settings(subject)
            then = partial(self._identify, subject)
            dialogs.present(IdentifyDialog(self.page, subject, last, calibration_in_setup, then))

    def identify_with(self, subject: Subject, calibration: str) -> None:
        self._identify(subject, replace(self._last_settings(subject), calibration=calibration))

    def _identify_with_formula(self, edge: str, match: Match) -> None:
        if subject := self.page.subject:
            fitted = (self.page.view or subject).campaign.without_simulation()
            try:
                campaign = with_formulas(fitted, {edge: match}).to_toml()
            except InputError as error:
                return self.page.show_failure(error)
            self._identify(subject, replace(self._last_settings(subject), campaign=campaign))

    def _last_settings(self, subject: Subject) -> FitSettings:
        return self.remembered(subject.path) or FitSettings.as_begun(Run(subject.path))

    def _identify(self, subject: Subject, settings: FitSettings | None) -> None:
        self._preferences.remember_fit(subject.path, asdict(settings) if settings else None)
        if self.follower and subject is self.page.subject:
            self.follower.identify(settings)

    def choose_export(self) -> None:
        from labnet.formats.exports import FORMATS

        assert self.page.subject is not None
        ordered = sorted(FORMATS, key=lambda suffix: suffix != ".html")
        filters = ";;".join(f"{FORMATS[suffix]} (*{suffix})" for suffix in ordered)
        name = self.page.subject.path.with_suffix(ordered[0])
        dialogs.choose_file(self.page, "Export", filters, self.export, save_as=name)

    def export(self, path: Path) -> None:
        """Write the result on show, or if that is only interim, a fresh one."""
        from labnet.formats.exports import export

        assert self.page.subject is not None
        run, process = self.page.view or Run(self.page.subject.path), FitProcess()

        def fit() -> Result:
            try:
                return process.fit(run, FitSettings.as_begun(run))
            finally:
                process.end()

        self.told.emit(f"Exporting to {path}…")
        run_in_background(
            self,
            partial(export, run, path, self.page.result or fit),
            partial(self._exported, path),
            self._export_failed,
            must_finish=True,
        )

    def _exported(self, path: Path, warnings: list[str]) -> None:
        self.told.emit(f"Exported to {path}")
        shown = self.page.result.warnings if self.page.result else ()
        if unseen := [warning for warning in warnings if warning not in shown]:
            self.page.banner.say(f"{path.name}: {in_window_words(' '.join(unseen))}", "warning")

    def _export_failed(self, error: Exception) -> None:
        self.told.emit("Nothing was exported")
        dialogs.show_error(self.page, "Cannot export", error)

    def _acquire(self, prepare: Prepare, real: str, source: Request | None = None) -> None:
        if self.acquisition:  # it began while a question was open
            return
        self.acquisition, self.state, self._real = Acquisition(self, prepare), "", real
        self.acquisition.began.connect(partial(self._show, source=source))
        self.acquisition.happened.connect(self._handle)
        self.acquisition.prompted.connect(self._ask_operator)
        self.acquisition.refused.connect(self._refused)
        self.acquisition.ended.connect(self._ended)
        self.changed.emit()

    def _show(self, subject: Subject, source: Request | None = None) -> None:
        if self.follower:
            self.follower.close()
        self.follower = None
        if subject is not self.page.subject:  # a resumed run keeps its log and its plots
            self.source = source
            if source:  # a new run, whose name an old one may have had
                self._preferences.remember_fit(subject.path, None)
            self.page.begin(subject)
        self.page.shots.follow.setChecked(True)
        self.page.forget_result()
        self.shown.emit()

    def _follow(self, *, may_fit: bool = True, failure: str = "") -> None:
        subject = self.page.subject
        assert subject is not None
        settings = self.remembered(subject.path)
        self.follower = Follower(self.page, subject, settings, may_fit=may_fit, failure=failure)
        self.follower.changed.connect(self.changed)
        self.changed.emit()

    def _handle(self, event: Event) -> None:
        self.page.handle(event)
        if isinstance(event, StateChanged):
            if (self.state, event.state) == ("connecting", "running") and self.page.subject:
                self.stored.emit(self.page.subject.path)
            self._state_before, self.state = self.state, event.state
            self._failure = event.reason if event.state == "failed" else ""
            self.changed.emit()

    def _show_state(self, state: str) -> None:
        self.page.status.show_state(state, "Pausing after this shot" if state == "pausing" else "")

    def _ask_operator(self, message: str) -> None:
        if acquisition := self.acquisition:

            def go_on() -> None:
                self._show_state("pausing" if acquisition.pausing else self.state)
                acquisition.confirm()

            self.page.status.show_state("paused", "Waiting for you")
            answers = {"Done, go on": go_on, "Stop the run": self.stop}
            self._prompt = dialogs.ask(self.page, "The rig needs you", message, answers)

    def _release(self) -> None:
        if self.acquisition:
            self.acquisition.deleteLater()
        self.acquisition = None
        if self._prompt and isValid(self._prompt):
            self._prompt.close()

    def _refused(self, error: Exception) -> None:
        self._release()
        self.changed.emit()
        self.ended.emit("stopped" if isinstance(error, Interrupted) else "failed")
        if not isinstance(error, Interrupted):
            dialogs.show_error(self.page, "Cannot start", error)

    def _ended(self) -> None:
        self._release()
        if self.page.subject and self.page.subject.path.exists():
            may_fit = self._state_before != "fitting"  # or the fit ran, or it was stopped
            self._follow(may_fit=may_fit, failure=self._failure)
        else:  # the devices never connected
            self.changed.emit()
        self.ended.emit(self.state)
