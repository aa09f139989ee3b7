"""The Bench page. It holds the rig only while it is on show."""

from collections.abc import Callable
from functools import partial
from typing import Any

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QMessageBox, QWidget
from shiboken6 import isValid

from labnet.model.shot import Shot
from labnet.rig.monitor.session import Monitor
from labnet.rig.monitor.wiring_check import WiringReport, check_wiring
from labnet_gui.bench.hand_panel import HandPanel
from labnet_gui.bench.link import Link, Work
from labnet_gui.bench.shot_plot import ShotPlot
from labnet_gui.bench.strip_chart import StripChart
from labnet_gui.bench.wiring_panel import WiringPanel
from labnet_gui.editor.draft import Draft, put
from labnet_gui.editor.request import Request
from labnet_gui.parts import dialogs, interlock
from labnet_gui.parts.cards import Card, split
from labnet_gui.parts.tasks import post
from labnet_gui.parts.widgets import ElidedLabel, Label, Message, button, column, row
from labnet_gui.parts.wording import in_window_words


class BenchPage(QWidget):
    changed = Signal()  # in whether it holds the rig, or may move real outputs
    calibration_wanted = Signal()

    def __init__(self, draft: Draft, request: Callable[[], Request]) -> None:
        super().__init__()
        self._draft, self._request = draft, request
        self.link: Link | None = None
        self.monitor: Monitor | None = None
        self._is_enabled = False  # the outputs may move
        self._is_rig_free, self._doing = True, ""
        self._afterwards: list[Callable[[], object]] = []
        self._question: QMessageBox | None = None
        self.state, self._about = Label(kind="chip"), ElidedLabel(tone="muted")
        self._connect = button("Connect", lambda: self.release() if self.link else self.open())
        self._enable = button("Enable outputs…", self._ask_to_enable, kind="live")
        self._calibrate = button("Calibrate…", self.calibration_wanted.emit)
        self._check = button("Check the wiring", self._check_wiring, kind="primary")
        self.banner, self.caution = Message(), Message()
        self.chart, self.hand = StripChart(), HandPanel(self._do)
        self.last_shot, self.wiring = ShotPlot(), WiringPanel()
        chart = self.chart
        sensors = Card("Sensors", chart, chart.hold, chart.span, enlarges=True)
        spectrum = Card("Noise spectrum", chart.spectrum, chart.rate, enlarges=True)
        by_hand, last = Card("By hand", self.hand), Card("Last shot", self.last_shot, enlarges=True)
        panels = split(
            (split((sensors, 13), (spectrum, 7), vertical=True), 62),
            (split((by_hand, 1), (last, 9), vertical=True), 33),
            (Card("Wiring", self.wiring, self._check), 38),
        )
        controls = self._enable, self._connect, self._calibrate
        header = row(self.state, self._about, *controls, grow=self._about)
        self.setLayout(column(header, self.banner, self.caution, panels, grow=panels, margin=8))
        self.wiring.shot_chosen.connect(self.last_shot.show_shot)
        self.wiring.proposal_taken.connect(self._take_proposal)
        draft.changed.connect(lambda: self.wiring.show_report(None))  # it was of another campaign
        self._update()

    @property
    def live(self) -> str:
        """The campaign whose real outputs may move, if there is one."""
        is_real = self.monitor is not None and self.monitor.rig.kind == "real"
        return self.link.request.name if self.link and is_real and self._is_enabled else ""

    def allow_rig(self, is_free: bool) -> None:
        """Whether no other part of the window holds it."""
        if is_free != self._is_rig_free:
            self._is_rig_free = is_free
            self._update()

    def enter(self) -> None:
        """Real devices wait for Connect, as even that puts their outputs at zero."""
        if self._request().mode != "real":
            self.release(self.open)

    def forget(self) -> None:
        """Another campaign, or another kind of rig, is in Set-up."""
        self.wiring.show_report(None)
        self.last_shot.show_shot(None)
        self.banner.hide()
        self.release(self.enter)

    def open(self) -> None:
        if self.link or not (self._is_rig_free and self.isVisible()):
            return
        self.link = Link(self, self._request())
        self.link.opened.connect(self._opened)
        self.link.prompted.connect(self._ask_operator)
        self.link.noted.connect(lambda text: self.banner.say(in_window_words(text), "warning"))
        self.link.refused.connect(self._refused)
        self.link.closed.connect(self._closed)
        self.banner.hide()
        self._update()

    def release(self, then: Callable[[], object] | None = None) -> None:
        """Put every output at zero and let go of the rig. `then` follows unless that failed."""
        self._afterwards = [then] if then else []
        if self.link:
            self.link.close()
            self._update()
        elif then:
            self._afterwards.pop()()

    def _opened(self, monitor: Monitor) -> None:
        self.monitor, self._is_enabled = monitor, monitor.rig.kind != "real"
        self.chart.begin(monitor.history, monitor.campaign.network.units)
        self.hand.begin(monitor)
        self.last_shot.sensors = monitor.history.nodes
        self.caution.say(in_window_words("\n".join(monitor.rig.warnings)), "warning")
        self._update()

    def _closed(self, error: Exception | None) -> None:
        if self.link:
            self.link.deleteLater()
        had_opened = self.monitor is not None
        self.link, self.monitor, self._is_enabled, self._doing = None, None, False, ""
        self.chart.end()
        self.caution.hide()
        if self._question and isValid(self._question):
            self._question.close()
        afterwards, self._afterwards = self._afterwards, []
        if error:
            self.banner.say(dialogs.describe(error))
        if error and had_opened:  # it may be that an output did not confirm its zero
            afterwards = []
            if not self.isVisible():
                dialogs.show_error(self.window(), "The bench", error)
        self._update()
        for then in afterwards:
            then()

    def _ask_to_enable(self) -> None:
        link, monitor = self.link, self.monitor
        if link is None or monitor is None:
            return

        def enable() -> None:
            self._is_enabled |= self.link is link  # the answer may come after a reconnection
            self._update()

        real = [(link.request.name, monitor.campaign)]
        interlock.confirm(self, "Enable outputs", real, enable, warnings=self.caution.text())

    def _do(self, doing: str, work: Work) -> None:
        if self.link and self._is_enabled and not self._doing:
            self._doing = doing
            self.banner.hide()
            self.link.submit(work, self._done)
            self._update()

    def _check_wiring(self) -> None:
        def tell(actuator: str) -> None:  # on the rig's thread
            post(self, partial(self.state.mark, f"Trying node {actuator[:24]}", "info"))

        self.wiring.show_report(None)
        self._do("Checking the wiring", lambda monitor: check_wiring(monitor, tell))

    def _done(self, outcome: object) -> None:
        if isinstance(outcome, Shot):
            self.last_shot.show_shot(outcome)
        elif isinstance(outcome, WiringReport):
            self.wiring.show_report(outcome)
            self.last_shot.show_shot(outcome.trials[-1].shot)
        self._doing = ""
        self._update()

    def _refused(self, error: Exception) -> None:
        self.banner.say(dialogs.describe(error))
        self._done(None)

    def _ask_operator(self, message: str) -> None:
        if self.link and not self.link.is_closing:
            answers = {"Done, go on": self.link.confirm, "Stop": self.link.close}
            self._question = dialogs.ask(self, "The rig needs you", message, answers)

    def _take_proposal(self, settings: dict[str, Any]) -> None:
        report = self.wiring.report
        with self._draft.editing() as data:
            for key, value in settings.items():
                put(data, ("experiment", key), value)
        self.wiring.show_report(report, is_taken=True)
        if self.link:  # its limits are those of the campaign that it was opened with
            self.release(self.open)

    def _update(self) -> None:
        link, monitor = self.link, self.monitor
        is_open = bool(link and monitor and not link.is_closing)
        about = ""
        if monitor and is_open:
            self.state.mark(self._doing or "Watching", "info" if self._doing else "good")
            about = "; ".join(f"{name}: {who}" for name, who in monitor.rig.identities.items())
            about = about if self._is_enabled else f"Outputs are off. {about}"
        elif link:
            self.state.mark("Putting outputs at zero" if link.is_closing else "Connecting", "info")
        else:
            self.state.mark("Not connected", "muted")
            about = "Connect to see the sensors. That fires nothing."
            about = about if self._is_rig_free else "The rig is in use."
        self._about.setText(about)
        self._connect.setText("Disconnect" if link else "Connect")
        self._connect.setEnabled(not link.is_closing if link else self._is_rig_free)
        self._enable.setVisible(is_open and not self._is_enabled)
        self._calibrate.setEnabled(self._is_rig_free and not self._doing)
        may_move = is_open and self._is_enabled and not self._doing
        self.hand.reset.setEnabled(may_move)
        for control in (self.hand.fire, self._check):
            control.setEnabled(may_move and bool(monitor and monitor.actuated))
        self.changed.emit()
