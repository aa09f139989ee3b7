"""The coefficient table, and the panel of warnings, log and devices."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from itertools import chain, islice, repeat

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QPlainTextEdit, QTabWidget

from labnet.formats.exports.summary import (
    figures_of,
    own_values,
    rig_values,
    spline_table,
    warnings_of,
)
from labnet.identification.noise_source import noise_lines
from labnet.identification.result import Estimate, Result
from labnet.storage.run import LogEntry
from labnet_gui.parts.listing import Listing
from labnet_gui.parts.wording import RESUME, in_window_words, remedies

_MOST_LINES = 2000
_MOST_OF_SHOTS = 200  # rows of initial states, and again of lags
_ABOUT_TERMS = re.compile(r"\b(Remove such|fewer) terms")


def coefficient_rows(result: Result, truth: Mapping[str, float]) -> list[tuple[str, ...]]:
    """Each edge's terms and a few values of its spline, and then all else that was fitted."""
    network, rows = result.network, list[tuple[str, ...]]()

    def add(owner: str, estimates: Mapping[str, Estimate], labels: Sequence[str] = ()) -> None:
        for (name, found), label in zip(estimates.items(), chain(labels, repeat("")), strict=False):
            value, has_error = figures_of(found)
            error = f"{found.stderr:.1e}" if has_error else ""
            true = f"{round(truth[label], 10) + 0:.6g}" if label in truth else ""
            rows.append((owner, name, value, error, true))

    for name, edge in result.edges.items():
        add(name.replace("->", "→"), edge.terms, network.labels[network.slices[name]])
        add(name.replace("->", "→"), spline_table(edge))
    add("parameter", result.parameters, network.labels[network.coefficient_count :])
    add("rig", rig_values(result))
    for title, estimates in own_values(result).items():
        add(title.lower(), dict(islice(estimates.items(), _MOST_OF_SHOTS)))
    return rows


def warnings_to_show(result: Result) -> list[str]:
    """Of an unfinished run, that comes first, and what only the missing shots cause is left out."""
    warnings = warnings_of(result)
    if unfinished := [warning for warning in warnings if RESUME in remedies([warning])]:
        others = (w for w in warnings if w not in unfinished and not _ABOUT_TERMS.search(w))
        warnings = [*unfinished, *others]
    return list(map(in_window_words, warnings))


def headline(result: Result) -> str:
    """The first thing to know before trusting a result, in a line. Empty if there is none."""
    if not (warnings := warnings_to_show(result)):
        return ""
    first = textwrap.shorten(warnings[0].partition(". ")[0], 200, placeholder=" …").rstrip(".")
    return f"{first}." + " There is more under Warnings." * bool(result.warnings)


class Coefficients(Listing):
    def __init__(self) -> None:
        super().__init__(
            "Edge", "Term", "Value", "Std. error", "Truth", stretch=(0,), right=(2, 3, 4)
        )

    def show_rows(self, rows: list[tuple[str, ...]]) -> None:
        self.fill(rows)
        self.setColumnHidden(4, not any(row[4] for row in rows))

    def reveal(self, edge: str) -> None:
        for item in self.findItems(edge.replace("->", "→"), Qt.MatchFlag.MatchExactly)[:1]:
            self.scrollToItem(item, self.ScrollHint.PositionAtTop)


class Reports(QTabWidget):
    def __init__(self) -> None:
        super().__init__()
        self.log = QPlainTextEdit(readOnly=True, maximumBlockCount=_MOST_LINES)
        self.verdict = QPlainTextEdit(readOnly=True)
        self.devices = QPlainTextEdit(readOnly=True)
        self._devices: dict[str, str] = {}
        for page, title in (
            (self.log, "Log"),
            (self.verdict, "Warnings"),
            (self.devices, "Devices"),
        ):
            self.addTab(page, title)

    def begin(self) -> None:
        self._devices = {}
        self.log.clear()
        self.devices.clear()
        self.show_verdict(None)
        self.setCurrentWidget(self.log)

    def note(self, level: str, message: str) -> None:
        self.log.appendPlainText(_line(datetime.now(), level, message))

    def set_log(self, entries: Iterable[LogEntry]) -> None:
        self.log.setPlainText("\n".join(_line(*entry) for entry in list(entries)[-_MOST_LINES:]))
        self.log.moveCursor(self.log.textCursor().MoveOperation.End)

    def show_device(self, name: str, text: str, *, unless_known: bool = False) -> None:
        self._devices[name] = self._devices.get(name, text) if unless_known else text
        self.devices.setPlainText("\n\n".join(f"{k}: {v}" for k, v in self._devices.items()))

    def show_verdict(self, result: Result | None) -> None:
        """An interim estimate has no verdict, so pass None for it."""
        warnings = warnings_to_show(result) if result else []
        if result is None:
            text = "The fit is judged once the run has ended."
        else:
            noise = noise_lines(result.noise_model)
            checks = [f"{c.outcome.capitalize()}: {c.name} ({c.detail})" for c in result.checks]
            text = "\n\n".join([*(warnings or ["No warnings."]), *noise, *checks])
        self.verdict.setPlainText(text)
        self.setTabText(1, f"Warnings ({len(warnings)})" if warnings else "Warnings")
        if warnings:
            self.setCurrentWidget(self.verdict)


def _line(time: datetime, level: str, message: str) -> str:
    message = in_window_words(message)
    return (
        f"{time.astimezone():%H:%M:%S}  {'' if level == 'info' else level.upper() + ': '}{message}"
    )
