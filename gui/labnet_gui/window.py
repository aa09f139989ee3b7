"""The main window: four pages under one set of controls."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PySide6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent, QIcon
from PySide6.QtWidgets import QDialog, QMainWindow, QStackedWidget, QTabBar, QWidget

from labnet.campaign.examples import packaged_examples
from labnet.errors import InputError
from labnet_gui import chrome, theme
from labnet_gui.bench.page import BenchPage
from labnet_gui.calibration.keeper import Standing, standing
from labnet_gui.editor.draft import STARTER, Draft, Snapshot
from labnet_gui.editor.files import CampaignFiles
from labnet_gui.editor.page import SetupPage
from labnet_gui.editor.request import Request
from labnet_gui.importing.dialog import ImportDialog
from labnet_gui.live.control import RunControl
from labnet_gui.live.page import RunPage
from labnet_gui.live.pictures import Subject
from labnet_gui.live.queue import RunQueue
from labnet_gui.opening import read_file
from labnet_gui.parts import dialogs, wording
from labnet_gui.parts.stop_key import StopKey
from labnet_gui.parts.tasks import run_in_background
from labnet_gui.parts.widgets import button, column, tooltip
from labnet_gui.preferences import Preferences
from labnet_gui.review.comparison import CompareMenu
from labnet_gui.welcome import WelcomePage

HOME, SETUP, BENCH, RUN = range(4)
DEMO = "diamond"
_TITLES = ("Home", "Set-up", "Bench", "Run")


class MainWindow(QMainWindow):
    def __init__(self, preferences: Preferences) -> None:
        super().__init__()
        theme.apply(preferences.theme)
        self.preferences, self.draft = preferences, Draft()
        self._closing = False  # it is settled that the window goes, once the rig is safe
        self.welcome = WelcomePage(
            button("Run the demo", self.run_demo, kind="primary"),
            button("New campaign", self.new_campaign),
            button("Open a campaign or run…", self.choose_file),
            button("Import a shots table…", self.import_table),
        )
        self.setup, self.run_page = SetupPage(self.draft), RunPage()
        self.bench = BenchPage(self.draft, self.setup.request)
        self.files = CampaignFiles(self.setup, preferences)
        self.runs = RunControl(self.run_page, preferences)
        self.queue = RunQueue(self, self.runs, self._in_setup, self._with_rig)
        self.pages, self.switcher = QStackedWidget(), QTabBar(drawBase=False)
        pages = self.welcome, self.setup, self.bench, self.run_page
        for title, page in zip(_TITLES, pages, strict=True):
            self.switcher.addTab(title)
            self.pages.addWidget(page)
        self.commands = chrome.Commands(self, CompareMenu(self.run_page, self.runs.remembered))
        self.tool_bar = chrome.ToolBar(self.commands, self.switcher, self.setup.mode)
        self.news, self._stop_key = self.tool_bar.news, StopKey(self, self.stop)
        self.addToolBar(self.tool_bar)
        body = column(self.tool_bar.strip, self.pages, grow=self.pages)
        body.setSpacing(0)
        self.setCentralWidget(middle := QWidget())
        middle.setLayout(body)
        for action in (self.commands.identify, self.commands.compare, self.commands.export):
            self.run_page.header.addWidget(chrome.tool(action, "plain"))
        self.setWindowIcon(QIcon(str(theme.ICONS / "labnet.svg")))
        self.setAcceptDrops(True)
        self._connect_commands()
        self._connect_parts()
        self.welcome.show_recent(preferences.recent)
        self._update_controls()
        if not self.restoreGeometry(preferences.geometry):
            room = self.screen().availableSize()
            self.resize(min(1366, room.width()), min(820, room.height() - 40))

    def _connect_commands(self) -> None:
        commands = self.commands
        for action, then in (
            (commands.new, self.new_campaign),
            (commands.open, self.choose_file),
            (commands.import_, self.import_table),
            (commands.save, self.files.save),
            (commands.save_as, self.files.save_as),
            (commands.export, self.runs.choose_export),
            (commands.undo, self.draft.undo),
            (commands.redo, self.draft.redo),
            (commands.start, self.start),
            (commands.pause, self.runs.pause_or_resume),
            (commands.stop, self.stop),
            (commands.enqueue, self.queue.add_from_setup),
            (commands.queue, self.queue.show),
            (commands.calibrate, self.calibrate),
            (commands.identify, lambda: self.runs.identify_again(self.draft.snapshot.calibration)),
            (commands.reuse, self.reuse_campaign),
            (commands.demo, self.run_demo),
        ):
            chrome.on(action, then)
        commands.offer_pages(_TITLES, self.show_page)
        commands.offer_themes(self.preferences.theme, self.set_theme)

    def _connect_parts(self) -> None:
        self.switcher.currentChanged.connect(self._turn_to)
        self.welcome.examples.chosen.connect(self.open_example)
        self.welcome.recent.chosen.connect(self.open_file)
        self.files.loaded.connect(lambda: self.show_page(SETUP))
        self.files.loaded.connect(self.bench.forget)
        self.files.saved.connect(self._saved)
        self.setup.mode.currentIndexChanged.connect(self.bench.forget)
        self.setup.import_wanted.connect(self.import_table)
        self.bench.calibration_wanted.connect(self.calibrate)
        self.run_page.remedy_chosen.connect(self._remedy)
        self.runs.shown.connect(lambda: self.show_page(RUN))
        self.runs.stored.connect(self._stored)
        self.runs.told.connect(self.news.setText)
        for signal in (
            self.runs.changed,
            self.run_page.fitted,
            self.draft.changed,
            self.setup.rig_use_changed,
            self.setup.mode.currentIndexChanged,
            self.setup.calibration.judged,
            self.bench.changed,
            self.queue.changed,
        ):
            signal.connect(self._update_controls)

    @property
    def uses_rig(self) -> bool:
        """Apart from the Bench page, which gives it up for anything else."""
        return self.runs.acquisition is not None or self.setup.uses_rig

    def show_page(self, page: int) -> None:
        self._update_controls()
        if self.switcher.isTabEnabled(page):
            self.switcher.setCurrentIndex(page)

    def set_theme(self, name: str) -> None:
        self.preferences.theme = name
        theme.apply(name)

    def new_campaign(self) -> None:
        self.files.after_saving_or_discarding(lambda: self.files.load(Snapshot.of(STARTER), None))

    def choose_file(self) -> None:
        filters = "Campaigns and runs (*.toml *.labnet);;All files (*)"
        dialogs.choose_file(self, "Open", filters, self.open_file)

    def open_file(self, path: Path) -> None:
        def show(content: Snapshot | Subject | None) -> None:
            if content is None:
                self.import_table(path)
            elif isinstance(content, Snapshot):
                self.files.after_saving_or_discarding(lambda: self.show_file(content, path))
            elif self.runs.acquisition:
                busy = InputError(
                    "A run is in progress. Stop it first, or start another labnet gui."
                )
                dialogs.show_error(self, "Cannot open", busy)
            else:
                self.show_file(content, path)

        refuse = partial(dialogs.show_error, self, "Cannot open")
        run_in_background(self, partial(read_file, path), show, refuse)

    def show_file(self, content: Snapshot | Subject, path: Path, *, mode: str = "") -> None:
        if isinstance(content, Snapshot):
            self.files.load(content, path.absolute(), mode=mode)
        else:
            self.runs.open(content)
            self.news.setText(f"Run file: {content.path}")
        self._remember(path)

    def open_example(self, path: Path, then: Callable[[], object] = lambda: None) -> None:
        """An example never reaches for real devices, and its packaged file is never written."""

        def load() -> None:
            snapshot = Snapshot.of(path.read_text(encoding="utf-8"))
            self.files.load(snapshot, None, stem=path.stem)
            then()

        self.files.after_saving_or_discarding(load)

    def run_demo(self) -> None:
        if self.uses_rig:
            self.show_page(RUN)
        else:
            self.open_example(packaged_examples()[DEMO], self.start)

    def reuse_campaign(self, then: Callable[[], object] = lambda: None) -> None:
        if subject := self.run_page.subject:
            snapshot = Snapshot.of(subject.campaign.to_toml(), subject.calibration)
            load = partial(self.files.load, snapshot, None, stem=subject.path.stem)
            self.files.after_saving_or_discarding(lambda: (load(), then()))

    def import_table(self, data: Path | None = None) -> None:
        self.setup.finish_typing()
        snapshot = self.draft.snapshot if self.files.is_open else None
        dialog = ImportDialog(self, snapshot, self.open_file)
        dialogs.present(dialog)
        if data:
            dialog.table.set_path(data)

    def start(self, *, is_allowed: bool = False) -> None:
        """It asks before it fires real devices, unless that `is_allowed` already."""
        self.setup.finish_typing()
        if refusal := self.setup.refusal():
            dialogs.show_error(self, "Cannot start", refusal)
            return
        chosen = self.setup.out.path
        start = partial(self.runs.start, self.setup.request(), chosen or self.files.suggest_run())
        self._with_rig(partial(start, make_folder=not chosen, is_allowed=is_allowed))

    def calibrate(self) -> None:
        self._with_rig(partial(self.setup.calibration.calibrate, self.bench.enter))

    def stop(self) -> None:
        self.queue.halt()
        self.bench.release()
        self.runs.stop()

    def _with_rig(self, then: Callable[[], object]) -> None:
        self.bench.release(lambda: self.uses_rig or then())

    def _in_setup(self) -> tuple[Request, Path]:
        self.setup.finish_typing()
        return self.setup.request(), self.files.folder

    def _remedy(self, name: str) -> None:
        if name == wording.CALIBRATE:
            self._calibrate_for_the_run()
        else:
            (self.commands.pause if name == wording.RESUME else self.commands.identify).trigger()

    def _calibrate_for_the_run(self) -> None:
        """Calibrate the rig that the run on show was made on, and fit the run with that."""
        if (subject := self.run_page.subject) is None:
            return

        def refit() -> None:
            self.show_page(RUN)
            self.runs.identify_with(subject, self.draft.snapshot.calibration)

        def calibrate() -> None:
            self.setup.mode.setCurrentIndex(self.setup.mode.findData(subject.rig_kind))
            self._with_rig(partial(self.setup.calibration.calibrate, refit))

        if self.runs.source and self.runs.source.snapshot.data == self.draft.snapshot.data:
            calibrate()
        else:
            self.reuse_campaign(calibrate)

    def _turn_to(self, page: int) -> None:
        self.setup.finish_typing()
        self.pages.setCurrentIndex(page)
        self._update_controls()
        if page == BENCH:
            self.bench.enter()
        else:
            self.bench.release()

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        event.setAccepted(any(url.isLocalFile() for url in event.mimeData().urls()))

    def dropEvent(self, event: QDropEvent) -> None:
        files = [url.toLocalFile() for url in event.mimeData().urls() if url.isLocalFile()]
        if files:
            self.open_file(Path(files[0]))

    def shut_down(self) -> None:
        """Stop whatever runs, and close without questions once the rig is safe."""
        self._closing = True
        self.stop()
        for dialog in self.findChildren(QDialog):
            dialog.reject()
        self._update_controls()

    def closeEvent(self, event: QCloseEvent) -> None:
        if self.bench.link:  # nothing is lost, so there is nothing to ask
            event.ignore()
            self.bench.release(self.close)
            return
        if not self.runs.acquisition and (self._closing or not self._has_edits()):
            self.preferences.geometry = self.saveGeometry()
            if self.runs.follower:
                self.runs.follower.close()
            self.runs.follower = None
            event.accept()
            return
        event.ignore()
        if self._closing:
            return
        if self.runs.acquisition:
            text = (
                "A run is in progress. Closing stops it and puts the rig in its safe state. Every "
                "finished shot is kept, and the run can be resumed."
            )
            answers = {"Stop and close": self._leave, "Keep running": None}
            dialogs.ask(self, "Close labnet", text, answers)
        else:
            self._leave()

    def _leave(self) -> None:
        self.stop()
        self.files.after_saving_or_discarding(self.shut_down)

    def _has_edits(self) -> bool:
        self.setup.finish_typing()
        return self.draft.modified

    def _saved(self, path: Path) -> None:
        self.news.setText(f"Saved {path}")
        self._remember(path)

    def _stored(self, path: Path) -> None:
        if (chosen := self.setup.out.path) and chosen.absolute() == path:
            self.setup.out.set_path(None)  # the next run needs another name
        self.files.suggest_run()
        self.news.setText(f"Run file: {path}")
        self._remember(path)

    def _remember(self, path: Path) -> None:
        self.preferences.remember(path)
        self.welcome.show_recent(self.preferences.recent)
        self._update_controls()

    def _update_controls(self) -> None:
        runs, commands, subject = self.runs, self.commands, self.run_page.subject
        live, follower, page = runs.acquisition, runs.follower, self.switcher.currentIndex()
        steerable = bool(live and not live.stopping and runs.state in ("running", "paused"))
        is_free = not self.uses_rig
        # Start and Resume fire only what is in front of the user.
        resumable = bool(page == RUN and follower and follower.can_resume and is_free)
        is_in_view = page in (SETUP, BENCH) or (page == RUN and runs.source == self.setup.request())
        can_stop = bool(live or self.bench.link)
        has_file = follower is not None or bool(live and runs.state not in ("", "connecting"))
        for action, enabled in (
            (commands.save, self.files.is_open),
            (commands.save_as, self.files.is_open),
            (commands.undo, page == SETUP),
            (commands.redo, page == SETUP),
            (commands.demo, not self.uses_rig),
            (commands.start, is_in_view and is_free),
            (commands.enqueue, is_in_view),
            (self.queue.add_button, self.files.is_open),
            (commands.calibrate, is_in_view and is_free),
            (self.run_page.remedies[wording.CALIBRATE], is_free),
            (commands.compare, subject is not None),
            (commands.pause, steerable or resumable),
            (commands.stop, can_stop),
            (commands.export, has_file),
            (
                commands.identify,
                not live and follower and follower.status != "running",
            ),
            (commands.reuse, subject is not None),
        ):
            action.setEnabled(bool(enabled))
        word = "Resume" if resumable or (live and live.pausing) else "Pause"
        commands.pause.setText(word)
        commands.pause.setIconText(word)
        where = "" if is_in_view else ", from the Set-up or the Bench page"
        commands.start.setToolTip(tooltip(f"Start a new run of {self.files.name}{where} (F5)"))
        waiting = len(self.queue.waiting)
        commands.queue.setIconText(f"Queue ({waiting})" if waiting else "Queue")
        self.setup.allow_rig(is_free and not self.bench.link)
        self.bench.allow_rig(is_free)
        self.setup.mode.setEnabled(is_free)
        self.setup.mode.setVisible(is_in_view)
        lives = runs.live, self.bench.live, self.setup.calibration.live, *self.queue.live
        self.tool_bar.show_live(lives)
        self.tool_bar.show_calibration(self._standing(page))
        self._stop_key.listen(can_stop)
        for needs_campaign in (SETUP, BENCH):
            self.switcher.setTabEnabled(needs_campaign, self.files.is_open)
        self.switcher.setTabEnabled(RUN, subject is not None)
        self.setProperty("acquiring", can_stop)
        if page == RUN and subject:
            self.setWindowTitle(f"{subject.path.name} – labnet")
        elif self.files.is_open:
            self.setWindowTitle(f"{self.files.name}{' *' * self.draft.modified} – labnet")
        else:
            self.setWindowTitle("labnet")
        if self._closing and not can_stop:
            self.close()

    def _standing(self, page: int) -> Standing | None:
        """Whether the rig of the page on show is calibrated."""
        subject, view = self.run_page.subject, self.run_page.view
        if page == RUN and subject:
            return standing(view.calibration if view else subject.calibration, None, now=False)
        return self.setup.calibration.standing if self.files.is_open else None
