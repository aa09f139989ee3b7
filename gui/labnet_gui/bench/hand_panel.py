"""Resetting, and firing one pulse or step."""

import math
from collections.abc import Callable
from functools import partial

from PySide6.QtWidgets import QFormLayout, QLineEdit, QWidget

from labnet.errors import InputError
from labnet.rig.monitor.session import Monitor
from labnet_gui.bench.link import Work
from labnet_gui.parts.widgets import Choice, Label, Message, button, column, restyle, row

_GENTLE = 0.25  # of the range, for an amount that is left empty


class HandPanel(QWidget):
    def __init__(self, do: Callable[[str, Work], object]) -> None:
        """`do` takes what to say meanwhile, and the work for the rig's thread."""
        super().__init__()
        self._do = do
        self._monitor: Monitor | None = None
        self.node, self.kind = Choice("Node to drive"), Choice("Pulse or step")
        self.kind.addItems(["Pulse", "Step"])
        self.amount, self.width_, self.horizon = QLineEdit(), QLineEdit(), QLineEdit()
        self._amount_title, self._range = Label(), Label(tone="muted")
        self.problem = Message(kind="")
        self._form = QFormLayout()
        self._form.addRow("Node", row(self.node, self.kind, grow=self.node))
        self._form.addRow(self._amount_title, row(self.amount, self._range, grow=self.amount))
        self._form.addRow("Width (s)", self.width_)
        self._form.addRow("Watch for (s)", self.horizon)
        for field, name in (
            (self.amount, "Amount"),
            (self.width_, "Width"),
            (self.horizon, "Watch for"),
        ):
            field.setAccessibleName(name)
        self.reset = button("Reset", lambda: do("Resetting", Monitor.reset))
        self.fire = button("Fire", self._fire, kind="primary")
        self.fire.setToolTip("Reset, fire and sample. Every output is at zero afterwards.")
        self.setLayout(column(self._form, self.problem, row(self.reset, self.fire)))
        for box in (self.node, self.kind):
            box.currentIndexChanged.connect(self._show_defaults)
        self._show_defaults()

    def begin(self, monitor: Monitor) -> None:
        self._monitor, chosen = monitor, self.node.currentText()
        self.node.clear()
        self.node.addItems(monitor.actuated)
        self.node.setCurrentText(chosen)
        if not chosen:
            self.kind.setCurrentIndex(monitor.stepping)
        self._show_defaults()

    def _show_defaults(self) -> None:
        monitor, node, is_step = self._monitor, self.node.currentText(), self.kind.currentIndex()
        self._amount_title.setText("Level (per s)" if is_step else "Area")
        self.width_.setEnabled(not is_step)
        self.problem.hide()
        if monitor is None or not node:
            return
        horizon = monitor.interval * (monitor.samples - 1)
        low, high = monitor.rig.ranges[node]
        usual = _GENTLE * (high if high >= -low else low)
        is_usual_kind = bool(is_step) == monitor.stepping
        if not is_usual_kind:  # the range is of areas, and this is a level, or the other way
            usual *= 1 / horizon if is_step else horizon
        self._range.setText(f"{low:.3g} to {high:.3g}" * is_usual_kind)
        self.amount.setPlaceholderText(f"{usual:.3g}")
        self.width_.setPlaceholderText(
            f"{monitor.rig.width:g}" if monitor.rig.width else "shortest"
        )
        self.horizon.setPlaceholderText(f"{horizon:.4g}")

    def _fire(self) -> None:
        monitor, is_step = self._monitor, bool(self.kind.currentIndex())
        if monitor is None:
            return
        try:
            amount = _number(self.amount, positive=False)
            width, horizon = None if is_step else _number(self.width_), _number(self.horizon)
        except InputError as error:
            self.problem.say(str(error))
            return
        self.problem.hide()
        amount = float(self.amount.placeholderText()) if amount is None else amount
        interval = samples = None
        if horizon:  # no quicker than the sensors are known to sample
            samples = min(max(round(horizon / monitor.interval) + 1, 2), monitor.samples)
            interval = horizon / (samples - 1)
        amounts = {self.node.currentText(): amount}
        fire = partial(Monitor.fire, step=is_step, width=width, interval=interval, samples=samples)
        self._do("Firing", partial(fire, amounts=amounts))


def _number(field: QLineEdit, *, positive: bool = True) -> float | None:
    """None if the field is empty."""
    text = field.text().strip().replace("−", "-")
    try:
        value = float(text) if text else None
    except ValueError:
        value = math.nan
    is_bad = value is not None and not (math.isfinite(value) and (value > 0 or not positive))
    restyle(field, "invalid", is_bad)
    if is_bad:
        kind = "a positive number" if positive else "a number"
        raise InputError(f"{field.accessibleName()}: type {kind}, such as 0.5, with no unit.")
    return value
