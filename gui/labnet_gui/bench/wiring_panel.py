"""What the wiring check found, and the settings that it proposes."""

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QWidget

from labnet.model.shot import Range
from labnet.rig.monitor.proposal import Proposal
from labnet.rig.monitor.wiring_check import Answer, WiringReport
from labnet_gui.parts.listing import Listing
from labnet_gui.parts.widgets import Label, Message, button, column, row, scrolling

_ABOUT = (
    "Fires each actuator gently, at no more than 30% of its amplitude, and compares the sensors' "
    "answers with the graph. A rough guess of the edges lets it judge every sign."
)
_CAUTION = (
    "This is scaled up from gentle shots, and hidden nodes were not seen. Try it by hand first."
)
_SIGNS = {1: "same sign", -1: "opposite", 0: "none"}
_VERDICTS = {"silent": "✗ missing", "unexpected": "✗ no path", "reversed": "✗ wrong sign"}


class WiringPanel(QWidget):
    shot_chosen = Signal(object)  # a Shot
    proposal_taken = Signal(object)  # the settings for [experiment]

    def __init__(self) -> None:
        super().__init__()
        self.report: WiringReport | None = None
        self._listed: list[Answer] = []
        self.verdict, self.note = Message(), Label(tone="muted", wrap=True)
        self.answers = Listing("Drive", "Sensor", "Answer", "Verdict", stretch=(0, 1))
        self.answers.currentCellChanged.connect(self._choose)
        self.proposal, self._why = Label(wrap=True), Label(tone="muted", wrap=True)
        self._take = button("", self._use)
        self._offer, sheet = QWidget(), QWidget()
        heading = row(Label("Proposed shots", kind="heading"), None, self._take)
        self._offer.setLayout(column(heading, self.proposal, self._why))
        sheet.setLayout(column(self.verdict, self.answers, self.note, self._offer, None))
        self.setLayout(column(scrolling(sheet)))
        self.show_report(None)

    def show_report(self, report: WiringReport | None, *, is_taken: bool = False) -> None:
        self.report = report
        shown = [a for a in report.answers if a.has_path or a.sign] if report else []
        self._listed = sorted(shown, key=lambda answer: answer.outcome == "agrees")
        self.answers.fill((a.actuator, a.sensor, _SIGNS[a.sign], _verdict(a)) for a in self._listed)
        rows = min(len(shown), 8) + 1.4
        self.answers.setFixedHeight(
            round(rows * self.answers.verticalHeader().defaultSectionSize())
        )
        self.answers.setVisible(bool(report))
        self.note.setText(" ".join(report.notes) if report else _ABOUT)
        if report and not report.faults:
            self.verdict.say("The sensors answer as the graph says.", "good")
        else:
            self.verdict.say("\n\n".join(report.faults) if report else "")
        proposal = report and report.proposal
        self._offer.setVisible(bool(proposal))
        self._take.setEnabled(not is_taken)
        self._take.setText("In the campaign" if is_taken else "Use these settings")
        if proposal:
            self.proposal.setText(_describe(proposal))
            self._why.setText(f"{proposal.reason} {_CAUTION}")

    def _choose(self, at: int) -> None:
        if self.report and 0 <= at < len(self._listed):
            trials = {trial.actuator: trial for trial in self.report.trials}
            self.shot_chosen.emit(trials[self._listed[at].actuator].shot)

    def _use(self) -> None:
        if self.report and self.report.proposal:
            self.proposal_taken.emit(self.report.proposal.settings())


def _verdict(answer: Answer) -> str:
    return _VERDICTS.get(answer.outcome, "✓ agrees" if answer.expected_sign else "✓ has a path")


def _describe(proposal: Proposal) -> str:
    nodes: dict[Range, list[str]] = {}
    for node, span in proposal.amplitudes.items():
        nodes.setdefault(span, []).append(node)
    amplitudes = "; ".join(
        (f"±{high:g}" if low == -high else f"{low:g} to {high:g}")
        + f" on {', '.join(some)}" * (len(nodes) > 1)
        for (low, high), some in nodes.items()
    )
    lines = [f"Amplitude: {amplitudes}"]
    if proposal.pulse is not None:
        lines.append(
            f"Pulse width: {proposal.pulse:g} s" if proposal.pulse else "Pulse width: ideal"
        )
    sampling = f"{proposal.samples:,} samples, {proposal.interval:g} s apart"
    return "\n".join([*lines, f"Horizon: {proposal.horizon:.3g} s ({sampling})"])
