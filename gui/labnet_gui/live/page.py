"""The run page. It only shows events, whether a scheduler sends them or a file is followed."""

from typing import NamedTuple

from PySide6.QtWidgets import QWidget

from labnet.acquisition import events
from labnet.identification.result import Result
from labnet.model.shot import Shot
from labnet.storage.run import Run
from labnet.structure.stages import stages
from labnet_gui.drawing.diagram import Diagram
from labnet_gui.live.edge_plots import EdgePlots
from labnet_gui.live.error_plot import ErrorPlot
from labnet_gui.live.findings import Coefficients, Reports, coefficient_rows, headline
from labnet_gui.live.pictures import (
    EdgePicture,
    ErrorPoint,
    Subject,
    downstream,
    error_point,
    excited_nodes,
    picture_edges,
)
from labnet_gui.live.shot_browser import ShotBrowser
from labnet_gui.live.status_bar import StatusBar
from labnet_gui.parts import dialogs
from labnet_gui.parts.tasks import Latest
from labnet_gui.parts.widgets import Label, Message, card, column, counted, row, split


class _Estimate(NamedTuple):
    edges: list[EdgePicture]
    rows: list[tuple[str, ...]]
    point: ErrorPoint | None
    words: str
    tone: str


class RunPage(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.subject: Subject | None = None
        self.result: Result | None = None  # the last one that was not interim
        self.view: Run | None = None  # the run with the campaign and calibration of that result
        self.caution = Message()
        self.status, self.banner, self.basis = StatusBar(), Message(), Label()
        self.diagram, self.shots, self.edges = Diagram(), ShotBrowser(), EdgePlots()
        self.errors, self.coefficients, self.reports = ErrorPlot(), Coefficients(), Reports()
        columns = (
            (card("Network", self.diagram), self.reports, 32),
            (
                card("Shot", self.shots, self.shots.caption, self.shots.view.sensor),
                card("Error against shots", self.errors),
                48,
            ),
            (
                card("Edge functions", self.edges, self.edges.relative),
                card("Coefficients", self.coefficients, self.basis),
                52,
            ),
        )
        panels = split(
            *((split((top, 13), (bottom, 7), vertical=True), n) for top, bottom, n in columns)
        )
        self.header = row(self.status, grow=self.status)
        self.setLayout(
            column(self.header, self.banner, self.caution, panels, grow=panels, margin=8)
        )
        self._painter = Latest(self, self._draw_estimate, self.show_failure)
        self.shots.shown.connect(self._highlight)
        self.shots.failed.connect(self.show_failure)
        self.diagram.edge_clicked.connect(self.edges.reveal)
        self.diagram.edge_clicked.connect(self.coefficients.reveal)

    def begin(self, subject: Subject) -> None:
        self.subject = subject
        self.forget_result()
        self._painter.cancel()
        self.banner.hide()
        self.status.begin(subject.rig_kind)
        self.diagram.set_network(subject.campaign.model)
        self.diagram.highlight()
        self.shots.begin(subject)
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
                self.banner.say(reason, "danger" if state == "failed" else "info")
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

    def show_result(self, result: Result, *, final: bool, view: Run | None = None) -> None:
        subject = self.subject
        assert subject is not None
        self.forget_result()
        if final:
            self.result, self.view = result, view
            self.caution.say(headline(result), "warning" if result.converged else "danger")
            self.reports.show_verdict(result)
        self.shots.set_result(result)
        self._painter.submit(lambda: _picture_estimate(subject, result, final))

    def forget_result(self) -> None:
        """More shots are coming, so the last verdict no longer holds, and must not be exported."""
        if self.result:
            self.result = self.view = None
            self.caution.hide()
            self.reports.show_verdict(None)

    def show_failure(self, error: Exception) -> None:
        self.banner.say(dialogs.describe(error))

    def _draw_estimate(self, estimate: _Estimate) -> None:
        self.edges.show_edges(estimate.edges)
        self.coefficients.show_rows(estimate.rows)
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
            active = tuple(edge.name for edge in network.edges if edge.tail in moving)
        if active and set(active) != self.diagram.active and shot.stage is not None:
            self.edges.reveal(active[0])
        self.diagram.highlight(excited, active)


def _picture_estimate(subject: Subject, result: Result, final: bool) -> _Estimate:
    words, tone = f"{result.method} method, {counted(result.shots, 'shot')}", "muted"
    if not final:
        words = f"interim, {counted(result.shots, 'shot')}"
    elif not result.converged:
        words, tone = "the fit did not converge", "danger"
    elif count := len(result.warnings):
        words, tone = f"{words}, {counted(count, 'warning')}", "warning"
    # Other dictionaries or another method would not continue the same curve of errors.
    is_same = result.network.labels == subject.campaign.model.labels
    point = error_point(subject, result) if is_same and result.method == "trajectory" else None
    rows = coefficient_rows(result, subject.true_values if is_same else {})
    return _Estimate(picture_edges(subject, result), rows, point, words, tone)
