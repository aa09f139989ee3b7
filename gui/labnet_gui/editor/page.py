"""The set-up page: the editors on the left, and on the right what follows from them."""

from contextlib import suppress
from pathlib import Path

from PySide6.QtCore import QTimer, Signal
from PySide6.QtWidgets import QApplication, QComboBox, QScrollArea, QTabWidget, QWidget

from labnet.campaign import Campaign
from labnet.errors import InputError
from labnet.structure.stages import Stage
from labnet_gui.drawing.diagram import Diagram
from labnet_gui.editor import topology
from labnet_gui.editor.check_panel import CheckPanel
from labnet_gui.editor.devices_tab import DevicesTab
from labnet_gui.editor.draft import Draft
from labnet_gui.editor.experiment_tab import experiment_tab, simulation_tab
from labnet_gui.editor.fields import Editor, Field, blame_editors, key_of
from labnet_gui.editor.network_tab import NetworkTab
from labnet_gui.editor.request import MODES, Request, Verdict
from labnet_gui.parts import dialogs
from labnet_gui.parts.file_field import FileField
from labnet_gui.parts.tasks import Latest, run_in_background
from labnet_gui.parts.widgets import Label, button, card, column, row, split

_TYPING_PAUSE_MS = 200
_TITLES = ("Network", "Experiment", "Devices", "Simulation")


class SetupPage(QWidget):
    rig_use_changed = Signal()

    def __init__(self, draft: Draft) -> None:
        super().__init__()
        self.draft, self.uses_rig = draft, False
        self.mode = QComboBox()  # the window shows it, beside Start
        self.mode.setAccessibleName("Kind of devices")
        for mode in MODES:
            self.mode.addItem(f"{mode.capitalize()} devices", mode)
        self.out = FileField("Save the run as", dialogs.RUNS, suggestion=Path("run.labnet"))
        self.calibration = FileField("Calibration", dialogs.CALIBRATIONS, hint="none")
        self._test = button("Test connection", self.test_connection)
        self._calibrate = button("Calibrate…", self.calibrate)
        self.network = NetworkTab(draft)
        calibration = row(self.calibration, self._calibrate)
        self.devices = DevicesTab(draft, self._test, self.calibration.label, calibration)
        self.tabs = QTabWidget()
        sheets = self.network, experiment_tab(draft), self.devices, simulation_tab(draft)
        for title, sheet in zip(_TITLES, sheets, strict=True):
            area = QScrollArea(widgetResizable=True)
            sheet.setProperty("kind", "sheet")
            area.setWidget(sheet)
            self.tabs.addTab(area, title)
        self.diagram, self.check = Diagram(editable=True), CheckPanel(self.request)
        hint = Label("Drag from one node to another to join them", tone="muted")
        right = split((card("Diagram", self.diagram, hint), 1), (self.check, 1), vertical=True)
        side = QWidget()
        side.setLayout(column(right, self.out, grow=right))
        self.setLayout(column(split((self.tabs, 3), (side, 2)), margin=8))

        self._judge = Latest(self, self._show_verdict, lambda e: self._show_verdict(Verdict((e,))))
        self._pause = QTimer(self, singleShot=True, interval=_TYPING_PAUSE_MS)
        self._pause.timeout.connect(lambda: self._judge.submit(self.request().judge))
        self.diagram.nodes_joined.connect(self._join)
        self.diagram.edge_clicked.connect(self.network.select_edge)
        self.check.stage_chosen.connect(self._show_stage)
        for signal in (draft.changed, self.mode.currentIndexChanged, self.calibration.changed):
            signal.connect(self._changed)
        self.mode.currentIndexChanged.connect(self.devices.outcome.hide)  # it was of another rig
        self._drawn: object = None
        self._changed()

    @property
    def is_settled(self) -> bool:
        """Whether the verdict on show is of the draft as it stands."""
        return not (self._pause.isActive() or self._judge.busy)

    def request(self) -> Request:
        return Request(self.draft.snapshot, self.mode.currentData(), self.calibration.path)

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
        for control in (self._test, self._calibrate):
            control.setEnabled(is_free)

    def test_connection(self) -> None:
        request = self.request()

        def work() -> str:
            from labnet.rig.rig import try_rig

            identities = try_rig(request.campaign(), emulate=request.emulate)
            found = (f"{device}: {identity}" for device, identity in identities.items())
            return "\n".join([f"The {request.mode} rig answers. Nothing was fired.", *found])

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

    def calibrate(self) -> None:
        request = self.request()

        def open_dialog(campaign: Campaign) -> None:
            from labnet_gui.calibration.dialog import CalibrationDialog

            self._use_rig(False)  # from here on, the dialog's being modal keeps the rig free
            folder = self.draft.path and self.draft.path.parent
            dialog = CalibrationDialog(
                campaign, emulate=request.emulate, folder=folder, parent=self
            )
            dialog.accepted.connect(lambda: self.calibration.set_path(dialog.saved_path))
            dialogs.present(dialog)

        def refuse(error: Exception) -> None:
            self._use_rig(False)
            dialogs.show_error(self, "Cannot calibrate", error)

        self._use_rig(True)
        run_in_background(self, request.campaign, open_dialog, refuse)

    def _use_rig(self, uses: bool) -> None:
        self.uses_rig = uses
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
        graph = topology.edges(draft), topology.measured(draft), draft.snapshot.loose
        if graph != self._drawn:
            self._drawn = graph
            with suppress(InputError):  # a cycle has no layers; the verdict will name it
                self.diagram.set_network(topology.outline(draft), draft.snapshot.loose)

    def _show_stage(self, stage: Stage | None) -> None:
        self.diagram.highlight(stage.excited if stage else (), stage.edges if stage else ())

    def _show_verdict(self, verdict: Verdict) -> None:
        self.check.show_verdict(verdict, self.draft.snapshot.loose)
        editors = [editor for editor in blame_editors(self.tabs, verdict.errors) if editor]
        for at, title in enumerate(_TITLES):
            self.tabs.setTabText(at, f"{title} (!)" if at in map(self._tab_of, editors) else title)
        key = key_of(verdict.errors[0]) if verdict.errors else ()
        if editors:
            self.check.offer("Show the field", lambda: self._reveal(editors[0]))
        elif key and self.draft.get(key) is not None:
            self.check.offer("Remove this key", lambda: self.draft.set(key, None))
        else:
            self.check.offer("", self.update)

    def _tab_of(self, editor: Editor) -> int:
        areas = (self.tabs.widget(at) for at in range(self.tabs.count()))
        return next(at for at, area in enumerate(areas) if area and area.isAncestorOf(editor))

    def _reveal(self, editor: Editor) -> None:
        self.tabs.setCurrentIndex(self._tab_of(editor))
        editor.setFocus()
