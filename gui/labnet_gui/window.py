"""The main window: three pages under one set of controls."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PySide6.QtGui import QCloseEvent, QIcon
from PySide6.QtWidgets import QDialog, QMainWindow, QStackedWidget, QTabBar

from labnet.campaign.examples import packaged_examples
from labnet.errors import InputError
from labnet_gui import chrome, theme
from labnet_gui.editor.draft import STARTER, Draft, Snapshot
from labnet_gui.editor.files import CampaignFiles
from labnet_gui.editor.page import SetupPage
from labnet_gui.importing.dialog import ImportDialog
from labnet_gui.live.control import RunControl
from labnet_gui.live.page import RunPage
from labnet_gui.live.pictures import Subject
from labnet_gui.opening import read_file
from labnet_gui.parts import dialogs
from labnet_gui.parts.tasks import run_in_background
from labnet_gui.parts.widgets import ElidedLabel, button
from labnet_gui.preferences import Preferences
from labnet_gui.welcome import WelcomePage

HOME, SETUP, RUN = range(3)
DEMO = "diamond"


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
        self.files, self.runs = CampaignFiles(self.setup, preferences), RunControl(self.run_page)
        self.pages, self.switcher = QStackedWidget(), QTabBar(drawBase=False)
        for title, page in (("Home", self.welcome), ("Set-up", self.setup), ("Run", self.run_page)):
            self.switcher.addTab(title)
            self.pages.addWidget(page)
        self.news = ElidedLabel(tone="muted")
        self.setCentralWidget(self.pages)
        self.commands = chrome.build_menus(self)
        chrome.build_tool_bar(self, self.commands)
        for action in (self.commands.identify, self.commands.export):
            self.run_page.header.addWidget(chrome.tool(action, "plain"))
        self.setWindowIcon(QIcon(str(theme.ICONS / "labnet.svg")))

        self.switcher.currentChanged.connect(self.pages.setCurrentIndex)
        self.welcome.examples.chosen.connect(self.open_example)
        self.welcome.recent.chosen.connect(self.open_file)
        self.files.loaded.connect(lambda: self.show_page(SETUP))
        self.runs.shown.connect(lambda: self.show_page(RUN))
        self.files.saved.connect(self._saved)
        self.runs.stored.connect(self._stored)
        self.runs.told.connect(self.news.setText)
        for signal in (
            self.runs.changed,
            self.draft.changed,
            self.setup.rig_use_changed,
            self.switcher.currentChanged,
        ):
            signal.connect(self._update_controls)
        self.welcome.show_recent(preferences.recent)
        self._update_controls()
        if not self.restoreGeometry(preferences.geometry):
            room = self.screen().availableSize()
            self.resize(min(1366, room.width()), min(820, room.height() - 40))

    @property
    def uses_rig(self) -> bool:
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
        def show(content: Snapshot | Subject) -> None:
            if isinstance(content, Snapshot):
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
            self.files.load(snapshot, None, stem=path.stem, mode="emulated")
            then()

        self.files.after_saving_or_discarding(load)

    def run_demo(self) -> None:
        if self.uses_rig:
            self.show_page(RUN)
        else:
            self.open_example(packaged_examples()[DEMO], self.start)

    def reuse_campaign(self) -> None:
        if subject := self.run_page.subject:
            snapshot = Snapshot.of(subject.campaign.to_toml())
            mode = "real" if subject.rig_kind == "real" else "emulated"
            load = partial(self.files.load, snapshot, None, stem=subject.path.stem, mode=mode)
            self.files.after_saving_or_discarding(load)

    def import_table(self) -> None:
        self.setup.finish_typing()
        snapshot = self.draft.snapshot if self.files.is_open else None
        dialogs.present(ImportDialog(self, snapshot, self.open_file))

    def start(self) -> None:
        self.setup.finish_typing()
        if refusal := self.setup.refusal():
            dialogs.show_error(self, "Cannot start", refusal)
        elif not self.uses_rig:
            chosen = self.setup.out.path
            out = chosen or self.files.suggest_run()
            self.runs.start(self.setup.request(), out, make_folder=not chosen)

    def pause_or_resume(self) -> None:
        """A run resumes on its own rig, which may not be the kind that the list beside it names."""
        subject, mode = self.run_page.subject, self.setup.mode
        is_real = not self.runs.acquisition and subject and subject.rig_kind == "real"
        if is_real and self.files.is_open and mode.currentData() != "real":
            text = "The run on show was made with real devices, and resuming it fires them."
            answers = {"Resume on the real rig": self.runs.pause_or_resume, "Cancel": None}
            dialogs.ask(self, "Resume", text, answers)
        else:
            self.runs.pause_or_resume()

    def shut_down(self) -> None:
        """Stop whatever runs, and close without questions once the rig is safe."""
        self._closing = True
        self.runs.stop()
        for dialog in self.findChildren(QDialog):
            dialog.reject()
        self._update_controls()

    def closeEvent(self, event: QCloseEvent) -> None:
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
        self.runs.stop()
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
        resumable = bool(follower and follower.can_resume and not self.uses_rig)
        has_file = follower is not None or bool(live and runs.state not in ("", "connecting"))
        for action, enabled in (
            (commands.save, self.files.is_open),
            (commands.save_as, self.files.is_open),
            (commands.undo, page == SETUP),
            (commands.redo, page == SETUP),
            (commands.demo, not self.uses_rig),
            (commands.start, self.files.is_open and not self.uses_rig),
            (commands.pause, steerable or resumable),
            (commands.stop, live is not None),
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
        self.setup.allow_rig(not self.uses_rig)
        self.setup.mode.setEnabled(not self.uses_rig)
        self.setup.mode.setVisible(self.files.is_open)
        self.switcher.setTabEnabled(SETUP, self.files.is_open)
        self.switcher.setTabEnabled(RUN, subject is not None)
        self.setProperty("acquiring", live is not None)
        if page == RUN and subject:
            self.setWindowTitle(f"{subject.path.name} – labnet")
        elif self.files.is_open:
            self.setWindowTitle(f"{self.files.name}{' *' * self.draft.modified} – labnet")
        else:
            self.setWindowTitle("labnet")
        if self._closing and live is None:
            self.close()
