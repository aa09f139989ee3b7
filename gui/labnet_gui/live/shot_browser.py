"""Which shot is on show: the newest, or one that the user picks."""

from collections.abc import Callable
from dataclasses import replace

from PySide6.QtCore import QSignalBlocker, Qt, Signal
from PySide6.QtWidgets import QCheckBox, QSlider, QSpinBox, QWidget

from labnet.acquisition.events import SamplesArrived, ShotStarted
from labnet.identification.result import Result
from labnet.model.shot import Shot
from labnet.storage.run import Run
from labnet_gui.live.pictures import ShotPicture, Subject, describe_drive, picture_shot, shot_so_far
from labnet_gui.live.trace_view import TraceView
from labnet_gui.parts.tasks import Latest, Throttle
from labnet_gui.parts.widgets import ElidedLabel, Label, column, row


class ShotBrowser(QWidget):
    shown = Signal(object)  # the Shot
    failed = Signal(object)  # an Exception

    def __init__(self) -> None:
        super().__init__()
        self.view = TraceView()
        self.caption = ElidedLabel(tone="muted")  # the page shows it, in the heading
        self.caption.keeps_end = False
        self.slider, self.number = QSlider(Qt.Orientation.Horizontal), QSpinBox()
        self.number.setKeyboardTracking(False)
        self.number.setButtonSymbols(QSpinBox.ButtonSymbols.NoButtons)
        self.number.setFixedWidth(self.fontMetrics().horizontalAdvance("0" * 9))
        self.follow = QCheckBox("Follow the newest")
        for control in (self.slider, self.number):
            control.setAccessibleName("Shot on show")
            control.valueChanged.connect(self._pick)
        self.follow.clicked.connect(self._catch_up)
        controls = row(Label("Shot"), self.number, self.slider, self.follow, grow=self.slider)
        self.setLayout(column(self.view, controls, grow=self.view))
        self._painter = Latest(self, self._draw, self._fail)
        self._labeller, self._marker = Throttle(self), Throttle(self)
        self._newest: Callable[[], Shot] | None = None
        self._on_show: Callable[[], Shot] | None = None
        self._growing: ShotPicture | None = None
        self._result: Result | None = None
        self._started: ShotStarted | None = None
        self._stored = 0

    def begin(self, subject: Subject) -> None:
        self._subject = subject
        self._newest = self._on_show = self._result = self._started = self._growing = None
        self._painter.cancel()
        self._labeller.cancel()
        self._marker.cancel()
        self.view.begin(subject)
        self.caption.setText("none yet")
        self.follow.setChecked(True)
        self._stored = 0
        self._set_controls(0)

    def shot_started(self, event: ShotStarted) -> None:
        self._started = event
        if self.follow.isChecked() and not self._painter.busy:
            self._marker.submit(
                lambda: self.shown.emit(shot_so_far(event.index, event.plan, {}, 0))
            )

    def samples_arrived(self, event: SamplesArrived) -> None:
        if self._started and self._started.index == event.index and self.follow.isChecked():
            experiment = self._subject.campaign.experiment
            shot = shot_so_far(event.index, self._started.plan, event.traces, experiment.pulse)
            if any(len(t.times) < (experiment.samples or 0) for t in shot.traces.values()):
                self._show(lambda: shot)
                # Samples never wait for a prediction.
                self._growing = replace(picture_shot(shot, None), is_stored=False)
                self._draw(self.view.picture or self._growing)

    def shot_committed(self, shot: Shot) -> None:
        self._newest = lambda: shot
        self._stored = shot.index + 1
        if not self.follow.isChecked():  # or drawing it will move them
            self._set_controls(self.slider.value())
        self._catch_up()

    def abandon(self) -> None:
        """The run has ended, and the shot that was under way will never be stored."""
        self._started = None
        if self._growing:
            self._painter.cancel()
            self._labeller.cancel()
            self._growing = self._on_show = None
            self.view.show_picture(None)
            self.caption.setText("none yet")
            self._set_controls(self._stored)
            self._catch_up()

    def reload(self) -> None:
        """Read the shot on show again, as it may have been excluded or taken back."""
        if self._on_show and not self.follow.isChecked():
            self._show(self._on_show)
        elif self._newest and not self._growing:
            run, index = Run(self._subject.path), self._stored - 1
            self._newest = lambda: run.shot(index)
            self._catch_up()

    @property
    def index(self) -> int | None:
        """Of the shot on show, if that is a stored one."""
        picture = self.view.picture
        return picture.shot.index if picture and picture.is_stored else None

    def show_shot(self, index: int) -> None:
        self._pick(index + 1)

    def set_count(self, count: int) -> None:
        self._stored = count
        self._set_controls(self.slider.value())

    def set_result(self, result: Result | None) -> None:
        self._result = result
        if self._on_show:
            self._show(self._on_show)

    def _catch_up(self) -> None:
        if self._newest and self.follow.isChecked():
            self._show(self._newest)

    def _pick(self, number: int) -> None:
        self.follow.setChecked(False)
        number = min(number, self._stored)
        self._set_controls(number)
        run = Run(self._subject.path)
        if number:
            self._show(lambda: run.shot(number - 1))

    def _show(self, fetch: Callable[[], Shot]) -> None:
        if fetch is not self._on_show:
            self._growing = None
        self._on_show, result = fetch, self._result
        self._painter.submit(lambda: picture_shot(fetch(), result))

    def _draw(self, picture: ShotPicture) -> None:
        if self._growing:
            picture = self._growing.with_model_of(picture)
        self.view.show_picture(picture)
        if not self.follow.isChecked():  # the user picked it, and reads its label at once
            self._labeller.cancel()
        self._labeller.submit(lambda: self._label(picture))
        self._marker.submit(lambda: self.shown.emit(picture.shot))

    def _label(self, picture: ShotPicture) -> None:
        self.caption.setText(_describe(picture))
        if self.follow.isChecked():
            self._set_controls(picture.shot.index + 1)

    def _fail(self, error: Exception) -> None:
        self._labeller.cancel()
        self.view.show_picture(None)  # or another shot would pass for this one
        self.caption.setText("cannot be shown")
        self.failed.emit(error)

    def _set_controls(self, number: int) -> None:
        last = max(self._stored, number)  # a shot that is still arriving is not stored yet
        for control in (self.slider, self.number):
            with QSignalBlocker(control):
                if not (control is self.number and self._is_typing()):
                    control.setRange(min(1, last), last)
                    control.setValue(number)

    def _is_typing(self) -> bool:
        return self.number.hasFocus() and self.number.text() != str(self.number.value())


def _describe(picture: ShotPicture) -> str:
    shot = picture.shot
    name = f"{shot.index + 1}{' (EXCLUDED)' * picture.is_excluded}"
    name += "" if shot.stage is None else f", stage {shot.stage + 1}"
    return ".  ".join(filter(None, (name, describe_drive(shot))))
