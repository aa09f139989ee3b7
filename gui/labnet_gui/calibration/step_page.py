"""One step of the guided calibration: its choices before it runs, and its findings after."""

import math
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QFormLayout, QGridLayout, QLineEdit, QWidget

from labnet.campaign.calibration_values import Measurement, describe_key
from labnet.errors import InputError
from labnet_calibration.output import format_value
from labnet_calibration.steps import Chart, Report, Step, parse_typed
from labnet_gui import theme
from labnet_gui.drawing.plot import Plot, pen
from labnet_gui.parts.listing import Listing
from labnet_gui.parts.widgets import ElidedLabel, Label, Message, column, elide, restyle, scrolling

_MOST_POINTS = 5000


class StepPage(QWidget):
    def __init__(self, step: Step, skipped: bool, typed: dict[str, Measurement]) -> None:
        super().__init__()
        self.step = step
        self.measure = QCheckBox("Measure this step")
        self.measure.setChecked(not skipped)
        self.fields = {key: QLineEdit() for key in step.keys}
        form = QFormLayout()
        for key, field in self.fields.items():
            field.setPlaceholderText("value +- standard error")
            field.setMaximumWidth(280)
            field.textEdited.connect(lambda _, field=field: restyle(field, "invalid", False))
            if known := typed.get(key):
                field.setText(f"{known.value} +- {known.stderr}")
            name = describe_key(key).removeprefix(f"{step.name} ")
            form.addRow(Label(elide(name, self.fontMetrics(), 260)), field)
        advice = Label(
            "To take a value from a data sheet, type it below: times in seconds, leak and bias per "
            "second. A typed gain takes the place of the step. What is neither measured nor typed "
            "is assumed ideal, and every result says so.",
            tone="muted",
            wrap=True,
        )
        sheet = QWidget()
        sheet.setLayout(column(self.measure, advice, form, None))
        self._choices = scrolling(sheet)
        self._findings = QWidget()
        self._charts, self.remarks = QGridLayout(), Message()
        self.values = Listing("Quantity", "Value", stretch=(0, 1))
        self._findings.setLayout(column(self._charts, self.values, self.remarks, grow=self._charts))
        heading = ElidedLabel(step.name[0].upper() + step.name[1:], kind="heading")
        purpose = Label(step.purpose, wrap=True)
        body = column(self._choices, self._findings)
        self.setLayout(column(heading, purpose, body, grow=body, margin=8))
        self.plots: list[Plot] = []
        self.show_choices(editable=True)

    def settings(self) -> dict[str, Any]:
        """The typed values, as campaign settings. An empty field removes the campaign's own."""
        settings: dict[str, Any] = {}
        for key, field in self.fields.items():
            try:
                text = field.text().strip()
                settings[f"calibration.{key}"] = parse_typed(text) if text else None
            except InputError as error:
                restyle(field, "invalid", True)
                raise InputError(f"{describe_key(key)}: {error}") from None
        return settings

    def show_choices(self, *, editable: bool) -> None:
        self._choices.setEnabled(editable)
        self._choices.show()
        self._findings.hide()

    def show_report(self, report: Report) -> None:
        while item := self._charts.takeAt(0):
            if widget := item.widget():
                widget.deleteLater()
        self.plots = [_plot(chart) for chart in report.charts]
        across = max(2, math.ceil(math.sqrt(len(self.plots))))
        for index, (chart, plot) in enumerate(zip(report.charts, self.plots, strict=True)):
            holder = QWidget()
            holder.setLayout(column(ElidedLabel(chart.title, tone="muted"), plot, grow=plot))
            self._charts.addWidget(holder, *divmod(index, across))
        self.values.fill(
            (describe_key(key), format_value(key, known).replace("+/-", "±"))
            for key, known in report.values.items()
        )
        rows = min(len(report.values), 6) + 1.4
        self.values.setFixedHeight(round(rows * self.values.verticalHeader().defaultSectionSize()))
        urgent = report.alerts + report.warnings
        self.remarks.say("\n".join(urgent + report.notes), "warning" if urgent else "info")
        self._choices.hide()
        self._findings.show()


def _plot(chart: Chart) -> Plot:
    plot, look = Plot(chart.x_label, chart.y_label), theme.current()
    x, y = chart.points
    # Not every nth point: that could be the same sample of each shot.
    shown = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
    size = 7 if len(x) < 200 else 3
    plot.addItem(pg.ScatterPlotItem(x[shown], y[shown], size=size, pen=None, brush=look.accent))
    plot.curve(x=chart.curve[0], y=chart.curve[1], pen=pen(look.excited))
    plot.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    return plot
