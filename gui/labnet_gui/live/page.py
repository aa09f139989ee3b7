"""The run page. It only shows events, whether a scheduler sends them or a file is followed."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QStackedWidget, QTabBar, QWidget

from labnet.acquisition import events
from labnet.identification.result import Result
from labnet.identification.splines.formulas import Match, formulas
from labnet.model.network import Network
from labnet.model.reported import written
from labnet.model.shot import Shot
from labnet.storage.run import Run
from labnet.structure.stages import stages
from labnet_gui.drawing.diagram import Diagram
from labnet_gui.live.edge_plots import EdgePlots
from labnet_gui.live.error_plot import ErrorPlot
from labnet_gui.live.findings import (
    Coefficients,
    Reports,
    coefficient_rows,
    headline,
    warnings_to_show,
)
from labnet_gui.live.formulas import Formulas
from labnet_gui.live.pictures import (
    EdgePicture,
    ErrorPoint,
    Rival,
    Subject,
    downstream,
    error_point,
    excited_nodes,
    picture_edges,
)
from labnet_gui.live.shot_browser import ShotBrowser
from labnet_gui.live.status_bar import StatusBar
from labnet_gui.parts import dialogs
from labnet_gui.parts.cards import Card, split
from labnet_gui.parts.tasks import Latest
from labnet_gui.parts.widgets import ElidedLabel, Label, Message, button, column, counted, row
from labnet_gui.parts.wording import CALIBRATE, IDENTIFY, RESUME, in_window_words, remedies
from labnet_gui.review.marks import Marks, Notes
from labnet_gui.review.shot_list import ShotList

_REMEDIES = {
    RESUME: "Resume the run",
    CALIBRATE: "Calibrate and refit…",
    IDENTIFY: "Change the fit…",
}


class _Estimate(NamedTuple):
    edges: list[EdgePicture]
    rows: list[tuple[str, ...]]
    point: ErrorPoint | None
    words: str
    tone: str
    offered: Mapping[str, list[Match]] = {}


class RunPage(QWidget):
    remedy_chosen = Signal(str)  # one of the keys of `remedies`
    fitted = Signal()  # `result` is another

    def __init__(self) -> None:
        super().__init__()
        self.subject: Subject | None = None
        self.result: Result | None = None  # the last one that was not interim
        self.view: Run | None = None  # the run with the campaign and calibration of that result
        self.rival: Rival | None = None
        self._drawn: tuple[Result, bool] | None = None  # and whether it is final
        self.caution, self.marks = Message(), Marks(self)
        self.remedies = {
            name: button(text, partial(self.remedy_chosen.emit, name))
            for name, text in _REMEDIES.items()
        }
        self.status, self.banner, self.basis = StatusBar(), Message(), ElidedLabel()
        self.diagram, self.shots, self.edges = Diagram(), ShotBrowser(), EdgePlots()
        self.errors, self.coefficients, self.reports = ErrorPlot(), Coefficients(), Reports()
        self.shot_list = ShotList(self.marks)
        self.notes = Notes(self.marks, lambda: self.shots.index)
        self.data_tabs, data = QTabBar(drawBase=False), QStackedWidget()
        for title, panel in (
            ("Error against shots", self.errors),
            ("Shots", self.shot_list),
            ("Notes", self.notes),
        ):
            self.data_tabs.addTab(title)
            data.addWidget(panel)
        self.data_tabs.currentChanged.connect(data.setCurrentIndex)
        shots, edges = self.shots, self.edges
        functions = Card("Edge functions", edges, edges.worst_first, edges.relative, enlarges=True)
        functions.enlarged.connect(lambda: edges.show_alone(None))
        table, self.formulas = QWidget(), Formulas()
        table.setLayout(column(self.coefficients, Label("Rates are per second.", tone="muted")))
        self.result_tabs, results = QTabBar(drawBase=False), QStackedWidget()
        for title, page in (("Values", table), ("Formulas", self.formulas)):
            self.result_tabs.addTab(title)
            results.addWidget(page)
        self.result_tabs.setUsesScrollButtons(False)
        self.result_tabs.currentChanged.connect(results.setCurrentIndex)
        columns = (
            (Card("Network", self.diagram, enlarges=True), self.reports, 32, 62),
            (
                Card("Shot", shots, shots.caption, shots.view.sensor, enlarges=True),
                Card(self.data_tabs, data, enlarges=True),
                48,
                62,
            ),
            (functions, Card(self.result_tabs, results, self.basis, enlarges=True), 52, 67),
        )
        panels = split(
            *(
                (split((top, tall), (bottom, 100 - tall), vertical=True), wide)
                for top, bottom, wide, tall in columns
            )
        )
        self.header = row(self.status, grow=self.status)
        advice = row(self.caution, *self.remedies.values(), grow=self.caution)
        self.setLayout(column(self.header, self.banner, advice, panels, grow=panels, margin=8))
        self._painter = Latest(self, self._draw_estimate, self.show_failure)
        self.shots.shown.connect(self._highlight)
        for part in (self.shots, self.shot_list, self.marks):
            part.failed.connect(self.show_failure)
        self.shot_list.chosen.connect(self.shots.show_shot)
        self.marks.changed.connect(self.shots.reload)
        self._offer(set())
        self.diagram.edge_clicked.connect(self.edges.reveal)
        self.diagram.edge_clicked.connect(self.coefficients.reveal)

    def begin(self, subject: Subject) -> None:
        self.subject, self._drawn = subject, None
        edges = {edge.name for edge in subject.campaign.model.edges}
        if self.rival and self.rival.result.edges.keys() != edges:  # it is of another network
            self.rival = None
        self.forget_result()
        self._painter.cancel()
        self.banner.hide()
        self.status.begin(subject.rig_kind)
        self.diagram.set_network(subject.campaign.model)
        self.diagram.highlight()
        self.shots.begin(subject)
        self.shot_list.begin()
        self.marks.begin(subject.path)
        self.errors.begin(subject.campaign.experiment.target)
        self.reports.begin()
        self._draw_estimate(_Estimate([], [], None, "", "muted"))
        self._painter.submit(lambda: _Estimate(picture_edges(subject, None), [], None, "", "muted"))

    def handle(self, event: events.Event) -> None:
        match event:
            case events.StateChanged(state, reason):
                self.status.show_state(state)
                self.reports.note(
                    "error" if state == "failed" else "info", reason or f"{state.capitalize()}."
                )
                self.banner.say(in_window_words(reason), "danger" if state == "failed" else "info")
                if state in ("stopped", "failed"):
                    self.shots.abandon()
            case events.DeviceStatus(device, status, detail):
                self.status.show_device(event)
                self.reports.show_device(device, f"{status}. {detail}")
            case events.ShotStarted():
                self.shots.shot_started(event)
            case events.SamplesArrived():
                self.shots.samples_arrived(event)
            case events.ShotCommitted(shot, done, total, seconds_left):
                self.show_progress(done, total, seconds_left)
                self.shots.shot_committed(shot)
            case events.EstimateUpdated(result, final):
                self.show_result(result, final=final)
            case events.Notice(level, message):
                self.reports.note(level, message)

    def show_progress(self, done: int, total: int, seconds_left: float | None) -> None:
        self.status.show_progress(done, total, seconds_left)
        self.errors.total = total
        self.shot_list.set_count(done)

    def show_result(self, result: Result, *, final: bool, view: Run | None = None) -> None:
        self.forget_result()
        if final:
            self.result, self.view = result, view
            self.caution.say(headline(result), "warning" if result.converged else "danger")
            self.reports.show_verdict(result)
            self._offer(remedies(result.warnings))
            self.fitted.emit()
        self.shots.set_result(result)
        self.shot_list.set_result(result)
        self._drawn = result, final
        self.compare_with(self.rival)

    def compare_with(self, rival: Rival | None) -> None:
        self.rival = rival
        if self.subject and self._drawn:
            self._painter.submit(partial(_picture_estimate, self.subject, *self._drawn, rival))

    def forget_result(self) -> None:
        """More shots are coming, so the last verdict no longer holds, and must not be exported."""
        if self.result:
            self.result = self.view = None
            self.caution.hide()
            self._offer(set())
            self.reports.show_verdict(None)

    def show_failure(self, error: Exception) -> None:
        self.banner.say(dialogs.describe(error))

    def _offer(self, names: set[str]) -> None:
        if self.subject and self.subject.rig_kind == "imported":  # there is no rig to calibrate
            names = {IDENTIFY} if names else names
        elif CALIBRATE in names:  # that refits too
            names = names - {IDENTIFY}
        for name, each in self.remedies.items():
            each.setVisible(name in names)

    def _draw_estimate(self, estimate: _Estimate) -> None:
        self.edges.show_edges(estimate.edges, self.rival.name if self.rival else "")
        self.coefficients.show_rows(estimate.rows)
        self.formulas.show_offers(estimate.offered)
        if not estimate.offered:
            self.result_tabs.setCurrentIndex(0)
        self.result_tabs.setTabVisible(1, bool(estimate.offered))
        self.basis.mark(estimate.words, estimate.tone)
        if estimate.point:
            self.errors.add(estimate.point)

    def _highlight(self, shot: Shot) -> None:
        assert self.subject is not None
        network = self.subject.campaign.model
        excited = excited_nodes(shot)
        planned = stages(network)
        if shot.stage is not None and shot.stage < len(planned):
            active = planned[shot.stage].edges
        else:  # a shot outside the stages informs every edge that it sets in motion
            moving = downstream(network, excited)
            active = tuple(edge.name for edge in network.edges if moving & {*edge.inputs})
        if active and set(active) != self.diagram.active and shot.stage is not None:
            self.edges.reveal(active[0])
        self.diagram.highlight(excited, active)


def _picture_estimate(
    subject: Subject, result: Result, final: bool, rival: Rival | None
) -> _Estimate:
    words, tone = f"{result.method} method, {counted(result.shots, 'shot')}", "muted"
    if not final:
        words = f"interim, {counted(result.shots, 'shot')}"
    elif not result.converged:
        words, tone = "the fit did not converge", "danger"
    elif count := len(warnings_to_show(result)):
        words, tone = f"{words}, {counted(count, 'warning')}", "warning"
    # Other dictionaries or another method would not continue the same curve of errors.
    is_same = _terms(result.network) == _terms(subject.campaign.model)
    point = error_point(subject, result) if is_same and result.method == "trajectory" else None
    rows = coefficient_rows(result, subject.true_values if is_same else {})
    edges = picture_edges(subject, result, rival and rival.result)
    return _Estimate(edges, rows, point, words, tone, formulas(result) if final else {})


def _terms(network: Network) -> tuple[list[str], list[str]]:
    """All that the campaign says of the unknowns, which leaves out the splines' knots."""
    return [network.labels[at] for at in written(network)], list(network.splines)
