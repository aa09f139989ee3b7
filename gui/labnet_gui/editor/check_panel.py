"""The verdict on a draft: whether it can be identified, its stages, its time, and advice."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QPlainTextEdit, QTabWidget, QWidget

import labnet
from labnet.structure.stages import Stage
from labnet_gui.editor.fields import at_its_field, key_of
from labnet_gui.editor.request import Request, Verdict, require_column
from labnet_gui.parts import dialogs
from labnet_gui.parts.listing import Listing
from labnet_gui.parts.tasks import Latest
from labnet_gui.parts.widgets import Label, Message, button, column, duration, row
from labnet_gui.parts.wording import in_window_words

_ABOUT_ADVICE = (
    "Forecasts each edge's error, and recommends a horizon and the extra sensor that would help "
    "most. It needs a rough guess of the edges (on the Network tab), or an earlier run."
)
_NEEDS_DATA = (
    "This campaign is only a network. Import shots that were recorded elsewhere, or to fire "
    "your own, fill in the Experiment tab and add devices or true functions."
)


class CheckPanel(QWidget):
    stage_chosen = Signal(object)  # a Stage

    def __init__(self, request: Callable[[], Request]) -> None:
        super().__init__()
        self._request = request
        self._stages: tuple[Stage, ...] = ()
        self.verdict, self.effort = Label("Checking", kind="chip", tone="info"), Label()
        self.problem = Message()
        self.remedy = button("", lambda: self._remedy())
        self._remedy: Callable[[], object] = lambda: None
        self.stages = Listing("Stage", "Identifies", "Excites", "Order", stretch=(1, 2))
        self.stages.currentCellChanged.connect(self._choose_stage)
        self.warnings, self.advice = QPlainTextEdit(readOnly=True), QPlainTextEdit(readOnly=True)
        self.advice.setPlainText(_ABOUT_ADVICE)
        self._adviser = Latest(
            self, self._show_advice, lambda e: self._show_advice(dialogs.describe(e))
        )
        buttons = row(
            button("Advise from the guess", lambda: self.advise(None)),
            button("From a run…", self._choose_run),
            None,
        )
        advice = QWidget()
        advice.setLayout(column(buttons, self.advice, margin=6))
        self.tabs = QTabWidget()
        self.tabs.addTab(self.stages, "Stages")
        self.tabs.addTab(advice, "Advice")
        self.tabs.addTab(self.warnings, "Warnings")
        header = row(self.verdict, self.effort, None, self.remedy)
        self.setLayout(column(header, self.problem, self.tabs, grow=self.tabs))
        self.remedy.hide()

    def show_verdict(self, verdict: Verdict, loose: tuple[str, ...], *, is_placed: bool) -> None:
        """`is_placed` if a field shows the first error too."""
        found = verdict.assessment
        if found is None:
            self.verdict.mark("Needs attention", "danger")
        elif not found.identifiable:
            self.verdict.mark("Not identifiable", "danger")
        elif found.unknowns and found.rank is None:
            self.verdict.mark("Too large to test", "warning")
        elif verdict.errors:
            self.verdict.mark("Identifiable, not ready", "warning")
        else:
            self.verdict.mark("Identifiable", "good")
        timed = found and found.seconds is not None and not verdict.errors
        bound = "At most " * verdict.may_end_early
        self.effort.setText(
            f"{bound}{found.shots:,} shots, about {duration(found.seconds or 0)} on the bench"
            if found and timed
            else ""
        )
        if verdict.needs_data:
            self.verdict.mark("Identifiable, needs data", "info")
            self.problem.say(_NEEDS_DATA, "info")
        elif verdict.errors and key_of(verdict.errors[0])[:1] == ("devices",) and is_placed:
            self.problem.say(at_its_field(verdict.errors[0]))
        else:
            self.problem.say(dialogs.describe(verdict.errors[0]) if verdict.errors else "")
        self._stages = found.stages if found else ()
        self.stages.fill(
            (str(number), ", ".join(stage.edges), ", ".join(stage.excited), str(stage.order))
            for number, stage in enumerate(self._stages, 1)
        )
        warnings = [
            f'Node "{node}" has no edge, so it is neither used nor saved.' for node in loose
        ]
        warnings += map(in_window_words, found.warnings if found else ())
        self.warnings.setPlainText("\n\n".join(warnings) or "None.")
        self.tabs.setTabText(2, f"Warnings ({len(warnings)})" if warnings else "Warnings")
        self._choose_stage(self.stages.currentRow())

    def offer(self, label: str, remedy: Callable[[], object]) -> None:
        """Put a button beside the verdict, or with no label take it away."""
        self._remedy = remedy
        self.remedy.setText(label)
        self.remedy.setVisible(bool(label))

    def forget_advice(self) -> None:
        """Advice on a draft that has changed since would mislead."""
        self._adviser.cancel()
        self._show_advice(_ABOUT_ADVICE)

    def advise(self, run: Path | None) -> None:
        request = self._request()

        def work() -> str:
            from labnet.design.check.advice import advise

            campaign = request.campaign()
            if run is None:
                require_column(campaign, campaign.guess(), "", "Rough guess")
            advice = advise(campaign, labnet.identify(run) if run else None)
            lines = [*advice.lines(), *(f"Warning: {text}" for text in advice.warnings)]
            return in_window_words("\n".join(lines))

        self._show_advice("Working it out…")
        self._adviser.submit(work)

    def _choose_run(self) -> None:
        dialogs.choose_file(self, "Advice from an earlier run", dialogs.RUNS, self.advise)

    def _show_advice(self, text: str) -> None:
        self.advice.setPlainText(text)

    def _choose_stage(self, at: int) -> None:
        self.stage_chosen.emit(self._stages[at] if 0 <= at < len(self._stages) else None)
