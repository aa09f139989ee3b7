"""The set-up page: the editors on the left, and on the right what follows from them."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import QTimer, Signal
from PySide6.QtWidgets import QApplication, QTabWidget, QWidget

from labnet.errors import InputError
from labnet.structure.stages import Stage
from labnet_gui.calibration.keeper import CalibrationKeeper
from labnet_gui.drawing.diagram import Diagram
from labnet_gui.editor import topology
from labnet_gui.editor.check_panel import CheckPanel
from labnet_gui.editor.device_forms import DEVICES
from labnet_gui.editor.devices_tab import DevicesTab
from labnet_gui.editor.draft import Draft, Key
from labnet_gui.editor.experiment_tab import experiment_tab, simulation_tab
from labnet_gui.editor.fields import Editor, Field, blame_editors, flag_tabs, key_of, reveal
from labnet_gui.editor.network_tab import NetworkTab
from labnet_gui.editor.request import MODES, Request, Verdict
from labnet_gui.editor.unknowns import gains_tab
from labnet_gui.parts import dialogs
from labnet_gui.parts.cards import Card, split
from labnet_gui.parts.file_field import FileField
from labnet_gui.parts.tasks import Latest, run_in_background
from labnet_gui.parts.widgets import Choice, Label, button, column, row, scrolling

_TYPING_PAUSE_MS = 200
_TITLES = ("Network", "Experiment", "Devices", "Simulation", "Gains")


class SetupPage(QWidget):
    rig_use_changed = Signal()
    import_wanted = Signal()

    def __init__(self, draft: Draft) -> None:
        super().__init__()
        self.draft, self.stem, self._is_asking = draft, "campaign", False
        self.mode = Choice("Kind of devices")  # the window shows it, beside Start
        for mode in MODES:
            self.mode.addItem(f"{mode.capitalize()} devices", mode)
        self.out = FileField("Save the run as", dialogs.RUNS, suggestion=Path("run.labnet"))
        self.calibration = CalibrationKeeper(self, draft, self.request)
        self._ask = button("Who is it?", lambda: self.devices.devices.with_current(self._identify))
        self._ask.setToolTip("Ask the selected device, at its real address. Nothing is fired.")
        self._test = button("Test connection", self.test_connection)
        self.network = NetworkTab(draft)
        self.devices = DevicesTab(draft, row(self._ask, self._test), self.calibration.controls)
        self.tabs = QTabWidget()
        sheets = self.network, experiment_tab(draft), self.devices, simulation_tab(draft)
        for title, sheet in zip(_TITLES, (*sheets, gains_tab(draft)), strict=True):
            self.tabs.addTab(scrolling(sheet), title)
        self.diagram, self.check = Diagram(editable=True), CheckPanel(self.request)
        hint = Label("Drag from one node to another to join them", tone="muted")
        right = split((Card("Diagram", self.diagram, hint), 1), (self.check, 1), vertical=True)
        side = QWidget()
        side.setLayout(column(right, self.out, grow=right))
        self.setLayout(column(split((self.tabs, 3), (side, 2)), margin=8))

        self._judge = Latest(self, self._show_verdict, lambda e: self._show_verdict(Verdict((e,))))
        self._pause = QTimer(self, singleShot=True, interval=_TYPING_PAUSE_MS)
        self._pause.timeout.connect(lambda: self._judge.submit(self.request().judge))
        self.diagram.nodes_joined.connect(self._join)
        self.diagram.edge_clicked.connect(self.network.edges.select)
        self.diagram.node_clicked.connect(self.network.nodes.select)
        self.diagram.removed.connect(self.network.remove)
        self.diagram.menu_for = self.network.menu_for
        self.calibration.busy_changed.connect(self.rig_use_changed)
        self.check.stage_chosen.connect(self._show_stage)
        for signal in (draft.changed, self.mode.currentIndexChanged):
            signal.connect(self._changed)
        self.mode.currentIndexChanged.connect(self.devices.outcome.hide)  # it was of another rig
        self._drawn: object = None
        self._changed()

    @property
    def is_settled(self) -> bool:
        """Whether the verdict on show is of the draft as it stands."""
        return not (self._pause.isActive() or self._judge.busy)

    @property
    def uses_rig(self) -> bool:
        return self._is_asking or self.calibration.is_busy

    def request(self) -> Request:
        return Request(
            self.draft.snapshot,
            self.mode.currentData(),
            self.draft.path.name if self.draft.path else self.stem,
        )

    def finish_typing(self) -> None:
        """A cell takes what was typed into it when it loses the focus."""
        if (focus := QApplication.focusWidget()) and self.isAncestorOf(focus):
            focus.clearFocus()

    def refusal(self) -> InputError | None:
        """The error of a field that shows text which the draft did not take."""
        fields = (field for field in self.findChildren(Field) if field.refused)
        return next(
            (InputError(f"{f.input.accessibleName()}: {f.error.text()}") for f in fields), None
        )

    def allow_rig(self, is_free: bool) -> None:
        for control in (self._ask, self._test, self.calibration.calibrate_button):
            control.setEnabled(is_free)

    def test_connection(self) -> None:
        request = self.request()

        def work() -> str:
            from labnet.rig.rig import try_rig

            identities = try_rig(request.rig_campaign(), emulate=request.emulate)
            found = (f"{device}: {identity}" for device, identity in identities.items())
            return "\n".join([f"The {request.mode} rig answers. Nothing was fired.", *found])

        self._ask_devices(work)

    def _identify(self, name: str) -> None:
        table = self.draft.table((*DEVICES, name))

        def work() -> str:
            from labnet.rig.monitor.identity import ask_identity

            return f'"{name}" answers: {ask_identity(name, table)}. Nothing was fired.'

        self._ask_devices(work)

    def _ask_devices(self, work: Callable[[], str]) -> None:
        def finish(text: str, tone: str) -> None:
            self.devices.outcome.say(text, tone)
            self._use_rig(False)

        self._use_rig(True)
        self.devices.outcome.say("Connecting…", "info")
        run_in_background(
            self,
            work,
            lambda text: finish(text, "good"),
            lambda error: finish(dialogs.describe(error), "danger"),
            must_finish=True,
        )

    def _use_rig(self, uses: bool) -> None:
        self._is_asking = uses
        self.rig_use_changed.emit()

    def _join(self, tail: str, head: str) -> None:
        self.tabs.setCurrentIndex(0)
        self.network.join(tail, head)

    def _changed(self) -> None:
        self._judge.cancel()
        self._pause.start()
        self.check.forget_advice()
        draft = self.draft
        is_simulated = self.mode.currentData() == "simulated"
        self.devices.unused.setVisible(is_simulated and bool(draft.table(("devices",))))
        outline, loose = topology.outline(draft), draft.snapshot.loose
        graph = [(edge.name, edge.is_flow) for edge in outline.edges], outline.measured, loose
        if graph != self._drawn:
            self._drawn = graph
            self.diagram.set_network(outline, loose)

    def _show_stage(self, stage: Stage | None) -> None:
        self.diagram.highlight(stage.excited if stage else (), stage.edges if stage else ())

    def _show_verdict(self, verdict: Verdict) -> None:
        self.devices.follow_drivers()
        placed = blame_editors(self.tabs, () if verdict.needs_data else verdict.errors)
        editors = [editor for editor in placed if editor]
        flag_tabs(self, editors)
        self.check.show_verdict(verdict, self.draft.snapshot.loose, is_placed=any(placed[:1]))
        key = key_of(verdict.errors[0]) if verdict.errors else ()
        if verdict.needs_data:
            self.check.offer("Import shots…", self.import_wanted.emit)
        elif editors and not _is_stray_option(key, editors[0], self.draft):
            self.check.offer("Show the field", lambda: reveal(editors[0]))
        elif key and self.draft.get(key) is not None:
            self.check.offer("Remove this key", lambda: self.draft.set(key, None))
        else:
            self.check.offer("", self.update)


def _is_stray_option(key: Key, nearest: Editor, draft: Draft) -> bool:
    """Whether it is a key of a device that no field stands for."""
    is_option = key[:1] == DEVICES and len(key) == 3 and draft.get(key) is not None
    return is_option and nearest.claim(key) == len(key) - 1
